"""Writing a model for another tool. What a format can't express is refused, or warned of."""

import importlib
from collections.abc import Callable, Mapping

from scope_mpi._base.errors import InputError, needing
from scope_mpi._model.fitted import Fitted
from scope_mpi._options import spelling

FORMATS = {"liblinear": "", "spark": "tables", "onnx": "onnx", "csv": ""}  # and the extra for each
SWITCHES = {
    "named_inputs": ("onnx", "an input for each of the table's columns, encoded in the graph"),
    "non_zeros": ("csv", "only the features that have a coefficient other than 0"),
}
"""Each one's format, and its help."""
_EXPOSURE = {"spark": ", unless offsetCol names a column of the exposure's logarithm"}


def export(
    model: Fitted, to: str, path: str, warn: Callable[[str], None], switches: Mapping[str, bool]
) -> None:
    chosen = {name: True for name, is_on in switches.items() if is_on}
    for name in (name for name in chosen if SWITCHES[name][0] != to):
        raise InputError(f"{spelling.of(name)} goes with --to {SWITCHES[name][0]}")
    with needing(FORMATS[to], f"--to {to}"):
        writer = importlib.import_module(f"{__name__}.{to}")
    notes = writer.write(model, path, **chosen) + _lost(model)
    for note in notes + ([] if "named_inputs" in chosen else _left_to_the_caller(model, to)):
        warn(note)


def _lost(model: Fitted) -> list[str]:
    notes = []
    if model.errors:
        notes.append("the export has no standard errors; the command coefficients lists them")
    if len(model.path):
        notes.append("only the model that was kept is exported, not the rest of its path")
    return notes


def _left_to_the_caller(model: Fitted, to: str) -> list[str]:
    notes, encoding = [], model.encoding
    if encoding.has_exposure and to != "onnx":
        notes.append(
            "the model was trained with an exposure. The export predicts for an exposure of 1"
            + _EXPOSURE.get(to, "")
        )
    if model.has_own_offsets and to != "onnx":
        notes.append(
            "the model was trained with offsets, which the export does not add to its scores"
        )
    if (
        encoding.schema
        and to != "csv"
        and (len(encoding.schema.features) > 1 or not encoding.schema.is_plain)
    ):
        other = "; with --named-inputs it takes the table's own" * (to == "onnx")
        notes.append(f"the export takes encoded columns, in the order that --to csv lists{other}")
    if encoding.schema and encoding.schema.missing == "mean":
        notes.append("the export does not put a column's mean in place of a missing number")
    if encoding.hash_bits:
        notes.append("the export takes hashed columns, and does not do the hashing itself")
    return notes
