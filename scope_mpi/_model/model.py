"""The public face of a fitted model."""

import functools
import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from scope_mpi._base import outputs
from scope_mpi._base.errors import ConvergenceWarning, InputError, needing
from scope_mpi._data import options as read_options
from scope_mpi._data.rows import Batch
from scope_mpi._model import effects, explanation, hazards, store, summary, term_table, usability
from scope_mpi._model import relativities as tariffs
from scope_mpi._model.fitted import Fitted, class_numbers
from scope_mpi._model.scoring import Beside, Keep, Scorer
from scope_mpi._model.summary import Summary
from scope_mpi._options.kinds import Whole
from scope_mpi._options.settings import OPTIONS
from scope_mpi._options.signatures import check_keywords
from scope_mpi._options.table_kinds import Name


class Model:
    """A fitted linear model. Get one from `train` or `load_model`; the constructor is private."""

    _doubt: str | None = None
    """Of a model from a file, whose user may not be the one who was warned when it was trained."""

    def __init__(self, _fitted: Fitted) -> None:
        self._fitted = _fitted

    def __repr__(self) -> str:
        return f"<scope_mpi.Model: {self.loss}, {self._fitted.width} columns, {self.status}>"

    def _repr_html_(self) -> str:
        return summary.overview(self._fitted)

    @functools.cached_property
    def coef(self) -> np.ndarray:
        """The coefficients, k × columns. k is the number of classes or outputs, or 1.

        A wide model that is mostly zeros does not hold them until they are asked for here.
        """
        return self._fitted.widened().coef

    @property
    def intercept(self) -> np.ndarray:
        """The k intercepts."""
        return self._fitted.intercept

    @property
    def classes(self) -> np.ndarray | None:
        """The sorted labels, or None for regression. A positive score means `classes[1]`.

        With several labels a row, they are the `outputs`.
        """
        fitted = self._fitted
        return (
            fitted.outputs if fitted.classes is None and fitted.loss.has_classes else fitted.classes
        )

    @property
    def outputs(self) -> np.ndarray | None:
        """With several labels or targets a row: their names, or their numbers. Else None."""
        return self._fitted.outputs

    @property
    def loss(self) -> str:
        return self._fitted.loss.name

    @property
    def theta(self) -> float | None:
        """Of the negative binomial, whose variance is μ + μ²/θ; None for any other loss."""
        return self._fitted.loss.parameters.get("theta")

    @property
    def status(self) -> str:
        """`converged`, `max-rounds` or `diverged`."""
        return self._fitted.status

    @property
    def rounds(self) -> int:
        return self._fitted.rounds

    @property
    def objective(self) -> float:
        return self._fitted.objective

    @property
    def gap(self) -> float | None:
        """A proven bound on `objective` less the optimum; None if there was no penalty."""
        return self._fitted.gap

    @property
    def l1(self) -> float:
        return self._fitted.l1

    @property
    def l2(self) -> float:
        return self._fitted.l2

    @property
    def penalty_factor(self) -> np.ndarray | None:
        """Each column's factor on an `l2` that was chosen by default; else None.

        Given to `train` with that `l2`, they make this model again.
        """
        if not (chosen := self._fitted.chosen):
            return None
        factors = np.ones(self._fitted.width)
        factors[chosen.columns] = chosen.factors
        return factors

    @property
    def curve(self) -> np.ndarray | None:
        """A row for each l2 that the default tried, with its held-out loss; else None."""
        return self._fitted.chosen.curve if self._fitted.chosen else None

    @property
    def held_out_loss(self) -> float | None:
        """The mean loss on the validation rows, or over the folds; None if there were none."""
        return self._fitted.held_out_loss

    @property
    def held_out_error(self) -> float | None:
        """The standard error of `held_out_loss` among the folds; None if there were none."""
        return self._fitted.held_out_error

    @property
    def standard_errors(self) -> np.ndarray | None:
        """Those of `coef`, with NaN where there is none; None unless they were asked for."""
        return self._fitted.errors.coef if self._fitted.errors else None

    @property
    def intercept_standard_error(self) -> np.ndarray | None:
        """Likewise, that of `intercept`."""
        return self._fitted.errors.intercept if self._fitted.errors else None

    @property
    def variances(self) -> dict[str, float]:
        """Each random term's, by its columns as in `g` or `g:x`; and the `residual` one."""
        return dict(self._fitted.facts.variances) if self._fitted.facts else {}

    def summary(
        self, top: int | None = None, *, term: str | None = None, at: Any = None
    ) -> Summary:
        """The coefficients that are not 0, or the `top` largest of each output, as a table by name.

        The largest are those that move the score most, whatever their columns' units.
        It is a string, whose attribute `rows` has the same as a list of dicts. With a `term`, it
        has each level of that one; or a smooth's curve, `at` some values of its argument.
        """
        return term_table.chosen(self._fitted, top, term, at)

    @property
    def path(self) -> list["Model"]:
        """The model of each penalty, in the order given; empty if there was only one."""
        return [Model(member.widened_if_small()) for member in self._fitted.path]

    @property
    def feature_names(self) -> list[str]:
        """What each column of `coef` stands for."""
        return list(self._fitted.encoding.names(self._fitted.width))

    @functools.cached_property
    def _scorer(self) -> Scorer:
        return Scorer(self._fitted)

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name not in ("_scorer", "coef")}

    def _scores(
        self, X: Any, offset: Any, exposure: Any, threads: int | None, keep: Keep = np.asarray
    ) -> np.ndarray:
        threads = OPTIONS["threads"].checked("threads", threads)
        scores, lines = self._scorer.scores(X, Beside(offset, exposure), threads, keep)
        self._warn(lines, 4)
        return scores

    def _warn(self, lines: Iterable[str], stacklevel: int) -> None:
        for line in lines:
            warnings.warn(line, stacklevel=stacklevel)
        if self._doubt:
            warnings.warn(self._doubt, ConvergenceWarning, stacklevel=stacklevel)

    def _batches(self, scorer: Scorer, X: Any, beside: Beside, threads: int | None) -> list[Batch]:
        batches, lines = scorer.batches(X, beside, OPTIONS["threads"].checked("threads", threads))
        self._warn(lines, 4)
        return batches

    def decision_function(
        self, X: Any, *, offset: Any = None, exposure: Any = None, threads: int | None = None
    ) -> np.ndarray:
        """x·w + b + offset + log(exposure), for each row of an array or a table, or each record.

        A record is a dict from the columns' names to their values. One alone gives one row.
        """
        scores = self._scores(X, offset, exposure, threads)
        return scores[0] if len(scores) == 1 else scores.T

    def predict(
        self, X: Any, *, offset: Any = None, exposure: Any = None, threads: int | None = None
    ) -> np.ndarray:
        """Each row's class, or its predicted value. With several labels, a 0 or a 1 for each.

        By default the offset and the exposure are in their columns of training. A model that was
        trained with one needs it: `exposure=1` asks for rates, and `offset=0` adds nothing.
        """
        if (classes := self._fitted.classes) is None:
            return self._fitted.predictions(self._scores(X, offset, exposure, threads))
        numbers = self._scores(X, offset, exposure, threads, lambda x: class_numbers(x)[None])
        return classes[numbers[0].astype(np.intp)]

    def predict_top(
        self, X: Any, top: int, *, offset: Any = None, threads: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `top` best labels of each row and their probabilities, as rows × `top`, best first.

        A hinge has no probabilities, and gives its scores.
        """
        fitted = self._fitted
        fitted.check_top(count := Whole(1).checked("top", top))
        found = self._scores(X, offset, None, threads, lambda x: np.vstack(fitted.best(x, count))).T
        return np.asarray(self.classes)[found[:, :count].astype(np.intp)], found[:, count:].copy()

    def predict_proba(
        self, X: Any, *, offset: Any = None, threads: int | None = None
    ) -> np.ndarray:
        """The probabilities, rows × classes or labels. Only the logistic loss has them."""
        loss = self._fitted.loss
        if not loss.has_probabilities:
            raise InputError(f"the {loss.name} loss gives no probabilities")
        return self._scores(X, offset, None, threads, self._fitted.probabilities).T

    def predict_survival(
        self,
        X: Any,
        times: Any,
        *,
        strata: Any = None,
        offset: Any = None,
        threads: int | None = None,
    ) -> np.ndarray:
        """Of a Cox model: each row's chance of having had no event by each time, as rows × times.

        By default the `strata` are in their column of training. A duration counts in seconds.
        """
        fitted = self._fitted
        baseline, times = hazards.Hazards(fitted), hazards.checked_times(times, fitted)
        baseline.check_strata(strata is not None)
        beside = Beside(offset, None, baseline.column if strata is None else strata)
        batches = self._batches(self._scorer, X, beside, threads)
        each = (baseline.survival(x, fitted.scores(x)[0], times).T for x in batches)
        return np.vstack([np.zeros((0, len(times))), *each])

    def transform(self, X: Any, *, threads: int | None = None) -> Any:
        """The matrix that `coef` multiplies, with a column for each of `feature_names`.

        It is a SciPy CSR matrix if X is sparse or the model has categories or text, else NumPy's.
        """
        fitted = self._fitted
        none = Beside(
            0 if fitted.has_own_offsets else None, 1 if fitted.encoding.has_exposure else None
        )
        return explanation.matrix(fitted, self._batches(self._scorer, X, none, threads))

    def explain(
        self,
        X: Any,
        *,
        term: str | None = None,
        output: Any = None,
        offset: Any = None,
        exposure: Any = None,
        threads: int | None = None,
    ) -> Any:
        """A pandas frame with a column for each term, whose rows add up to `decision_function`.

        The last are "(intercept)" and any "(offset)", which includes an exposure's logarithm. A
        `term` that is named is parted further, into its words or levels. With several classes or
        outputs, it explains the score of `output`, or else each row's highest.
        """
        fitted, has_cells = self._fitted, self._scorer.has_cells(X)
        reader = explanation.for_reading(fitted) if has_cells else fitted
        split = (
            [] if term is None else [term_table.find(fitted, Name().checked("term", term))[0].name]
        )
        number = None if output is None else effects.output_number(fitted, output)
        scorer = self._scorer if reader is fitted else Scorer(reader)
        batches = self._batches(scorer, X, Beside(offset, exposure), threads)
        index = X.index if hasattr(X, "iloc") and X.ndim == 2 else None
        explainer = explanation.Explainer(fitted, reader is not fitted, split)
        return explainer.frame(batches, 0 if len(fitted.coef) == 1 else number, index)

    def plot(self, term: str | None = None, ax: Any = None, *, output: Any = None) -> Any:
        """Draw a term's effect on the score, with its 95% interval if the model has errors.

        With no `term`, draw how much each one matters. Returns matplotlib's axes.
        """
        with needing("plot", "plot"):
            from scope_mpi._model.pages import terms
        name = None if term is None else Name().checked("term", term)
        return terms.draw(self._fitted, name, output, ax)

    def relativities(self) -> Any:
        """As `scope_mpi.relativities`, for this model alone."""
        return relativities({"model": self})

    def evaluate(
        self,
        X: Any,
        y: Any = None,
        *,
        weight: Any = None,
        offset: Any = None,
        exposure: Any = None,
        event: Any = None,
        entry: Any = None,
        strata: Any = None,
        by: Any = None,
        against: "Model | str | os.PathLike[str] | None" = None,
        calibration: bool = False,
        top: int | None = None,
        plot: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        threads: int | None = None,
        **options: Any,
    ) -> dict[str, Any]:
        """What `evaluate --json` prints, as a dict. A metric that is undefined is None.

        X is an array, a table, records, or the paths of files. `y` and the seven after it are each
        an array, or name a column; by default they are in their columns of training. `against` is
        another model, and `plot` an HTML file to write. The other keywords are the command's
        options for reading, such as `missing="skip"`.
        """
        from scope_mpi._model.judging import reading, verdict

        check_keywords("evaluate", options, read_options.READ_OPTIONS)
        names, other = ["the model", "the other model"], against
        if isinstance(against, str | os.PathLike):
            names[1], other = os.fspath(against), load_model(against)
        if not isinstance(other, Model | None):
            raise InputError(
                f"against must be a scope_mpi.Model or the path of one, not {other!r:.80}"
            )
        for model, name in zip(filter(None, (self, other)), names, strict=False):
            usability.check_status(model._fitted, name)
        title = by if isinstance(by, str) else getattr(by, "name", None)
        count = None if top is None else Whole(1).checked("top", top)
        page = os.fspath(plot) if plot else None
        asked = verdict.Question(
            self._fitted,
            other._fitted if other else None,
            names,
            title and str(title),
            calibration,
            count,
            page,
        )
        beside = {"label": y, "weight": weight, "offset": offset, "exposure": exposure}
        beside |= {"event": event, "entry": entry, "strata": strata, "by": by}
        given = OPTIONS["threads"].checked("threads", threads), overwrite
        found, lines = reading.evaluate(asked, X, beside, read_options.checked(options), given)
        self._warn(lines, 3)
        return found

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model as one HDF5 file, to a disk or to an object store.

        It replaces only an earlier model, unless `overwrite` is given, and only once it is whole.
        """
        outputs.check([outputs.Output("the path", path, store.OUTPUT)], (), overwrite)
        store.save(self._fitted, path)


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` or the `train` command wrote."""
    model = Model(store.load(path, with_path=True))
    model._doubt = usability.doubt(model._fitted, f"the model {path}")
    return model


def relativities(*models: "Model | str | os.PathLike[str] | Mapping[str, Any]") -> Any:
    """A pandas frame of every level, with its exposure, each model's factor, and their product.

    Give models or their paths; or one dict of those, whose keys then name the columns.
    """
    with needing("all", "relativities"):
        import pandas as pd
    if len(models) == 1 and isinstance(models[0], Mapping):
        named = {str(name): x for name, x in models[0].items()}
    else:
        named = tariffs.named(
            [x if isinstance(x, str | os.PathLike) else None for x in models], models
        )
    if not named or not all(isinstance(x, Model | str | os.PathLike) for x in named.values()):
        raise InputError("relativities takes scope_mpi.Models or their paths, or one dict of those")
    fitted = {
        name: x._fitted if isinstance(x, Model) else store.load(x) for name, x in named.items()
    }
    columns, notes = tariffs.table(fitted)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return pd.DataFrame(columns)
