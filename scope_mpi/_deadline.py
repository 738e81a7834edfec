"""Durations as people and Slurm write them, and the moment at which a run must pause."""

import math
import os
import re
import subprocess
import time
from contextlib import suppress

_UNITS = {"": 1, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_LONGEST_MARGIN = 60.0


def parse_duration(text: str) -> float | None:
    """The seconds in 90, 90s, 1.5h, 1h30m, MM:SS, HH:MM:SS or D-HH[:MM[:SS]]; else None."""
    text = text.strip().lower()
    if clock := re.fullmatch(r"(\d+)-(\d+)(?::(\d+))?(?::(\d+))?", text) or re.fullmatch(
        r"()(?:(\d+):)?(\d+):(\d+)", text
    ):
        parts = zip(clock.groups(), (86400, 3600, 60, 1), strict=True)
        return float(sum(int(number or 0) * unit for number, unit in parts))
    number = r"\d+(?:\.\d*)?|\.\d+"
    if not re.fullmatch(rf"{number}|(?:(?:{number}) ?(?:sec|min|[smhd]) ?)+", text):
        return None
    return sum(float(x) * _UNITS[unit] for x, unit in re.findall(rf"({number}) ?([a-z]*)", text))


def _slurm_seconds_left() -> float:
    """Slurm sets the variable from 23.02 on. Before that, only the controller knows."""
    if (end := os.environ.get("SLURM_JOB_END_TIME", "")).isdigit():
        return int(end) - time.time()
    if job := os.environ.get("SLURM_JOB_ID"):
        with suppress(OSError, subprocess.SubprocessError):
            command = ["squeue", "--noheader", "--format=%L", f"--jobs={job}"]
            # The last element of an array has the array's own id, and so lists all the others.
            lines = subprocess.run(command, capture_output=True, text=True, timeout=10).stdout
            return min(filter(None, map(parse_duration, lines.split())), default=math.inf)
    return math.inf


def find(time_limit: float | None, since: float, in_slurm: bool) -> tuple[float, str]:
    """When to pause, by `time.monotonic`, and why. A tenth of the time, up to a minute, is kept."""
    ends = [(since + (time_limit or math.inf), "the time limit is near")]
    if in_slurm:
        ends.append((time.monotonic() + _slurm_seconds_left(), "the Slurm job's end is near"))
    end, reason = min(ends)
    return end - min(max(end - since, 0) / 10, _LONGEST_MARGIN), reason
