"""The partial likelihood with Efron's ties, as a function of the rows' margins."""

from dataclasses import dataclass

import numpy as np

from scope_mpi._comm.team import Handle, Team
from scope_mpi._kernels import kernels, risk_sets
from scope_mpi._solver.survival.slots import Slots, Spells

FARTHEST = 300.0
"""That a margin can be from the events' mean. The square of e to it must stay finite."""


class RiskWorker:
    """A Worker's half, for some weights on its rows."""

    def weigh(self, spells: Spells, weights: np.ndarray | None) -> None:
        self.spells = spells
        self.weights = np.ones(len(spells.times)) if weights is None else weights
        self.event_weights = self.weights * spells.is_event

    def event_sums(self) -> np.ndarray:
        """For each slot: its events that have a weight, and that weight."""
        exits, sink = self.spells.exits, self.spells.sink
        each = self.event_weights > 0, self.event_weights
        return np.array([np.bincount(exits, x, sink + 1)[:sink] for x in each], np.float64)

    def risk_sums(self, margins: np.ndarray) -> np.ndarray:
        """The table of Σ s·e^margin. Its sink has the events' Σ s·margin. It uses `margins` up."""
        np.clip(margins, -FARTHEST, FARTHEST, out=margins)
        own = kernels.dot(self.event_weights, margins)
        self.ratios = np.exp(margins, out=margins)
        self.risks = self.ratios * self.weights
        table = self.spells.summed(self.risks)
        table[self.spells.sink] = own
        return table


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
    """For `Spells.taken`, which then gives each row's expected events over its e^margin."""


class RiskSets:
    """The Master's half."""

    def __init__(self, team: Team, workers: Handle, slots: Slots) -> None:
        self.slots, tied = slots, slots.tied
        sums = team.sum(workers, RiskWorker.event_sums, out=np.empty((2, slots.count)))
        self.counts, self.weights = sums
        self._is_empty = np.flatnonzero(self.weights == 0)
        own = np.log(np.where(self.weights > 0, self.weights, 1))
        own[tied] += risk_sets.efron(np.ones(len(tied)), self.counts[tied])[0]
        self.least_loss = kernels.dot(self.weights, own)
        """Were each event's margin far above those of all rows that outlive it."""

    def _at_risk(self, sums: np.ndarray) -> np.ndarray:
        found = sums[: self.slots.count].copy()
        risk_sets.accumulate(found[:, None], self.slots.is_first, True)
        return found

    def _table(self, rises: np.ndarray, spared: np.ndarray) -> np.ndarray:
        table = np.concatenate([rises, [0.0], spared])
        risk_sets.accumulate(table[: len(rises), None], self.slots.is_first, False)
        return table

    def hazards(self, sums: np.ndarray) -> Hazards:
        """From the sum of the Workers' `risk_sums`."""
        tied, count, at_risk = self.slots.tied, self.slots.count, self._at_risk(sums)
        at_risk[self._is_empty] = 1
        means = risk_sets.efron(np.minimum(sums[count + 1 :] / at_risk[tied], 1), self.counts[tied])
        loss = kernels.dot(self.weights, np.log(at_risk)) + self.weights[tied] @ means[0]
        rises = self.weights / at_risk
        spared = rises[tied] * means[2]
        rises[tied] *= means[1]
        table = self._table(rises, spared)
        return Hazards(float(loss - sums[count] - self.least_loss), at_risk, rises, means, table)

    def bends(self, at: Hazards) -> np.ndarray:
        """For each slot, the a, b and c by which it takes a·S² − 2b·S·D + c·D² off the Hessian.

        S and D are the sums of s·e^margin·x over its risk set, and over its tied events.
        """
        found, tied = np.zeros((3, self.slots.count)), self.slots.tied
        found[0] = self.weights / at.at_risk**2
        found[:, tied] = found[0, tied] * at.tied_means[3:]
        return found

    def change(self, bends: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """Of the `Hazards.table`, for this change of the `risk_sums`."""
        tied, whole, own = self.slots.tied, self._at_risk(sums), sums[self.slots.count + 1 :]
        rises = -bends[0] * whole
        rises[tied] += bends[1, tied] * own
        return self._table(rises, bends[2, tied] * own - bends[1, tied] * whole[tied])

    def event_means(self, at: Hazards, sums: np.ndarray) -> np.ndarray:
        """For each slot, and the sink: the mean that its events would be expected to have."""
        tied, count = self.slots.tied, self.slots.count
        found = self._at_risk(sums)
        found[tied] = found[tied] * at.tied_means[1] - sums[count + 1 :] * at.tied_means[2]
        return np.append(found / at.at_risk, 0.0)
