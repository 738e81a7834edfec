"""Writing a model for another tool. What a format can't express is refused, or warned of."""

import importlib
from collections.abc import Callable

from scope_mpi._base.errors import needing
from scope_mpi._model.fitted import Fitted

FORMATS = {"liblinear": "", "spark": "tables", "onnx": "onnx", "csv": ""}  # and the extra for each
_EXPOSURE = {
    "onnx": ", unless it is given the input exposure",
    "spark": ", unless offsetCol names a column of the exposure's logarithm",
}


def export(model: Fitted, to: str, path: str, warn: Callable[[str], None]) -> None:
    with needing(FORMATS[to], f"--to {to}"):
        writer = importlib.import_module(f"{__name__}.{to}")
    for note in [*writer.write(model, path), *_shared_notes(model, to)]:
        warn(note)


def _shared_notes(model: Fitted, to: str) -> list[str]:
    notes, encoding = [], model.encoding
    if encoding.has_exposure:
        notes.append(
            "the model was trained with an exposure. The export predicts for an exposure of 1"
            + _EXPOSURE.get(to, "")
        )
    if model.has_offsets and (
        not encoding.has_exposure or (encoding.schema and encoding.schema.offset)
    ):
        notes.append(
            "the model was trained with offsets, which the export does not add to its scores"
        )
    if model.errors:
        notes.append("the export has no standard errors; the command coefficients lists them")
    if len(model.path):
        notes.append("only the model that was kept is exported, not the rest of its path")
    if encoding.schema and to != "csv" and len(encoding.schema.features) > 1:
        notes.append("the export takes encoded columns, in the order that --to csv lists")
    if encoding.schema and encoding.schema.missing == "mean":
        notes.append("the export does not put a column's mean in place of a missing number")
    if encoding.hash_bits:
        notes.append("the export takes hashed columns, and does not do the hashing itself")
    return notes
