"""The parameters, with MLlib's names. An option with a `spark` name becomes one by itself."""

from collections.abc import Callable
from typing import Any

from pyspark.ml.param import Param, Params, shared
from pyspark.ml.param import TypeConverters as Types

from scope_mpi._base.errors import InputError
from scope_mpi._objective import losses
from scope_mpi._options import callers
from scope_mpi._options.settings import OPTIONS

_CONVERTERS = {
    bool: Types.toBoolean,
    float: Types.toFloat,
    int: Types.toInt,
    str: Types.toString,
    list: Types.toListFloat,
}
_BY_FEATURE = {
    "penaltyFactors": "for each feature, a factor on its penalty; 0 frees it",
    "lowerBounds": "for each feature, the least that its coefficient may be",
    "upperBounds": "for each feature, the most that its coefficient may be",
}
_MLLIB_DEFAULTS = {"regParam": 0.0, "standardization": True}


def _defaults(has_classes: bool) -> dict[str, Any]:
    loss = losses.of_kind(has_classes)[0]
    ours = {name: x.default for name, x in OPTIONS.items()} | losses.PARAMETERS
    ours |= {x.shape_parameter: None for x in losses.ALL if x.shape_parameter}
    ours["loss"] = (loss.mllib and loss.mllib.alias) or loss.name
    named = {spark: ours[name] for name, spark in callers.parameters("spark", has_classes).items()}
    return {name: x for name, x in named.items() if x is not None} | _MLLIB_DEFAULTS


def _param(name: str, meaning: str, converter: Callable[[Any], Any]) -> Any:
    return Param(Params._dummy(), name, meaning, converter)


class Common(
    shared.HasFeaturesCol,
    shared.HasLabelCol,
    shared.HasPredictionCol,
    shared.HasWeightCol,
    shared.HasRegParam,
    shared.HasElasticNetParam,
    shared.HasFitIntercept,
    shared.HasStandardization,
    shared.HasMaxIter,
    shared.HasTol,
    shared.HasSeed,
):
    _has_classes: bool

    loss = _param("loss", "the loss function", Types.toString)
    formula = _param(
        "formula",
        "the label and terms, from the frame's own columns; or featuresCol",
        Types.toString,
    )
    offsetCol = _param("offsetCol", "a column that is added to the scores", Types.toString)
    groupCol = _param("groupCol", "a column whose rows of one value share a fold", Types.toString)
    clusterCol = _param(
        "clusterCol", "the clusters, for standard errors; or A,B for two ways", Types.toString
    )
    chooseRegParam = _param(
        "chooseRegParam", "choose the penalty by cross-validation, within this fit", Types.toBoolean
    )
    prior = _param(
        "prior", "the driver's file of a model, toward which the L2 penalty pulls", Types.toString
    )
    numWorkers = _param(
        "numWorkers",
        "how many barrier tasks train; 0 is one a partition, up to the cluster's slots",
        Types.toInt,
    )
    checkpointDir = _param(
        "checkpointDir",
        "a folder that all executors have mounted, from which a retry goes on",
        Types.toString,
    )

    def __init__(self, **values: Any) -> None:
        super().__init__()
        self._setDefault(numWorkers=0, **_defaults(self._has_classes), **self._own_defaults())
        self.setParams(**values)

    def _own_defaults(self) -> dict[str, Any]:
        raise NotImplementedError

    def setParams(self, **values: Any) -> Any:
        for name in values:
            if not self.hasParam(name):
                raise TypeError(f"{type(self).__name__} has no parameter {name!r}")
        return self._set(**{name: x for name, x in values.items() if x is not None})

    def _given(self, name: str) -> Any:
        """The parameter's value, or None if it has none."""
        return self.getOrDefault(name) if self.hasParam(name) and self.isDefined(name) else None


class Classifying(Common, shared.HasRawPredictionCol, shared.HasProbabilityCol):
    _has_classes = True

    family = _param("family", "auto, binomial or multinomial", Types.toString)
    threshold = _param(
        "threshold",
        "for two classes: on the probability (default 0.5), or on a hinge's score (default 0)",
        Types.toFloat,
    )
    thresholds = _param(
        "thresholds", "the class with the largest probability/threshold wins", Types.toListFloat
    )

    def _own_defaults(self) -> dict[str, Any]:
        return {"family": "auto"}

    def _set(self, **values: Any) -> Any:
        """As in MLlib, setting one of `threshold` and `thresholds` clears the other."""
        given = {"threshold", "thresholds"} & values.keys()
        for other in {"threshold", "thresholds"} - given if given else ():
            self.clear(self.getParam(other))
        return super()._set(**values)

    def _has_probabilities(self) -> bool:
        return self.getOrDefault("loss") == losses.of_kind(True)[0].name

    def getThreshold(self) -> float:
        one, each = self._given("threshold"), self._given("thresholds")
        if each is None:
            return one if one is not None else 0.5 * self._has_probabilities()
        if len(each) != 2:
            raise InputError(f"threshold is for two classes, and thresholds is {each}")
        if one is not None and abs(one - each[1] / sum(each)) >= 1e-5:
            raise InputError(f"threshold is {one}, which goes against thresholds, {each}")
        return each[1] / sum(each)

    def getThresholds(self) -> list[float]:
        one, each = self._given("threshold"), self._given("thresholds")
        if one is not None and each is not None:
            self.getThreshold()
        return each or [1 - self.getThreshold(), self.getThreshold()]


class Regressing(Common):
    _has_classes = False

    exposureCol = _param(
        "exposureCol", "a column that multiplies the prediction, under the log link", Types.toString
    )
    eventCol = _param(
        "eventCol", "for cox: 1 for an event, and 0 for a censored time", Types.toString
    )
    entryCol = _param("entryCol", "for cox: the time after which a row was watched", Types.toString)
    strataCol = _param("strataCol", "for cox: each value gets a baseline hazard", Types.toString)
    solver = _param(
        "solver",
        "auto, normal or l-bfgs: whose deviations to use, as MLlib's differ",
        Types.toString,
    )

    def _own_defaults(self) -> dict[str, Any]:
        return {"solver": "auto"}


def _add_accessors(kind: type, name: str) -> None:
    title = name[0].upper() + name[1:]
    setattr(kind, f"set{title}", lambda self, value: self._set(**{name: value}))
    if not hasattr(kind, f"get{title}"):
        setattr(kind, f"get{title}", lambda self: self.getOrDefault(name))


def _complete(kind: type[Common]) -> None:
    for name, spark in callers.parameters("spark", kind._has_classes).items():
        if not hasattr(kind, spark):
            declared = OPTIONS[name]
            converter = _CONVERTERS[declared.kind.plain_type]
            setattr(kind, spark, _param(spark, _BY_FEATURE.get(spark, declared.help), converter))
    for name in dir(kind):
        if isinstance(getattr(kind, name), Param):
            _add_accessors(kind, name)


_complete(Classifying)
_complete(Regressing)
