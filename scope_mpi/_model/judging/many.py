"""The metrics of many classes, or of several labels or targets, which keep no score.

A Worker scores its rows a piece at a time, in each of two passes. The ROC curve of an output bends
only at the scores of its own rows. So the first pass gathers those, and the second counts the rows
that lie between them.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._comm.team import Handle, Team, WorkerContext
from scope_mpi._data import label_sets
from scope_mpi._data.layout import places_of_outputs
from scope_mpi._data.load.loader import Dataset, Share
from scope_mpi._data.rows import Batch, Csr
from scope_mpi._data.schema import listed
from scope_mpi._kernels import kernels
from scope_mpi._model.fitted import SCORES_AT_ONCE, Fitted, top_numbers
from scope_mpi._model.judging.scored import Grouped, Standing, Stands, class_targets
from scope_mpi._objective.links import log_probabilities


class Piece(NamedTuple):
    scores: np.ndarray
    """Outputs × rows."""
    targets: np.ndarray
    """Likewise: amounts, or whether the row has the class or label."""
    weights: np.ndarray
    strangers: np.ndarray
    """How many of each row's labels the model lacks."""


class ManyEvaluator(Grouped, Stands):
    """No feature leaves its Worker."""

    def __init__(
        self, context: WorkerContext, share: Share, model: Fitted, places: list[int] | None
    ) -> None:
        """`label_sets.targets_of` takes the `places`."""
        self._context, self._share, self._model = context, share, model
        self._targets = [self._targets_of(batch, places) for batch in share.rows.batches]
        self._is_chosen = np.ones(len(share.rows), bool)

    def _targets_of(self, batch: Batch, places: list[int] | None) -> np.ndarray | Csr:
        if (names := self._model.outputs) is not None:
            return label_sets.targets_of(batch, names, self._model.loss, places)
        numbers = class_targets(batch, self._model)
        return Csr(np.ones(len(batch), bool), numbers, np.arange(len(batch) + 1))

    def count_labels(self) -> np.ndarray:
        """Those that the model has, and all."""
        lists = [x.indices for x in self._targets if isinstance(x, Csr)]
        known = sum(np.count_nonzero(x < len(self._model.coef)) for x in lists)
        return np.array([known, sum(map(len, lists))], np.float64)

    def choose(self, rows: np.ndarray) -> None:
        self._is_chosen[:] = False
        self._is_chosen[rows] = True

    def _pieces(self) -> Iterator[Piece]:
        outputs, first = len(self._model.coef), 0
        step = max(SCORES_AT_ONCE // 4 // outputs, 1)
        for batch, targets in zip(self._share.sweep(), self._targets, strict=True):
            weights = np.ones(len(batch)) if batch.weights is None else batch.weights
            chosen = np.flatnonzero(self._is_chosen[first : first + len(batch)] & (weights > 0))
            first += len(batch)
            for rows in (chosen[start : start + step] for start in range(0, len(chosen), step)):
                block = batch.X.take(rows) if isinstance(batch.X, Csr) else batch.X[rows]
                offsets = None if batch.offsets is None else batch.offsets[rows]
                scores = self._model.scores(Batch(block, None, None, offsets, str))
                own, strangers = _spread(targets, rows, outputs)
                yield Piece(scores, own, weights[rows], strangers)
                self._context.tick()

    def totals(self) -> np.ndarray:
        """The rows and Σ s, in the places that `Scored.totals` has."""
        weights = self._share.rows.column("weights", 1.0)
        rows = self._is_chosen.sum()
        return np.array([rows, rows if weights is None else weights[self._is_chosen].sum(), 0.0])

    def _losses(self, piece: Piece) -> np.ndarray:
        """Each row's, summed over separate outputs."""
        loss, (scores, targets, *_) = self._model.loss, piece
        if self._model.outputs is None:
            return loss.values(targets.argmax(axis=0), scores)
        return loss.values(targets.ravel(), scores.reshape(1, -1)).reshape(scores.shape).sum(axis=0)

    def loss_sums(self, class_factors: np.ndarray | None) -> np.ndarray:
        sums = np.zeros(2)
        for piece in self._pieces():
            weights = piece.weights * (
                1 if class_factors is None else class_factors @ piece.targets
            )
            sums += weights @ self._losses(piece), weights.sum()
        return sums

    def regression_sums(self, means: np.ndarray) -> np.ndarray:
        """For each output: of the errors' squares and sizes, the spreads, predictions and labels.

        The last row has Σ s·loss in its first place.
        """
        sums = np.zeros((6, len(means)))
        for piece in self._pieces():
            predicted, observed = self._model.loss.link.inverse(piece.scores), piece.targets
            errors, spreads = predicted - observed, observed - means[:, None]
            sums[:5] += [
                x @ piece.weights
                for x in (errors**2, np.abs(errors), spreads**2, predicted, observed)
            ]
            sums[5, 0] += self._losses(piece) @ piece.weights
        return sums

    def classification_sums(self, top: int) -> np.ndarray:
        """For each output: of its predictions, its labels, its decisions and the right ones.

        Then, of the rows: those that are right, the losses, the hits in the `top`, the strangers.
        """
        model, outputs = self._model, len(self._model.coef)
        sums, self._own = np.zeros(4 * outputs + 4), list[np.ndarray]()
        for piece in self._pieces():
            scores, targets, weights, strangers = piece
            decided = self._decided(scores)
            predicted = model.probabilities(scores) if model.loss.has_probabilities else decided
            hits = 0 * weights
            if top:
                hits = np.take_along_axis(targets, top_numbers(scores, top), 0).sum(axis=0)
            is_right = (decided == targets).all(axis=0) & (strangers == 0)
            by_output = predicted, targets, decided, decided & targets
            sums += np.hstack(
                [x @ weights for x in (*by_output, is_right, self._losses(piece), hits, strangers)]
            )
            numbers, rows = np.nonzero(targets)
            self._own.append(np.array([numbers, self._keys(scores)[numbers, rows], weights[rows]]))
        return sums

    def _decided(self, scores: np.ndarray) -> np.ndarray:
        if self._model.classes is None:
            return scores > 0
        return scores.argmax(axis=0) == np.arange(len(scores))[:, None]

    def _keys(self, scores: np.ndarray) -> np.ndarray:
        """By which an output's rows are ranked."""
        if self._model.classes is None or not self._model.loss.has_probabilities:
            return scores
        return log_probabilities(scores)

    def own_rows(self) -> np.ndarray:
        """For each label of each row that the last sums saw: its output, its key and its weight."""
        found, self._own = np.hstack([np.zeros((3, 0)), *self._own]), []
        return found

    def count_among(self, starts: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(thresholds), 2))
        for piece in self._pieces():
            kernels.count_among(self._keys(piece.scores), piece.weights, starts, thresholds, sums)
        return sums

    def standing(self) -> Standing:
        """By the likeliest class or label of each row. Several targets have only their weights."""
        parts = [np.zeros((3, 0))]
        for scores, targets, weights, _ in self._pieces():
            (best,), (predicted,) = self._model.best(scores, 1)
            parts.append(np.array([predicted, weights, targets[best, np.arange(len(best))]]))
        predicted, weights, observed = np.hstack(parts)
        return Standing(predicted, weights, weights * predicted, weights * observed, weights)

    def figures(self) -> dict[str, np.ndarray]:
        model, parts = self._model, [np.zeros((2, 0))]
        for piece in self._pieces():
            is_right = (self._decided(piece.scores) == piece.targets).all(axis=0)
            parts.append(np.array([self._losses(piece), is_right & (piece.strangers == 0)]))
        losses, right = np.hstack(parts)
        losses /= 1 if model.outputs is None else len(model.coef)
        if not model.loss.has_classes:
            return {"deviance": 2 * losses}
        return {"accuracy": right} | ({"log_loss": losses} if model.loss.has_probabilities else {})


