"""Calibration, lift, the ROC and Lorenz curves and the Gini, exact over all Workers."""

import math
from collections.abc import Sequence

import numpy as np

from scope_mpi._comm.team import Handle, Team
from scope_mpi._model.judging import ranking
from scope_mpi._model.judging.scored import Scored, Stands
from scope_mpi._objective.loss import Loss

_TENTHS = 10
_ROC_STEPS = 100


def is_calibrated(loss: Loss) -> bool:
    """Whether its predictions are meant to be on the labels' scale."""
    return loss.has_probabilities or not loss.has_classes


def tenths(
    team: Team, ranked: Handle, size: float, titles: Sequence[str]
) -> list[dict[str, float]]:
    """The rows are ranked with their sizes, their count, and a sum for each of the `titles`."""
    sums, before = np.zeros((2 + len(titles), _TENTHS)), 0.0
    for _, *columns in ranking.in_order(team, ranked) if size > 0 else ():
        middles = before + np.cumsum(columns[0]) - columns[0] / 2
        places = np.minimum(middles / size * _TENTHS, _TENTHS - 1).astype(np.intp)
        sums += [np.bincount(places, column, _TENTHS) for column in columns]
        before += columns[0].sum()
    return [
        {"tenth": k + 1, "rows": int(rows), "weight": own}
        | {title: x / (own or math.nan) for title, x in zip(titles, others, strict=True)}
        for k, (own, rows, *others) in enumerate(sums.T.tolist())
        if rows
    ]


def calibration(team: Team, scored: Handle) -> list[dict[str, float]]:
    """By tenths of the weight, from the lowest prediction up. Equal predictions stay together.

    With an exposure they are tenths of that, from the lowest rate up, and the means are rates.
    """
    size = team.sum(scored, Stands.rank_predictions, out=np.empty(1))[0]
    found = tenths(team, scored, size, ("mean_prediction", "mean_label"))
    mean = sum(x["weight"] * x["mean_label"] for x in found if x["weight"]) / (size or math.nan)
    return [x | {"lift": x["mean_label"] / float(mean) if mean > 0 else math.nan} for x in found]


def _ranked_shares(team: Team, scored: Handle) -> np.ndarray | None:
    """The totals of `Stands.rank_shares`, if the rows have shares of them."""
    sums = team.sum(scored, Stands.rank_shares, out=np.empty(3))
    return sums[:2] if (sums[:2] > 0).all() and not sums[2] else None


def gini(team: Team, scored: Handle, with_influences: bool = False) -> float:
    """Twice the area between the diagonal and the Lorenz curve, or two classes' ROC curve."""
    if (totals := _ranked_shares(team, scored)) is None:
        return math.nan
    found, before = 0.0, np.zeros((2, 1))
    for keys, *columns in ranking.in_order(team, scored):
        shares = np.array(columns) / totals[:, None]
        balances = 2 * (before + np.cumsum(shares, axis=1)) - shares - 1
        found, before = (
            found + float(shares[0] @ balances[1]),
            before + shares.sum(1, keepdims=True),
        )
        if with_influences and len(keys):
            team.post(scored, Stands.take_balances, keys, balances)
    if with_influences:
        team.post(scored, Stands.find_influences, totals, found)
    return found


def lorenz(team: Team, scored: Handle) -> list[list[float]] | None:
    """Evenly spread points (share of the exposure, of the labels). None if there are no shares."""
    totals = _ranked_shares(team, scored)
    return None if totals is None else _points(team, scored, totals[::-1, None])


def roc(team: Team, scored: Handle) -> list[list[float]] | None:
    """For two classes: evenly spread points (false, true positive rate). None if one is absent."""
    _, weight, positives = team.sum(scored, Scored.totals, out=np.empty(3))
    if not 0 < positives < weight:
        return None
    team.post(scored, Scored.rank_class, 1)
    return _points(team, scored, np.array([[weight - positives], [positives]]))


def _points(team: Team, scored: Handle, totals: np.ndarray) -> list[list[float]]:
    """The running share of the second column, and of the first."""
    points = np.zeros((2, 1))
    for _, positive, negative in ranking.in_order(team, scored):
        rates = points[:, -1:] + np.cumsum([negative, positive], axis=1) / totals
        points = np.hstack([points, rates])
        steps = np.floor(points.sum(axis=0) * _ROC_STEPS / 2)
        is_edge = np.diff(steps, prepend=-1) + np.diff(steps, append=np.inf) > 0
        points = points[:, is_edge]
    return np.minimum(points.T, 1).tolist()
