"""What is written: it destroys nothing, leaves nothing, and shows when it is damaged."""

import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.sparse as sp

import scope_mpi
from scope_mpi._run import points
from tests.processes import wait_for
from tests.support import (
    ORDERS,
    calls_of,
    finish,
    generate,
    load,
    orders,
    read_log,
    refused,
    scope,
    start,
    write,
    write_hdf5,
)
from tests.test_checkpoint import attempt

PROGRAM = [sys.executable, "-m", "scope_mpi"]


def contents(model):
    return [
        (x.coef.tolist(), x.intercept.tolist(), x.classes.tolist(), x.feature_names, x.l2, x.status)
        for x in (model, *model.path)
    ] + [model.predict_proba(orders(5)).tolist()]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.long
def test_a_damaged_model_is_refused_or_unharmed():
    scope_mpi.train(orders(), **ORDERS | {"l2": [0.1, 0.01]}).save("m.h5")
    whole, expected, refusals = Path("m.h5").read_bytes(), contents(scope_mpi.load_model("m.h5")), 0
    for start_at in range(0, len(whole), 97):
        for damage in (bytes(400), bytes([whole[start_at] ^ 1])):
            spoilt = whole[:start_at] + damage + whole[start_at + len(damage) :]
            Path("spoilt.h5").write_bytes(spoilt[: len(whole)])
            try:
                assert contents(scope_mpi.load_model("spoilt.h5")) == expected, start_at
            except scope_mpi.InputError:
                refusals += 1
    assert refusals > len(whole) / 97 / 2


@pytest.mark.parametrize("columns", [20, 5000])
def test_zeroed_coefficients_are_refused(columns):
    scope_mpi.train(*generate(columns=columns)).save("m.h5")
    with h5py.File("m.h5") as file:
        chunk = file["coef"].id.get_chunk_info(0)
    with open("m.h5", "r+b") as file:
        file.seek(chunk.byte_offset + 800 * (columns > 20))
        file.write(bytes(min(400, chunk.size)))
    with pytest.raises(scope_mpi.InputError, match=r"m\.h5 is damaged.*a checksum is wrong"):
        scope_mpi.load_model("m.h5")


def test_only_a_model_or_an_empty_file_is_replaced_by_a_model():
    data = write_hdf5("in.h5", *generate())
    for other in (write("notes", "mine"), write_hdf5("other.h5", *generate())):
        before = Path(other).read_bytes()
        assert f"{other} exists, and is no model" in refused("train", data, "--out", other)
        assert Path(other).read_bytes() == before
    Path("m.h5").touch()
    for l2 in (1, 2):
        scope("train", data, "--out", "m.h5", "--l2", l2, "--log", "log")
        assert scope_mpi.load_model("m.h5").l2 == l2
    shutil.copy("m.h5", "old.h5")
    for words in (
        ["predict", "m.h5", data, "--out"],
        ["export", "m.h5", "--to", "csv", "--out"],
        ["report", "log", "--out"],
        ["train", data, "--out", "m.h5", "--log"],
    ):
        assert "old.h5 exists, and is no" in refused(*words, "old.h5")
        assert "other.h5 exists, and is no" in refused(*words, "other.h5")


def test_a_model_and_a_checkpoint_among_shards_do_not_spoil_them():
    shard = "shard", write_hdf5("in.h5", *generate()), "--out", "shards", "--shards", 2
    scope(*shard)
    given = "--out", "shards/m.h5", "--checkpoint", "shards/state.h5"
    scope("train", "shards", *given, "--max-rounds", 1, code=3)
    scope(*shard)
    assert "resuming" in scope("train", "shards", *given).stdout
    for data in ("shards", "shards/*.h5"):
        assert '"rows": 300' in scope("evaluate", "shards/m.h5", data, "--json").stdout


def stopped_at(pattern, *words):
    process = start([*PROGRAM, *words])
    wait_for(lambda: list(Path().glob(pattern)), pattern, every=1e-3)
    process.send_signal(signal.SIGSTOP)
    return process


@pytest.mark.parametrize("given", ["in", "in/*", "."])
def test_shards_may_go_inside_the_folder_of_their_input(given):
    os.makedirs("in/shards/.unfinished-shards")  # from a killed command
    os.mkdir("in/shards/m.h5.checkpoint.solves")
    X, y = generate()
    write_hdf5("in/a.h5", X, y)
    scope("shard", given, "--out", "in/shards")
    assert np.array_equal(load(["in/shards"])[0], X)


