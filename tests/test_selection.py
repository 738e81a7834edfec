"""Paths of penalties, held-out losses, and warm starts."""

import h5py
import numpy as np
import pytest

import scope_mpi
from scope_mpi._comm.team import WorkerContext
from scope_mpi._data.load.loader import Share
from scope_mpi._data.rows import Rows
from scope_mpi._solver.passes.examples import Examples
from tests.support import (
    generate,
    read_log,
    refused,
    scope,
    simulate,
    write,
    write_hdf5,
    write_libsvm,
)

PATH = [1.0, 1e-1, 1e-2, 1e-3, 1e-6]


def folds_of(rows, folds, seed=0):
    context = WorkerContext(0, 1, lambda: None)
    share = Share(context)
    share.rows = Rows([], 1, True, False)
    examples = Examples(context, share)
    examples.deal_folds(np.array([0, rows]), folds, seed)
    return examples.folds


def test_a_path_keeps_the_last_model_and_stores_them_all():
    X, y = generate(columns=150, density=0.1)
    scope_mpi.train(X, y, l1=[1e-2, 1e-3], l2=[1e-2, 0], tol=1e-11).save("m.h5")
    model = scope_mpi.load_model("m.h5")
    assert [(m.l1, m.l2) for m in model.path] == [(1e-2, 1e-2), (1e-2, 0), (1e-3, 1e-2), (1e-3, 0)]
    for member in model.path:
        alone = scope_mpi.train(X, y, l1=member.l1, l2=member.l2, tol=1e-11)
        assert member.objective == pytest.approx(alone.objective, rel=1e-10)
    with h5py.File("m.h5") as file:
        np.testing.assert_array_equal(file["coef"], file["path/3/coef"])


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_each_penalty_starts_from_the_one_before(loss):
    _, log = simulate(*generate(), 2, loss=loss, l2=[1e-2, 1e-2])
    second = [r for r in log.rounds if r["round"] == 0][1]
    assert second["objective"] == pytest.approx(log.rounds[-1]["objective"], rel=2e-6)


def test_validation_picks_the_best_and_shows_the_table():
    X, y = generate(rows=600, columns=60)
    files = write_hdf5("train.h5", X[:200], y[:200]), write_hdf5("held.h5", X[200:], y[200:])
    options = ["--out", "m.h5", "--validation", files[1], "--log", "log"]
    result = scope("train", files[0], "--l2", ",".join(map(str, PATH)), *options, ranks=3)
    model = scope_mpi.load_model("m.h5")
    signs = 2 * y[200:] - 1
    losses = [np.logaddexp(0, -signs * m.decision_function(X[200:])).mean() for m in model.path]
    assert [member.held_out_loss for member in model.path] == pytest.approx(losses)
    assert model.l2 == PATH[np.argmin(losses)] and 0 < np.argmin(losses) < 4
    assert result.stdout.count("<- kept") == 1 and "edge" not in result.stderr
    assert read_log("log")[-2]["kept"] == np.argmin(losses)
    assert (
        "edge of the path; try smaller" in scope("train", files[0], "--l2", "10,1", *options).stderr
    )
    with pytest.warns(UserWarning, match="edge"):
        again = scope_mpi.train(X[:200], y[:200], l2=[10, 1], validation=(X[200:], y[200:]))
    assert again.held_out_loss == pytest.approx(losses[0], rel=1e-4)


@pytest.mark.parametrize(
    ("loss", "classes"), [("logistic", 2), ("logistic", 3), ("squared-hinge", 3), ("squared", 2)]
)
def test_cross_validation_is_training_without_each_fold(loss, classes):
    X, y = generate(rows=203, columns=140, density=0.1, loss=loss, classes=classes)
    weight, folds = np.arange(203) % 5 + 1.0, folds_of(203, 3)
    shared = {"loss": loss, "l2": 1e-2, "tol": 1e-13}
    parts = [
        scope_mpi.train(
            X[~held],
            y[~held],
            weight=weight[~held],
            validation=(X[held], y[held], weight[held]),
            **shared,
        ).held_out_loss
        * weight[held].sum()
        for held in (folds == k for k in range(3))
    ]
    for workers in (1, [0, 2, 2, 100, 203]):
        model, log = simulate(X, y, workers, weight=weight, cv=3, **shared)
        assert model.held_out_loss == pytest.approx(sum(parts) / weight.sum(), rel=1e-5)
    assert list(dict.fromkeys(r["fold"] for r in log.rounds)) == [0, 1, 2, None]
    assert model.objective == pytest.approx(
        scope_mpi.train(X, y, weight=weight, **shared).objective
    )


def test_folds_are_even_follow_no_period_and_depend_on_the_seed():
    folds = folds_of(3000, 2)
    assert np.bincount(folds).tolist() == [1500, 1500]
    assert folds[::2].mean() == pytest.approx(0.5, abs=0.05)
    assert np.mean(folds == folds_of(3000, 2, seed=1)) == pytest.approx(0.5, abs=0.05)


def test_folds_do_not_depend_on_the_ranks():
    data, found = write_libsvm("in.svm", *generate(density=0.3)), []
    for ranks in (None, 5):
        scope(
            "train",
            data,
            "--out",
            "m.h5",
            "--cv",
            4,
            "-C",
            "0.1,10,1e4",
            "--tol",
            1e-12,
            ranks=ranks,
        )
        found.append([member.held_out_loss for member in scope_mpi.load_model("m.h5").path])
    assert found[0] == pytest.approx(found[1], rel=1e-5)


@pytest.mark.parametrize(
    ("loss", "classes"), [("logistic", 2), ("logistic", 3), ("squared-hinge", 3)]
)
def test_init_with_more_columns(loss, classes):
    X, y = generate(columns=30, classes=classes)
    shared = {"loss": loss, "standardize": True, "l2": 1e-2}
    first = scope_mpi.train(X[:, :20], y, **shared)
    assert scope_mpi.train(X[:, :20], y, init=first, **shared).rounds == 0
    begun = scope_mpi.train(X, y, init=first, tol=0, max_rounds=0, **shared)
    np.testing.assert_array_equal(begun.coef, np.pad(first.coef, ((0, 0), (0, 10))))
    assert scope_mpi.train(X, y, init=first, **shared).objective == pytest.approx(
        scope_mpi.train(X, y, **shared).objective, rel=2e-6
    )


def test_init_keeps_the_index_base_and_needs_the_same_classes():
    scope("train", write("old.svm", "1 0:2 3:1 / 0 1:1"), "--out", "old.h5")
    options = ["--init", "old.h5", "--out", "new.h5", "--tol", 0, "--max-rounds", 0]
    scope("train", write("new.svm", "1 3:1 40000:1 / 0 1:1"), *options, ranks=3)
    old, new = scope_mpi.load_model("old.h5"), scope_mpi.load_model("new.h5")
    assert new.coef.shape == (1, 40001) and new.coef[0, 3] == old.coef[0, 3] != 0
    assert "classes" in refused("train", write("other.svm", "1 3:1 / 2 1:1"), *options)
