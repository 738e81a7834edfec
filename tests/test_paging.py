"""Data larger than memory."""

import resource

import h5py
import numpy as np
import pytest
import scipy.sparse as sp

import scope_mpi
from scope_mpi._comm.local import LocalTeam
from scope_mpi._data import arrays
from scope_mpi._data.load import loader
from scope_mpi._data.memory import matrix, pages
from scope_mpi._data.options import ReadOptions
from scope_mpi._options.settings import Settings
from scope_mpi._run import training
from scope_mpi._solver.certificate.stopping import Stopping
from tests.reference import Objective
from tests.support import MemoryLog, generate, read_log, refused, scope, write_hdf5

HEAP = 200 << 20


def limit_heap():
    resource.setrlimit(resource.RLIMIT_DATA, (HEAP, HEAP))


@pytest.mark.parametrize("density", [1.0, 0.1])
@pytest.mark.parametrize("penalty", [{"l2": 1e-4}, {"l1": 1e-3, "l2": 1e-3}])
@pytest.mark.parametrize("classes", [2, 3])
def test_mapped_rows_reach_the_optimum_in_three_sweeps_a_round(
    density, penalty, classes, monkeypatch
):
    monkeypatch.setattr(Stopping, "may_end", lambda *_: False)  # the end comes as a surprise
    monkeypatch.setattr(arrays, "BATCH_VALUES", 3000)
    monkeypatch.setattr(matrix, "SPAN_VALUES", 6000)
    sweep, log, sweeps = pages.sweep, MemoryLog(), []

    def counted(pieces):
        assert len(pieces) > 1 and all(pages.is_mapped(b) for _, blocks in pieces for b in blocks)
        sweeps.append(len(log.rounds))
        return sweep(pieces)

    X, y = generate(rows=2000, columns=150, density=density, classes=classes)
    expected = scope_mpi.train(X, y, tol=1e-11, **penalty)
    monkeypatch.setattr(pages, "sweep", counted)
    order, team = np.argsort(y), LocalTeam([None] * 2)
    path = write_hdf5("in.h5", X[order], y[order])
    data = loader.from_files(team, [path], ReadOptions(memory_map="always"))
    model = training.fit(team, data, Settings(tol=1e-9, **penalty), log).model
    assert model.status == "converged"
    assert model.objective == pytest.approx(expected.objective, rel=1e-9)
    if "l1" not in penalty:
        assert np.bincount(sweeps)[1:].max() <= 3 * team.size


@pytest.mark.long
def test_data_of_four_times_the_heap():
    (X, y), copies = generate(rows=1000, columns=1000), 220
    X = X.astype(np.float32)
    assert copies * X.nbytes > 4 * HEAP
    with h5py.File("in.h5", "w") as file:
        stored, file["y"] = (
            file.create_dataset("X", (copies * 1000, 1000), "f4"),
            np.tile(y, copies),
        )
        for k in range(copies):
            stored[k * 1000 : (k + 1) * 1000] = X
    train = ["train", "in.h5", "--out", "m.h5", "--l2", 1e-3, "--tol", 1e-9, "--log", "log"]
    assert "shards can stay on disk" in refused(
        *train, "--memory-map", "never", preexec_fn=limit_heap
    )
    scope(*train, preexec_fn=limit_heap)
    objective, log = Objective(X, y, l2=1e-3), read_log("log")
    assert objective.of(scope_mpi.load_model("m.h5")) == pytest.approx(objective.optimum(), 1e-9)
    assert log[0]["memory_mapped"]
    assert "rows  " in scope("evaluate", "m.h5", "in.h5", preexec_fn=limit_heap).stdout
    h5py.File("in.h5", "w").close()  # pytest keeps its folders


def test_the_reader_and_the_kernels_past_offset_two_to_the_31():
    """The file has a hole where its first rows' values would be, and only the last are read."""
    (X, y), far = generate(density=0.3), 2**31 + 12345
    with h5py.File("in.h5", "w") as file:
        group, file["y"] = file.create_group("X"), np.append(0, y)
        group.attrs["shape"], group["indptr"] = (301, 20), np.append(0, X.indptr.astype(int) + far)
        for name, values in (("data", X.data), ("indices", X.indices)):
            unfilled = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            unfilled.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            shape, kind = h5py.h5s.create_simple((far + X.nnz,)), h5py.h5t.py_create(values.dtype)
            h5py.h5d.create(group.id, name.encode(), kind, shape, unfilled)
            group[name][far:] = values
    with h5py.File("in.h5") as file:
        parts = [pages.mapped(file[name]) for name in ("X/data", "X/indices")]
        (batch,) = arrays.Arrays("in.h5", (301, 20), *parts, file["X/indptr"]).batches(1, 301)
    model = scope_mpi.train(X, y)
    assert pages.is_mapped(batch.X)
    np.testing.assert_allclose(
        model._fitted.scores(batch)[0], sp.csr_matrix(X) @ model.coef[0] + model.intercept
    )
