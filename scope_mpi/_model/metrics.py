"""A model's metrics over all Workers' rows, weighted."""

import math
from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._base.text import natural
from scope_mpi._comm.team import Handle, Team
from scope_mpi._data.load.loader import Dataset, Share
from scope_mpi._data.memory import budget
from scope_mpi._model import curves, many, ranking
from scope_mpi._model.fitted import SCORES_AT_ONCE, Fitted
from scope_mpi._model.scored import Evaluator

MAX_GROUPS = 1000
_FEW_CLASSES = 16  # their scores are kept, and the Master then needs no memory for each row


def _keeps_scores(model: Fitted) -> bool:
    return model.outputs is None and len(model.coef) <= _FEW_CLASSES


def check_room(team: Team, data: Dataset, model: Fitted) -> None:
    """For an `evaluator`."""
    rows = team.gather(data.shares, Share.count)
    budget.check_scores(team, rows, len(model.coef) * _keeps_scores(model), SCORES_AT_ONCE)


def evaluator(team: Team, data: Dataset, model: Fitted) -> Handle:
    if _keeps_scores(model):
        return team.create(Evaluator, data.shares, model)
    return many.evaluator(team, data, model)


def mean_loss(team: Team, data: Dataset, model: Fitted, class_factors: np.ndarray | None) -> float:
    workers = evaluator(team, data, model)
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


def _measured(team: Team, workers: Handle, model: Fitted, top: int | None) -> dict[str, Any]:
    if not _keeps_scores(model):
        return many.measured(team, workers, model, top)
    rows, weight, target = team.sum(workers, Evaluator.totals, out=np.empty(3)).tolist()
    weight = weight or math.nan
    if model.classes is None:
        sums = team.sum(workers, Evaluator.regression_sums, target / weight, out=np.empty(5))
        squared, absolute, spread, deviance, predicted = (sums / weight).tolist()
        return {
            "rows": int(rows),
            "rmse": math.sqrt(squared),
            "mae": absolute,
            "r2": 1 - squared / spread if spread else math.nan,
            "deviance": deviance,
            "mean_prediction": predicted,
            "mean_label": target / weight,
        }
    labels, count = model.classes.tolist(), len(model.classes)
    sums = team.sum(workers, Evaluator.classification_sums, count, out=np.empty(2 + 2 * count))
    accuracy, log_loss = (sums[:2] / weight).tolist()
    predicted, observed = (
        shares[1] if count == 2 else dict(zip(labels, shares, strict=True))
        for shares in (sums[2:] / weight).reshape(2, -1).tolist()
    )
    hits = team.sum(workers, Evaluator.top_sums, top, out=np.empty(1))[0] if top else 0.0
    roc_auc, average_precision = _mean_areas(team, workers, count)
    return {
        "rows": int(rows),
        "accuracy": accuracy,
        "log_loss": log_loss if model.loss.has_probabilities else math.nan,
        "roc_auc": roc_auc,
        "average_precision": average_precision,
        **({"top_k_accuracy": float(hits) / weight} if top else {}),
        "mean_prediction": predicted,
        "mean_label": observed,
    }


def evaluate(
    team: Team, data: Dataset, model: Fitted, with_calibration: bool = False, top: int | None = None
) -> dict[str, Any]:
    """A metric that the data or the loss leaves undefined is NaN."""
    check_room(team, data, model)
    workers, words = evaluator(team, data, model), set[str]()
    if not team.sum(workers, Evaluator.totals, out=np.empty(3))[1] > 0:
        raise InputError("every row has weight 0")
    if "by" in data.layout.keys:
        words.update(*team.gather(workers, Evaluator.group, MAX_GROUPS + 1))
    if len(words) > MAX_GROUPS:
        raise InputError(f"--by has more distinct values than the limit, {MAX_GROUPS:,}")
    found = _measured(team, workers, model, top)
    if with_calibration:
        found["calibration"] = curves.calibration(team, workers)
    for word in sorted(sorted(words), key=natural):
        team.post(workers, Evaluator.select, word)
        found.setdefault("by", {})[word] = _measured(team, workers, model, top)
    return found