def evaluator(team: Team, data: Dataset, model: Fitted) -> Handle:
    names = [] if model.outputs is None else model.outputs.tolist()
    own, wanted = data.layout.output_names, list(map(str, names))
    is_unnamed = names == [*range(len(names))] and set(own) != set(wanted)
    places = None if is_unnamed else places_of_outputs("this data", own, "the model", wanted)
    workers = team.create(ManyEvaluator, data.shares, model, places)
    known, count = team.sum(workers, ManyEvaluator.count_labels, out=np.empty(2))
    if count and not known:
        raise InputError(f"these rows have none of the model's labels, which are {listed(names)}")
    return workers


def _spread(
    targets: np.ndarray | Csr, rows: np.ndarray, outputs: int
) -> tuple[np.ndarray, np.ndarray]:
    """A piece's `targets` and `strangers`."""
    if isinstance(targets, np.ndarray):
        return np.ascontiguousarray(targets[rows].T, np.float64), np.zeros(len(rows))
    own, marks = targets.take(rows), np.zeros((outputs + 1, len(rows)), bool)
    marks[own.indices, own.row_numbers()] = True
    return marks[:-1], np.bincount(own.row_numbers(), own.indices == outputs, len(rows))


def _mean(values: np.ndarray) -> float:
    """Of those that are defined."""
    defined = values[np.isfinite(values)]
    return float(defined.mean()) if len(defined) else math.nan


