"""The moment at which a run must pause."""

import math
import os
import subprocess
import time
from contextlib import suppress

from scope_mpi._options.durations import parse_duration

_LONGEST_MARGIN = 60.0


def _from_squeue(job: str) -> float | None:
    """One element of an array has the whole array's id, so squeue may list the others too."""
    with suppress(OSError, subprocess.SubprocessError):
        command = ["squeue", "--noheader", "--format=%A %L", f"--jobs={job}"]
        listed = subprocess.run(command, capture_output=True, text=True, timeout=10).stdout
        rows = [line.split() for line in listed.splitlines() if line.strip()]
        for *_, left in [row for row in rows if row[0] == job] or rows[:1]:
            return math.inf if (seconds := parse_duration(left)) is None else seconds
    return None


def _slurm_seconds_left() -> float:
    """The variable may come from the job that submitted this one, so the controller goes first."""
    job, end = os.environ.get("SLURM_JOB_ID"), os.environ.get("SLURM_JOB_END_TIME", "")
    if job and (seconds := _from_squeue(job)) is not None:
        return seconds
    return int(end) - time.time() if end.isdigit() and int(end) > time.time() else math.inf


def find(time_limit: float | None, since: float, in_slurm: bool) -> tuple[float, str]:
    """When to pause, by `time.monotonic`, and why. A tenth of the time, up to a minute, is kept."""
    ends = [(since + (time_limit or math.inf), "the time limit is near")]
    if in_slurm:
        ends.append((time.monotonic() + _slurm_seconds_left(), "the Slurm job's end is near"))
    end, reason = min(ends)
    return end - min(max(end - since, 0) / 10, _LONGEST_MARGIN), reason
