"""The partial likelihood with Efron's ties, as a function of the rows' margins.

Running sums find it in a few operations a row. Where they would overflow, or lose their digits in
taking off the rows that have yet to enter, a tree finds it, with a scale for each slot.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from scope_mpi._comm.team import Handle, Team
from scope_mpi._kernels import kernels, risk_sets
from scope_mpi._solver.survival.slots import Slots, Spells

FARTHEST = 300.0
"""That the logarithm of a running sum can be from 0, for its square must stay finite."""
_MOST_SUM = math.exp(FARTHEST)
_CLIPPED = 400.0  # a margin: it is still beyond the farthest, with any likely weight
_MOST_CANCELLED = 1e3  # times the rounding that the loss would have with no late entry
_SCALE_STEP = 32.0


class Running:
    """A Worker's sums, which the Master accumulates."""

    def __init__(self, spells: Spells, weights: np.ndarray, margins: np.ndarray) -> None:
        self._spells, self.ratios = spells, np.minimum(margins, _CLIPPED)
        self.risks = np.exp(self.ratios, out=self.ratios) * weights

    def summed(self, values: np.ndarray | None = None) -> np.ndarray:
        """The table of Σ s·e^margin·value."""
        return self._spells.summed(self.risks if values is None else self.risks * values)

    def taken(self, table: np.ndarray) -> np.ndarray:
        """Each row's e^margin, times its sum of the table."""
        return self.ratios * self._spells.taken(table)


class Scaled:
    """The same, but a table's entries are whole already, and each has its slot's scale."""

    def __init__(self, spells: Spells, weights: np.ndarray, margins: np.ndarray) -> None:
        self._spells, self._weights, self._margins = spells, weights, margins
        highs = np.where(weights > 0, spells.highs, spells.lows)
        self.spans = risk_sets.Spans(spells.lows, highs, margins, spells.sink)

    def scale(self, scales: np.ndarray) -> np.ndarray:
        """Returns each row's margin less the scale of its last slot."""
        self.spans.scale(scales)
        lasts = np.minimum(self._margins - np.append(scales, 0.0)[self._spells.exits], 0)
        self.ratios = np.exp(lasts)
        return lasts

    def summed(self, values: np.ndarray | None = None) -> np.ndarray:
        spells, own = self._spells, self._weights if values is None else self._weights * values
        table = np.zeros(spells.size)
        if spells.ties is not None:
            table += np.bincount(spells.ties, own * self.ratios, spells.size)
        table[: spells.sink] = self.spans.to_slots(own)
        return table

    def taken(self, table: np.ndarray) -> np.ndarray:
        found, ties = self.spans.to_rows(table[: self._spells.sink]), self._spells.ties
        return found if ties is None else found - self.ratios * table.take(ties)


class RiskWorker:
    """A Worker's half, for some weights on its rows."""

    def weigh(self, spells: Spells, weights: np.ndarray | None) -> None:
        self.spells = spells
        self.weights = np.ones(len(spells.times)) if weights is None else weights
        self.event_weights = self.weights * spells.is_event
        self._events = np.flatnonzero(self.event_weights)

    def event_sums(self) -> np.ndarray:
        """For each slot: its events that have a weight, and that weight."""
        exits, sink = self.spells.exits, self.spells.sink
        each = self.event_weights > 0, self.event_weights
        return np.array([np.bincount(exits, x, sink + 1)[:sink] for x in each], np.float64)

    def _sums(self, margins: np.ndarray) -> np.ndarray:
        table = self.sums.summed()
        table[self.spells.sink] = kernels.dot(self.event_weights, margins)
        return table

    def risk_sums(self, margins: np.ndarray) -> np.ndarray:
        """The table of Σ s·e^margin. Its sink has the events' Σ s·margin."""
        self._margins = margins
        self.sums: Running | Scaled = Running(self.spells, self.weights, margins)
        return self._sums(margins)

    def inverse_sum(self, table: np.ndarray) -> np.ndarray:
        """Over the events: Σ s·table/e^margin."""
        rows = self._events
        with np.errstate(divide="ignore", over="ignore"):
            factors = table.take(self.spells.exits.take(rows)) / self.sums.ratios.take(rows)
        return np.array([kernels.dot(self.event_weights.take(rows), factors)])

    def highest_margins(self) -> np.ndarray:
        self.sums = Scaled(self.spells, self.weights, self._margins)
        return self.sums.spans.highest()

    def scaled_sums(self, scales: np.ndarray) -> np.ndarray:
        assert isinstance(self.sums, Scaled)
        return self._sums(self.sums.scale(scales))


@dataclass(frozen=True)
class Hazards:
    """At some margins. The arrays but the `table` are by slot."""

    loss: float
    """The sum, less the least that it could be. That is half the deviance."""
    at_risk: np.ndarray
    rises: np.ndarray
    """Of the cumulative hazard."""
    tied_means: np.ndarray
    """As `risk_sets.efron` gives them."""
    table: np.ndarray
    """From which `taken` gives each row's expected events."""
    scales: np.ndarray | None
    """What was taken off the margins at each slot, if the sums are `Scaled`."""


