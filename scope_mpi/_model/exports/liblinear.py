"""LIBLINEAR's model file."""

import numpy as np

from scope_mpi._base import storage
from scope_mpi._base.errors import InputError
from scope_mpi._model.fitted import Fitted

_LINES = 1 << 14  # formatted at a time


def _labels(classes: np.ndarray) -> list[int]:
    """For two classes a positive score means the first label, so ours are turned round."""
    for label in classes.tolist():
        if isinstance(label, str) or label != int(label) or abs(label) >= 2**31:
            raise InputError(
                f"LIBLINEAR's labels are 32-bit integers, and this model has {label!r}"
            )
    return [int(label) for label in (classes[::-1] if len(classes) == 2 else classes)]


def write(model: Fitted, path: str) -> list[str]:
    model, loss = model.widened(), model.loss
    if loss.liblinear is None:
        others = "--to onnx and --to spark do" if loss.mllib else "--to onnx does"
        raise InputError(f"LIBLINEAR has no {loss.name} model; {others}")
    if model.normalize_rows:
        raise InputError("LIBLINEAR can't normalise rows, as this model does; --to onnx can")
    labels = [] if model.classes is None else _labels(model.classes)
    has_bias = bool(model.intercept.any())
    header = [f"solver_type {loss.liblinear}", f"nr_class {len(labels) or 2}"]
    header += [f"label {' '.join(map(str, labels))}"] * bool(labels)
    header += [f"nr_feature {model.width}", f"bias {1 if has_bias else -1}", "w"]
    with storage.replacing(path) as temporary, open(temporary, "w", newline="") as file:
        file.writelines(f"{line}\n" for line in header)
        blocks = [model.coef.T[start : start + _LINES] for start in range(0, model.width, _LINES)]
        for block in blocks + [model.intercept[None]] * has_bias:
            file.writelines(" ".join(map(repr, row)) + "\n" for row in block.tolist())
    notes = []
    if loss.has_probabilities and len(labels) > 2:
        notes.append("LIBLINEAR will give the same classes, but its probabilities are not softmax")
    if model.encoding.index_base == 0:
        notes.append(
            "LIBLINEAR counts features from 1, and this model from 0: add 1 to your indices"
        )
    return notes
