"""The program behind `python -m scope_mpi` and `scope-mpi`."""

import ctypes
import os
import sys

from scope_mpi import _signals


def _keep_freed_memory() -> None:
    """MPI's reductions take a large buffer each round, and glibc would fault it in each time."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt:
        mallopt(-3, 32 << 20)  # M_MMAP_THRESHOLD
        mallopt(-1, 64 << 20)  # M_TRIM_THRESHOLD


def main() -> int:
    _signals.listen()
    # Ranks are the parallelism. BLAS reads these once, as NumPy is imported.
    for library in ("OMP", "OPENBLAS", "MKL", "BLIS"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    _keep_freed_memory()
    from scope_mpi._cli.main import run

    return run(sys.argv[1:])


if __name__ == "__main__":
    sys.exit(main())
