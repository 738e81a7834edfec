"""The scripts in slurm/, unedited, on 17 tasks of a real Slurm."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import scope_mpi
from tests import slurm as cluster
from tests.processes import wait_for
from tests.support import ROOT, generate, need, read_log, write_hdf5, write_libsvm

pytestmark = [pytest.mark.long, pytest.mark.xdist_group("slurm")]
ENDLESS = ["--out", "m.h5", "--log", "log", "--quiet", "--tol", 0, "--max-rounds", 10**9]


@pytest.fixture(scope="module")
def daemons(tmp_path_factory):
    with cluster.running(tmp_path_factory.mktemp("slurm")) as running:
        yield running


@pytest.fixture
def slurm(daemons, tmp_path):
    """A failed test shows what its jobs said, and leaves none to hold up the next test's."""
    yield daemons
    print(daemons.run("squeue"), *(path.read_text() for path in tmp_path.glob("*.out")), sep="\n")
    daemons.clear()


def submit(slurm, name, *arguments, options=(), **env):
    script = ROOT / "slurm" / f"{name}.sbatch"
    env = {"SCOPE_PYTHON": sys.executable} | env
    return slurm.run("sbatch", "--parsable", *options, script, *arguments, env=env)


def output(slurm, job, code=0):
    ended = slurm.wait(job)
    text = Path(ended["StdOut"].replace("%x", ended["JobName"])).read_text()
    assert code is None or ended["ExitCode"] == f"{code}:0", text
    return text


def wait_for_rounds(log="log"):
    wait_for(lambda: Path(log).exists() and '"round": 2' in Path(log).read_text(), "rounds", 120)


@pytest.mark.parametrize(("nodes", "netmod"), [(1, "None"), (3, "ofi")])
def test_across_nodes_mpich_is_kept_from_overflowing_the_pmi2_plugin(slurm, nodes, netmod):
    code = "import os; from scope_mpi._comm import launch; assert launch.join_world().size == 3; "
    code += "print(os.environ.get('MPIR_CVAR_CH4_NETMOD'))"
    srun = ["srun", "-K", "--mpi=pmi2", "-n3", f"-N{nodes}", "--time=1"]
    assert slurm.run(*srun, sys.executable, "-c", code).split() == [netmod] * 3


def test_across_nodes_mpich_takes_tcp_and_not_the_provider_that_hangs(slurm):
    code = "from scope_mpi._comm import launch; launch.join_world()"
    srun = ["srun", "-K", "--mpi=pmi2", "-n3", "-N3", "--time=1"]
    summary = slurm.run(*srun, sys.executable, "-c", code, env={"MPIR_CVAR_DEBUG_SUMMARY": "1"})
    assert "libfabric provider: tcp" in summary


def test_shard_then_train_through_a_signal_and_a_requeue_then_predict(slurm):
    X, y = generate(rows=3000, columns=200, density=0.05)
    output(slurm, submit(slurm, "shard", write_libsvm("my rows.svm", X, y), "--out", "shards"))
    # The paper's method, with long rounds, leaves the time for a signal to land.
    slow = ["--l2", 1e-2, "--tol", 1e-10, "--method", "paper", "--inner-steps", 200_000]
    slow += ["--step", 0.0005]
    job = submit(slurm, "train", "shards", "--out", "m.h5", "--log", "log", *slow)
    wait_for_rounds()
    slurm.run("scancel", "--signal=USR1", job)
    assert "requeueing" in output(slurm, job) and slurm.job(job)["Restarts"] == "1"
    assert (read_log("log")[0]["workers"], slurm.job(job)["NumNodes"]) == (16, "3")
    assert [r["status"] for r in read_log("log") if "status" in r] == ["paused", "converged"]
    model, unbroken = scope_mpi.load_model("m.h5"), scope_mpi.train(X, y, l2=1e-2, tol=1e-12)
    assert model.objective == pytest.approx(unbroken.objective, rel=1e-7)  # the shards are float32
    output(slurm, submit(slurm, "predict", "m.h5", "shards", "--out", "out.csv"))
    scores = np.loadtxt("out.csv", delimiter=",", skiprows=1)[:, 1]
    np.testing.assert_allclose(scores, unbroken.decision_function(X), atol=1e-4)


@pytest.mark.parametrize("launcher", ["srun", "mpiexec"])
def test_a_cancelled_job_stays_cancelled(slurm, launcher):
    write_hdf5("in.h5", *generate())
    job = submit(slurm, "train", "in.h5", *ENDLESS, options=["-n3", "-N3"], SCOPE_LAUNCHER=launcher)
    wait_for_rounds()
    slurm.run("scancel", job)
    assert "requeueing" not in output(slurm, job, None)
    assert slurm.job(job)["JobState"] == "CANCELLED"
    assert launcher == "mpiexec" or Path("m.h5.checkpoint").exists()


@pytest.mark.parametrize("launcher", ["srun", "mpiexec"])
def test_a_signal_to_the_batch_script_reaches_the_ranks(slurm, launcher):
    write_hdf5("in.h5", *generate())
    env = {"SCOPE_LAUNCHER": launcher, "SCOPE_MAX_REQUEUES": "0"}
    job = submit(slurm, "train", "in.h5", *ENDLESS, options=["-n3", "-N3"], **env)
    wait_for_rounds()
    slurm.run("scancel", "--batch", "--signal=USR1", job)
    assert "got SIGUSR1" in output(slurm, job, 75)


