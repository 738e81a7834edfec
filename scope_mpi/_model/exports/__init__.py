"""Writing a model for another tool. It predicts as the model does, or it is refused."""

import importlib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

from scope_mpi._base import outputs
from scope_mpi._base.errors import InputError, needing
from scope_mpi._model.fitted import Fitted
from scope_mpi._options import spelling

FORMATS = {"liblinear": "", "spark": "tables", "onnx": "onnx", "csv": ""}  # and the extra for each
SWITCHES = {
    "named_inputs": ("onnx", "an input for each of the table's columns, encoded in the graph"),
    "non_zeros": ("csv", "only the features that have a coefficient other than 0"),
}
"""Each one's format, and its help."""
WAIVERS = {
    "exposure": ("1", "an exposure", "predict rates"),
    "offset": ("0", "offsets", "add none"),
    "missing": ("error", "means in place of missing numbers", "be given no missing number"),
}
"""What only ONNX can hold: the value that does without it, what it is, and that value's effect."""


_FIRST_BYTES = (
    rb"solver_type (.*\n){4,5}w\n.*[^ ]\n",  # LIBLINEAR's own lines of weights end in a space
    rb"\x08.\x12\x09scope_mpi",  # ONNX's version and producer
    rb'feature,"?coefficient(?s:.*?)\n\(intercept\),',
)
_FILE = outputs.Kind("earlier export", outputs.starts_with(b"|".join(_FIRST_BYTES)))


def _is_spark_export(path: str) -> bool:
    metadata = Path(path, "metadata", "part-00000")
    return metadata.is_file() and b'"uid": "scope_mpi_' in metadata.read_bytes()


def output(to: str, path: str) -> outputs.Output:
    folder = outputs.Kind("earlier export", _is_spark_export, is_folder=True, needs_disk=True)
    return outputs.Output("--out", path, folder if to == "spark" else _FILE)


def export(
    model: Fitted,
    to: str,
    path: str,
    warn: Callable[[str], None],
    switches: Mapping[str, bool],
    waived: Collection[str],
) -> None:
    chosen = {name: True for name, is_on in switches.items() if is_on}
    for name in (name for name in chosen if SWITCHES[name][0] != to):
        raise InputError(f"{spelling.of(name)} goes with --to {SWITCHES[name][0]}")
    if model.outputs is not None and to not in ("onnx", "csv"):
        raise InputError(
            f"--to {to} has no model of several labels or targets a row; --to onnx has"
        )
    notes = _beside_the_coefficients(model, to, waived)
    with needing(FORMATS[to], f"--to {to}"):
        writer = importlib.import_module(f"{__name__}.{to}")
    notes += writer.write(model, path, **chosen) + _lost(model)
    for note in notes + ([] if "named_inputs" in chosen else _left_to_the_caller(model, to)):
        warn(note)


def _beside_the_coefficients(model: Fitted, to: str, waived: Collection[str]) -> list[str]:
    """CSV is a list, and predicts nothing, so it only has to say what it lacks."""
    schema, notes = model.encoding.schema, []
    has = {
        "exposure": model.encoding.has_exposure,
        "offset": model.has_own_offsets,
        "missing": schema and schema.missing == "mean",
    }
    for name, (value, what, effect) in WAIVERS.items():
        if name in waived and to == "onnx":
            raise InputError(f"{spelling.of(name)} goes with --to liblinear or --to spark")
        if has[name] and to == "csv":
            notes.append(f"the model was trained with {what}, which this list does not have")
        elif has[name] and to != "onnx" and name not in waived:
            raise InputError(
                f"the model was trained with {what}, which --to {to} can't hold, so it would "
                f"predict otherwise. Use --to onnx; or say {spelling.given(name, value)}, if the "
                f"export is to {effect}"
            )
    return notes


def _lost(model: Fitted) -> list[str]:
    notes = []
    if model.errors:
        notes.append("the export has no standard errors; the command coefficients lists them")
    if len(model.path):
        notes.append("only the model that was kept is exported, not the rest of its path")
    return notes


def _left_to_the_caller(model: Fitted, to: str) -> list[str]:
    notes, schema = [], model.encoding.schema
    if schema and to != "csv" and (len(schema.features) > 1 or not schema.is_plain):
        other = "; with --named-inputs it takes the table's own" * (to == "onnx")
        notes.append(f"the export takes encoded columns, in the order that --to csv lists{other}")
    if model.encoding.hash_bits:
        notes.append("the export takes hashed columns, and does not do the hashing itself")
    return notes
