"""The model's file. docs/formats.md describes it."""

import dataclasses
import json
import os
from typing import Any

import h5py
import numpy as np

from scope_mpi._base import hdf5, outputs
from scope_mpi._base.errors import InputError
from scope_mpi._base.hdf5 import attribute
from scope_mpi._base.version import VERSION
from scope_mpi._data.rows import MAX_COLUMNS
from scope_mpi._data.source import Encoding
from scope_mpi._model.fitted import Baseline, Chosen, Curve, Errors, Facts, Fitted, Profile
from scope_mpi._objective import losses
from scope_mpi._objective.loss import Loss
from scope_mpi._solver.certificate.stopping import Reason

MODEL_VERSION = 10
OUTPUT = outputs.Kind("model", lambda path: hdf5.kind_of(path) == "model")
_PLAIN = (
    "status",
    "rounds",
    "objective",
    "gap",
    "l2",
    "l1",
    "normalize_rows",
    "standardize",
    "has_offsets",
    "has_entries",
    "has_strata",
    "held_out_loss",
    "held_out_error",
    "needs_float64",
    "whole_width",
)
_NAMES = "classes", "outputs"
_OF_CHOSEN = "curve", "columns", "factors"
_OF_BASELINE = "starts", "times", "log_hazards"
_OF_PROFILE = "columns", "deviations", "means", "exposures"
_OF_ERRORS = "kind", "dispersion", "clusters", "freedom"


def save(model: Fitted, path: str | os.PathLike[str]) -> None:
    with hdf5.writing(path) as file:
        file.attrs.update(format_version=MODEL_VERSION, written_by=f"scope_mpi {VERSION}")
        model.encoding.store(file)
        for name in _NAMES:
            if (names := getattr(model, name)) is not None and names.dtype.kind == "U":
                hdf5.put_text(file, name, names.tolist())
            elif names is not None:
                hdf5.put(file, name, names)
        _write(file, model.in_order())
        if model.profile:
            _write_arrays(file, "profile", model.profile, _OF_PROFILE)
            hdf5.set_attributes(file["profile"], total=model.profile.total)
        for number, member in enumerate(model.path):
            group = file.create_group(f"path/{number}")
            if model.baseline and member.baseline:
                group["baseline"] = file["baseline"]
            if member.coef is model.coef:
                group["coef"] = file["coef"]  # a link, not a copy
            _write(group, member.in_order())


def _write_arrays(parent: h5py.Group, title: str, item: object, names: tuple[str, ...]) -> None:
    group = parent.create_group(title)
    for name in (name for name in names if getattr(item, name) is not None):
        hdf5.put(group, name, getattr(item, name))


def _arrays(group: h5py.Group, names: tuple[str, ...]) -> list[Any]:
    return [group[name][()] if name in group else None for name in names]


def _write(group: h5py.Group, model: Fitted) -> None:
    hdf5.set_attributes(group, loss=model.loss.name, **model.loss.parameters)
    hdf5.set_attributes(group, **{name: getattr(model, name) for name in _PLAIN})
    for name in ("coef", "intercept", "columns"):
        if name not in group and getattr(model, name) is not None:
            hdf5.put(group, name, getattr(model, name))
    if model.chosen:
        _write_arrays(group, "chosen", model.chosen, _OF_CHOSEN)
        hdf5.set_attributes(group["chosen"], how=model.chosen.how)
    if model.baseline and "baseline" not in group:
        _write_arrays(group, "baseline", model.baseline, _OF_BASELINE)
        hdf5.put_text(group["baseline"], "strata", json.dumps(model.baseline.strata))
    if model.facts:
        _write_facts(group.create_group("facts"), model.facts)
    if errors := model.errors:
        hdf5.put(group, "standard_errors", errors.coef)
        hdf5.put(group, "intercept_standard_error", errors.intercept)
        if errors.own_freedoms is not None:
            hdf5.put(group, "freedoms", errors.own_freedoms)
        facts = {name: getattr(errors, name) for name in _OF_ERRORS}
        hdf5.set_attributes(group["standard_errors"], **facts, notes=json.dumps(list(errors.notes)))


def _write_facts(group: h5py.Group, facts: Facts) -> None:
    curves = [{"name": curve.name, "freedom": curve.freedom} for curve in facts.curves]
    hdf5.put_text(group, "text", json.dumps(vars(facts) | {"curves": curves}))
    for number, curve in enumerate(facts.curves):
        hdf5.put(group, str(number), curve.covariance)