def test_a_second_shard_command_is_refused_and_the_first_goes_on():
    shard = "shard", write_hdf5("in.h5", *generate()), "--out", "shards", "--shards"
    first = stopped_at("shards/*/.spill-*", *shard, 100)
    try:
        assert "shards is being written by another shard command" in refused(*shard, 2)
    finally:
        first.send_signal(signal.SIGCONT)
    finish(first)
    assert len(os.listdir("shards")) == 100


@pytest.mark.filterwarnings("ignore:the labels are")
def test_the_next_predict_clears_what_a_killed_one_left():
    X, y = generate(rows=20_000, columns=5, classes=100)
    scope_mpi.train(X[:2000], y[:2000], l2=1, tol=0.1).save("m.h5")
    predict = "predict", "m.h5", write_hdf5("in.h5", X), "--out", "out.csv"
    process = stopped_at(".out.csv.*/*", *predict)
    process.kill()
    finish(process, code=None)
    assert len(os.listdir()) > 2 and not Path("out.csv").exists()
    scope(*predict)
    assert sorted(os.listdir()) == ["in.h5", "m.h5", "out.csv"]


@pytest.mark.parametrize("command", [["shard"], ["predict", "m.h5"]])
def test_an_error_on_one_thread_leaves_no_scratch(command):
    X, y = generate(rows=3000)
    scope_mpi.train(X, y).save("m.h5")
    X[-1, 0] = np.nan
    refused(*command, write_hdf5("in.h5", X, y), "--out", "out", "--threads", 3)
    assert sorted(os.listdir()) == ["in.h5", "m.h5"]


@pytest.mark.parametrize("where", [">/dev/full", ">/dev/full 2>&1", "2>&1 | true", ">&- 2>&-"])
def test_a_run_outlives_its_standard_output(where):
    write_hdf5("in.h5", *generate())
    line = f'set -o pipefail; "$@" train in.h5 --out m.h5 {where}'
    err = finish(start(["bash", "-c", line, "bash", *PROGRAM])).stderr
    assert err.count("standard output can't be written: No space") == (where == ">/dev/full")
    assert scope_mpi.load_model("m.h5").status == "converged"


def test_a_result_that_cannot_be_printed_is_an_error():
    with open("/dev/full", "w") as full:
        command = [*PROGRAM, "inspect", write_hdf5("in.h5", *generate())]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, timeout=60)
    assert done.returncode == 1 and "standard output can't be written" in done.stderr


def test_a_run_outlives_its_log():
    def fill_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))

    given = "--log", "log", "--tol", 0, "--max-rounds", 200
    train = "train", write_hdf5("in.h5", *generate()), "--out", "m.h5", *given
    assert scope(*train, preexec_fn=fill_disk).stderr.count("log can't be written: File too") == 1
    assert scope_mpi.load_model("m.h5").rounds == 200 > len(read_log("log"))


def size_of(pattern):
    return sum(path.stat().st_size for path in Path().glob(pattern) if path.is_file())


@pytest.mark.parametrize(("loss", "classes"), [("logistic", 2), ("squared-hinge", 3)])
def test_a_wide_paths_files_follow_its_non_zeros_and_each_solve_is_written_once(
    loss, classes, monkeypatch
):
    monkeypatch.setattr(points, "_WORTH_A_FILE", 30_000)  # which four solves fill
    X, y = generate(rows=200, columns=30, density=0.3, classes=classes)
    wide = sp.hstack([sp.csr_matrix((200, 100_000)), X], format="csr")
    given = {"loss": loss, "l1": np.geomspace(0.03, 1e-3, 12).tolist(), "tol": 1e-9}
    unbroken, log = attempt(X, y, 2, **given)
    calls, model = calls_of(monkeypatch, points, "write"), None
    while model is None:
        model = attempt(wide, y, 2, len(log.rounds) // 3, checkpoint_every=0, **given)[0]
        assert size_of("kept") + size_of("kept.solves/*") < 300_000
    assert max(len(written) for _, written in calls) == 4 and os.listdir() == []
    scope_mpi.Model(model).save("m.h5")
    assert size_of("m.h5") < 1.2 * model.coef.nbytes + 100_000
    for ours, theirs in zip(scope_mpi.load_model("m.h5").path, unbroken.path, strict=True):
        assert not ours.coef[:, :100_000].any() and ours.status == "converged"
        np.testing.assert_allclose(ours.coef[:, 100_000:], theirs.coef, atol=2e-3)
