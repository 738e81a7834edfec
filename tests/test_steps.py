"""One body for every step: on each problem that it accepts, it alone reaches the optimum."""

import ast
import dataclasses
import functools
import itertools
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import scope_mpi
from scope_mpi._base.memory import Room
from scope_mpi._comm import gauge
from scope_mpi._data.memory import budget
from scope_mpi._options.settings import AUTO_STEPS
from scope_mpi._solver import master
from scope_mpi.sklearn import ScopeClassifier
from tests.conic import Conic
from tests.exact import Exact
from tests.reference import excess_under_l1
from tests.support import generate, read_log, refused, scope, simulate, write_hdf5

ROWS, COLUMNS = 150, 20
SMOOTH, PIECEWISE = {"logistic", "softmax", "squared", "poisson"}, {"huber", "squared-hinge"}
LINEAR = {"hinge", "quantile"}
SHAPES = {
    "l2": {"l2": 1e-2, "weight": 1.0 + np.arange(ROWS) % 3},
    "l1": {"l1": 1e-2, "l2": 1e-3, "fit_intercept": False},
    "bounds": {"l2": 1e-2, "lower": -0.1, "upper": 0.3, "standardize": True},
}
ACCEPTS = {
    "local": lambda loss, shape, is_dense: loss not in LINEAR,
    "newton": lambda loss, shape, is_dense: loss not in LINEAR,
    "newton_cg": lambda loss, shape, is_dense: loss in SMOOTH and shape == "l2",
    "working_set": lambda loss, shape, is_dense: loss in SMOOTH - {"softmax"} and shape == "l1",
    "sampled": lambda loss, shape, is_dense: loss == "softmax" and shape != "bounds",
    "batch": lambda loss, shape, is_dense: loss == "squared" and is_dense,
    "interior": lambda loss, shape, is_dense: loss not in SMOOTH or shape != "l2",
    "multipliers": lambda loss, shape, is_dense: loss in LINEAR,
    "dual": lambda loss, shape, is_dense: "hinge" in loss and shape == "l2" and not is_dense,
}
"""As docs/method.md has it."""
PROBLEMS = list(itertools.product(sorted(SMOOTH | PIECEWISE | LINEAR), SHAPES, [True, False]))


@functools.cache
def problem(loss, shape, is_dense):
    X, y = generate(0, ROWS, COLUMNS, 1 if is_dense else 0.3, loss, 3 if loss == "softmax" else 2)
    given = {"loss": "logistic" if loss == "softmax" else loss} | SHAPES[shape]
    exact = Exact(X, y, **given)
    return X, y, given, exact, exact.optimum()


def arrays_of(value):
    if dataclasses.is_dataclass(value):
        return [array for part in vars(value).values() for array in arrays_of(part)]
    return [value] if isinstance(value, np.ndarray) else []


@pytest.fixture
def kept(monkeypatch):
    """The arrays of every iterate that a step has been given, each with a copy."""
    pairs = []

    def watched(kind, context):
        step = kind(context)
        advance = step.advance

        def keep(current, turn):
            pairs.extend((array, array.copy()) for array in arrays_of(current))
            return advance(current, turn)

        step.advance = keep
        return step

    for name, kind in master.STEPS.items():
        monkeypatch.setitem(master.STEPS, name, functools.partial(watched, kind))
    return pairs


@pytest.mark.parametrize(("loss", "shape", "is_dense"), PROBLEMS)
@pytest.mark.parametrize("step", AUTO_STEPS)
def test_a_step_solves_what_it_accepts_and_refuses_the_rest(step, loss, shape, is_dense, kept):
    X, y, given, exact, optimum = problem(loss, shape, is_dense)
    if not ACCEPTS[step](loss, shape, is_dense):
        with pytest.raises(scope_mpi.InputError, match="has no step for this") as refusal:
            simulate(X, y, steps=step, **given)
        able = [name for name in AUTO_STEPS if ACCEPTS[name](loss, shape, is_dense)]
        assert sorted(str(refusal.value).split(" are ")[1].split(", ")) == sorted(able)
        return
    model, log = simulate(X, y, [0, 0, 60, ROWS], steps=step, **given)
    objectives, gaps = np.array([(each["objective"], each["gap"]) for each in log.rounds]).T
    assert model.status == "converged" and log.steps == {step}
    assert model.objective == pytest.approx(exact.of(model), rel=1e-11)
    assert model.objective == pytest.approx(optimum, rel=2e-6)
    assert (objectives - gaps <= optimum * (1 + 1e-12)).all()
    assert (np.diff(objectives) <= 1e-12 * objectives[1:]).all()
    assert kept and all(np.array_equal(*pair) for pair in kept)


@pytest.mark.parametrize("step", AUTO_STEPS)
def test_a_step_gives_the_same_model_on_real_ranks(step):
    name = next(x for x in PROBLEMS if ACCEPTS[step](*x) and x[1] != "bounds")
    X, y, given, exact, optimum = problem(*name)
    data = write_hdf5("in.h5", X, y, weight=given.get("weight"))
    options = ["--loss", given["loss"], "--l2", given["l2"], "--steps", step, "--log", "log"]
    options += ["--l1", given["l1"], "--no-intercept"] if "l1" in given else []
    out = scope("train", data, "--out", "m.h5", *options, ranks=3).stdout
    assert exact.of(scope_mpi.load_model("m.h5")) == pytest.approx(optimum, rel=2e-6)
    assert {record["step"] for record in read_log("log") if "round" in record} == {step}
    assert re.search(f"round +1 .* {step}$", out, re.MULTILINE)


