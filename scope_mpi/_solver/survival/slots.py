"""Numbering the slots over all Workers, and finding those at which each row is at risk."""

from collections.abc import Sequence

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._comm.team import Handle, Served, Team, WorkerContext
from scope_mpi._data.load.loader import Share
from scope_mpi._data.memory import budget
from scope_mpi._objective.losses import Cox

_BITS = 36  # of a time: those that differ only by a subtraction's rounding are one


def rounded(times: np.ndarray) -> np.ndarray:
    fractions, powers = np.frexp(np.asarray(times, np.float64))
    return np.ldexp(np.rint(fractions * 2.0**_BITS), powers - _BITS)


def _count_up_to(known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How many of the sorted ones each value has reached. In order, the searches stay in cache."""
    if len(known) < 1 << 12:
        return known.searchsorted(values, "right")
    order, found = np.argsort(values), np.empty(len(values), np.int64)
    found[order] = known.searchsorted(values[order], "right")
    return found


class Spells(Served):
    """A Worker's rows, each of which is at risk at the slots from its `lows` up to its `highs`.

    A table has an entry for each slot, one that is a sink, and one for each slot with tied events.
    """

    def __init__(self, context: WorkerContext, share: Share, roles: Sequence[str]) -> None:
        self._rows, batches = share.rows, share.rows.batches
        for batch in batches:
            if np.asarray(batch.labels).dtype.kind == "U":
                raise InputError(f"{batch.locate(0)}: its time must be a number")
            batch.check_labels(Cox())
        self.times = rounded(
            np.concatenate([np.zeros(0), *(np.asarray(x.labels) for x in batches)])
        )
        self.entries = rounded(share.rows.keys("entry")) if "entry" in roles else None
        self.is_event, self.strata = share.rows.keys("event") > 0, np.zeros(len(self.times), int)

    def own_strata(self) -> np.ndarray:
        self._words, self.strata = np.unique(self._rows.keys("strata"), return_inverse=True)
        return self._words.astype("S")

    def number_strata(self, words: np.ndarray) -> None:
        self.strata = words.searchsorted(self._words.astype("S"))[self.strata]

    def own_times(self) -> np.ndarray:
        return np.unique(self.times[self.is_event])

    def own_slots(self, times: np.ndarray) -> np.ndarray:
        """Each is a number that tells its stratum and its time; and below those, its events."""
        origins = self.strata * (len(times) + 1)
        self.highs = origins + _count_up_to(times, self.times)
        self.lows = origins + (0 if self.entries is None else _count_up_to(times, self.entries))
        self.lows = np.minimum(self.lows, self.highs - self.is_event)
        return np.array(np.unique(self.highs[self.is_event], return_counts=True))

    def place(
        self, slots: np.ndarray | None, starts: np.ndarray, tied: np.ndarray, counts: np.ndarray
    ) -> None:
        """With one stratum, the rows know their `slots` already. `counts` are of tied events."""
        self._counts = np.append(1, counts)
        if slots is not None:
            self.lows, self.highs = (_count_up_to(slots, x) for x in (self.lows, self.highs))
        self.sink = sink = int(starts[-1])
        self.size, is_at_risk = sink + 1 + len(tied), self.highs > self.lows
        self.exits = np.where(is_at_risk, self.highs - 1, sink)
        is_late = is_at_risk & (self.lows > starts[self.strata])
        self.befores = np.where(is_late, self.lows - 1, sink) if is_late.any() else None
        self.ties: np.ndarray | None = None
        if len(tied):
            places = np.full(sink + 1, sink)
            places[tied] = np.arange(sink + 1, self.size)
            self.ties = np.where(self.is_event, places[self.exits], sink)

    def spared(self) -> np.ndarray | float:
        """The share of its last slot that each row misses, were tied events to come in turn."""
        return 0.0 if self.ties is None else (0.5 - 0.5 / self._counts)[self.ties - self.sink]

    def summed(self, values: np.ndarray) -> np.ndarray:
        """A table of what leaves the risk set after each slot, and of the tied events' own sums."""
        table = np.bincount(self.exits, values, self.size).astype(np.float64, copy=False)
        if self.befores is not None:
            table -= np.bincount(self.befores, values, self.size)
        if self.ties is not None:
            table += np.bincount(self.ties, values, self.size)
        return table

    def taken(self, table: np.ndarray) -> np.ndarray:
        """From running sums: each row's sum over its slots, less what a tied event is spared."""
        found = table.take(self.exits)
        for places in (x for x in (self.befores, self.ties) if x is not None):
            found -= table.take(places)
        return found


class Slots:
    """The Master's list of them, by stratum and then by time."""

    def __init__(self, team: Team, shares: Handle, roles: Sequence[str]) -> None:
        self.spells = spells = team.create(Spells, shares, list(roles))
        self.has_entries = "entry" in roles
        self.strata: np.ndarray | None = None
        """Their words."""
        if "strata" in roles:
            self.strata = np.unique(np.concatenate(team.gather(spells, Spells.own_strata)))
            team.post(spells, Spells.number_strata, self.strata)
        times = np.unique(np.concatenate(team.gather(spells, Spells.own_times)))
        numbers, events = np.hstack(team.gather(spells, Spells.own_slots, times))
        slots, places = np.arange(1, len(times) + 1), numbers - 1
        if self.strata is not None:
            slots, places = np.unique(numbers, return_inverse=True)
        budget.check_risk_sets(team, len(slots))
        strata, ranks = np.divmod(slots, len(times) + 1)
        self.count, self.times = len(slots), times[ranks - 1]
        counts = np.bincount(places, events)
        self.tied = np.flatnonzero(counts > 1)
        self.size = self.count + 1 + len(self.tied)
        """Of a table."""
        self.is_first = (np.diff(strata, prepend=-1) > 0).view(np.uint8)
        count = 1 if self.strata is None else len(self.strata)
        self.starts = strata.searchsorted(np.arange(count + 1))
        """Of each stratum, and the end of the last."""
        own = None if self.strata is None else slots
        team.post(spells, Spells.place, own, self.starts, self.tied, counts[self.tied])