class RiskSets:
    """The Master's half."""

    def __init__(self, team: Team, workers: Handle, slots: Slots) -> None:
        self._team, self._workers, self.slots, tied = team, workers, slots, slots.tied
        sums = team.sum(workers, RiskWorker.event_sums, out=np.empty((2, slots.count)))
        self.counts, self.weights = sums
        self._is_empty, self._whole = np.flatnonzero(self.weights == 0), self.weights.sum()
        own = np.log(np.where(self.weights > 0, self.weights, 1))
        own[tied] += risk_sets.efron(np.ones(len(tied)), self.counts[tied])[0]
        self.least_loss = kernels.dot(self.weights, own)
        """Were each event's margin far above those of all rows that outlive it."""

    def _at_risk(self, sums: np.ndarray, scales: np.ndarray | None) -> np.ndarray:
        found = sums[: self.slots.count].copy()
        if scales is None:
            risk_sets.accumulate(found[:, None], self.slots.is_first, True)
        return found

    def _table(
        self, rises: np.ndarray, spared: np.ndarray, scales: np.ndarray | None
    ) -> np.ndarray:
        table = np.concatenate([rises, [0.0], spared])
        if scales is None:
            risk_sets.accumulate(table[: len(rises), None], self.slots.is_first, False)
        return table

    def _from_sums(self, sums: np.ndarray, scales: np.ndarray | None) -> Hazards | None:
        """None if they are running sums that can't be trusted."""
        tied, count, at_risk = self.slots.tied, self.slots.count, self._at_risk(sums, scales)
        unused, most = at_risk[self._is_empty], at_risk.max(initial=1)
        at_risk[self._is_empty] = 1
        if scales is None and max(most, 1 / max(at_risk.min(initial=1), 1e-300)) > _MOST_SUM:
            return None
        means = risk_sets.efron(np.minimum(sums[count + 1 :] / at_risk[tied], 1), self.counts[tied])
        loss = kernels.dot(self.weights, np.log(at_risk)) + self.weights[tied] @ means[0]
        rises = self.weights / at_risk
        spared = rises[tied] * means[2]
        rises[tied] *= means[1]
        table = self._table(rises, spared, scales)
        if scales is None and self.slots.has_entries:
            largest = at_risk * table[:count]
            largest[self._is_empty] *= unused
            if largest.max(initial=0) > _MOST_CANCELLED * self._whole:
                return None
        loss -= sums[count] + self.least_loss
        return Hazards(float(loss), at_risk, rises, means, table, scales)

    def hazards(self, risks_at: Callable[..., np.ndarray], *given: Any) -> Hazards:
        """`risks_at` is a method of the Workers that returns their `risk_sums`."""
        team, workers, out = self._team, self._workers, np.empty(self.slots.size)
        if found := self._from_sums(team.sum(workers, risks_at, *given, out=out), None):
            return found
        highest = np.max(team.gather(workers, RiskWorker.highest_margins), axis=0)
        scales = np.ceil(np.where(highest > -np.inf, highest, 0) / _SCALE_STEP) * _SCALE_STEP
        found = self._from_sums(team.sum(workers, RiskWorker.scaled_sums, scales, out=out), scales)
        assert found
        return found

    def mean_odds(self, at: Hazards) -> float:
        """At least the mean, over the events, of 1 over the chance that it would be this row's.

        The Workers must hold its margins. Of d tied events, Efron's rule leaves 1, 1 − 1/d, ….
        """
        table, tied = at.at_risk / np.where(self.weights > 0, self.weights, 1), self.slots.tied
        table[tied] *= 1 + np.log(np.maximum(self.counts[tied], 1))
        found = self._team.sum(self._workers, RiskWorker.inverse_sum, table, out=np.empty(1))
        return float(found[0] / self._whole)

    def log_hazards(self, at: Hazards) -> np.ndarray:
        """Of the cumulative hazard after each slot, at a margin of 0."""
        with np.errstate(divide="ignore"):
            if at.scales is None:
                return np.log(at.table[: self.slots.count])
            each = np.split(np.log(at.rises) - at.scales, self.slots.starts[1:-1])
        return np.concatenate([np.logaddexp.accumulate(logs) for logs in each])

    def bends(self, at: Hazards) -> np.ndarray:
        """For each slot, the a, b and c by which it takes a·S² − 2b·S·D + c·D² off the Hessian.

        S and D are the sums of s·e^margin·x over its risk set, and over its tied events.
        """
        found, tied = np.zeros((3, self.slots.count)), self.slots.tied
        found[0] = self.weights / at.at_risk**2
        found[:, tied] = found[0, tied] * at.tied_means[3:]
        return found

    def change(self, at: Hazards, bends: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """Of the `Hazards.table`, for this change of the `risk_sums`."""
        tied, own = self.slots.tied, sums[self.slots.count + 1 :]
        whole = self._at_risk(sums, at.scales)
        rises = -bends[0] * whole
        rises[tied] += bends[1, tied] * own
        return self._table(rises, bends[2, tied] * own - bends[1, tied] * whole[tied], at.scales)

    def event_means(self, at: Hazards, sums: np.ndarray) -> np.ndarray:
        """For each slot, and the sink: the mean that its events would be expected to have."""
        tied, count = self.slots.tied, self.slots.count
        found = self._at_risk(sums, at.scales)
        found[tied] = found[tied] * at.tied_means[1] - sums[count + 1 :] * at.tied_means[2]
        return np.append(found / at.at_risk, 0.0)
