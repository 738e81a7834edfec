"""The checkpoint: how far each solve of a run has come, in terms that no number of ranks alters."""

import hashlib
import json
from collections.abc import Callable, Iterator
from time import monotonic
from typing import Any

import numpy as np

from scope_mpi._base import hdf5, outputs, storage
from scope_mpi._base.errors import InputError, ScopeError
from scope_mpi._data.load.loader import Dataset
from scope_mpi._options import spelling
from scope_mpi._options.callers import COMMAND
from scope_mpi._options.kinds import Switch
from scope_mpi._options.settings import OPTIONS, Settings
from scope_mpi._run import points
from scope_mpi._run.journal import Choice, Journal, Outcome
from scope_mpi._solver.certificate.stopping import Reason
from scope_mpi._solver.tuning.strengths import Span

CHECKPOINT_VERSION = 6
# A damaged one passes, so that reading it says what is wrong.
OUTPUT = outputs.Kind("checkpoint", lambda path: hdf5.kind_of(path) in ("checkpoint", "damaged"))
_PRIOR, _FORMULA = "prior", "formula"
_PAUSED = "paused"  # the status of a solve that has not ended
_PATH_LENGTH = "the number of penalties"


def _shown(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"{len(value):,} numbers with the hash {hashlib.sha256(value.data).hexdigest()[:16]}"
    if isinstance(value, dict):
        value = sorted(f"{x}" if key is None else f"{key}={x}" for key, x in value.items())
    if isinstance(value, list | tuple):
        return ",".join(map(str, value)) or "not given"
    return "not given" if value is None or value is False else "on" if value is True else str(value)


def _recorded(settings: Settings, name: str) -> str:
    """What a checkpoint must match of one option, as the command line would have it."""
    declared = OPTIONS[name]
    if callable(declared.in_checkpoint):
        return _shown(declared.in_checkpoint(settings))
    value = getattr(settings, name)
    return _shown(value != declared.default if isinstance(declared.kind, Switch) else value)


def _matched() -> list[str]:
    return [name for name, declared in OPTIONS.items() if declared.in_checkpoint]


def _objective(settings: Settings) -> dict[str, str]:
    """All that decides which optimum a run is after, by the flag that sets it."""
    found = {COMMAND.of(name): _recorded(settings, name) for name in _matched()}
    return found | {_PATH_LENGTH: str(settings.path_size)}


def _differences(theirs: dict[str, str], settings: Settings) -> Iterator[tuple[str, str, str]]:
    """What it is called, what it was, and what it is. One that `theirs` lacks had its default."""
    for name in _matched():
        declared, ours = OPTIONS[name], _recorded(settings, name)
        then = theirs.get(COMMAND.of(name)) or _recorded(settings.with_default(name), name)
        if then != ours and isinstance(declared.kind, Switch) and not spelling.is_command():
            then, ours = str(not getattr(settings, name)), str(getattr(settings, name))
        if then != ours:
            yield spelling.of(name), then, ours
    if theirs[_PATH_LENGTH] != (length := str(settings.path_size)):
        yield _PATH_LENGTH, theirs[_PATH_LENGTH], length


def _stored_reason(solve: dict[str, Any], stored: str | None) -> Reason | None:
    """A file with no reasons has the status, which tells all but why a solve stalled."""
    if stored is None and solve["status"] == Reason.MAX_ROUNDS.status:
        return Reason.MAX_ROUNDS if solve["rounds"] >= solve["max_rounds"] else Reason.NO_PROGRESS
    return None if solve["status"] == _PAUSED else Reason(stored or solve["status"])


class Checkpoint(Journal):
    """Making one reads the file, if there is one, and refuses it if it has another objective."""

    def __init__(
        self, path: str, settings: Settings, warn: Callable[[str], None], overwrite: bool = False
    ) -> None:
        super().__init__()
        self.path, self._settings, self._warn = path, settings, warn
        self._objective = _objective(settings)
        self._data: dict[str, str] = {}
        self._shelf = points.Shelf(path, CHECKPOINT_VERSION)
        self._saved_at, self._is_saved = monotonic(), True
        self._has_failed = False
        self.saved: Outcome | None = None
        """The latest outcome that the file has from this run."""
        kind = hdf5.kind_of(path) if storage.of(path).kind(path) else None
        self.is_resumed = kind == "checkpoint" or (kind is not None and not overwrite)
        self.seconds_to_save = 0.0
        if self.is_resumed:
            for name, then, now in _differences(self._read(), settings):
                self._refuse(f"another objective: {name} was {then}, and is {now}")

    def _refuse(self, difference: str) -> None:
        raise InputError(
            f"the checkpoint {self.path} is from {difference}. Delete it to start afresh, or give "
            f"another {spelling.of('checkpoint')}{spelling.if_command(' or --out')}"
        )

    def check_data(self, data: Dataset, prior: str | None) -> None:
        """`prior` is that model's digest."""
        theirs, layout = self._data, data.layout
        sizes = {"rows": f"{layout.rows:,}", "columns": f"{layout.width:,}", "type": layout.dtype}
        self._data = sizes | data.fingerprint | ({_PRIOR: prior} if prior else {})
        if (schema := layout.encoding.schema) and schema.formula:
            self._data[_FORMULA] = " ".join(schema.formula.split())
        if not self.is_resumed:
            return
        if theirs.get(_FORMULA) != self._data.get(_FORMULA):
            self._refuse(f"another objective: the formula was {theirs.get(_FORMULA, 'not given')}")
        if theirs.get(_PRIOR) != prior:
            self._refuse(f"another objective: there is a difference in {spelling.of('prior')}")
        theirs.setdefault("groups", theirs["offsets"])  # with no groups, that hash goes on as it is
        for name, ours in self._data.items():
            if theirs[name] != ours and name in sizes:
                self._refuse(f"other data ({name}: {theirs[name]} then, {ours} now)")
            if theirs[name] != ours and (self._settings.folds or not name.startswith("order")):
                what = (
                    "events, strata or groups"
                    if name == "groups" and "event" in layout.keys
                    else name
                )
                self._refuse(f"other data: there is a difference in the {what}")
        if self._settings.chooses_l2 and not self.choice and theirs != self._data:
            self.resumed.clear()  # rows in another order are in other folds

    def record(self, outcomes: dict[int, Outcome]) -> None:
        super().record(outcomes)
        for number in outcomes:
            self._shelf.forget(number)
        self._is_saved = False
        if monotonic() - self._saved_at >= self._settings.checkpoint_every:
            self.try_to_save()

    def try_to_save(self) -> None:
        """A run that can't be resumed can still end, so a full disk costs only a warning."""
        try:
            self.save()
        except ScopeError as error:
            if not self._has_failed:
                self._warn(f"{error}. The run goes on, and will try the checkpoint again")
            self._saved_at, self._has_failed = monotonic(), True

    def _state(self) -> dict[str, Any]:
        solves, reasons = [], {}
        for number, outcome in sorted(self.outcomes.items()):
            fields = vars(outcome) | {"point": None, "number": number}
            del fields["reason"]
            if reason := outcome.reason:
                reasons[number] = reason.value
            solves.append(fields | {"status": reason.status if reason else _PAUSED})
        return {
            "objective": self._objective,
            "data": self._data,
            "solves": solves,
            "reasons": reasons,
            "span": self.span and vars(self.span),
            "scale": self.scale,
            "choice": self.choice and vars(self.choice),
            "shelved": self._shelf.places,
        }

    def save(self) -> None:
        if self._is_saved:
            return
        began = monotonic()
        ours = {number: x.point for number, x in self.outcomes.items() if x.point}
        ended = {number for number, x in self.outcomes.items() if x.reason}
        own = self._shelf.put_away(ours, ended, self.narrowed)
        with hdf5.writing(self.path) as file:
            file.attrs.update(format_version=CHECKPOINT_VERSION, kind="checkpoint")
            points.write(file, own)
            state = json.dumps(self._state(), default=lambda number: number.item())
            hdf5.put_text(file, "state", state)
        self._shelf.tidy()
        self._saved_at, self._is_saved, self.saved = monotonic(), True, self.latest
        self.seconds_to_save = self._saved_at - began

    def _read(self) -> dict[str, str]:
        try:
            with hdf5.reading(self.path, hdf5.WHOLE) as file:
                if hdf5.attribute(file, "kind") != "checkpoint":
                    raise InputError(f"{self.path} is not a checkpoint")
                hdf5.check_version(file, self.path, CHECKPOINT_VERSION)
                state = json.loads(hdf5.text_of(file["state"]))
                shelved = {int(number): name for number, name in state.get("shelved", {}).items()}
                stored = points.read(file) | self._shelf.fetch(shelved)
                for solve in state["solves"]:
                    number = solve.pop("number")
                    reason = _stored_reason(solve, state.get("reasons", {}).get(str(number)))
                    del solve["status"]
                    columns, solve["point"] = stored.get(number, (None, None))
                    if columns is not None:
                        self.resumed_columns[number] = columns
                    self.resumed[number] = Outcome(reason=reason, **solve)
                self._data = state["data"]
                self.span = Span(**state["span"]) if state.get("span") else None
                self.scale = state.get("scale")
                self.choice = Choice(**state["choice"]) if state.get("choice") else None
                return state["objective"]
        except InputError as error:
            cure = f"move it away or give another {spelling.of('checkpoint')}"
            raise InputError(f"{error}. To start afresh, {cure}") from None

    def remove(self) -> None:
        self._is_saved = True
        store = storage.of(self.path)
        try:
            store.remove(self.path)
            store.clear_leftovers(self.path)
        except (OSError, ScopeError) as error:
            self._warn(f"the checkpoint is no longer needed, but is left: {error}")
        self._shelf.places = {}
        self._shelf.tidy()
