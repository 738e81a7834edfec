"""From a Cox model's scores and its baseline to cumulative hazards and survival curves."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from scope_mpi._base.durations import in_seconds, is_duration
from scope_mpi._base.errors import InputError
from scope_mpi._data.rows import Batch
from scope_mpi._data.schema import listed
from scope_mpi._model.fitted import Fitted
from scope_mpi._objective.links import HAZARD
from scope_mpi._options.kinds import Number
from scope_mpi._options.spelling import given, of
from scope_mpi._solver.survival.slots import rounded

MOST_TIMES = 100_000


class Hazards:
    def __init__(self, model: Fitted) -> None:
        if not model.loss.has_risk_sets:
            raise InputError(
                f"survival curves need {given('loss', 'cox')}, and not {model.loss.name}"
            )
        if model.baseline is None:
            raise InputError(
                "of a path, only the model that was kept has a baseline hazard; "
                "train with this penalty alone"
            )
        self._baseline, schema = model.baseline, model.encoding.schema
        self.has_strata, self.column = (
            model.baseline.strata is not None,
            schema.strata if schema else None,
        )
        """The one that had the strata in training, if they had a name."""

    def check_strata(self, are_given: bool) -> None:
        if self.has_strata and not (are_given or self.column):
            raise InputError(f"the model has a baseline for each stratum, so give {of('strata')}")
        if are_given and not self.has_strata:
            raise InputError(f"the model was trained with no {of('strata')}")

    @functools.cached_property
    def _places(self) -> dict[bytes, int]:
        return {word.encode(): k for k, word in enumerate(self._baseline.strata or ())}

    @functools.cached_property
    def _slots(self) -> np.ndarray:
        """Complex numbers sort by their real part first."""
        starts = self._baseline.starts
        return np.repeat(np.arange(len(starts) - 1), np.diff(starts)) + 1j * self._baseline.times

    def strata(self, batch: Batch) -> np.ndarray:
        """Each row's number for its own; −1 for one that the model lacks."""
        if not self.has_strata or "strata" not in batch.keys:
            return np.full(len(batch), -self.has_strata)
        words, codes = np.unique(batch.keys["strata"], return_inverse=True)
        return np.array([self._places.get(word, -1) for word in words.tolist()], int)[codes]

    def logs(self, strata: np.ndarray, times: np.ndarray, side: Any = "right") -> np.ndarray:
        """Of the baseline's cumulative hazard at these times; or with "left", just before them."""
        ends = self._slots.searchsorted(strata + 1j * rounded(times), side)
        found = np.where(
            ends > self._baseline.starts[strata], self._baseline.log_hazards[ends - 1], -np.inf
        )
        return np.where(strata < 0, np.nan, found)

    def survival(self, batch: Batch, scores: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Times × rows."""
        strata = self.strata(batch)
        batch.refuse(
            (strata < 0) & batch.kept,
            lambda i: (
                f"the stratum {batch.keys['strata'][i].decode(errors='replace')!r:.60} has no "
                f"baseline hazard; the model has {listed(self._baseline.strata or ())}"
            ),
        )
        used, codes = np.unique(strata, return_inverse=True)
        return np.exp(-HAZARD.inverse(self.logs(used[None], times[:, None])[:, codes] + scores))


def checked_times(times: Sequence[Any] | float, model: Fitted) -> np.ndarray:
    """A duration counts in seconds, as it did in training."""
    schema = model.encoding.schema
    is_plain = schema and schema.label and not schema.has_durations
    if schema and is_plain and any(map(is_duration, np.ravel(times))):
        raise InputError(
            f"{of('times')} has durations, but {schema.label!r} had plain numbers in training; "
            "give numbers in its unit"
        )
    own = np.ravel(np.asarray(in_seconds(times), object)).tolist()
    if not 0 < len(own) <= MOST_TIMES:
        raise InputError(f"{of('times')} takes from 1 to {MOST_TIMES:,} numbers")
    return np.array([Number().checked("times", x) for x in own], float)
