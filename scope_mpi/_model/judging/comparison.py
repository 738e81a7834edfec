"""One model against another on the same rows: the differences, their errors, and double lift.

A row's influence on a metric is its weight times the metric's derivative by that weight. The
variance of a difference is the sum of the squares of the differences of those.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._comm.team import Handle, Served, Team, WorkerContext
from scope_mpi._data.load.loader import Dataset, Share
from scope_mpi._data.schema import SURVIVAL
from scope_mpi._model.fitted import Fitted
from scope_mpi._model.judging import curves
from scope_mpi._model.judging.metrics import Judge
from scope_mpi._model.judging.ranking import Ranked
from scope_mpi._model.judging.scored import SCORE_DIGITS, Stands
from scope_mpi._objective.links import IDENTITY
from scope_mpi._options.spelling import of

_SHARED = {
    "label": "labels",
    "weight": "weights",
    "event": "events",
    "entry": "entries",
    "strata": "strata",
}
"""The roles that both models must read alike, or else they are judged on other terms."""


def check(model: Fitted, other: Fitted) -> None:
    """Before any row is read."""

    def aim(own: Fitted) -> dict[str, Any]:
        schema, names = own.encoding.schema, own.classes if own.outputs is None else own.outputs
        return {
            "kinds of label": (own.loss.has_classes, own.loss.has_risk_sets),
            "classes or outputs": None if names is None else names.tolist(),
            "scales of the label": schema.label_steps if schema else None,
        }

    for what in (what for what, ours in aim(model).items() if ours != aim(other)[what]):
        raise InputError(
            f"{of('against')} needs two models of one thing, but they have other {what}"
        )


class Aligner(Served):
    """Each model has read the rows for itself, and may have skipped others."""

    def __init__(self, context: WorkerContext, one: Share, other: Share) -> None:
        self._both = one.rows, other.rows

    def align(self) -> np.ndarray:
        """It drops the rows that only one has. Returns how many those are, and how many stay."""
        numbers = [rows.keys("row") if "row" in self._keys(rows) else None for rows in self._both]
        lost = 0
        for rows, theirs in zip(self._both, reversed(numbers), strict=True):
            for batch in rows.batches if theirs is not None else ():
                batch.skip(~np.isin(batch.keys["row"], np.asarray(theirs)), lambda _: "")
            lost += sum(len(batch) - int(batch.kept.sum()) for batch in rows.batches)
            rows.batches = [x.without_skipped(False) for x in rows.batches if x.kept.any()]
        return np.array([lost, len(self._both[0])], float)

    @staticmethod
    def _keys(rows: Any) -> Any:
        return rows.batches[0].keys if rows.batches else {"row"}

    def differences(self) -> list[str]:
        """The roles that the two have read differently, or that only one has read."""

        def columns(rows: Any) -> dict[str, Any]:
            labels = [np.asarray(x.labels).reshape(len(x), -1) for x in rows.batches]
            weights = rows.column("weights", 1.0)
            found = {"label": np.vstack(labels) if labels else 0}
            found["weight"] = np.ones(len(rows)) if weights is None else weights
            return found | {x: rows.keys(x) for x in SURVIVAL if x in self._keys(rows)}

        ours, theirs = map(columns, self._both)
        return [x for x in _SHARED if not np.array_equal(ours.get(x, ()), theirs.get(x, ()))]


def align(team: Team, data: Dataset, other: Dataset) -> list[str]:
    """Returns warnings."""
    workers = team.create(Aligner, data.shares, other.shares)
    lost, kept = team.sum(workers, Aligner.align, out=np.empty(2))
    if not kept:
        raise InputError("no row is left that both models can score")
    for role in (role for own in team.gather(workers, Aligner.differences) for role in own):
        raise InputError(
            f"the two models read other {_SHARED[role]} from these rows; "
            f"name one {of(role)} for both"
        )
    team.drop(workers)
    return [f"left out {int(lost):,} row(s) that only one of the models can score"] * bool(lost)


class Comparer(Served, Ranked):
    def __init__(self, context: WorkerContext, one: Stands, other: Stands) -> None:
        self._both, self._standings = (one, other), (one.standing(), other.standing())
        self._weights, self._figures = self._standings[0].weights, (one.figures(), other.figures())

    def names(self) -> list[str]:
        return [name for name in self._figures[0] if name in self._figures[1]]

    def sums(self, name: str) -> np.ndarray:
        """The rows, Σ s, and each model's Σ s·figure."""
        each = (self._weights @ own[name] for own in self._figures)
        return np.array([len(self._weights), self._weights.sum(), *each])

    def mean_spread(self, name: str, means: list[float], factors: list[float]) -> np.ndarray:
        ours, theirs = (
            (x[name] - m) * f for x, m, f in zip(self._figures, means, factors, strict=True)
        )
        return np.array([np.sum((self._weights * (ours - theirs)) ** 2)])

    def rank_spread(self) -> np.ndarray:
        apart = self._both[0].influences - self._both[1].influences
        return np.array([len(apart), apart @ apart])

    def rank_changes(self, by_ratio: bool) -> np.ndarray:
        """By how much more the model predicts than the other. Returns Σ s·exposure."""
        ours, theirs = self._standings
        with np.errstate(divide="ignore", invalid="ignore"):
            change = (ours.predicted - theirs.predicted) / self._weights
            change = np.log(ours.predicted / theirs.predicted) if by_ratio else change
        if by_ratio:  # a prediction of 0 gives an infinity, and the largest float can't be rounded
            change = np.nan_to_num(change.round(SCORE_DIGITS))
        self.rank(
            change,
            ours.sizes,
            np.ones(len(change)),
            ours.predicted,
            ours.observed,
            theirs.predicted,
        )
        return np.array([ours.sizes.sum()])


