"""The program behind `python -m scope_mpi` and `scope-mpi`."""

import sys

from scope_mpi._base import process, signals


def main() -> int:
    signals.listen()
    process.prepare()
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    from scope_mpi._cli.main import run

    try:
        return run(sys.argv[1:])
    finally:
        signals.ignore()


if __name__ == "__main__":
    sys.exit(main())
