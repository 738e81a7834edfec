"""A model's metrics over all Workers' rows, weighted."""

import math
from contextlib import closing
from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._comm.team import Handle, Team
from scope_mpi._data.load.loader import Dataset, Share
from scope_mpi._data.memory import budget
from scope_mpi._model.fitted import SCORES_AT_ONCE, Fitted
from scope_mpi._model.judging import curves, many, ranking, survival
from scope_mpi._model.judging.scored import Evaluator
from scope_mpi._options import consistency
from scope_mpi._solver.survival.risks import RiskSets
from scope_mpi._solver.survival.slots import Slots

_FEW_CLASSES = 16  # their scores are kept, and the Master then needs no memory for each row


def _keeps_scores(model: Fitted) -> bool:
    return model.outputs is None and len(model.coef) <= _FEW_CLASSES


def check_room(team: Team, data: Dataset, model: Fitted) -> None:
    """For a `Judge`."""
    rows = team.gather(data.shares, Share.count)
    budget.check_scores(team, rows, len(model.coef) * _keeps_scores(model), SCORES_AT_ONCE)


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
            "gini": curves.gini(team, workers),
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
        "gini": 2 * roc_auc - 1,
        **({"top_k_accuracy": float(hits) / weight} if top else {}),
        "mean_prediction": predicted,
        "mean_label": observed,
    }


class Judge:
    """The Master's view of rows that a model has scored. A metric that is undefined is NaN."""

    def __init__(self, team: Team, data: Dataset, model: Fitted) -> None:
        self.team, self.data, self.model = team, data, model
        self._slots: Slots | None = None
        if model.loss.has_risk_sets:
            consistency.check_survival(model.loss, data.layout.keys)
            self._slots = Slots(team, data.shares, data.layout.keys)
            given = data.shares, model, self._slots.spells
            self.workers = team.create(survival.SurvivalEvaluator, *given)
        elif _keeps_scores(model):
            self.workers = team.create(Evaluator, data.shares, model)
        else:
            self.workers = many.evaluator(team, data, model)

    def close(self) -> None:
        self.team.drop(self.workers)
        if self._slots:
            self.team.drop(self._slots.spells)

    def weight(self) -> float:
        return float(self.team.sum(self.workers, Evaluator.totals, out=np.empty(3))[1])

    def loss_sums(self, class_factors: np.ndarray | None) -> tuple[float, float]:
        """Σ s·loss and Σ s."""
        team, workers = self.team, self.workers
        if self._slots:
            return survival.loss_sums(team, workers, RiskSets(team, workers, self._slots))
        loss, weight = team.sum(workers, Evaluator.loss_sums, class_factors, out=np.empty(2))
        return float(loss), float(weight)

    def measured(self, top: int | None) -> dict[str, Any]:
        if self._slots:
            return survival.measured(self.team, self.workers, self._slots)
        return _measured(self.team, self.workers, self.model, top)

    def curve(self) -> list[list[float]] | None:
        """The ROC curve of two classes, or else the Lorenz curve; None for several outputs."""
        if len(self.model.coef) > 1 or self.model.outputs is not None:
            return None
        return (curves.roc if self.model.loss.has_classes else curves.lorenz)(
            self.team, self.workers
        )

    def gini_with_influences(self) -> float | None:
        """None for several outputs."""
        team, workers = self.team, self.workers
        if self._slots:
            return (
                2 * survival.concordance(team, workers, RiskSets(team, workers, self._slots), True)
                - 1
            )
        is_one = len(self.model.coef) == 1 and self.model.outputs is None
        return curves.gini(team, workers, True) if is_one else None


def mean_loss(team: Team, data: Dataset, model: Fitted, class_factors: np.ndarray | None) -> float:
    with closing(Judge(team, data, model)) as judge:
        loss, weight = judge.loss_sums(class_factors)
    if not weight > 0:
        raise InputError("every validation row has weight 0")
    return loss / weight
