"""Real MPI ranks: the same answer on any number, and failure that is prompt and whole."""

import json
import sys

import numpy as np
import pytest

import scope_mpi
from scope_mpi._comm.trees import Tree
from tests.processes import Family
from tests.reference import Objective
from tests.support import (
    PROGRAMS,
    finish,
    generate,
    long,
    read_log,
    refused,
    scope,
    start,
    write,
    write_hdf5,
    write_libsvm,
)


@pytest.mark.parametrize("ranks", [1, 2, 3, long(7), long(17)])
def test_the_optimum_does_not_depend_on_the_ranks(ranks):
    X, y = generate(rows=2000, columns=150, density=0.1)
    order = np.argsort(y)  # so that most Workers see one class
    scope("shard", write_hdf5("in.h5", X[order], y[order]), "--out", "shards", "--shards", 5)
    scope(
        "train", "shards", "--out", "m.h5", "--l2", 1e-3, "--tol", 1e-9, "--log", "log", ranks=ranks
    )
    objective = Objective(X, y, l2=1e-3)
    assert objective.of(scope_mpi.load_model("m.h5")) == pytest.approx(
        objective.optimum(), rel=1e-9
    )
    assert read_log("log")[0]["workers"] == max(ranks - 1, 1)


@pytest.mark.parametrize("method", ["auto", long("paper")])
@pytest.mark.parametrize(
    ("text", "ranks"), [("1 1:2 / 0 1:1 2:1 / 1 2:-1", 5), ("0 1:1 / 0 2:1 / 1 1:3 / 1 2:2", 3)]
)
def test_empty_workers_and_workers_with_one_class(method, text, ranks):
    arguments = ["train", write("in.svm", text), "--l2", 1, "--tol", 1e-12, "--method", method]
    arguments += ["--inner-steps", 10] * (method == "paper")
    scope(*arguments, "--out", "one.h5")
    scope(*arguments, "--out", "many.h5", ranks=ranks)
    one, many = scope_mpi.load_model("one.h5"), scope_mpi.load_model("many.h5")
    np.testing.assert_allclose(many.coef, one.coef, atol=1e-5)
    assert many.objective == pytest.approx(one.objective, rel=1e-12)


@pytest.mark.parametrize(
    ("method", "columns", "draws_rows"),
    [("auto", 3000, True), ("auto", 400, False), ("paper", 400, True)],
    ids=["local pass", "block", "paper"],
)
@pytest.mark.long
def test_the_same_seed_gives_the_same_bits(method, columns, draws_rows):
    data, found = write_libsvm("in.svm", *generate(rows=900, columns=columns, density=0.05)), []
    for seed in (5, 5, 6):
        options = (
            f"--method {method} --seed {seed} --l2 1e-4 --tol 0 --max-rounds 4 --out m.h5".split()
        )
        scope("train", data, *options, ranks=5)
        found.append(scope_mpi.load_model("m.h5").coef.tobytes())
    assert found[0] == found[1]
    assert (found[1] != found[2]) == draws_rows


@pytest.mark.long
def test_the_self_check():
    out = scope(ranks=17).stdout
    for expected in (
        "MPI library: ",
        "ranks: 17",
        "hosts: ",
        "kernel variant: ",
        "converged",
        "shard",
    ):
        assert out.count(expected) >= 1
    assert out.count("ranks: 17") == 1


def test_one_bad_line_ends_every_rank_with_the_same_code(tmp_path):
    X, y = generate(rows=50)
    files = [write_libsvm(f"part{k}.svm", X, y) for k in range(12)]
    with open(files[-1], "a") as file:
        file.write("1 2:oops\n")
    each_rank = f'"{sys.executable}" -m scope_mpi train part*.svm --out m.h5; echo "code $?"'
    result = finish(start(["sh", "-c", each_rank], ranks=5))
    assert result.stdout.count("code 2") == 5
    assert result.stderr.count("\n") == 1 and "part11.svm, line 51" in result.stderr
    assert not (tmp_path / "m.h5").exists()


