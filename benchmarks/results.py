"""Measurements, kept as JSON in an ignored folder so that parts can be run one at a time."""

import json
import os
from pathlib import Path
from typing import Any

FOLDER = Path(os.environ.get("SCOPE_MPI_BENCH_RESULTS", Path(__file__).parent / "results"))


def load(name: str) -> dict[str, Any]:
    path = FOLDER / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def update(name: str, entries: dict[str, Any]) -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    partial = FOLDER / f"{name}.partial"
    partial.write_text(json.dumps(load(name) | entries, indent=1))
    partial.replace(FOLDER / f"{name}.json")


def print_table(header: list[str], rows: list[list[Any]]) -> None:
    """As Markdown, ready for docs/performance.md."""
    for cells in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    print()
