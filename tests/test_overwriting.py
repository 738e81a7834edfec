"""The one rule for outputs: each replaces only an earlier output of its own kind."""

import os
import resource
import shutil
import signal
import stat
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import scope_mpi
from scope_mpi import InputError
from tests.support import finish, generate, load, refused, scope, start, write, write_hdf5
from tests.test_storage import write_virtual

TRAIN = "train", "in.csv", "--l2", 1
WRITERS = {
    "model": (*TRAIN, "--out"),
    "log": (*TRAIN, "--out", "other.h5", "--log"),
    "predictions": ("predict", "m.h5", "in.csv", "--out"),
    "p.parquet": ("predict", "m.h5", "in.csv", "--out"),
    "onnx": ("export", "m.h5", "--to", "onnx", "--out"),
    "csv": ("export", "m.h5", "--to", "csv", "--out"),
    "liblinear": ("export", "m.h5", "--to", "liblinear", "--out"),
    "report": ("report", "m.log", "--out"),
}
EXPORTS = {"onnx", "csv", "liblinear"}
USERS_OWN = [
    "x,y\n1,0\n",
    "prediction,score,probability,my note\n1,0.5,0.6,ok\n",
    "feature,coefficient\nage,1\n",
    '{"event": "start", "user": 7}\n',
    "<!DOCTYPE html>\n<title>mine</title>",
    "solver_type L2R_LR\nnr_class 2\nlabel 1 0\nnr_feature 1\nbias -1\nw\n0.5 \n",
]


@pytest.fixture(autouse=True)
def _trained(_in_scratch_folder):
    write("in.csv", "x,y / 1,1 / -1,0 / 2,1")
    scope(*TRAIN, "--out", "m.h5", "--log", "m.log")


@pytest.mark.parametrize("name", WRITERS)
def test_a_users_file_is_replaced_only_with_overwrite(name):
    pd.DataFrame({"prediction": [1], "score": [1.0]}).to_parquet("table")
    for data in (*map(str.encode, USERS_OWN), Path("table").read_bytes()):
        Path(name).write_bytes(data)
        assert "or --overwrite to replace it" in refused(*WRITERS[name], name)
        assert Path(name).read_bytes() == data
    scope(*WRITERS[name], name, "--overwrite")
    assert Path(name).read_bytes() != data


def test_an_output_replaces_its_own_kind_and_no_other():
    for name, words in WRITERS.items():
        scope(*words, name)
    for name, words in WRITERS.items():
        for earlier in WRITERS:
            is_own = earlier == name or {earlier, name} <= EXPORTS
            scope(*words, shutil.copy(earlier, f"copy-{name}"), code=0 if is_own else 2)


@pytest.mark.parametrize("name", ["model", "log", "predictions"])
def test_an_input_is_never_replaced_under_any_name(name):
    os.symlink("in.csv", "soft")
    for path in ("in.csv", "./in.csv", "soft"):
        assert "is also an input" in refused(*WRITERS[name], path, "--overwrite")
    os.link("in.csv", "hard")
    assert "is also an input" in refused(*WRITERS[name], "hard", "--overwrite")


def test_a_file_behind_an_input_is_an_input():
    write_virtual("in.h5", *generate())
    before = Path("part1.h5").read_bytes()
    assert "also an input" in refused("train", "in.h5", "--out", "part1.h5", "--overwrite")
    assert Path("part1.h5").read_bytes() == before


@pytest.mark.parametrize("name", WRITERS)
def test_permissions_are_kept_and_a_read_only_file_is_refused(name):
    scope(*WRITERS[name], name)
    os.chmod(name, 0o600)
    scope(*WRITERS[name], name)
    assert stat.S_IMODE(os.stat(name).st_mode) == 0o600
    os.chmod(name, 0o444)
    assert "it is read-only" in refused(*WRITERS[name], name, "--overwrite")


def test_shards_keep_their_permissions_too():
    shard = "shard", "in.csv", "--out", "shards", "--shards"
    scope(*shard, 1)
    os.chmod("shards/part-00000.h5", 0o600)
    scope(*shard, 2)
    assert {stat.S_IMODE(path.stat().st_mode) for path in Path("shards").iterdir()} == {0o600}
    os.chmod("shards/part-00001.h5", 0o444)
    assert "it is read-only" in refused(*shard, 1)


def test_python_has_the_same_rule():
    X, y = generate()
    model = scope_mpi.train(X, y)
    for write_to in (
        model.save,
        lambda path, **more: scope_mpi.train(X, y, log=path, **more),
        lambda path, **more: scope_mpi.train(X, y, checkpoint=path, **more),
    ):
        with pytest.raises(InputError, match="overwrite=True to replace it"):
            write_to(write("mine", "notes"))
        assert Path("mine").read_text() == "notes\n"
        write_to("mine", overwrite=True)
        write_to("mine")
    with pytest.raises(InputError, match="is also an input"):
        scope_mpi.train(X, y, init="m.h5", log="m.h5", overwrite=True)


KILLED_AT = """
import itertools, os, signal, sys
from scope_mpi.__main__ import main
steps, last = itertools.count(), int(sys.argv.pop(1))
def hook(event, given):
    if event in ("os.rename", "os.remove") and not str(given[0]).endswith(".tmp"):
        if "part-" in str(given[0]) and next(steps) == last:
            os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(hook)
main()
"""


@pytest.mark.parametrize("step", [0, 2, 4, 5, 6])
def test_a_set_of_shards_is_whole_wherever_its_writer_is_killed(step):
    """It removes the 4 old ones, and then renames its 3."""
    X, y = generate()
    scope("shard", write_hdf5("old.h5", X, y), "--out", "out", "--shards", 4)
    words = "shard", write_hdf5("new.h5", -X, y), "--out", "out", "--shards", 3
    finish(start([sys.executable, "-c", KILLED_AT, step, *words]), code=-signal.SIGKILL)
    for path in ("out", "out/*.h5"):
        assert np.array_equal(load([path])[0], -X)
    refused("shard", write("bad.svm", "1 1:x"), "--out", "out")
    assert np.array_equal(load(["out"])[0], -X)
    scope("shard", "old.h5", "--out", "out", "--shards", 2)
    assert sorted(os.listdir("out")) == ["part-00000.h5", "part-00001.h5"]


def test_a_shard_command_that_fails_as_it_writes_leaves_the_old_set():
    def fill_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))

    words = "shard", "in.csv", "--out", "out", "--shards"
    scope(*words, 1)
    assert "File too large" in scope(*words, 3, preexec_fn=fill_disk, code=1).stderr
    assert os.listdir("out") == ["part-00000.h5"] and len(load(["out"])[1]) == 3


def test_a_full_disk_under_the_checkpoint_alone_costs_a_warning(monkeypatch):
    def create(group, name, **given):
        if group.file.attrs.get("kind") == "checkpoint":
            raise OSError(28, "No space left on device")
        return original(group, name, **given)

    original = h5py.Group.create_dataset
    monkeypatch.setattr(h5py.Group, "create_dataset", create)
    done = scope(*TRAIN, "--out", "new.h5", "--checkpoint-every", 0, "--tol", 1e-12)
    assert done.stderr.count("No space left on device. The run goes on") == 1
    assert scope_mpi.load_model("new.h5").status == "converged"