def _of_means(team: Team, workers: Handle, name: str) -> tuple[float, float]:
    rows, weight, *sums = team.sum(workers, Comparer.sums, name, out=np.empty(4)).tolist()
    means = values = [x / weight for x in sums]
    factors = [1 / weight] * 2
    if name == "rmse":
        values = list(map(math.sqrt, means))
        factors = [0.5 / weight / (x or math.inf) for x in values]
    (spread,) = team.sum(workers, Comparer.mean_spread, name, means, factors, out=np.empty(1))
    return values[0] - values[1], math.sqrt(spread * rows / (rows - 1)) if rows > 1 else math.nan


def _of_ranks(
    team: Team, workers: Handle, ours: Judge, theirs: Judge
) -> dict[str, tuple[float, float]]:
    ginis = [judge.gini_with_influences() for judge in (ours, theirs)]
    if ginis[0] is None or ginis[1] is None:
        return {}
    change, error = ginis[0] - ginis[1], math.nan
    if math.isfinite(change):
        rows, spread = team.sum(workers, Comparer.rank_spread, out=np.empty(2))
        error = math.sqrt(spread) if rows > 1 else error
    loss = ours.model.loss
    halved = ["concordance"] * loss.has_risk_sets + ["roc_auc"] * loss.has_classes
    return dict.fromkeys(halved, (change / 2, error / 2)) | {"gini": (change, error)}


def compared(ours: Judge, theirs: Judge) -> dict[str, Any]:
    """Each difference is the first model's figure less the other's.

    Deviances of two losses can't be compared, so both are the first's, if the links agree.
    """
    team, model, other = ours.team, ours.model, theirs.model
    is_restated = not model.loss.has_classes and model.loss != other.loss
    if is_restated and model.loss.link is other.loss.link:
        theirs, is_restated = Judge(team, theirs.data, replace(other, loss=model.loss)), False
    workers = team.create(Comparer, ours.workers, theirs.workers)
    names = [
        x for x in team.gather(workers, Comparer.names)[0] if not (is_restated and x == "deviance")
    ]
    both = {name: _of_means(team, workers, name) for name in names}
    both |= _of_ranks(team, workers, ours, theirs)
    found: dict[str, Any] = {
        "difference": {name: x for name, (x, _) in both.items()},
        "difference_standard_error": {name: x for name, (_, x) in both.items()},
    }
    if (
        len(model.coef) == 1
        and curves.is_calibrated(model.loss)
        and curves.is_calibrated(other.loss)
    ):
        by_ratio = IDENTITY not in (model.loss.link, other.loss.link)
        size = team.sum(workers, Comparer.rank_changes, by_ratio, out=np.empty(1))[0]
        titles = "mean_prediction", "mean_label", "mean_against"
        found["double_lift"] = curves.tenths(team, workers, size, titles)
    team.drop(workers)
    return found
