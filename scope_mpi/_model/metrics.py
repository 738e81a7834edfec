"""A model's metrics over all Workers' rows, weighted. No feature leaves its Worker."""

import math

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._comm.team import Handle, Served, Team, WorkerContext
from scope_mpi._data.loading import Dataset, Share
from scope_mpi._data.rows import Batch
from scope_mpi._model import ranking
from scope_mpi._model.fitted import Fitted
from scope_mpi._objective.links import log_probabilities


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
        batch.check_labels(model.loss)
        return labels.astype(np.float64)
    numbers = np.minimum(classes.searchsorted(labels), len(classes) - 1)
    known = ", ".join(map(repr, classes[:10].tolist())) + ", …" * (len(classes) > 10)
    batch.refuse(
        classes[numbers] != labels,
        lambda i: f"the label {labels[i].item()!r} is not one of the model's classes ({known})",
    )
    return numbers


class Evaluator(Served, ranking.Ranked):
    def __init__(self, context: WorkerContext, share: Share, model: Fitted) -> None:
        self._model = model
        scores, targets = [np.empty((len(model.coef), 0))], [np.empty(0, np.intp)]
        for batch in share.sweep():
            targets.append(_targets(batch, model))
            scores.append(model.scores(batch))
        self._scores, self._targets = np.hstack(scores), np.concatenate(targets)
        weights = share.rows.column("weights", 1.0)
        self._weights = np.ones(len(self._targets)) if weights is None else weights

    def _sums(self, *columns: np.ndarray | float) -> np.ndarray:
        counted = self._weights > 0
        return np.array([(self._weights * column)[counted].sum() for column in columns])

    def totals(self) -> np.ndarray:
        return self._sums(1.0, self._targets)

    def _row_losses(self) -> np.ndarray:
        return self._model.loss.values(self._targets, self._scores)

    def loss_sums(self, class_factors: np.ndarray | None) -> np.ndarray:
        factors = 1.0 if class_factors is None else class_factors[self._targets]
        return self._sums(factors * self._row_losses(), factors)

    def classification_sums(self) -> np.ndarray:
        return self._sums(
            self._model.class_numbers(self._scores) == self._targets, self._row_losses()
        )

    def regression_sums(self, mean: float) -> np.ndarray:
        residuals = self._model.predictions(self._scores) - self._targets
        return self._sums(
            residuals**2, np.abs(residuals), (self._targets - mean) ** 2, 2 * self._row_losses()
        )

    def rank_class(self, number: int) -> None:
        if len(self._scores) > 1 and self._model.loss.has_probabilities and number == 0:
            self._scores = log_probabilities(self._scores)
        self.rank(
            self._scores[number if len(self._scores) > 1 else 0],
            self._targets == number,
            self._weights,
        )


def mean_loss(team: Team, data: Dataset, model: Fitted, class_factors: np.ndarray | None) -> float:
    workers = team.create(Evaluator, data.shares, model)
    loss, weight = team.sum(workers, Evaluator.loss_sums, class_factors, out=np.empty(2))
    team.drop(workers)
    if not weight > 0:
        raise InputError("every validation row has weight 0")
    return float(loss / weight)


def _mean_areas(team: Team, workers: Handle, classes: int) -> list[float]:
    """Beyond two classes: the plain mean of each against the rest, over those that are present."""
    found = []
    for number in range(classes) if classes > 2 else [1]:
        team.post(workers, Evaluator.rank_class, number)
        found.append(ranking.areas(team, workers))
    defined = [[x for x in column if not math.isnan(x)] for column in zip(*found, strict=True)]
    return [sum(column) / len(column) if column else math.nan for column in defined]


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
    roc_auc, average_precision = _mean_areas(team, workers, len(model.classes))
    return {
        "rows": data.layout.rows,
        "accuracy": accuracy,
        "log_loss": log_loss if model.loss.has_probabilities else math.nan,
        "roc_auc": roc_auc,
        "average_precision": average_precision,
    }
