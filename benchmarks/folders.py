"""Where the benchmarks keep their data, and where Debian has its sources."""

import os
from pathlib import Path

FOLDER = Path(os.environ.get("SCOPE_MPI_BENCH_DATA", Path(__file__).parent / "data"))
FASHION = Path("/usr/share/datasets/fashion-mnist")
WORDNET = Path("/usr/share/wordnet")
DICTIONARIES = Path("/usr/share/dictd")


def require(folder: Path, package: str) -> None:
    if not folder.is_dir():
        raise SystemExit(f"{folder} is missing: apt-get install {package}")
