"""The program behind `python -m scope_mpi` and `scope-mpi`."""

import sys

from scope_mpi import _process, _signals


def main() -> int:
    _signals.listen()
    _process.prepare()
    from scope_mpi._cli.main import run

    try:
        return run(sys.argv[1:])
    finally:
        _signals.ignore()


if __name__ == "__main__":
    sys.exit(main())
