"""Setting up a process that is to be a rank. NumPy must not have been imported yet."""

import ctypes
import os
import signal

_LIBC = ctypes.CDLL(None)
_before: dict[str, str] = {}  # the environment as the user had it


def users_omp_threads() -> str | None:
    return (_before or os.environ).get("OMP_NUM_THREADS")


def prepare() -> None:
    _before.update(os.environ)
    # Workers are the parallelism. BLAS reads these once, as NumPy is imported.
    for library in ("OMP", "OPENBLAS", "MKL", "BLIS"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    # MPI's reductions take a large buffer each round, and glibc would fault it in each time.
    if mallopt := getattr(_LIBC, "mallopt", None):
        mallopt(-3, 32 << 20)  # M_MMAP_THRESHOLD
        mallopt(-1, 64 << 20)  # M_TRIM_THRESHOLD


def die_with_parent() -> None:
    """On Linux: be killed when the thread that started this process ends."""
    if prctl := getattr(_LIBC, "prctl", None):
        prctl(1, ctypes.c_ulong(signal.SIGKILL), 0, 0, 0)  # PR_SET_PDEATHSIG
