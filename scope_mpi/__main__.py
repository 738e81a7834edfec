"""The program behind `python -m scope_mpi` and `scope-mpi`."""

import os
import sys


def main() -> int:
    # Ranks are the parallelism. BLAS reads these once, as NumPy is imported.
    for library in ("OMP", "OPENBLAS", "MKL", "BLIS"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    from scope_mpi._cli.main import run

    return run(sys.argv[1:])


if __name__ == "__main__":
    sys.exit(main())
