"""Sparse rows that come in some order: how threads deal them, and how Workers are averaged."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

import scope_mpi
from scope_mpi._kernels import kernels
from tests.conic import Conic
from tests.reference import Objective
from tests.support import calls_of, scope, simulate, write_hdf5

train = partial(scope_mpi.train, steps="local")


def by_topic(rows=2000, topics=8, words=25, classes=2):
    """Each topic's rows come together, and have words of their own beside the common ones."""
    random, topic = np.random.default_rng(0), np.arange(rows) * topics // rows
    owner = np.arange((topics + 1) * words) // words
    is_used = (owner == topic[:, None]) | (owner == topics)
    X = random.random(is_used.shape) * is_used * (random.random(is_used.shape) < 0.2)
    scores = X @ random.standard_normal((X.shape[1], classes))
    return sp.csr_matrix(X), (scores + random.gumbel(size=scores.shape)).argmax(axis=1)


@pytest.mark.parametrize("seed", range(6))
def test_the_threads_shares_hold_every_row_once(seed):
    random, fits, wanted = np.random.default_rng(seed), [], []
    for rows in random.integers(1, 700, seed + 2):
        X = sp.random(rows, 9, 0.5, "csr", random_state=random)
        weights, scales = random.random((2, rows))
        matrix = kernels.Matrix([(X.data, X.indices, X.indptr.astype(np.int64))], 9)
        matrix.scale_rows(scales)
        fits.append(kernels.Fit(matrix, "squared", weights, weights, None, np.zeros((1, rows))))
        wanted.append(np.c_[weights, scales[:, None] * X.toarray()])
    found = []
    for own in range(len(fits)):
        dealt = kernels.DealtRows(fits, own)
        X = np.empty((9, dealt.matrix.rows))
        dealt.matrix.multiply((0, dealt.windows), np.eye(9), np.zeros(9), X)
        assert dealt.values == np.count_nonzero(X)
        found.append(np.c_[dealt.weights, X.T])
    found, wanted = np.vstack(found), np.vstack(wanted)
    np.testing.assert_allclose(found[found[:, 0].argsort()], wanted[wanted[:, 0].argsort()])


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_only_ordered_rows_are_dealt(is_shuffled, monkeypatch):
    (X, y), shares = by_topic(), calls_of(monkeypatch, kernels, "DealtRows")
    order = np.random.default_rng(1).permutation(len(y)) if is_shuffled else slice(None)
    train(X[order], y[order], l2=1e-4, threads=3)
    assert [len(fits) for fits, _ in shares] == [1 if is_shuffled else 3] * 3


@pytest.mark.parametrize("threads", [2, 5])
def test_dealt_rows_with_weights_and_offsets(threads):
    X, y = by_topic()
    given = {"weight": np.arange(len(y)) % 4 * 1.0, "offset": np.sin(np.arange(len(y))), "l2": 1e-4}
    model, again = (train(X, y, tol=1e-10, threads=threads, **given) for _ in range(2))
    objective = Objective(X, y, **given)
    assert objective.of(model) == pytest.approx(objective.optimum(), rel=1e-10)
    assert model.coef.tobytes() == again.coef.tobytes()


def test_dealt_rows_with_softmax_and_l1():
    X, y = by_topic(rows=400, topics=4, words=10, classes=3)
    given = {"l1": 1e-3, "l2": 1e-3}
    model, conic = train(X, y, threads=3, **given), Conic(X, y, **given)
    assert conic.of(model) == pytest.approx(conic.optimum(), rel=1e-6)


def test_threads_whose_values_are_stored_differently_keep_their_rows():
    X, y = by_topic()
    X.data[: X.indptr[len(y) // 2]] = 1
    objective, model = Objective(X, y, l2=1e-3), train(X, y, l2=1e-3, threads=2)
    assert objective.of(model) == pytest.approx(objective.optimum(), rel=1e-6)


def test_each_rank_deals_its_own_rows():
    X, y = by_topic()
    scope(
        "train",
        write_hdf5("in.h5", X, y),
        "--l2",
        1e-4,
        "--threads",
        2,
        "--steps",
        "local",
        "--out",
        "m.h5",
        ranks=3,
    )
    objective, model = Objective(X, y, l2=1e-4), scope_mpi.load_model("m.h5")
    assert objective.of(model) == pytest.approx(objective.optimum(), rel=1e-6)


def test_dealing_saves_rounds():
    """Ranks can't deal their rows, and threads can."""
    (X, y), given = by_topic(), {"l2": 1e-4, "tol": 1e-10, "steps": "local"}
    assert train(X, y, threads=8, **given).rounds < simulate(X, y, 8, **given)[0].rounds
