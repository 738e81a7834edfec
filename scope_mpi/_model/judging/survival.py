"""Judging a Cox model: its concordance, its partial likelihood, and the events that it expects."""

import math
from typing import Any

import numpy as np

from scope_mpi._comm.team import Handle, Team, WorkerContext
from scope_mpi._data.load.loader import Share
from scope_mpi._kernels import risk_sets
from scope_mpi._model.fitted import Fitted
from scope_mpi._model.hazards import Hazards
from scope_mpi._model.judging import ranking
from scope_mpi._model.judging.scored import SCORE_DIGITS, Grouped, Standing, Stands
from scope_mpi._objective.links import HAZARD
from scope_mpi._solver.survival.risks import RiskSets, RiskWorker
from scope_mpi._solver.survival.slots import Slots, Spells

_MOST_BEFORE = 1e9  # events expected before a row enters: beside more, its own have no digits left


class SurvivalEvaluator(Grouped, Stands, RiskWorker):
    def __init__(self, context: WorkerContext, share: Share, model: Fitted, spells: Spells) -> None:
        self._share, self._model, scores = share, model, [np.zeros(0)]
        for batch in share.sweep():
            scores += [found[0] for _, found in model.scored(batch)]
        self._scores, self._given = np.concatenate(scores), share.rows.column("weights", 1.0)
        self._count, self._index = len(self._scores), context.index
        self.weigh(spells, self._given)

    def choose(self, rows: np.ndarray) -> None:
        weights, self._count = np.zeros(len(self._scores)), len(rows)
        weights[rows] = 1 if self._given is None else self._given[rows]
        self.weigh(self.spells, weights)

    def totals(self) -> np.ndarray:
        """The rows, Σ s, and the events' Σ s·score."""
        return np.array([self._count, self.weights.sum(), self.event_weights @ self._scores])

    def risks_at(self, centre: float) -> np.ndarray:
        return self.risk_sums(self._scores - centre)

    def standing(self) -> Standing:
        """A row's size is its time at risk."""
        own, spells, hazards = self.weights > 0, self.spells, Hazards(self._model)
        each = [np.zeros(0, int), *map(hazards.strata, self._share.rows.batches)]
        strata, scores, times = np.concatenate(each)[own], self._scores[own], spells.times[own]

        def expected(at: np.ndarray, side: str = "right") -> np.ndarray:
            return HAZARD.inverse(scores + hazards.logs(strata, at, side))

        events, weights, is_event = expected(times), self.weights[own], spells.is_event[own]
        events -= (spells.spared() * own)[own] * (events - expected(times, "left"))
        if spells.entries is not None:
            before, times = expected(spells.entries[own]), times - spells.entries[own]
            events = np.where(before > _MOST_BEFORE, np.nan, events - before)
        order = scores.round(SCORE_DIGITS)
        return Standing(order, weights * times, weights * events, weights * is_event, weights)

    def figures(self) -> dict[str, np.ndarray]:
        return {}

    def rank_spells(self) -> np.ndarray:
        """As `Pairs` takes them. Returns how the weight that outlives a slot changes at each."""
        own, spells = np.flatnonzero(self.weights), self.spells
        scores = self._scores[own].round(SCORE_DIGITS)
        self._order = np.argsort(scores)
        rows, self._lower = own[self._order], list[np.ndarray]()
        ends = spells.lows[rows], (spells.highs - spells.is_event)[rows]
        weights = self.weights[rows]
        self._tally = np.array([scores[self._order], *ends, weights, self.event_weights[rows]])
        starts, stops = (np.bincount(x, weights, spells.sink + 1) for x in ends)
        return (starts - stops).astype(np.float64)

    def take_lower(self, counts: np.ndarray, firsts: list[int]) -> None:
        """What `Pairs` has found for the next range, with each Worker's rows in their order."""
        self._lower.append(counts[:, slice(*firsts[self._index : self._index + 2])].copy())

    def find_pair_influences(
        self, living: np.ndarray, events: np.ndarray, value: float, pairs: float
    ) -> None:
        """`living` outlives each slot, and `events` came before it."""
        (lows, highs), (weights, own) = self._tally[1:3].astype(int), self._tally[3:]
        beaten, lower_events = np.hstack([np.zeros((2, 0)), *self._lower])
        outlived = events[highs] - events[lows]
        found = own * (beaten - value * living[highs]) + weights * (
            (1 - value) * outlived - lower_events
        )
        self.influences = np.empty(len(found))
        self.influences[self._order] = 2 * found / pairs


def loss_sums(team: Team, workers: Handle, sets: RiskSets) -> tuple[float, float]:
    """Half the deviance, and Σ s."""
    _, weight, scores = team.sum(workers, SurvivalEvaluator.totals, out=np.empty(3)).tolist()
    centre = scores / (float(sets.weights.sum()) or 1)
    return sets.hazards(SurvivalEvaluator.risks_at, centre).loss, weight


def concordance(
    team: Team, workers: Handle, sets: RiskSets, with_influences: bool = False
) -> float:
    """Harrell's, among the pairs of one stratum in which one row is seen to outlive the other."""
    count, agreeing = sets.slots.count, 0.0
    living = np.cumsum(team.sum(workers, SurvivalEvaluator.rank_spells, out=np.empty(count + 1)))
    pairs, counter = float(sets.weights @ living[:-1]), risk_sets.Pairs(count)
    if not pairs > 1e-12 * sets.weights.sum() * living.max():
        return math.nan
    for parts in ranking.ranges(team, workers):
        order = np.argsort((rows := np.hstack(parts))[0], kind="stable")
        scores, lows, highs, weights, events = rows.take(order, axis=1)
        found = counter.count(
            scores, lows.astype(int), highs.astype(int), weights, events, with_influences
        )
        agreeing += float(events @ found[0])
        if with_influences:
            firsts = np.cumsum([0, *(part.shape[1] for part in parts)]).tolist()
            team.post(workers, SurvivalEvaluator.take_lower, found[:, np.argsort(order)], firsts)
    if with_influences:
        given = living, np.append(0, np.cumsum(sets.weights)), agreeing / pairs, pairs
        team.post(workers, SurvivalEvaluator.find_pair_influences, *given)
    return agreeing / pairs


def measured(team: Team, workers: Handle, slots: Slots) -> dict[str, Any]:
    sets = RiskSets(team, workers, slots)
    rows = team.sum(workers, SurvivalEvaluator.totals, out=np.empty(3))[0]
    (loss, weight), found = loss_sums(team, workers, sets), concordance(team, workers, sets)
    _, expected, events = team.sum(workers, Stands.standing_sums, out=np.empty(3)) / (
        weight or math.nan
    )
    return {
        "rows": int(rows),
        "events": int(sets.counts.sum()),
        "concordance": found,
        "gini": 2 * found - 1,
        "deviance": 2 * loss / (weight or math.nan),
        "log_likelihood": -(loss + sets.least_loss),
        "mean_prediction": float(expected),
        "mean_label": float(events),
    }
