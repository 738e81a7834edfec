"""kill -9 at random moments. SCOPE_MPI_FAULT_TRIES=200 runs the long form."""

import functools
import json
import os
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import scope_mpi
from tests.processes import Family, wait_for
from tests.reference import Objective
from tests.support import (
    PROGRAMS,
    finish,
    generate,
    load,
    read_log,
    refused,
    scope,
    start,
    write_hdf5,
)

pytestmark = pytest.mark.long
VICTIMS = ("a Worker", "the Master", "mpiexec")
MOMENTS = {
    "any": None,
    "checkpoint": ".m.h5.checkpoint.*",
    "model": f".m.h5.{os.uname()[1][:24]}-*",
}
MOMENTS["shelf"] = "m.h5.checkpoint.solves/*"
PATH = [1e-1, 1e-2, 1e-3, 1e-4, 1e-5]


@functools.cache
def problem():
    """Many columns that are too faint to matter make the model so large that a kill can hit it."""
    X, y = generate(rows=3000, columns=200, density=0.05)
    columns = np.arange(300_000)
    faint = sp.csr_matrix((np.full(len(columns), 1e-15), (columns % 3000, columns)))
    wide = sp.hstack([X, faint], format="csr")
    order = np.argsort(y)
    objectives = {l2: Objective(X, y, l2=l2) for l2 in PATH}
    return wide[order], y[order], {l2: (x, x.optimum()) for l2, x in objectives.items()}


def logged_rounds():
    lines = Path("log").read_text().split("\n")[:-1] if Path("log").exists() else []
    return [(-x["l2"], x["round"]) for x in map(json.loads, lines) if "round" in x]


def kill_at_some_moment(process, family, ranks, victim, moment, most, random):
    pids = wait_for(lambda: len(found := family.ranks()) == ranks and found, "the ranks")
    rank = 0 if victim == "the Master" else int(random.integers(1, ranks))
    rounds = random.integers(-1, most)
    wait_for(
        lambda: len(logged_rounds()) > rounds or process.poll() is not None, "rounds", 60, 1e-3
    )
    if MOMENTS[moment] is None:
        time.sleep(random.uniform(0, 0.02 if rounds >= 0 else 0.6))
    while MOMENTS[moment] and process.poll() is None:
        if any(Path().glob(MOMENTS[moment])):
            break
    if process.poll() is None:
        with suppress(ProcessLookupError):
            os.kill(process.pid if victim == "mpiexec" else pids[rank], signal.SIGKILL)


@pytest.mark.parametrize("seed", range(int(os.environ.get("SCOPE_MPI_FAULT_TRIES", 5))))
def test_a_killed_run_resumes_on_another_number_of_ranks(seed):
    (X, y, objectives), random, family = problem(), np.random.default_rng(seed), Family()
    victim, moment = VICTIMS[seed % 3], list(MOMENTS)[(seed + 1) % 4]
    steps, is_path = ["--steps", "local"] * (seed % 5 % 2), moment == "shelf" or seed % 7 < 2
    first, second = random.choice([2, 3, 4, 5], 2, replace=False).tolist()
    threads = [["--threads", count] for count in random.integers(1, 4, 2)]
    train = [sys.executable, PROGRAMS / "steered.py", "train", write_hdf5("in.h5", X, y), *steps]
    train += ["--out", "m.h5", "--log", "log", "--quiet", "--tol", 1e-10, "--checkpoint-every", 0]
    train += ["--l2", ",".join(map(str, PATH)) if is_path else PATH[-1]]
    process = start(train + threads[0], first, family.env)
    kill_at_some_moment(process, family, first, victim, moment, 20 if is_path else 6, random)
    finish(process, code=None)
    family.assert_gone()

    before = logged_rounds()
    has_finished = Path("m.h5").exists() and not Path("m.h5.checkpoint").exists()
    if Path("m.h5").exists():
        assert scope_mpi.load_model("m.h5").status == "converged"
    if not has_finished:
        finish(start(train + threads[1], second))
        after = logged_rounds()  # none is added if only the model was left to write
        assert after[: len(before)] == before and after == sorted(after)
        assert read_log("log")[-1]["status"] == "converged"
    model = scope_mpi.load_model("m.h5")
    assert [each.l2 for each in model.path] == PATH * is_path
    for each in (model, *model.path):
        objective, optimum = objectives[each.l2]
        found = objective.value(each.coef[:, :200], each.intercept)
        assert found == pytest.approx(optimum, rel=1e-10)
    last_to_go = {"m.h5.checkpoint.solves"} if has_finished else set()
    assert {*os.listdir()} - last_to_go == {"in.h5", "log", "m.h5"}


@pytest.mark.parametrize("after", ["*/.spill-*", "part-00003.*.h5"])
def test_a_killed_shard_command_is_no_data_set_and_can_be_run_again(after):
    (X, y), family = generate(rows=2000, columns=50), Family()
    shard = ["shard", write_hdf5("in.h5", X, y), "--out", "shards", "--shards", 300]
    process = start([sys.executable, "-m", "scope_mpi", *shard], 3, family.env)
    wait_for(lambda: list(Path("shards").glob(after)), "some output", every=1e-3)
    os.kill(family.ranks()[1], signal.SIGKILL)
    finish(process, code=None)
    family.assert_gone()
    assert "did not finish" in refused("train", "shards", "--out", "m.h5")
    scope(*shard[:-1], 4, ranks=3)
    assert len(os.listdir("shards")) == 4 and np.array_equal(load(["shards"])[0], X)
