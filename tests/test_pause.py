"""Signals, time limits and stalls, on real ranks."""

import os
import re
import signal
import sys
import time
from pathlib import Path

import pytest

import scope_mpi
from scope_mpi._options.durations import parse_duration
from tests.processes import Family, wait_for
from tests.reference import Objective
from tests.support import finish, generate, is_open_mpi, long, read_log, scope, start, write_hdf5

TRAIN = ["train", "--l2", 1e-4, "in.h5", "--out", "m.h5", "--log", "log"]
ENDLESS = ["--tol", 0, "--max-rounds", 10**9]
ONE_LONG_ROUND = ["--method", "paper", "--inner-steps", 10**15]


@pytest.fixture(autouse=True)
def _data():
    write_hdf5("in.h5", *generate())


def begin(options, ranks, family, lines=2, wrapper=()):
    command = [*wrapper, sys.executable, "-m", "scope_mpi", *TRAIN, "--quiet", *options]
    process = start(command, ranks, family.env)
    wait_for(lambda: Path("log").exists() and Path("log").read_text().count("\n") >= lines, "a log")
    return process


def assert_resumes(ranks):
    paused = read_log("log")[-1]
    assert paused["status"] == "paused" and not Path("m.h5").exists()
    scope(*TRAIN, "--tol", 1e-10, "--max-rounds", 10**9, ranks=ranks)
    records = read_log("log")
    again = records[records.index(paused) + 1 :]
    assert again[0]["resumed"] and again[1]["round"] == paused["rounds"]
    assert again[1]["objective"] == pytest.approx(paused["objective"], rel=1e-12)
    objective = Objective(*generate(), l2=1e-4)
    assert objective.of(scope_mpi.load_model("m.h5")) == pytest.approx(objective.optimum(), 1e-9)
    assert sorted(os.listdir()) == ["in.h5", "log", "m.h5"]


@pytest.mark.parametrize("ranks", [None, 4])
@pytest.mark.parametrize("name", ["SIGUSR1", long("SIGTERM"), long("SIGINT")])
def test_a_signal_to_the_launcher_pauses(name, ranks):
    family = Family()
    process = begin(ENDLESS, ranks, family, lines=5)
    process.send_signal(getattr(signal, name))
    if ranks and is_open_mpi() and name != "SIGUSR1":  # it leaves no time, so nothing is promised
        finish(process, code=None)
        return family.assert_gone()
    assert finish(process, code=75).stderr.count(f"scope_mpi: paused: got {name}") == 1
    assert_resumes(ranks=3)


@pytest.mark.parametrize(("rank", "threads"), [(0, 1), (2, 2)])
def test_a_signal_to_one_rank_ends_a_long_round_with_75_on_all(rank, threads):
    family, wrapper = Family(), ["sh", "-c", 'trap : USR1; "$@"; echo "code $?"', "sh"]
    process = begin([*ONE_LONG_ROUND, "--threads", threads], 4, family, wrapper=wrapper)
    for pid, env in family.members().items():
        if str(rank) in (env.get("PMI_RANK"), env.get("OMPI_COMM_WORLD_RANK")):
            os.kill(pid, signal.SIGUSR1)
    assert finish(process).stdout.count("code 75") == 4
    assert_resumes(ranks=None)


def test_a_signal_ends_a_long_round_on_threads():
    process = begin([*ONE_LONG_ROUND, "--threads", 3], None, Family())
    process.send_signal(signal.SIGINT)
    assert "paused: got SIGINT" in finish(process, code=75).stderr
    assert_resumes(ranks=None)


def test_signals_that_go_on_until_the_exit_do_not_change_its_code():
    process = begin(ENDLESS, None, Family())
    wait_for(lambda: process.send_signal(signal.SIGUSR1) or process.poll(), "the end", every=1e-3)
    finish(process, code=75)


@pytest.mark.parametrize(("ranks", "limit"), [(None, "option"), (3, "option"), (3, "Slurm")])
@pytest.mark.long
def test_a_run_pauses_before_its_time_is_up(ranks, limit):
    env = {"SLURM_JOB_END_TIME": str(int(time.time()) + 8)} if limit == "Slurm" else {}
    options = ["--time-limit", "6s"] * (limit == "option")
    err = scope(*TRAIN, *ONE_LONG_ROUND, *options, ranks=ranks, env=env, code=75).stderr
    assert ("Slurm job's end" if env else "time limit") in err
    assert_resumes(ranks=2)


@pytest.mark.parametrize(("rank", "threads"), [(0, 1), (1, 1), (3, 2)])
@pytest.mark.long
def test_a_stalled_rank_is_named_and_ends_the_job(rank, threads):
    family, options = Family(), ["--stall-timeout", 3, "--checkpoint-every", 0]
    process = begin([*ENDLESS, *options, "--threads", threads], 4, family, lines=4)
    os.kill(pid := family.ranks()[rank], signal.SIGSTOP)
    shared = re.findall(r"/dev/shm/\S+", Path(f"/proc/{pid}/maps").read_text())
    err = finish(process, code=75).stderr
    (message,) = [line for line in err.splitlines() if line.startswith("scope_mpi: paused")]
    assert f"paused: rank {rank} on {os.uname().nodename}" in message and "stalled" in message
    assert message.count("rank ") == 1
    family.assert_gone()
    assert shared and not any(map(os.path.exists, shared))
    assert "resuming" in scope(*TRAIN).stdout


@pytest.mark.long
def test_neither_a_slow_round_nor_a_suspended_job_is_a_stall():
    family = Family()
    process = begin([*ONE_LONG_ROUND, "--stall-timeout", 3, "--threads", 2], 3, family)
    time.sleep(5)
    for number in (signal.SIGSTOP, signal.SIGCONT):
        for pid in family.ranks().values():
            os.kill(pid, number)
        time.sleep(5 if number == signal.SIGSTOP else 1)
    process.send_signal(signal.SIGUSR1)
    assert "got SIGUSR1" in finish(process, code=75).stderr


def test_the_library_pauses_and_gives_the_handlers_back():
    (X, y), before = generate(), signal.getsignal(signal.SIGINT)
    with pytest.raises(scope_mpi.Paused, match="time limit"):
        scope_mpi.train(X, y, tol=0, max_rounds=10**9, checkpoint="kept", time_limit="2s")
    assert signal.getsignal(signal.SIGINT) is before and Path("kept").exists()
    model = scope_mpi.train(X, y, max_rounds=10**9, checkpoint="kept")
    assert model.rounds > scope_mpi.train(X, y).rounds and not Path("kept").exists()


@pytest.mark.parametrize(
    ("text", "seconds"),
    {
        "90": 90,
        "0.5": 0.5,
        "90s": 90,
        "1.5h": 5400,
        "1h30m": 5400,
        "10 min": 600,
        "2:30": 150,
        "1:00:05": 3605,
        "1-12": 129600,
        "2-00:01:02": 172862,
        "": None,
        "soon": None,
        "1h30": None,
        "5ms": None,
        "-5": None,
        "UNLIMITED": None,
    }.items(),
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds
