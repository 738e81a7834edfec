"""Speed and memory measurements. Run them with `make bench`; they are not part of the package."""

import os
import sys
from collections.abc import Callable, Mapping

# Forced settings slow current BLAS builds, for every tool.
for _name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(_name, None)


def run_parts(parts: Mapping[str, Callable[[], None]]) -> None:
    """Those that the command line names, or all."""
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"unknown parts: {', '.join(sorted(unknown))}. There are: {', '.join(parts)}")
    for part in sys.argv[1:] or parts:
        print(f"## {part}\n", flush=True)
        parts[part]()
