"""What surrounds a training run: its deadline, its checkpoint, and how it pauses."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from scope_mpi import _deadline, _memory
from scope_mpi._checkpoint import Checkpoint
from scope_mpi._comm.team import Team
from scope_mpi._errors import InputError, Paused, ScopeError
from scope_mpi._files import check_writable
from scope_mpi._progress import Progress
from scope_mpi._settings import Settings


@contextmanager
def attending(
    team: Team, settings: Settings, progress: Progress, since: float
) -> Iterator[Checkpoint | None]:
    """Read and train inside this. `since` is when the time limit began, by `time.monotonic`."""
    checkpoint = None
    if settings.checkpoint is not None:
        check_writable(settings.checkpoint, "--checkpoint")
        checkpoint = Checkpoint(settings.checkpoint, settings)
        progress.appends = checkpoint.is_resumed
    team.stall_timeout, team.warn = settings.stall_timeout, progress.warn
    deadline = _deadline.find(settings.time_limit, since, in_slurm=checkpoint is not None)
    team.deadline, team.why_deadline = deadline
    team.reserve = lambda: 2 * checkpoint.seconds_to_save if checkpoint else 0.0
    try:
        yield checkpoint
    except Paused as pause:
        raise Paused(_pause(team, checkpoint, progress, str(pause))) from None
    except InputError:
        raise
    except BaseException:
        if checkpoint:
            with suppress(ScopeError):
                checkpoint.save()
        raise


def _pause(team: Team, checkpoint: Checkpoint | None, progress: Progress, reason: str) -> str:
    latest = checkpoint and checkpoint.latest
    if checkpoint:
        checkpoint.save()
    progress.emit(
        "end",
        status="paused",
        reason=reason,
        rounds=latest.rounds if latest else 0,
        objective=latest.objective if latest else None,
        gap=latest.gap if latest else None,
        **progress.seconds(),
        **_memory.peaks(team),
    )
    if checkpoint and (latest or checkpoint.is_resumed):
        return f"{reason}. Run the same command again, to go on from {checkpoint.path}"
    return f"{reason}. " + ("No round had begun" if checkpoint else "There is no checkpoint")
