"""A model's metrics over all Workers' rows, weighted. No feature leaves its Worker."""

import math

import numpy as np

from scope_mpi._comm.team import Seat, Served, Team
from scope_mpi._data.loading import Dataset, Share
from scope_mpi._data.rows import Batch
from scope_mpi._errors import InputError
from scope_mpi._model import ranking
from scope_mpi._model.fitted import Fitted


def _targets(batch: Batch, model: Fitted) -> np.ndarray:
    """The labels as numbers: their own, or their class's."""
    labels, classes = batch.labels, model.classes
    assert labels is not None
    if (labels.dtype.kind == "U") != (classes is not None and classes.dtype.kind == "U"):
        kind = "a number" if labels.dtype.kind == "U" else "a word"
        raise InputError(
            f"{batch.locate(0)}: the label is {labels[0].item()!r}; the model needs {kind}"
        )
    if classes is None:
        return labels.astype(np.float64)
    numbers = np.minimum(classes.searchsorted(labels), len(classes) - 1)
    known = ", ".join(map(repr, classes[:10].tolist())) + ", …" * (len(classes) > 10)
    batch.refuse(
        classes[numbers] != labels,
        lambda i: f"the label {labels[i].item()!r} is not one of the model's classes ({known})",
    )
    return numbers


class Evaluator(Served, ranking.Ranked):
    def __init__(self, seat: Seat, share: Share, model: Fitted) -> None:
        self._model = model
        scores, targets = [np.empty((len(model.coef), 0))], [np.empty(0, np.intp)]
        for batch in share.rows.batches:
            targets.append(_targets(batch, model))
            scores.append(model.scores(batch))
            seat.tick()
        self._scores, self._targets = np.hstack(scores), np.concatenate(targets)
        weights = share.rows.column("weights", 1.0)
        self._weights = np.ones(len(self._targets)) if weights is None else weights

    def _sums(self, *columns: np.ndarray | float) -> np.ndarray:
        counted = self._weights > 0
        return np.array([(self._weights * column)[counted].sum() for column in columns])

    def totals(self) -> np.ndarray:
        return self._sums(1.0, self._targets)

    def classification_sums(self) -> np.ndarray:
        model, targets = self._model, self._targets
        is_right = model.class_numbers(self._scores) == targets
        if not model.has_probabilities:
            return self._sums(is_right, math.nan)
        return self._sums(
            is_right, -model.log_probabilities(self._scores)[targets, np.arange(len(targets))]
        )

    def regression_sums(self, mean: float) -> np.ndarray:
        residuals = self._model.predictions(self._scores) - self._targets
        return self._sums(
            residuals**2, np.abs(residuals), (self._targets - mean) ** 2, residuals**2
        )

    def rank_class(self) -> None:
        self.rank(self._scores[0], self._targets == 1, self._weights)


def evaluate(team: Team, data: Dataset, model: Fitted) -> dict[str, float]:
    """A metric that the data or the loss leaves undefined is NaN."""
    workers = team.create(Evaluator, data.shares, model)
    weight, target = team.sum(workers, Evaluator.totals, out=np.empty(2))
    if not weight > 0:
        raise InputError("every row has weight 0")
    if model.classes is None:
        sums = team.sum(workers, Evaluator.regression_sums, target / weight, out=np.empty(4))
        squared, absolute, spread, deviance = (sums / weight).tolist()
        return {
            "rows": data.layout.rows,
            "rmse": math.sqrt(squared),
            "mae": absolute,
            "r2": 1 - squared / spread if spread else math.nan,
            "deviance": deviance,
        }
    sums = team.sum(workers, Evaluator.classification_sums, out=np.empty(2))
    accuracy, log_loss = (sums / weight).tolist()
    team.call(workers, Evaluator.rank_class)
    roc_auc, average_precision = ranking.areas(team, workers)
    return {
        "rows": data.layout.rows,
        "accuracy": accuracy,
        "log_loss": log_loss,
        "roc_auc": roc_auc,
        "average_precision": average_precision,
    }
