"""Writing a model for another tool. What a format can't express is refused, or warned of."""

import importlib
from collections.abc import Callable

from scope_mpi._base.errors import needing
from scope_mpi._model.fitted import Fitted

FORMATS = {"liblinear": "", "spark": "tables", "onnx": "onnx", "csv": ""}  # and the extra for each


def export(model: Fitted, to: str, path: str, warn: Callable[[str], None]) -> None:
    with needing(FORMATS[to], f"--to {to}"):
        writer = importlib.import_module(f"{__name__}.{to}")
    for note in [*writer.write(model, path), *_shared_notes(model, to)]:
        warn(note)


def _shared_notes(model: Fitted, to: str) -> list[str]:
    notes, encoding = [], model.encoding
    if model.has_offsets:
        notes.append(
            "the model was trained with offsets, which the export does not add to its scores"
        )
    if len(model.path):
        notes.append("only the model that was kept is exported, not the rest of its path")
    if encoding.schema and to != "csv" and len(encoding.schema.features) > 1:
        notes.append("the export takes encoded columns, in the order that --to csv lists")
    if encoding.schema and encoding.schema.missing == "mean":
        notes.append("the export does not put a column's mean in place of a missing number")
    if encoding.hash_bits:
        notes.append("the export takes hashed columns, and does not do the hashing itself")
    return notes