@pytest.mark.parametrize("rank", [0, 2])
def test_a_crash_on_any_rank_ends_them_all(rank):
    data = write_libsvm("in.svm", *generate())
    command = [sys.executable, PROGRAMS / "crash.py", rank, "train", data, "--out", "m.h5"]
    err = finish(start(command, ranks=4), code=1).stderr
    assert err.count("scope_mpi: error:") == 1 and "planted fault" in err
    assert rank == 0 or "rank 2 on " in err


def test_a_failure_stops_the_other_workers_long_jobs():
    out = finish(start([sys.executable, PROGRAMS / "endless.py"], ranks=4), timeout=60).stdout
    assert out.count("caught: the last Worker failed") == 4


def test_train_with_a_communicator():
    finish(start([sys.executable, PROGRAMS / "with_comm.py"], ranks=4))
    objective = Objective(*generate())
    with open("found.json") as file:
        found = json.load(file)
    assert len(found) == 4 and all(each == found[0] for each in found)
    assert objective.value(*found[0]["model"]) == pytest.approx(objective.optimum(), rel=1e-9)
    assert "rank 2, row 3" in found[0]["error"]


@pytest.mark.parametrize("variable", ["PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_a_launcher_that_does_not_match_is_refused(variable):
    message = refused(env={variable: "4"})
    assert variable in message and "mpiexec" in message


@pytest.mark.parametrize("absent", [0, 1, 2])
@pytest.mark.long
def test_a_rank_that_never_starts_ends_the_job(absent):
    code = "import time; from scope_mpi._comm import launch; "
    code += f"time.sleep(600 * (launch.launcher_rank() == {absent})); launch.join_world(timeout=4)"
    family = Family()
    done = finish(start([sys.executable, "-c", code], 3, family.env), code=None, timeout=60)
    assert done.returncode in (9, 137)  # those for which train.sbatch requeues
    assert "error: the ranks have not found each other in 4 s" in done.stderr
    family.assert_gone()


@pytest.mark.parametrize("inherited", ["PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_an_outer_launchers_one_task_does_not_split_the_run(inherited):
    env = {inherited: "1", "PMI_RANK": "0", "SLURM_PROCID": "0"}
    out = scope(ranks=3, env=env).stdout
    assert out.count("ranks: ") == 1 and "ranks: 3" in out


@pytest.mark.long
def test_the_collectives_on_any_ranks_and_hosts():
    command = [sys.executable, "-m", "mpi4py", PROGRAMS / "collectives.py"]
    assert finish(start(command, ranks=7)).stdout.count("done") == 7


@pytest.mark.parametrize("seed", range(4))
def test_the_trees_are_shallow_and_no_link_carries_more_than_two_halves(seed):
    random = np.random.default_rng(seed)
    for size in (*range(2, 40), 1025):
        hosts = random.integers(random.integers(1, size + 1), size=size).tolist()
        trees = [Tree(hosts, shift) for shift in (0, 1)]
        edges = [(hosts[tree.parents[k]], hosts[k]) for tree in trees for k in range(1, size)]
        for ends in zip(*(edge for edge in edges if edge[0] != edge[1]), strict=True):
            assert np.bincount(ends).max() <= 2
        for tree in trees:
            assert sorted(tree.below(0)) == list(range(size))
            assert tree.depth <= np.log2(size) + 3


def test_no_mpi_library():
    env = {"MPI4PY_LIBMPI": "/no/such/libmpi.so"}
    assert "MPI library: none" in scope(env=env).stdout
    assert "pip install mpich" in refused(env=env | {"PMI_SIZE": "2"})


@pytest.mark.parametrize("ranks", [long(2), 4, 5])
def test_arrays_too_large_for_one_message_are_sent_and_summed(ranks):
    X, y = generate(rows=200, columns=10_000, density=0.05)
    scope(
        "train",
        write_hdf5("in.h5", X, y),
        "--out",
        "m.h5",
        "--l2",
        1e-4,
        "--tol",
        1e-10,
        ranks=ranks,
    )
    expected = scope_mpi.train(X, y, l2=1e-4, tol=1e-12).objective
    assert scope_mpi.load_model("m.h5").objective == pytest.approx(expected, rel=1e-10)
