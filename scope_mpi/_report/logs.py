"""Reading a log, which may still be growing, and may hold a run that was resumed."""

import json
import math
import re
from dataclasses import dataclass, field
from typing import Any

from scope_mpi._base.errors import InputError
from scope_mpi._data.read.text.stream import Text
from scope_mpi._run.progress import LOG_VERSION, TIME_PARTS

_LARGEST = 256 << 20  # bytes


def _number(value: Any) -> float:
    return float(value) if value is not None and math.isfinite(value) else math.nan


@dataclass(frozen=True)
class Round:
    solve: str
    """The same for the rounds of one penalty, fold and class."""
    number: int
    """Both this and `seconds` count from the start of the first solve, across resumes."""
    seconds: float
    objective: float
    gap: float
    parts: list[float]
    step: str
    """The one that made it; "" for a starting point, and in a log of version 1."""


@dataclass(frozen=True)
class Coefficient:
    name: str
    value: float
    error: float
    path: list[float]


def _coefficient(row: dict[str, Any]) -> Coefficient:
    name = str(row["name"]) + ("" if row["class"] is None else f" (class {row['class']})")
    figures = _number(row["coefficient"]), _number(row["standard_error"])
    return Coefficient(name, *figures, list(map(_number, row["path"])))


@dataclass
class Run:
    name: str
    start: dict[str, Any] = field(default_factory=dict)
    end: dict[str, Any] = field(default_factory=dict)
    rounds: list[Round] = field(default_factory=list)
    penalties: list[dict[str, float]] = field(default_factory=list)
    kept: int = 0
    coefficients: list[Coefficient] = field(default_factory=list)
    """The largest."""
    held_out_rows: str = ""
    calibration: list[tuple[float, float]] = field(default_factory=list)
    roc: list[tuple[float, float]] = field(default_factory=list)
    _earlier_seconds: float = 0.0
    _last_round: int = 0

    def see(self, record: dict[str, Any]) -> None:
        event = record["event"]
        if event == "start":
            if record.get("format_version", LOG_VERSION) > LOG_VERSION:
                raise InputError(f"{self.name} is from a later scope_mpi; upgrade to read it")
            self.start, self.end = record | {"settings": dict(record.get("settings", {}))}, {}
            self._earlier_seconds = self.rounds[-1].seconds if self.rounds else 0.0
        elif event == "round":
            self._see_round(record)
        elif event == "path":
            keys = "l1", "l2", "objective", "gap", "non_zeros", "held_out_loss"
            self.penalties = [{k: _number(row[k]) for k in keys} for row in record["penalties"]]
            for ours, row in zip(self.penalties, record["penalties"], strict=True):
                ours["held_out_error"] = _number(row.get("held_out_error"))
            self.kept = range(len(self.penalties))[record["kept"]]
        elif event == "end":
            self._see_end(record)

    def _see_end(self, record: dict[str, Any]) -> None:
        self.end, held_out = record, dict(record.get("held_out") or {})
        self.coefficients = list(map(_coefficient, record.get("coefficients", ())))
        self.held_out_rows = str(held_out.get("rows", ""))
        self.calibration = [
            (_number(tenth["mean_prediction"]), _number(tenth["mean_label"]))
            for tenth in held_out.get("calibration") or ()
        ]
        self.roc = [(_number(x), _number(y)) for x, y in held_out.get("roc") or ()]

    def _see_round(self, record: dict[str, Any]) -> None:
        solve = str([record.get(key) for key in ("l1", "l2", "fold", "class")])
        number, last = int(record["round"]), self.rounds[-1] if self.rounds else None
        own, self._last_round = self._last_round, number
        if last:
            number = last.number + (max(number - own, 0) if last.solve == solve else 0)
        seconds = self._earlier_seconds + float(record["seconds"])
        values = _number(record["objective"]), _number(record["gap"])
        parts = [float(record.get(name) or 0) for name in TIME_PARTS]
        step = str(record.get("step") or "") if last and number > last.number else ""
        self.rounds.append(Round(solve, number, seconds, *values, parts, step))


def read(path: str) -> Run:
    try:
        data, is_all = Text(path).opening(_LARGEST)
    except OSError as error:
        raise InputError(f"{path} can't be read: {error.strerror}") from None
    if not is_all:
        raise InputError(f"{path} is larger than a log's limit, {_LARGEST >> 20} MiB")
    run, lines = Run(path), re.split(r"\r\n?|\n", data.decode("utf-8-sig", "replace"))
    for index, line in enumerate(lines):
        try:
            if line.strip():
                run.see(json.loads(line))
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
            if index == len(lines) - 1 and '{"event"'.startswith(line[:8]):
                break  # it is being written
            raise InputError(f"{path}, line {index + 1} is not from a log of train --log") from None
    return run
