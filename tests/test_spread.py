"""Wide sparse rows, of which each rank and each thread has only its own columns."""

import functools
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import scope_mpi
from scope_mpi._data.memory import budget
from scope_mpi._options.settings import AUTO_STEPS
from scope_mpi._solver.columns.spread import Spread
from scope_mpi._solver.passes.spread.ids import Distinct
from scope_mpi._solver.subproblem.consensus import Consensus
from tests.conic import Conic
from tests.processes import Family, wait_for
from tests.reference import Objective
from tests.support import (
    MemoryLog,
    Scattered,
    calls_of,
    clicks,
    finish,
    generate,
    read_log,
    scope,
    simulate,
    start,
    write_hdf5,
)
from tests.test_steps import ACCEPTS, PROBLEMS, ROWS, problem

WIDTH = 50_000
LAYOUTS = {"one": (1, 1), "threads": (1, 3), "ranks": ([0, 0, 60, ROWS], 1), "both": (3, 2)}


@pytest.mark.parametrize("seed", range(12))
def test_ids_are_numbered_as_numpy_numbers_them(seed):
    random, stop = np.random.default_rng(seed), [5, 3000, 10**6, 2**31 - 2][seed % 4]
    lists = [random.integers(stop, size=n).astype(np.int32) for n in random.integers(9000, size=3)]
    lists[0][-1:] = stop - 1
    before = np.concatenate(lists)
    ids, places, counts = np.unique(before, return_inverse=True, return_counts=True)
    found, numbers = Distinct(lists, stop, seed < 4), random.permutation(len(ids)).astype(np.int32)
    assert np.array_equal(found.ids, ids) and np.array_equal(found.counts, counts)
    assert np.array_equal(np.concatenate(found.renumbered(numbers)), numbers[places])
    assert seed < 4 or np.array_equal(np.concatenate(lists), before)


@pytest.mark.parametrize(
    ("step", "loss", "shape"),
    [(step, *x[:2]) for step in AUTO_STEPS for x in PROBLEMS if not x[2] and ACCEPTS[step](*x)],
)
def test_every_step_reaches_the_optimum(step, loss, shape):
    X, y, given, exact, optimum = problem(loss, shape, False)
    wide = Scattered(X, WIDTH)
    model, log = simulate(wide.X, y, [0, 0, 7, 60, ROWS], threads=2, steps=step, **given)
    objectives, gaps = np.array([(each["objective"], each["gap"]) for each in log.rounds]).T
    assert model.status == "converged" and log.steps == {step}
    assert model.objective == pytest.approx(exact.of(wide.narrow(model)), rel=1e-11)
    assert model.objective == pytest.approx(optimum, rel=2e-6)
    assert (objectives - gaps <= optimum * (1 + 1e-12)).all()


@functools.cache
def awkward(classes):
    """Rare columns, which few Workers have, beside a year, a price and a column of ones."""
    X, y = generate(1, ROWS, 120, 0.03, classes=classes)
    random = np.random.default_rng(0)
    numbers = np.c_[random.integers(1990, 2025, ROWS), random.gamma(1, 500, ROWS), np.ones(ROWS)]
    return sp.hstack([numbers, X], "csr"), y


