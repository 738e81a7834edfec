"""What surrounds a training run: its deadline, its checkpoint, and how it pauses."""

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from scope_mpi._base import outputs, signals
from scope_mpi._base.errors import InputError, Paused, ScopeError, Unreachable, paused
from scope_mpi._comm import gauge
from scope_mpi._comm.team import Supervisor, Team
from scope_mpi._options import spelling
from scope_mpi._options.settings import Settings
from scope_mpi._run import deadline
from scope_mpi._run.checkpoint import OUTPUT, Checkpoint
from scope_mpi._run.progress import LOG, Progress

_SAVES_RESERVED = 2  # times the last checkpoint's seconds: the next one may be slower


class OnSignals(Supervisor):
    """Pauses when any rank has been asked to."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn

    def warn(self, message: str) -> None:
        self._warn(message)

    def pause_reason(self, signalled: int) -> str | None:
        number = signals.heard() or signalled
        return f"got {signal.Signals(number).name}" if number else None


class _OnDeadline(OnSignals):
    """It also pauses early enough to write the checkpoint before the time is up."""

    def __init__(
        self,
        progress: Progress,
        settings: Settings,
        checkpoint: Checkpoint | None,
        since: float,
    ) -> None:
        super().__init__(progress.warn)
        self._countdown = progress.countdown
        self.stall_timeout, self._checkpoint = settings.stall_timeout, checkpoint
        in_slurm = checkpoint is not None
        self._deadline, self._why = deadline.find(settings.time_limit, since, in_slurm)

    def pause_reason(self, signalled: int) -> str | None:
        self._countdown.tick()
        reserve = _SAVES_RESERVED * self._checkpoint.seconds_to_save if self._checkpoint else 0.0
        is_late = time.monotonic() + reserve >= self._deadline
        return super().pause_reason(signalled) or (self._why if is_late else None)


def outputs_of(log: Any, checkpoint: str | None) -> list[outputs.Output]:
    """Those of any run, for `outputs.check`."""
    named = ("log", log, LOG), ("checkpoint", checkpoint, OUTPUT)
    return [outputs.Output(spelling.of(name), path, kind) for name, path, kind in named]


@contextmanager
def supervised_run(
    team: Team, settings: Settings, progress: Progress, since: float, overwrite: bool = False
) -> Iterator[Checkpoint | None]:
    """Read and train inside this. `since` is when the time limit began, by `time.monotonic`."""
    checkpoint = None
    if settings.checkpoint is not None:
        checkpoint = Checkpoint(settings.checkpoint, settings, progress.warn, overwrite)
        progress.appends = checkpoint.is_resumed
    team.supervisor = _OnDeadline(progress, settings, checkpoint, since)
    try:
        yield checkpoint
    except Paused as pause:
        raise paused(_pause(team, checkpoint, progress, str(pause))) from None
    except InputError:
        raise
    except BaseException:
        if checkpoint:
            with suppress(ScopeError):
                checkpoint.save()
        raise
    finally:
        progress.countdown.clear()


def _pause(team: Team, checkpoint: Checkpoint | None, progress: Progress, reason: str) -> str:
    latest = checkpoint and checkpoint.latest
    if checkpoint:
        try:
            checkpoint.save()
        except Unreachable:  # a rank has stalled, and the last checkpoint stands
            latest = checkpoint.saved
    progress.emit(
        "end",
        status="paused",
        reason=reason,
        rounds=latest.rounds if latest else 0,
        objective=latest.objective if latest else None,
        gap=latest.gap if latest else None,
        **progress.seconds(),
        **gauge.peaks(team),
    )
    if checkpoint and (latest or checkpoint.is_resumed):
        again = "Run the same command" if spelling.is_command() else "Make the same call"
        return f"{reason}. {again} again, to go on from {checkpoint.path}"
    has_begun = not checkpoint or checkpoint.latest
    return f"{reason}. " + ("There is no checkpoint" if has_begun else "No round had begun")