def _facts(group: h5py.Group) -> Facts | None:
    if "facts" not in group:
        return None
    own = group["facts"]
    fields = json.loads(hdf5.text_of(own["text"]))
    curves = [Curve(**x, covariance=own[str(k)][()]) for k, x in enumerate(fields["curves"])]
    return Facts(**fields | {"curves": curves})


def _errors(group: h5py.Group) -> Errors | None:
    if "standard_errors" not in group:
        return None
    stored = group["standard_errors"]
    facts = {name: attribute(stored, name) for name in _OF_ERRORS}
    intercept, notes = group["intercept_standard_error"][()], json.loads(attribute(stored, "notes"))
    own = group["freedoms"][()] if "freedoms" in group else None
    return Errors(coef=stored[()], intercept=intercept, notes=notes, own_freedoms=own, **facts)


def _chosen(group: h5py.Group) -> Chosen | None:
    if "chosen" not in group:
        return None
    own = group["chosen"]
    return Chosen(attribute(own, "how"), *_arrays(own, _OF_CHOSEN))


def _baseline(group: h5py.Group) -> Baseline | None:
    if "baseline" not in group:
        return None
    own = group["baseline"]
    return Baseline(json.loads(hdf5.text_of(own["strata"])), *_arrays(own, _OF_BASELINE))


def _profile(file: h5py.File) -> Profile | None:
    if "profile" not in file:
        return None
    given = [*_arrays(file["profile"], _OF_PROFILE), attribute(file["profile"], "total")]
    return Profile(*given)


def _names(stored: h5py.Dataset) -> np.ndarray:
    return np.array(hdf5.text_of(stored)) if h5py.check_string_dtype(stored.dtype) else stored[()]


def load(path: str | os.PathLike[str], with_path: bool = False) -> Fitted:
    with hdf5.reading(path, hdf5.WHOLE) as file:
        if "coef" not in file:
            raise InputError(f"{path} is not a model: it has no dataset coef")
        hdf5.check_version(file, path, MODEL_VERSION)
        classes, outputs = (_names(file[name]) if name in file else None for name in _NAMES)
        encoding, profile = Encoding.stored(file), _profile(file)
        count = len(file["path"]) if with_path and "path" in file else 0
        models = [
            Fitted(
                coef=np.ascontiguousarray(group["coef"][()], np.float64),
                intercept=np.ascontiguousarray(group["intercept"][()], np.float64),
                classes=classes,
                outputs=outputs,
                loss=_loss(group, path),
                encoding=encoding,
                errors=_errors(group),
                chosen=_chosen(group),
                facts=_facts(group),
                baseline=_baseline(group),
                profile=profile,
                columns=group["columns"][()] if "columns" in group else None,
                **{name: attribute(group, name) for name in _PLAIN if name in group.attrs},
            )
            for group in (file, *(file[f"path/{number}"] for number in range(count)))
        ]
    width = models[0].whole_width or models[0].coef.shape[-1]
    for model in models:
        _check(model, width, path)
    return dataclasses.replace(models[0], path=[member.within(width) for member in models[1:]])


def _loss(group: h5py.Group, path: str | os.PathLike[str]) -> Loss:
    values = {name: attribute(group, name) for name in losses.PARAMETERS}
    try:
        return losses.named(attribute(group, "loss"), values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _rise_within(columns: np.ndarray, count: int, width: int) -> bool:
    if columns.shape != (count,) or columns.dtype.kind != "i" or not 0 < width <= MAX_COLUMNS:
        return False
    return bool((np.diff(columns, prepend=-1, append=width) > 0).all())


def _check(model: Fitted, width: int, path: str | os.PathLike[str]) -> None:
    count = 0 if model.classes is None else model.classes.size
    rows, columns = count if count > 2 else 1, model.columns
    is_separate = model.outputs is not None
    rows = rows if model.outputs is None else model.outputs.size
    if (
        model.coef.ndim != 2
        or len(model.coef) != rows
        or model.intercept.shape != (rows,)
        or (model.errors and model.errors.coef.shape != model.coef.shape)
        or (columns is not None and not _rise_within(columns, model.coef.shape[1], width))
        or (columns is None and model.coef.shape[1] != width)
        or (count >= 2) != (model.loss.has_classes and not is_separate)
    ):
        raise InputError(f"{path} is damaged: coef, intercept and classes do not fit together")
    if model.status not in {reason.status for reason in Reason}:
        raise InputError(f"{path} is damaged: its status is {model.status!r:.40}")
    if not (np.isfinite(model.coef).all() and np.isfinite(model.intercept).all()):
        raise InputError(f"{path} is damaged: a coefficient is not finite")
