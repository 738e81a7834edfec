"""The model's file. docs/files.md describes it."""

import os

import h5py
import numpy as np

from scope_mpi import __version__, _hdf5
from scope_mpi._data.source import Encoding
from scope_mpi._errors import InputError
from scope_mpi._hdf5 import attribute
from scope_mpi._losses import BY_NAME
from scope_mpi._model.fitted import Fitted

MODEL_VERSION = 1
_PLAIN = ("loss", "l2", "status", "rounds", "objective", "gap")


def save(model: Fitted, path: str | os.PathLike[str]) -> None:
    with _hdf5.writing(path) as file:
        _hdf5.set_attributes(
            file,
            format_version=MODEL_VERSION,
            written_by=f"scope_mpi {__version__}",
            index_base=model.encoding.index_base,
            hash_bits=model.encoding.hash_bits,
            **{name: getattr(model, name) for name in _PLAIN},
        )
        file["coef"], file["intercept"] = model.coef, model.intercept
        if model.classes is not None and model.classes.dtype.kind == "U":
            file.create_dataset("classes", data=model.classes.tolist(), dtype=h5py.string_dtype())
        elif model.classes is not None:
            file["classes"] = model.classes


def load(path: str | os.PathLike[str]) -> Fitted:
    with _hdf5.reading(path) as file:
        if "coef" not in file:
            raise InputError(f"{path} is not a model: it has no dataset coef")
        _hdf5.check_version(file, path, MODEL_VERSION)
        classes = file.get("classes")
        if classes is not None:
            is_text = h5py.check_string_dtype(classes.dtype)
            classes = np.array(classes.asstr()[()].tolist()) if is_text else classes[()]
        model = Fitted(
            coef=np.ascontiguousarray(file["coef"][()], np.float64),
            intercept=np.ascontiguousarray(file["intercept"][()], np.float64),
            classes=classes,
            encoding=Encoding(attribute(file, "index_base"), attribute(file, "hash_bits")),
            **{name: attribute(file, name) for name in _PLAIN},
        )
    _check(model, path)
    return model


def _check(model: Fitted, path: str | os.PathLike[str]) -> None:
    if model.loss not in BY_NAME:
        raise InputError(f"{path} has the loss {model.loss!r}, which this scope_mpi does not know")
    count = 0 if model.classes is None else model.classes.size
    outputs = count if count > 2 else 1
    if (
        model.coef.ndim != 2
        or len(model.coef) != outputs
        or model.intercept.shape != (outputs,)
        or (count >= 2) != BY_NAME[model.loss].has_classes
    ):
        raise InputError(f"{path} is damaged: coef, intercept and classes do not fit together")
    if not (np.isfinite(model.coef).all() and np.isfinite(model.intercept).all()):
        raise InputError(f"{path} is damaged: a coefficient is not finite")
