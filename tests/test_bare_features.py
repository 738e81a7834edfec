"""`.npy` and MatrixMarket, with their labels in another file."""

import functools
import gzip
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import scope_mpi
from tests.support import generate, load, refused, scope, write

SPARSE, Y = generate(rows=40, columns=40, density=0.3)
X = SPARSE.toarray()
MATRICES = {
    "X.npy": X,
    "by columns.npy": np.asfortranarray(X),
    "swapped.npy": X.astype(">f8"),
    "sparse.mtx": SPARSE,
    "dense.mtx": X,
    "symmetric.mtx": SPARSE + SPARSE.T,
    "packed.mtx": SPARSE,
}


@pytest.mark.parametrize("name", MATRICES)
def test_any_number_of_workers_reads_each_row_once(name):
    exactly = functools.partial(scipy.io.mmwrite, precision=17)
    (np.save if name.endswith("npy") else exactly)(name, MATRICES[name])
    if name == "packed.mtx":
        Path(name).write_bytes(gzip.compress(Path(name).read_bytes()))
    np.save("y.npy", Y)
    for workers in (1, 7):
        rows, labels, _ = load([name], workers, labels=["y.npy"])
        assert np.array_equal(rows, sp.csr_matrix(MATRICES[name].astype(float)).toarray())
        assert np.array_equal(labels, Y)


def test_labels_in_each_form():
    np.save("X.npy", X)
    np.savetxt("y.txt", Y)
    scipy.io.mmwrite("y.mtx", sp.coo_matrix(Y[:, None]))
    Path("words.txt").write_text(
        "\r\n".join(np.array(["nö", "yes"])[Y]) + "\r\n\r\n", "utf-16", newline=""
    )
    for name in ("y.txt", "y.mtx"):
        assert np.array_equal(load(["X.npy"], labels=[name])[1], Y)
    assert np.array_equal(load(["X.npy"], labels=["words.txt"])[1] == "yes", Y)


def test_the_commands():
    scipy.io.mmwrite("X.mtx", SPARSE)
    np.save("X.npy", X)
    np.save("y.npy", Y)
    expected = scope_mpi.train(X, Y, l2=0.1, tol=1e-12, validation=(X, Y))
    scope("shard", "X.mtx", "--labels", "y.npy", "--out", "shards", "--shards", 3)
    held_out = "--validation", "X.npy", "--validation-labels", "y.npy"
    for data, ranks in ((["shards"], None), (["X.mtx", "--labels", "y.npy"], 3)):
        scope("train", *data, "--out", "m.h5", "--l2", 0.1, "--tol", 1e-12, *held_out, ranks=ranks)
        assert scope_mpi.load_model("m.h5").held_out_loss == pytest.approx(expected.held_out_loss)
    scope("predict", "m.h5", "X.npy", "--out", "out.csv")
    assert np.array_equal(
        np.loadtxt("out.csv", delimiter=",", skiprows=1)[:, 0], expected.predict(X)
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("X.npy", "give its labels in --labels"),
        ("y.npy", "If it holds labels, name it in --labels"),
        ("X.npy --labels short.txt", "short.txt has 2 labels, but X.npy has 40 rows"),
        ("X.npy --labels header.txt", "header.txt, line 1: 'y' is not a number"),
        ("X.npy --labels gap.txt", "gap.txt, line 2: '' is no label"),
        ("X.npy --labels X.npy", "has the shape (40, 40)"),
        ("X.npy more.npy --labels y.npy", "1 file(s), for 2"),
        ("pickle.npy --labels y.npy", "holds a pickle"),
        ("X.npy --labels pickle.npy", "holds a pickle"),
        ("cut.npy --labels y.npy", "cut.npy is damaged"),
        ("cut.mtx --labels y.npy", "cut.mtx is damaged"),
        ("comma.mtx --labels y.npy", "comma.mtx, line 4: a value is no plain number"),
        ("whole.mtx --labels y.npy", "whole.mtx, line 3: a value is no plain integer"),
        ("huge.mtx --labels y.npy", "MatrixMarket's limit"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    for name, array in (("X", X), ("more", X), ("y", Y), ("pickle", X.astype(object))):
        np.save(name, array)
    Path("cut.npy").write_bytes(Path("X.npy").read_bytes()[:-9])
    banner = "%%MatrixMarket matrix coordinate real general"
    files = {"short.txt": "0 / 1", "header.txt": "y" + " / 1" * 39, "gap.txt": "a /  / b"}
    files |= {"cut.mtx": f"{banner} / 40 2 3 / 1 1 1", "huge.mtx": f"{banner} / 40 2 {10**12}"}
    files["comma.mtx"] = f"{banner} / % a, b / 40 2 1 / 1 1 1,5"
    files["whole.mtx"] = f"{banner.replace('real', 'integer')} / 40 2 1 / 1 1 1.5"
    for name, lines in files.items():
        write(name, lines)
    assert cause in refused("train", *arguments.split(), "--out", "m.h5")
