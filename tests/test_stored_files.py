"""Files that a release wrote open in every later one. Never rewrite those in tests/stored."""

import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from sklearn.base import clone

import scope_mpi
from tests.support import load, read_log

STORED = Path(__file__).parent / "stored"
ROWS, LABELS = [[0.5, 0, 2], [0, -1.25, 0], [0, 0, 0], [1, 10, 0.125]], ["yes", "no", "yes", "no"]
NUMBERS = [1.0, 0, 3, 7]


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


def test_a_hinge_checkpoint_of_version_1_keeps_its_options_and_its_bound():
    """It ran out of rounds, on both penalties."""
    shared = {"loss": "hinge", "l2": [1, 0.01], "standardize": True, "class_weight": {"no": 2}}
    shared |= {"fit_intercept": False, "tol": 1e-12}
    shutil.copy(STORED / "hinge-checkpoint-1.h5", "kept")
    with pytest.warns(UserWarning) as caught:
        scope_mpi.train(ROWS, LABELS, max_rounds=6, checkpoint="kept", log="log", **shared)
    assert "max_rounds=6 ended" in str(caught[-1].message)
    assert "round" not in [record["event"] for record in read_log("log")]
    model = scope_mpi.train(ROWS, LABELS, checkpoint="kept", log="log", **shared)
    first = next(record for record in read_log("log") if record["event"] == "round")
    assert first["round"] == 6 and first["gap"] < 2.4e-6
    assert model.objective == pytest.approx(scope_mpi.train(ROWS, LABELS, **shared).objective)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_estimators_that_a_users_joblib_saved_under_version_1():
    """The product loads no pickle. Users do, and theirs name its modules."""
    saved = pickle.loads((STORED / "estimators-1.pickle").read_bytes())
    for each in (saved, pickle.loads(pickle.dumps(saved))):
        for name, y in (("classifier", LABELS), ("huber", NUMBERS), ("poisson", NUMBERS)):
            method = "predict_proba" if name == "classifier" else "predict"
            found = [getattr(e, method)(ROWS) for e in (each[name], clone(each[name]).fit(ROWS, y))]
            np.testing.assert_allclose(*found, atol=1e-4)
        assert each["unfitted"].fit(ROWS, LABELS).model_.l2 == 1 / 8
        assert each["minimized"].x == pytest.approx(2, rel=1e-5)
        table = scope_mpi.load_model(STORED / "table-model-1.h5")
        assert each["table"].feature_names == table.feature_names
        each["path"].save("m.h5")
        with h5py.File("m.h5") as file:
            assert [file[g].attrs["huber_delta"] for g in ("/", "path/0")] == [0.25, 0.25]