def _mean_areas(team: Team, workers: Handle, outputs: int, weight: float) -> tuple[float, float]:
    """ROC AUC and average precision: the plain mean of each output against the rest."""
    numbers, keys, weights = np.hstack(team.gather(workers, ManyEvaluator.own_rows))
    order = np.lexsort((keys, numbers))
    numbers, keys = numbers[order].astype(np.int64), keys[order]
    is_new = (np.diff(numbers, prepend=-1) != 0) | (np.diff(keys, prepend=0) != 0)
    numbers, own = numbers[is_new], np.bincount(is_new.cumsum() - 1, weights[order])
    starts, counts = numbers.searchsorted(np.arange(outputs + 1)), np.empty((len(numbers), 2))
    tied, beyond = team.sum(workers, ManyEvaluator.count_among, starts, keys[is_new], out=counts).T

    def from_here_up(values: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [part[::-1].cumsum()[::-1] for part in np.split(values, starts[1:-1])]
        )

    hits, seen = from_here_up(own), from_here_up(tied + beyond)
    positives = np.bincount(numbers, own, outputs)
    negatives = np.where(weight - positives > 1e-12 * weight, weight - positives, np.nan)
    ahead = seen - hits - (tied - own) / 2  # a tie counts half
    lost = np.bincount(numbers, own * ahead, outputs)
    precisions = np.bincount(numbers, own * hits / seen, outputs)
    return _mean(1 - lost / (positives * negatives)), _mean(precisions / positives)


def _of_targets(team: Team, workers: Handle, names: list[Any], weight: float) -> dict[str, Any]:
    def means(about: np.ndarray) -> np.ndarray:
        out = np.empty((6, len(names)))
        return team.sum(workers, ManyEvaluator.regression_sums, about, out=out) / weight

    squared, absolute, spread, predicted, observed, losses = means(means(np.zeros(len(names)))[4])
    each = {
        "rmse": np.sqrt(squared),
        "mae": absolute,
        "r2": 1 - squared / np.where(spread, spread, np.nan),
    }
    found = {key: _mean(values) for key, values in each.items()}
    found["deviance"] = 2 * losses[0] / len(names)
    each = {f"{key}_by_output": x for key, x in each.items()}
    each |= {"mean_prediction": predicted, "mean_label": observed}
    return found | {key: dict(zip(names, x.tolist(), strict=True)) for key, x in each.items()}


@np.errstate(divide="ignore", invalid="ignore")
def measured(team: Team, workers: Handle, model: Fitted, top: int | None) -> dict[str, Any]:
    rows, weight, _ = team.sum(workers, ManyEvaluator.totals, out=np.empty(3)).tolist()
    names, weight = model.output_names, weight or math.nan
    if not model.loss.has_classes:
        return {"rows": int(rows)} | _of_targets(team, workers, names, weight)
    out = np.empty(4 * len(names) + 4)
    sums = team.sum(workers, ManyEvaluator.classification_sums, top or 0, out=out) / weight
    predicted, observed, decided, right = sums[:-4].reshape(4, -1)
    accuracy, loss, hits, strangers = sums[-4:].tolist()
    loss /= 1 if model.outputs is None else len(names)
    found = {"rows": int(rows), "accuracy": accuracy}
    found["log_loss"] = loss if model.loss.has_probabilities else math.nan
    found["roc_auc"], found["average_precision"] = _mean_areas(team, workers, len(names), weight)
    found["gini"] = 2 * found["roc_auc"] - 1
    if model.outputs is not None:
        found["micro_f1"] = float(2 * right.sum() / (decided.sum() + observed.sum() + strangers))
        found["macro_f1"] = _mean(2 * right / (decided + observed))
    if top and model.outputs is None:
        found["top_k_accuracy"] = hits
    elif top:
        found["precision_at_k"] = hits / top
    shares = {"mean_prediction": predicted, "mean_label": observed}
    return found | {key: dict(zip(names, x.tolist(), strict=True)) for key, x in shares.items()}
