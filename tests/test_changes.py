"""Inputs that change while they are in use."""

import os
import shutil
import signal
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import scope_mpi
from scope_mpi._data.encode import batches
from scope_mpi._data.memory import pages
from scope_mpi._run.progress import Progress
from tests.processes import wait_for
from tests.support import (
    finish,
    generate,
    long,
    refused,
    scope,
    start,
    write_hdf5,
    write_libsvm,
)
from tests.test_storage import write_virtual

X, Y = generate(rows=3000, density=0.5)
MAPPED = ["train", "in.h5", "--out", "m.h5", "--memory-map", "always", "--tol", 1e-10]


def cut(path):
    os.truncate(path, os.path.getsize(path) // 3)


def overwrite(path):
    """In place, and to the same size."""
    with open(path, "r+b") as file:
        file.seek(os.path.getsize(path) // 2)
        file.write(b"1")


def rename_over(path):
    shutil.copy(path, "new")
    os.replace("new", path)


def once(monkeypatch, owner, name, action, when=lambda *given, **named: True):
    """Just before the first such call."""
    original, waiting = getattr(owner, name), [action]

    def wrapped(*given, **named):
        if waiting and when(*given, **named):
            waiting.pop()()
        return original(*given, **named)

    monkeypatch.setattr(owner, name, wrapped)


def written(name):
    """The words that name the input, whose file `name` is going to change."""
    dense, table = X.toarray(), pd.DataFrame(X.toarray()).add_prefix("x").assign(y=Y)
    if name.endswith(".npy"):
        np.save("in.npy", dense)
        np.save("labels.npy", Y)
        return "in.npy", "--labels", "labels.npy"
    if name == "part1.h5":
        return [write_virtual("in.h5", dense, Y)]
    {
        "in.svm": lambda: write_libsvm(name, X, Y),
        "in.h5": lambda: write_hdf5(name, X, Y),
        "in.csv": lambda: table.to_csv(name, index=False),
        "in.parquet": lambda: table.to_parquet(name),
        "in.npz": lambda: np.savez(name, X=dense, y=Y),
    }[name]()
    return [name]


@pytest.mark.parametrize("change", [cut, overwrite, rename_over, os.remove])
@pytest.mark.parametrize(
    "name",
    ["in.svm", "in.csv", "in.parquet", "in.h5", "in.npz", "in.npy", "labels.npy", "part1.h5"],
)
def test_a_change_between_the_survey_and_the_reading_is_named(name, change, monkeypatch):
    words = written(name)
    once(monkeypatch, batches, "read_run", lambda: change(name))
    command = "shard" if change is overwrite else "train"
    message = refused(command, *words, "--out", "out")
    assert f"error: {name} " in message and "while it was in use" in message
    assert not Path("out").exists()


def in_round_2(monkeypatch, action):
    once(monkeypatch, Progress, "emit", action, lambda *_, **fields: fields.get("round") == 2)


@pytest.mark.parametrize("change", [cut, overwrite, lambda path: write_hdf5(path, -X, Y)])
def test_a_change_to_mapped_rows_is_named(change, monkeypatch):
    write_hdf5("in.h5", X, Y)
    in_round_2(monkeypatch, lambda: change("in.h5"))
    assert "in.h5 changed while it was in use" in refused(*MAPPED, "--threads", 2)
    assert not Path("m.h5").exists()


@pytest.mark.parametrize(
    ("change", "mapping"), [(os.remove, "always"), (rename_over, "always"), (cut, "never")]
)
def test_a_change_that_cannot_reach_the_rows_does_no_harm(change, mapping, monkeypatch):
    write_hdf5("in.h5", X, Y)
    in_round_2(monkeypatch, lambda: change("in.h5"))
    scope(*MAPPED, "--memory-map", mapping)
    expected = scope_mpi.train(X, Y, tol=1e-10).objective
    assert scope_mpi.load_model("m.h5").objective == pytest.approx(expected, rel=1e-9)


def test_rows_that_vanish_within_a_pass_and_come_back_are_noticed(monkeypatch):
    """As when a disk fails: the file's size and time tell nothing."""
    sweep, before = pages.sweep, os.stat(write_hdf5("in.h5", X, Y))

    def failing(pieces):
        for item in sweep(pieces):
            os.truncate("in.h5", 0)
            yield item
            os.truncate("in.h5", before.st_size)
            os.utime("in.h5", ns=(before.st_atime_ns, before.st_mtime_ns))

    monkeypatch.setattr(pages, "sweep", failing)
    assert "in.h5 was cut short, or its disk failed, while" in refused(*MAPPED)


def spoil_indices(path):
    with h5py.File(path, "r+", locking=False) as file:
        file["X/indices"][:] = 2**31 - 1


@pytest.mark.parametrize("ranks", [None, long(3)])
@pytest.mark.parametrize("change", [cut, spoil_indices])
def test_a_change_in_the_middle_of_a_kernel_is_named(change, ranks):
    write_hdf5("in.h5", X, Y)
    endless = "--method", "paper", "--inner-steps", 10**15 if change is spoil_indices else 10**7
    process = start([sys.executable, "-m", "scope_mpi", *MAPPED, *endless, "--log", "log"], ranks)
    wait_for(lambda: Path("log").exists() and '"round"' in Path("log").read_text(), "a round")
    change("in.h5")
    done = finish(process, code=None, timeout=60)
    assert "scope_mpi: error: in.h5 " in done.stderr and "while it was in use" in done.stderr
    assert done.returncode == 2 or (ranks and change is spoil_indices and done.returncode)


@pytest.mark.parametrize("between", ["pass", "faulthandler.enable()"])
def test_a_fault_that_no_change_explains_still_ends_the_process(between):
    write_hdf5("in.h5", X, Y)
    mapping = "kept = pages.mapped(h5py.File('in.h5')['X/data'])"
    code = "import ctypes, faulthandler, h5py; from scope_mpi._data.memory import pages; "
    code += f"{mapping}; {between}; {mapping}; ctypes.string_at(8)"
    err = finish(start([sys.executable, "-c", code]), code=-signal.SIGSEGV).stderr
    assert err.count("Fatal") == (between != "pass") and "scope_mpi: error" not in err
    assert between != "pass" or not err