OPTIONS = {
    "plain": {},
    "no intercept": {"fit_intercept": False},
    "weights": {"weight": np.arange(ROWS) % 4 * 1.0, "offset": np.sin(np.arange(ROWS))},
    "standardize": {"standardize": True},
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("classes", [2, 3])
def test_held_vectors_give_a_true_gap_on_awkward_columns(classes, options, layout):
    (X, y), (workers, threads), given = awkward(classes), LAYOUTS[layout], OPTIONS[options]
    given = {key: x for key, x in given.items() if key != "offset" or classes == 2} | {"l2": 1e-2}
    wide, conic = Scattered(X, WIDTH), Conic(X, y, **given)
    model, log = simulate(wide.X, y, workers, threads=threads, steps="local", **given)
    optimum = conic.optimum()
    assert model.status == "converged"
    assert model.objective == pytest.approx(conic.of(wide.narrow(model)), rel=1e-10)
    assert all(x["objective"] - x["gap"] <= optimum * (1 + 1e-8) for x in log.rounds)


def test_a_prior_and_factors_stay_with_the_ranks(variant):
    X, y = generate(rows=ROWS, columns=80, density=0.05)
    wide, random = Scattered(X, WIDTH), np.random.default_rng(0)
    prior, factors = random.normal(size=(1, WIDTH)), random.uniform(0.5, 2, WIDTH)
    model, _ = simulate(wide.X, y, 3, prior=prior, threads=2, l2=1e-2, penalty_factor=factors)
    conic = Conic(X, y, l2=1e-2, prior=prior[:, wide.places], penalty_factor=factors[wide.places])
    assert conic.of(wide.narrow(model, prior)) == pytest.approx(conic.optimum(), rel=1e-6)


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"l2": [1e-2, 1e-3], "cv": 3},
        {"loss": "squared-hinge", "l2": 1e-2, "normalize_rows": True},
        {"method": "paper", "l2": 1e-2, "tol": 0, "max_rounds": 3},
        {"l2": 1e-2, "cluster": np.arange(300) % 17},
        {"l2": 0},
    ],
    ids=lambda given: ",".join(given),
)
@pytest.mark.filterwarnings("ignore:not identified by the rows")
def test_empty_columns_change_nothing(given):
    X, y = generate(columns=30, density=0.1)
    wide, given = Scattered(X, WIDTH), {"threads": 3, "tol": 1e-12} | given
    plain, model = (scope_mpi.train(rows, y, **given) for rows in (X, wide.X))
    np.testing.assert_allclose(wide.narrow(model).coef, plain.coef, atol=2e-5)
    assert (model.held_out_loss or 0) == pytest.approx(plain.held_out_loss or 0, rel=1e-5)
    if "cluster" in given:
        np.testing.assert_allclose(
            model.standard_errors[:, wide.places], plain.standard_errors, 1e-4
        )


def test_the_bits_depend_on_neither_the_timing_nor_the_declared_width():
    X, y = clicks(3000)
    runs = [Scattered(X, width) for width in (WIDTH, WIDTH, 2**30)]
    models = [simulate(wide.X, y, 3, threads=3, l2=1e-4)[0] for wide in runs]
    assert len({wide.narrow(x).coef.tobytes() for wide, x in zip(runs, models, strict=True)}) == 1


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_a_column_that_one_rank_has_travels_only_at_the_end(loss, monkeypatch):
    X, y = generate(rows=1200, columns=20, density=0.2)
    own = sp.kron(sp.identity(1200), np.full((1, 40), 0.1))
    fetches, so_far, emit = calls_of(monkeypatch, Spread, "fetch"), [], MemoryLog.emit

    def counted(self, event, **fields):
        if event == "round":
            so_far.append(len(fetches))
        emit(self, event, **fields)

    monkeypatch.setattr(MemoryLog, "emit", counted)
    monkeypatch.setattr(budget, "MOST_NEAR", 0)
    model, log = simulate(sp.hstack([X, own], "csr"), y, 4, threads=2, loss=loss, l2=1e-3)
    assert model.status == "converged" and len(log.rounds) > 2
    assert len(fetches) == 3  # the model, the numbers of its columns, and their moments
    assert so_far == [0] * len(log.rounds)
    assert max(x["bytes"] / x["requests"] for x in log.rounds[1:]) < 1000


