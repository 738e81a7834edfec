"""Files that a release wrote open in every later one. Never rewrite those in tests/stored."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import scope_mpi
from tests.support import load, read_log

STORED = Path(__file__).parent / "stored"
ROWS, LABELS = [[0.5, 0, 2], [0, -1.25, 0], [0, 0, 0], [1, 10, 0.125]], ["yes", "no", "yes", "no"]


def test_shards_of_version_1():
    X, y, data = load([STORED / "shards-1"])
    assert (X.tolist(), y.tolist(), data.layout.encoding.index_base) == (ROWS, LABELS, 1)


def test_a_model_of_version_1():
    model = scope_mpi.load_model(STORED / "model-1.h5")
    assert (model.status, model.loss, model.classes.tolist()) == (
        "converged",
        "logistic",
        ["no", "yes"],
    )
    again = scope_mpi.train(ROWS, LABELS, l2=0.1, tol=1e-13)
    np.testing.assert_allclose(model.predict_proba(ROWS), again.predict_proba(ROWS), atol=1e-6)


def test_newer_and_damaged_files_are_refused():
    shutil.copytree(STORED, "copy")
    for path in ("copy/model-1.h5", "copy/shards-1/part-00000.h5"):
        with h5py.File(path, "r+") as file:
            file.attrs["format_version"] = 99
    with pytest.raises(scope_mpi.InputError, match="upgrade"):
        scope_mpi.load_model("copy/model-1.h5")
    with pytest.raises(scope_mpi.InputError, match="upgrade"):
        load(["copy/shards-1"])
    with h5py.File("copy/model-1.h5", "r+") as file:
        file.attrs["format_version"], file["coef"][0, 0] = 1, np.nan
    with pytest.raises(scope_mpi.InputError, match="damaged"):
        scope_mpi.load_model("copy/model-1.h5")
    with pytest.raises(scope_mpi.InputError, match="not a model"):
        scope_mpi.load_model(STORED / "shards-1/part-00000.h5")


def test_a_checkpoint_of_version_1():
    """It is from the first round on these rows."""
    shutil.copy(STORED / "checkpoint-1.h5", "kept")
    model = scope_mpi.train(ROWS, LABELS, l2=0.1, tol=1e-13, checkpoint="kept", log="log")
    start, first, *_ = read_log("log")
    assert start["resumed"] and first["round"] == 1 and first["objective"] < np.log(2)
    np.testing.assert_allclose(
        model.coef, scope_mpi.load_model(STORED / "model-1.h5").coef, atol=1e-6
    )
