"""What a run tells of itself: lines for a person, and the JSON log."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from time import perf_counter
from typing import IO, Any

from scope_mpi._base import outputs
from scope_mpi._base.errors import ScopeError, silence
from scope_mpi._base.text import to_json
from scope_mpi._comm.team import Team
from scope_mpi._data.schema import listed
from scope_mpi._run import countdown
from scope_mpi._solver.certificate.stopping import Reason

LOG_VERSION = 2
# A run may pause before it starts, and a full disk may lose the first lines.
_FIRST_LINE = (
    rb'\{"event": "(start", "format_version|end", "status": "paused", "reason|round", "round)"'
)
LOG = outputs.Kind("log", outputs.starts_with(_FIRST_LINE), needs_disk=True)
TIME_PARTS = ("compute_seconds", "wait_seconds", "comm_seconds", "master_seconds")


class RoundTimer:
    """Splits the time between laps into compute, wait and communication."""

    def __init__(self, team: Team) -> None:
        self._meter, self._hosts = team.meter, team.hosts
        self.began = perf_counter()
        self._last = self._reading()

    def _reading(self) -> tuple[Any, ...]:
        meter = self._meter
        return (
            perf_counter(),
            meter.busy.copy(),
            meter.longest,
            meter.elapsed,
            meter.requests,
            meter.bytes,
        )

    def lap(self) -> dict[str, Any]:
        now, before = self._reading(), self._last
        self._last = now
        wall, busy, longest, elapsed, requests, size = (
            a - b for a, b in zip(now, before, strict=True)
        )
        return {
            "seconds": now[0] - self.began,
            "compute_seconds": float(busy.mean()),
            "wait_seconds": max(longest - float(busy.mean()), 0.0),
            "comm_seconds": max(elapsed - longest, 0.0),
            "master_seconds": wall - elapsed,
            "slowest_rank": int(busy.argmax()) + 1,
            "slowest_host": self._hosts[busy.argmax()],
            "requests": requests,
            "bytes": size,
        }


def show(line: str) -> None:
    """Print a result. It is no error if the reader has gone, as after `| head`."""
    try:
        print(line, flush=True)
    except OSError as error:
        silence(sys.stdout)
        if not isinstance(error, BrokenPipeError):
            raise ScopeError(f"standard output can't be written: {error.strerror}") from None


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _drop_half_line(file: IO[bytes]) -> int:
    """A crash may have left one. Returns the size that remains."""
    size = file.seek(0, os.SEEK_END)
    file.seek(max(size - 1, 0))
    if file.read() not in (b"", b"\n"):
        file.seek(0)
        size = file.truncate(file.read().rfind(b"\n") + 1)
    return size


class Progress:
    """With `quiet` None, a person sees no lines, but only the time left of a long run."""

    def __init__(
        self, warn: Callable[[str], None], log: str | None = None, quiet: bool | None = True
    ) -> None:
        self._warn, self._log, self._quiet = warn, log, quiet is not False
        self.countdown = countdown.Countdown(None if quiet else countdown.screen(), self.say)
        self.appends = False
        """Whether the log goes on from what its file holds."""
        self._has_header = self._has_lost_lines = False
        self.is_path = False
        """Whether a person sees a line for each penalty, and none for a round."""
        self.choice = ""
        """What the summary line says of a penalty that was chosen."""
        self.is_resumed = False
        self.title = "no penalty"
        """What stands above rounds that have no fold, class, l1 or l2."""
        self.why_no_gap = "with no penalty there is no gap"
        self._place: dict[str, Any] = {}
        self.began = perf_counter()
        self.solve_began: float | None = None

    def warn(self, message: str) -> None:
        self.countdown.clear()
        self._warn(message)

    @property
    def has_log(self) -> bool:
        return bool(self._log)

    def seconds(self) -> dict[str, float]:
        now = perf_counter()
        read_at = self.solve_began or now
        return {"read_seconds": read_at - self.began, "solve_seconds": now - read_at}

    def say(self, line: str) -> None:
        """The work goes on even if nobody can be told of it."""
        try:
            if not self._quiet:
                self.countdown.clear()
                show(line)
        except ScopeError as error:
            self.warn(str(error))

    def log(self, event: str, **fields: Any) -> None:
        if self._log:
            self._append(self._log, to_json({"event": event, **fields}))

    def emit(self, event: str, **fields: Any) -> None:
        """To the log, and to a person."""
        self.log(event, **fields)
        if not (self._quiet or (self.is_path and event == "round")):
            self.say(_LINES[event](self, fields))

    def note_task(self, place: dict[str, Any]) -> None:
        """A fold, or a class, has been through the whole path."""
        if self.is_path:
            named = ", ".join(f"{key} {x}" for key, x in place.items() if x is not None)
            self.say(f"{named}: done at {self.seconds()['solve_seconds']:.3f} s")

    def note_trial(self, l1: float, l2: float, loss: float) -> None:
        seconds = self.seconds()["solve_seconds"]
        named = ", ".join(f"{key} {x:.3g}" for key, x in (("l1", l1), ("l2", l2)) if x)
        self.say(f"tried {named}: held-out loss {loss:.6g}  {seconds:.3f} s")

    def note_penalty(self, row: dict[str, Any], rounds: int) -> None:
        if self.is_path:
            ending = "" if row["status"] == "converged" else f"  {row['status']}"
            self.say(
                f"{self._table(row)} {rounds:6d} {self.seconds()['solve_seconds']:8.3f}{ending}"
            )

    def _table(self, row: dict[str, Any]) -> str:
        """A line of it. The first comes with the header."""
        held_out = "" if row["held_out_loss"] is None else f"{row['held_out_loss']:.6g}"
        if row["held_out_error"] is not None:
            held_out += f" ± {row['held_out_error']:.1e}"
        width = 14 if row["held_out_error"] is None else 22
        line = (
            f"{row['l1']:10.4g} {row['l2']:10.4g} {row['objective']:14.8g} {_gap(row):>9} "
            f"{row['non_zeros']:10,} {held_out:>{width}}"
        )
        if self._has_header:
            return line
        self._has_header = True
        header = f"{'l1':>10} {'l2':>10} {'objective':>14} {'gap':>9} {'non-zeros':>10} "
        return f"{header}{'held-out loss':>{width}}{' rounds  seconds' * self.is_path}\n{line}"

    def _append(self, path: str, line: str) -> None:
        size = None
        try:
            with open(path, "a+b" if self.appends else "w+b") as file:
                size, self.appends = _drop_half_line(file), True
                file.write(line.encode() + b"\n")
        except OSError as error:
            if size is not None:
                with suppress(OSError):
                    os.truncate(path, size)  # leave no half line
            if not self._has_lost_lines:
                self.warn(f"{path} can't be written: {error.strerror}. The log will lack lines")
            self._has_lost_lines = True

    def _start(self, f: dict[str, Any]) -> str:
        threads = f" with {f['threads']} threads" * (f["threads"] > 1)
        classes = f["classes"] and f"{len(f['classes']):,} classes: {listed(f['classes'], 50)}\n"
        if outputs := f["outputs"]:
            classes = f"{len(outputs):,} outputs: {listed(outputs, 50)}\n"
        return (
            f"read {plural(f['rows'], 'row')} × {plural(f['columns'], 'column')} ({f['layout']}, "
            f"{f['dtype']}{', left on disk' * f['memory_mapped']}) "
            f"in {perf_counter() - self.began:.2f} s\n"
            f"{classes or ''}training: {f['settings']['loss']} loss, "
            f"{plural(f['workers'], 'Worker')}{threads}, "
            f"{f['kernel']} kernels" + "\nresuming from the checkpoint" * f["resumed"]
        )

    def _round(self, f: dict[str, Any]) -> str:
        line = f"round {f['round']:3d}  objective {f['objective']:.12g}  gap {_gap(f)}"
        line += f"  {f['seconds']:.3f} s  {f['step']}"
        place = {key: f[key] for key in ("fold", "class", "l1", "l2")}
        if place == self._place:
            return line
        self._place = place
        named = [f"{key} {x}" for key, x in place.items() if x is not None and (x or key[0] != "l")]
        return f"{', '.join(named) or self.title}:\n{line}"

    def _path(self, f: dict[str, Any]) -> str:
        return f"{self._table(f['penalties'][f['kept']])}  <- kept"

    def _end(self, f: dict[str, Any]) -> str:
        if f["status"] == "paused":
            return f"paused after {plural(f['rounds'], 'round')}"
        proof = f"at most {_gap(f)} above the optimum"
        if f["gap"] is None:
            proof = f"not certified: {self.why_no_gap}, and the test is Newton's decrement"
        ending = f["reason"] if f["reason"] == Reason.SEPARATED.value else f["status"]
        return (
            f"{ending} after {plural(f['rounds'], 'round')} in {f['solve_seconds']:.2f} s: "
            f"objective {f['objective']:.12g}, {proof}{self.choice}"
        )


def _gap(fields: dict[str, Any]) -> str:
    return "none" if fields["gap"] is None else f"{fields['gap']:.2e}"


_LINES = {
    "start": Progress._start,
    "round": Progress._round,
    "path": Progress._path,
    "end": Progress._end,
}
