"""A folder that MLlib's own model classes load. Writing it needs no Spark."""

import json
import os
import shutil
import time
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from scope_mpi._base.errors import InputError, ScopeError
from scope_mpi._base.storage import disk
from scope_mpi._model.fitted import Fitted

_INTEGERS, _DOUBLES = pa.list_(pa.int32()), pa.list_(pa.float64())
_TYPES = {
    "integer": pa.int32(),
    "double": pa.float64(),
    "boolean": pa.bool_(),
    "Vector": pa.struct(
        {"type": pa.int8(), "size": pa.int32(), "indices": _INTEGERS, "values": _DOUBLES}
    ),
    "Matrix": pa.struct(
        {"type": pa.int8(), "numRows": pa.int32(), "numCols": pa.int32()}
        | {"colPtrs": _INTEGERS, "rowIndices": _INTEGERS, "values": _DOUBLES}
        | {"isTransposed": pa.bool_()}
    ),
}
_MANY_CLASSES = "LogisticRegressionModel"  # the only one with several outputs
Fields = dict[str, tuple[str, Any]]


def _vector(values: np.ndarray) -> tuple[str, Any]:
    return "Vector", {"type": 1, "values": values}


def _logistic_fields(model: Fitted) -> Fields:
    rows, width = model.coef.shape
    matrix = {"numRows": rows, "numCols": width, "values": model.coef.ravel()}
    return {
        "numClasses": ("integer", max(rows, 2)),
        "numFeatures": ("integer", width),
        "interceptVector": _vector(model.intercept),
        "coefficientMatrix": ("Matrix", {"type": 1, "isTransposed": True, **matrix}),
        "isMultinomial": ("boolean", rows > 1),
    }


def _form(model: Fitted) -> tuple[str, dict[str, Any], Fields]:
    """MLlib's class, its parameters, and the fields of its one row of data."""
    if (mllib := model.loss.mllib) is None:
        raise InputError(f"MLlib has no {model.loss.name} model; use scope_mpi.spark.load_model")
    name = mllib.model if len(model.coef) == 1 else _MANY_CLASSES
    intercept: Fields = {"intercept": ("double", float(model.intercept[0]))}
    coefficients = {"coefficients": _vector(model.coef[0])}
    package, fields = {
        "GeneralizedLinearRegressionModel": ("regression", intercept | coefficients),
        "LinearRegressionModel": (
            "regression",
            intercept | coefficients | {"scale": ("double", 1.0)},
        ),
        "LinearSVCModel": ("classification", coefficients | intercept),
        "LogisticRegressionModel": ("classification", _logistic_fields(model)),
    }[name]
    return f"{package}.{name}", dict(mllib.parameters), fields


def _spark_type(kind: str) -> Any:
    if kind.islower():
        return kind
    homes = {"class": "org.apache.spark", "pyClass": "pyspark"}
    named = {key: f"{home}.ml.linalg.{kind}UDT" for key, home in homes.items()}
    return {"type": "udt", **named, "sqlType": {"type": "struct", "fields": []}}


def _fill(folder: Path, name: str, parameters: dict[str, Any], fields: Fields) -> None:
    metadata = {
        "class": f"org.apache.spark.ml.{name}",
        "timestamp": int(time.time() * 1000),
        "sparkVersion": "3.0.0",  # Spark picks the layout by this
        "uid": f"scope_mpi_{os.urandom(6).hex()}",
        "paramMap": parameters,
        "defaultParamMap": {},
    }
    described = [
        {"name": key, "type": _spark_type(kind), "nullable": True, "metadata": {}}
        for key, (kind, _) in fields.items()
    ]
    schema = json.dumps({"type": "struct", "fields": described})
    table = pa.table({key: pa.array([x], _TYPES[kind]) for key, (kind, x) in fields.items()})
    table = table.replace_schema_metadata({"org.apache.spark.sql.parquet.row.metadata": schema})
    for part in ("metadata", "data"):
        (folder / part).mkdir(parents=True)
    (folder / "metadata" / "part-00000").write_text(json.dumps(metadata) + "\n")
    pq.write_table(table, folder / "data" / "part-00000.parquet")


def write(model: Fitted, path: str) -> list[str]:
    if model.normalize_rows:
        raise InputError("MLlib's models can't normalise rows; use scope_mpi.spark.load_model")
    model = model.widened()
    target, form = Path(os.path.realpath(path)), _form(model)
    if target.exists() and set(os.listdir(target)) - {"metadata", "data"}:
        raise InputError(f"--out {path} holds more than a model, and is never replaced")
    try:
        with disk.scratch_folder(path) as scratch:
            _fill(new := Path(scratch, "new"), *form)
            if target.exists():
                shutil.copymode(target, new)
                target.rename(Path(scratch, "old"))
            new.rename(target)
    except OSError as error:
        raise ScopeError(f"{path} can't be written: {error.strerror or error}") from error
    labels, notes = [] if model.classes is None else model.classes.tolist(), []
    if labels != list(range(len(labels))):
        notes.append(f"MLlib will predict 0, 1, … for the labels {labels!s:.300}, in that order")
    if len(labels) > 2 and not model.loss.has_probabilities:
        notes.append(
            "it is a LogisticRegressionModel: its classes are right, its probabilities not"
        )
    return notes