@pytest.mark.parametrize(
    ("launcher", "nodes"), [("srun", ["-N3"]), ("srun", []), ("mpiexec", ["-N3"])]
)
def test_a_tasks_cores_become_threads(slurm, launcher, nodes):
    """Left to choose the nodes, Slurm 22.05 grants these three tasks only 10 cores."""
    train = ["train", write_hdf5("in.h5", *generate()), "--out", "m.h5", "--log", "log"]
    output(slurm, submit(slurm, *train, options=["-n3", "-c4", *nodes], SCOPE_LAUNCHER=launcher))
    assert (read_log("log")[0]["workers"], read_log("log")[0]["threads"]) == (2, 4)


def test_a_job_pauses_before_its_own_end(slurm):
    write_hdf5("in.h5", *generate())
    options = ["-n2", "--time=1"]
    job = submit(slurm, "train", "in.h5", *ENDLESS, options=options, SCOPE_MAX_REQUEUES="0")
    assert "Slurm job's end" in output(slurm, job, 75) and Path("m.h5.checkpoint").exists()


def test_bad_input_is_not_requeued(slurm):
    job = submit(slurm, "train", "absent", "--out", "m.h5", options=["-n3"])
    assert "no such file" in output(slurm, job, 2) and slurm.job(job)["Restarts"] == "0"


@pytest.mark.parametrize("launcher", ["srun", "mpiexec"])
def test_nodes_times_tasks_a_node(slurm, launcher):
    options = ["--nodes=3", "--ntasks-per-node=6"]
    text = output(slurm, submit(slurm, "self-check", options=options, SCOPE_LAUNCHER=launcher))
    assert "ranks: 18" in text and "Warning" not in text


def test_of_an_array_only_the_element_that_pauses_is_requeued(slurm):
    """The last one has the array's own id. Nor may it take the first one's end for its own."""
    for k in (1, 2, 3):
        write_hdf5(f"in{k}.h5", *generate(seed=k))
    words = "in%a.h5", "--out", "m%a.h5", "--log", "log%a", *ENDLESS[4:], "--checkpoint-every", "1h"
    array = submit(slurm, "train", *words, options=["--array=1-3", "-n2", "--hold"])
    slurm.run("scontrol", "update", f"JobId={array}_1", "TimeLimit=30")
    slurm.run("scontrol", "release", array)
    for k in (1, 2, 3):
        wait_for_rounds(f"log{k}")
    code = "from scope_mpi._run import deadline; print(deadline._slurm_seconds_left())"
    env = {"SLURM_JOB_ID": array, "SLURM_ARRAY_JOB_ID": array, "SLURM_ARRAY_TASK_ID": "3"}
    assert slurm.job(f"{array}_3")["JobId"] == array
    assert 1800 < float(slurm.run(sys.executable, "-c", code, env=env)) <= 3600
    slurm.run("scancel", "--signal=USR1", f"{array}_3")
    wait_for(lambda: slurm.job(f"{array}_3")["Restarts"] == "1", "the requeue", every=0.3)
    for k in (1, 2):
        job = slurm.job(f"{array}_{k}")
        assert (job["JobState"], job["Restarts"]) == ("RUNNING", "0")
    assert [path.name for path in Path().glob("*.checkpoint")] == ["m3.h5.checkpoint"]


def test_a_users_own_script_can_run_ours(slurm):
    write_hdf5("in.h5", *generate())
    line = f"bash {ROOT}/slurm/train.sbatch in.h5 --out m%a.h5 --l2 1e-$SLURM_ARRAY_TASK_ID"
    words = "sbatch", "--parsable", "--array=2", "-n2", "--wrap", line
    slurm.wait(slurm.run(*words, env={"SCOPE_PYTHON": sys.executable}))
    assert scope_mpi.load_model("m2.h5").l2 == 1e-2


def test_open_mpis_launcher_in_a_step_of_one_task_starts_one_run(slurm):
    """As inside srun --pty."""
    mpiexec = need(shutil.which("mpiexec.openmpi"), "Open MPI: apt-get install openmpi-bin")
    here = "--mca", "ras", "^slurm", "--mca", "plm", "isolated"  # no node has this host's name
    inner = mpiexec, *here, "--oversubscribe", "-n", 3, sys.executable, "-m", "scope_mpi"
    srun = "srun", "--mpi=pmi2", "-n1", "--time=1"
    out = slurm.run(*srun, *inner, env={"MPI4PY_LIBMPI": "libmpi.so.40"})
    assert out.count("ranks: ") == 1 and "ranks: 3" in out


@pytest.mark.parametrize(
    "parent", [["--ntasks-per-node=1", "--nodes=2", "--cpus-per-task=2", "--mem=1"], ["--array=1"]]
)
@pytest.mark.parametrize("through", ["", "srun -n1 -N1 "])
def test_a_job_that_another_submits_ignores_what_it_inherits(slurm, parent, through):
    write_hdf5("in.h5", *generate())
    script, words = ROOT / "slurm" / "train.sbatch", " ".join(map(str, ENDLESS))
    inner = f"{through}sbatch --parsable {script} in.h5 {words} > child"
    env = {"SCOPE_PYTHON": sys.executable, "SLURM_JOB_END_TIME": "1000"}
    outer = slurm.run("sbatch", "--parsable", *parent, f"--wrap={inner}", env=env)
    wait_for_rounds()
    job, start = Path("child").read_text().strip(), read_log("log")[0]
    assert (start["workers"], start["threads"]) == (16, 1)
    slurm.run("scancel", "--signal=USR1", job)
    wait_for(lambda: slurm.job(job)["Restarts"] == "1", "the requeue", 60, 0.3)
    assert slurm.job(outer)["Restarts"] == "0"