@pytest.mark.parametrize(("step", "loss"), [("newton_cg", "logistic"), ("interior", "hinge")])
def test_a_block_of_rows_on_real_ranks_from_disk(step, loss):
    X, y = generate(rows=200, columns=2500, density=0.02)
    options = ["--loss", loss, "--l2", 1e-5, "--steps", step, "--memory-map", "always"]
    scope("train", write_hdf5("in.h5", X, y), "--out", "m.h5", *options, "--threads", 2, ranks=3)
    conic = Conic(X, y, loss, l2=1e-5)
    assert conic.of(scope_mpi.load_model("m.h5")) == pytest.approx(conic.optimum(), rel=2e-6)


@pytest.mark.parametrize("shared", [0, 3])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_l1_on_dense_rows_certifies_more_non_zeros_than_the_block_holds(loss, shared, monkeypatch):
    """The columns are off centre, and may share some strong directions."""
    monkeypatch.setattr(budget, "BLOCK_COLUMNS", 64)
    random = np.random.default_rng(0)
    X = random.standard_normal((600, 1500))
    y = X[:, :300].sum(axis=1) / 10 + random.standard_normal(600)
    X += random.standard_normal((600, shared)) @ random.standard_normal((shared, 1500)) + 50
    y = y if loss == "squared" else 1 * (y > 0)
    model, log = simulate(X, y, 2, loss=loss, l1=5e-3)
    assert model.status == "converged" and "working_set" in log.steps
    assert np.count_nonzero(model.coef) > 200
    assert excess_under_l1(X, y, loss, 5e-3, model) <= model.gap


@pytest.mark.parametrize("seed", [1, 2])
def test_the_working_set_is_not_thrown_off_by_rare_words_whose_rows_are_flat(seed):
    """Every twentieth row starts far on the wrong side, with a slope and no curvature."""
    X, y = generate(seed, rows=600, columns=900, density=0.01)
    X.data[:] = 1
    given = {"l1": 3e-4, "offset": np.where(y == y.max(), -15, 15) * (np.arange(600) % 20 == 0)}
    model = scope_mpi.train(X, y, steps="working_set", max_rounds=80, **given)
    conic = Conic(X, y, **given)
    assert model.status == "converged"
    assert conic.of(model) == pytest.approx(conic.optimum(), rel=2e-6)


def test_rows_that_are_all_alike_leave_the_block_of_rows_empty():
    """No row has more leverage than those that the block has no room for."""
    X, y = sp.vstack([sp.identity(2100)] * 2, "csr"), np.sin(np.arange(4200))
    given = {"loss": "squared", "l2": 1e-4, "fit_intercept": False, "steps": "newton_cg"}
    expected = y.reshape(2, -1).sum(axis=0) / (2 + 1e-4 * 4200)
    np.testing.assert_allclose(scope_mpi.train(X, y, **given).coef[0], expected, atol=1e-9)


def test_no_step_looks_inside_the_rows_or_a_vector():
    folder = Path(master.__file__).parent / "steps"
    trees = {path: ast.parse(path.read_text()) for path in folder.rglob("*.py")}
    assert len(trees) > len(AUTO_STEPS)
    for path, tree in trees.items():
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        used |= {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        assert not used & {"coef", "matrix", "examples", "isinstance", "Any"}, path


def test_the_steps_are_a_list_or_text_in_every_front_end():
    X, y = generate()
    by_list = scope_mpi.train(X, y, l2=1e-3, steps=["local"])
    assert by_list.rounds != scope_mpi.train(X, y, l2=1e-3, steps="local, newton").rounds
    assert np.array_equal(ScopeClassifier(l2=1e-3, steps="local").fit(X, y).coef_, by_list.coef)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--steps", "local,nweton"], "one of local, newton, .*'nweton'"),
        (["--steps", ""], "one of local, newton"),
        (["--steps", "local", "--method", "paper"], "goes with --method auto"),
        (["--steps", "local", "--loss", "hinge"], "can solve it are interior, multipliers$"),
    ],
)
def test_steps_that_make_no_sense_are_refused(options, cause):
    message = refused("train", write_hdf5("in.h5", *generate()), "--out", "m.h5", *options)
    assert re.search(cause, message)


@pytest.mark.parametrize(
    "given", [{"l2": 1e-4}, {"l1": 1e-4}, {"loss": "hinge", "l2": 1e-3}, {}], ids=str
)
def test_free_memory_changes_no_bit_and_too_little_is_refused(given, monkeypatch):
    (X, y), outcomes = generate(rows=400, columns=2500, density=0.01), []
    for free in np.geomspace(2e10, 2e6, 7):
        room = Room("node", free, free, 2e10, 2e10)
        monkeypatch.setattr(budget, "available", lambda room=room: room)
        monkeypatch.setattr(gauge, "workers_rooms", lambda team, room=room: [room] * team.ranks)
        try:
            outcomes.append(scope_mpi.train(X, y, tol=1e-3, **given).coef.tobytes())
        except scope_mpi.InputError as refusal:
            outcomes.append(str(refusal))
    refusals = [each for each in outcomes if isinstance(each, str)]
    assert len(set(outcomes) - set(refusals)) == 1 and refusals
    assert all(each.startswith("not enough memory") for each in refusals)
    cure = re.search("steps='(.*)'", refusals[0])[1]
    room = Room("node", 5e7, 5e7, 2e10, 2e10)
    monkeypatch.setattr(budget, "available", lambda: room)
    assert scope_mpi.train(X, y, tol=1e-3, steps=cure, **given).status == "converged"