def test_more_workers_add_few_rounds():
    X, y = clicks(8000)
    wide = Scattered(X, 1 << 20).X
    one, many = (simulate(wide, y, n, l2=1e-4, tol=1e-9, steps="local")[0].rounds for n in (1, 16))
    assert many <= 2 * one


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("hands_over", [False, True])
def test_all_workers_sweep_a_hinge(hands_over, options, monkeypatch):
    (X, y), given = generate(rows=ROWS, columns=200, density=0.03), OPTIONS[options]
    given, wide = (
        given | {"loss": "hinge", "l2": 0.1 if "standardize" in given else 1e-2},
        Scattered(X, WIDTH),
    )
    rounds, ascend = [], Consensus.ascend

    def counted(*arguments):
        rounds.append(monkeypatch.setattr(budget, "MOST_NEAR", 1e9 * hands_over))
        return ascend(*arguments)

    monkeypatch.setattr(budget, "MOST_NEAR", 0)
    monkeypatch.setattr(Consensus, "ascend", counted)
    model, log = simulate(wide.X, y, [0, 0, 60, ROWS], threads=2, steps="dual", **given)
    conic = Conic(X, y, **given)
    assert model.status == "converged" and len(rounds) == (1 if hands_over else model.rounds)
    assert model.objective == pytest.approx(conic.of(wide.narrow(model)), rel=1e-11)
    assert all(x["objective"] - x["gap"] <= conic.optimum() * (1 + 1e-8) for x in log.rounds)


TRAIN = ["train", "in.h5", "--out", "m.h5", "--log", "log", "--quiet", "--l2", 1e-3]


@pytest.fixture
def on_disk():
    X, y = generate(rows=600, columns=300, density=0.01)
    wide = Scattered(X, 1 << 28)
    write_hdf5("in.h5", wide.X, y)
    return wide, X, y


@pytest.mark.parametrize("more", [{}, {"l1": 1e-3}], ids=str)
def test_real_ranks_reach_the_optimum_with_the_same_bits_twice(more, on_disk):
    (wide, X, y), models = on_disk, []
    for _ in range(2):
        scope(*TRAIN, "--threads", 2, "--steps", "local", *["--l1", 1e-3] * bool(more), ranks=4)
        models.append(wide.narrow(scope_mpi.load_model("m.h5")))
    conic = Conic(X, y, l2=1e-3, **more)
    assert conic.of(models[0]) == pytest.approx(conic.optimum(), rel=1e-6)
    assert models[0].coef.tobytes() == models[1].coef.tobytes()


def endless(*options):
    family, words = Family(), [*TRAIN, "--tol", 0, "--max-rounds", 10**9, "--steps", "local"]
    process = start([sys.executable, "-m", "scope_mpi", *words, *options], 4, family.env)
    wait_for(lambda: Path("log").exists() and Path("log").read_text().count("\n") > 4, "rounds")
    return process, family


def test_a_pause_fetches_the_latest_model_and_other_ranks_go_on_from_it(on_disk):
    (wide, X, y), (process, _) = on_disk, endless("--threads", 2)
    process.send_signal(signal.SIGUSR1)
    finish(process, code=75)
    paused = read_log("log")[-1]
    assert Path("m.h5.checkpoint").stat().st_size < 1e5
    scope(*TRAIN, "--tol", 1e-10, "--max-rounds", 10**9, ranks=3)
    records = read_log("log")
    first, objective = records[records.index(paused) + 2], Objective(X, y, l2=1e-3)
    assert first["round"] == paused["rounds"]
    assert first["objective"] == pytest.approx(paused["objective"], rel=1e-12)
    model = wide.narrow(scope_mpi.load_model("m.h5"))
    assert objective.of(model) == pytest.approx(objective.optimum(), rel=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("every", [0, 60])
def test_a_stalled_rank_leaves_the_last_checkpoint(every, on_disk):
    process, family = endless("--stall-timeout", 3, "--checkpoint-every", every)
    os.kill(family.ranks()[2], signal.SIGSTOP)
    err = finish(process, code=75).stderr
    family.assert_gone()
    assert "paused: rank 2 on" in err and ("There is no checkpoint" in err) == bool(every)
    scope(*TRAIN, "--max-rounds", 10**9)
    assert [x for x in read_log("log") if x["event"] == "start"][-1]["resumed"] != bool(every)
