"""Calibration and the ROC curve, exact over all Workers."""

import numpy as np

from scope_mpi._comm.team import Handle, Team
from scope_mpi._model import ranking
from scope_mpi._model.scored import Scored
from scope_mpi._objective.loss import Loss

_TENTHS = 10
_ROC_STEPS = 100


def is_calibrated(loss: Loss) -> bool:
    """Whether its predictions are meant to be on the labels' scale."""
    return loss.has_probabilities or not loss.has_classes


def calibration(team: Team, scored: Handle) -> list[dict[str, float]]:
    """By tenths of the weight, from the lowest prediction up. Equal predictions stay together.

    With an exposure they are tenths of that, from the lowest rate up, and the means are rates.
    """
    weight = team.sum(scored, Scored.rank_predictions, out=np.empty(1))[0]
    sums, before = np.zeros((4, _TENTHS)), 0.0
    for _, *columns in ranking.in_order(team, scored) if weight > 0 else ():
        middles = before + np.cumsum(columns[0]) - columns[0] / 2
        tenths = np.minimum(middles / weight * _TENTHS, _TENTHS - 1).astype(np.intp)
        sums += [np.bincount(tenths, column, _TENTHS) for column in columns]
        before += columns[0].sum()
    return [
        {"tenth": k + 1, "rows": int(rows), "weight": own}
        | {"mean_prediction": predicted / own, "mean_label": observed / own}
        for k, (own, rows, predicted, observed) in enumerate(sums.T.tolist())
        if rows
    ]


def roc(team: Team, scored: Handle) -> list[list[float]] | None:
    """For two classes: evenly spread points (false, true positive rate). None if one is absent."""
    _, weight, positives = team.sum(scored, Scored.totals, out=np.empty(3))
    if not 0 < positives < weight:
        return None
    team.post(scored, Scored.rank_class, 1)
    totals, points = np.array([[weight - positives], [positives]]), np.zeros((2, 1))
    for _, positive, negative in ranking.in_order(team, scored):
        rates = points[:, -1:] + np.cumsum([negative, positive], axis=1) / totals
        points = np.hstack([points, rates])
        steps = np.floor(points.sum(axis=0) * _ROC_STEPS / 2)
        is_edge = np.diff(steps, prepend=-1) + np.diff(steps, append=np.inf) > 0
        points = points[:, is_edge]
    return np.minimum(points.T, 1).tolist()
