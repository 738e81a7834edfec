"""The checkpoint: how far each solve of a run has come, in terms that no number of ranks alters."""

import dataclasses
import json
import os
from contextlib import suppress
from time import monotonic
from typing import Any

import h5py

from scope_mpi import _hdf5
from scope_mpi._data.loading import Dataset
from scope_mpi._errors import InputError
from scope_mpi._files import clear_leftovers
from scope_mpi._path import Journal, Outcome
from scope_mpi._settings import Settings, option
from scope_mpi._solver.problem import Point

CHECKPOINT_VERSION = 1


def _objective(settings: Settings) -> dict[str, Any]:
    """All that decides which optimum a run is after, by the option that sets it."""
    path = [] if settings.C else settings.penalties(1)
    weights = settings.class_weight
    named = {
        "loss": settings.loss,
        "huber_delta": float(settings.huber_delta or 1) if settings.loss == "huber" else None,
        "C": settings.C,
        "l1": list(dict.fromkeys(l1 for l1, _ in path)),
        "l2": list(dict.fromkeys(l2 for _, l2 in path)),
        "no_intercept": not settings.fit_intercept,
        "normalize_rows": bool(settings.normalize_rows),
        "standardize": bool(settings.standardize),
        "class_weight": sorted(f"{label}={float(w)}" for label, w in weights.items())
        if isinstance(weights, dict)
        else weights,
        "cv": settings.cv and int(settings.cv),
        "seed": int(settings.seed) if settings.cv else None,  # it deals the folds
    }
    found = {option(name): _shown(value) for name, value in named.items()}
    return found | {"the number of penalties": str(len(settings.penalties(1)))}


def _shown(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(str, value)) or "not given"
    return "not given" if value is None or value is False else "on" if value is True else str(value)


class Checkpoint(Journal):
    """Making one reads the file, if there is one, and refuses it if it has another objective."""

    def __init__(self, path: str, settings: Settings) -> None:
        super().__init__()
        self.path, self._settings = path, settings
        self._objective = _objective(settings)
        self._data: dict[str, str] = {}
        self._saved_at, self._is_saved = monotonic(), True
        self.is_resumed = os.path.lexists(path)
        self.seconds_to_save = 0.0
        if self.is_resumed:
            theirs = self._read()
            for name, ours in self._objective.items():
                if theirs[name] != ours:
                    self._refuse(f"another objective: {name} was {theirs[name]}, and is {ours}")

    def _refuse(self, difference: str) -> None:
        raise InputError(
            f"the checkpoint {self.path} is from {difference}. Delete it to start afresh, or give "
            "another --checkpoint or --out"
        )

    def check_data(self, data: Dataset) -> None:
        theirs, layout = self._data, data.layout
        sizes = {"rows": f"{layout.rows:,}", "columns": f"{layout.width:,}", "type": layout.dtype}
        self._data = sizes | data.fingerprint
        for name, ours in self._data.items() if self.is_resumed else ():
            if theirs[name] != ours and name in sizes:
                self._refuse(f"other data ({name}: {theirs[name]} then, {ours} now)")
            if theirs[name] != ours and (self._settings.cv or not name.startswith("order")):
                self._refuse(f"other data: there is a difference in the {name}")

    def record(self, number: int, outcome: Outcome) -> None:
        super().record(number, outcome)
        self._is_saved = False
        if monotonic() - self._saved_at >= self._settings.checkpoint_every:
            self.save()

    def save(self) -> None:
        if self._is_saved:
            return
        began = monotonic()
        with _hdf5.writing(self.path) as file:
            file.attrs.update(format_version=CHECKPOINT_VERSION, kind="checkpoint")
            solves = []
            for number, outcome in sorted(self.outcomes.items()):
                solves.append(vars(outcome) | {"point": None, "number": number})
                if point := outcome.point:
                    coef = self.to_input(point.coef)
                    file.create_dataset(f"{number}/coef", data=coef, fletcher32=True)
                    file[f"{number}/intercept"] = point.intercept
            state = {"objective": self._objective, "data": self._data, "solves": solves}
            file["state"] = json.dumps(state, default=lambda number: number.item())
        self._saved_at, self._is_saved = monotonic(), True
        self.seconds_to_save = self._saved_at - began

    def _read(self) -> dict[str, str]:
        try:
            with _hdf5.reading(self.path) as file:
                if _hdf5.attribute(file, "kind") != "checkpoint":
                    raise InputError(f"{self.path} is not a checkpoint")
                _hdf5.check_version(file, self.path, CHECKPOINT_VERSION)
                state = json.loads(file["state"][()])
                for solve in state["solves"]:
                    number = solve.pop("number")
                    point = _point(file.get(str(number)))
                    self.resumed[number] = dataclasses.replace(Outcome(**solve), point=point)
                self._data = state["data"]
                return state["objective"]
        except InputError as error:
            raise InputError(
                f"{error}. To start afresh, move it away or give another --checkpoint"
            ) from None

    def remove(self) -> None:
        self._is_saved = True
        with suppress(FileNotFoundError):
            os.remove(self.path)
        clear_leftovers(self.path)


def _point(group: h5py.Group | None) -> Point | None:
    return None if group is None else Point(group["coef"][()], group["intercept"][()])
