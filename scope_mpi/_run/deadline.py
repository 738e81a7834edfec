"""The moment at which a run must pause."""

import math
import os
import subprocess
import time
from contextlib import suppress

from scope_mpi._options.durations import parse_duration

_LONGEST_MARGIN = 60.0


def _slurm_seconds_left() -> float:
    """Slurm sets the variable from 23.02 on. Before that, only the controller knows."""
    if (end := os.environ.get("SLURM_JOB_END_TIME", "")).isdigit():
        return int(end) - time.time()
    if job := os.environ.get("SLURM_JOB_ID"):
        if array := os.environ.get("SLURM_ARRAY_JOB_ID"):  # one element has the whole array's id
            job = f"{array}_{os.environ.get('SLURM_ARRAY_TASK_ID')}"
        with suppress(OSError, subprocess.SubprocessError):
            command = ["squeue", "--noheader", "--format=%L", f"--jobs={job}"]
            left = subprocess.run(command, capture_output=True, text=True, timeout=10).stdout
            return math.inf if (seconds := parse_duration(left.strip())) is None else seconds
    return math.inf


def find(time_limit: float | None, since: float, in_slurm: bool) -> tuple[float, str]:
    """When to pause, by `time.monotonic`, and why. A tenth of the time, up to a minute, is kept."""
    ends = [(since + (time_limit or math.inf), "the time limit is near")]
    if in_slurm:
        ends.append((time.monotonic() + _slurm_seconds_left(), "the Slurm job's end is near"))
    end, reason = min(ends)
    return end - min(max(end - since, 0) / 10, _LONGEST_MARGIN), reason
