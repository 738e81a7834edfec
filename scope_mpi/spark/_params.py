"""The parameters, with MLlib's names."""

from collections.abc import Callable
from typing import Any

from pyspark.ml.param import Param, Params, shared
from pyspark.ml.param import TypeConverters as Types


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
    loss = _param("loss", "the loss function", Types.toString)
    offsetCol = _param("offsetCol", "a column that is added to the scores", Types.toString)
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
    checkpointEvery = _param("checkpointEvery", "seconds between checkpoints", Types.toFloat)

    def __init__(self, **values: Any) -> None:
        super().__init__()
        self._setDefault(regParam=0.0, maxIter=500, tol=1e-6, seed=0)
        self._setDefault(numWorkers=0, checkpointEvery=60.0, **self._own_defaults())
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
        return self.getOrDefault(name) if self.isDefined(name) else None


class Classifying(Common, shared.HasRawPredictionCol, shared.HasProbabilityCol):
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
        return {"loss": "logistic", "family": "auto"}


class Regressing(Common):
    huberDelta = _param("huberDelta", "where the huber loss turns linear", Types.toFloat)
    solver = _param(
        "solver",
        "auto, normal or l-bfgs: whose deviations to use, as MLlib's differ",
        Types.toString,
    )

    def _own_defaults(self) -> dict[str, Any]:
        return {"loss": "squaredError", "solver": "auto", "huberDelta": 1.0}


def _add_accessors(kind: type, name: str) -> None:
    title = name[0].upper() + name[1:]
    setattr(kind, f"set{title}", lambda self, value: self._set(**{name: value}))
    if not hasattr(kind, f"get{title}"):
        setattr(kind, f"get{title}", lambda self: self.getOrDefault(name))


for _kind in (Classifying, Regressing):
    for _name in dir(_kind):
        if isinstance(getattr(_kind, _name), Param):
            _add_accessors(_kind, _name)
