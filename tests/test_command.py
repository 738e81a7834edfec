"""The `train` command's contract: its output, its log, and what it refuses."""

import os
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import scope_mpi
from tests.support import generate, read_log, refused, scope, write, write_hdf5, write_libsvm

TWO_ROWS = "1 1:3 / 0 1:-3"


def test_the_log_and_the_progress_lines():
    out = scope(
        "train",
        write_libsvm("in.svm", *generate()),
        "--out",
        "m.h5",
        "--l2",
        1e-4,
        "--log",
        "log",
        ranks=3,
    ).stdout
    start, *rounds, end = read_log("log")
    assert (start["event"], start["format_version"], start["workers"], start["rows"]) == (
        "start",
        2,
        2,
        300,
    )
    assert start["settings"]["l2"] == [1e-4] and start["mpi"] and start["kernel"]
    assert [r["round"] for r in rounds] == list(range(end["rounds"] + 1))
    times = {"seconds", "compute_seconds", "wait_seconds", "comm_seconds"}
    assert all(times | {"objective", "gap", "l1", "l2", "fold"} <= r.keys() for r in rounds)
    assert (end["event"], end["status"], end["gap"]) == ("end", "converged", rounds[-1]["gap"])
    assert min(end["read_seconds"], end["solve_seconds"], end["peak_memory_bytes"]) > 0
    assert sum(line.startswith("round") for line in out.splitlines()) == len(rounds)
    assert out.startswith("reading") and "converged after" in out


def test_running_out_of_rounds_writes_the_model_and_exits_3():
    data = write_libsvm("in.svm", *generate(columns=200))
    result = scope("train", data, "--out", "m.h5", "--max-rounds", 1, "--quiet", code=3, ranks=3)
    assert result.stdout == "" and "--max-rounds 1" in result.stderr
    assert scope_mpi.load_model("m.h5").status == "max-rounds"


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("1 1:1 / 1 1:2", "", "only one class"),
        ("# nothing", "", "no rows"),
        ("1 / 0", "", "no columns"),
        ("a 1:1 / b 1:2", "--loss squared", "numbers"),
        ("1 1:1e200 / 0 1:2", "--dtype float64", "limit"),
        ("1e200 1:1 / 0 1:2", "--loss squared", "rescale the labels"),
        ("1 9000000000000000001:1", "", "--hash-bits"),
        (TWO_ROWS, "--l2 -1e-3", "--l2 must be a finite number"),
        (TWO_ROWS, "--tol nan", "--tol must be a finite number"),
        (TWO_ROWS, "--step 1", "--method paper"),
        (TWO_ROWS, "--method paper --inner-steps 0", "> 0"),
        (TWO_ROWS, "--max-round 3", "unrecognized"),
        (TWO_ROWS, "--log in.svm", "is also an input"),
        (TWO_ROWS, "--log m.h5", "is also --out"),
    ],
)
def test_bad_input_leaves_no_model(text, options, cause):
    assert cause in refused("train", write("in.svm", text), "--out", "m.h5", *options.split())
    assert os.listdir() == ["in.svm"]


def test_a_class_with_no_weight_is_refused():
    data = write_hdf5("in.h5", np.eye(3), [0, 1, 1], weight=[1.0, 0, 0])
    assert "class 1 has weight 0" in refused("train", data, "--out", "m.h5", ranks=3)


def test_paths_are_checked_before_the_data_is_read():
    bad = write("bad.svm", "1 1:oops")
    for out in ("missing/m.h5", "/proc/m.h5", "."):
        assert "--out" in refused("train", bad, "--out", out)
    assert "no such file" in refused("train", "absent.svm", "--out", "m.h5")
    Path("binary").write_bytes(bytes(100))
    assert "it is not text" in refused("train", "binary", "--out", "m.h5")
    assert "baseline" in refused("train", bad, "--out", "m.h5", env={"SCOPE_MPI_KERNEL": "mmx"})


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_too_many_columns_for_the_memory_are_refused_with_an_estimate():
    message = refused(
        *["train", write("in.svm", "1 300000000:1 / 0 1:1"), "--out", "m.h5", "--lower", 1],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30)),
    )
    assert "300,000,000 columns" in message and " GB" in message


def test_help_is_printed_once():
    assert scope("train", "--help", ranks=3).stdout.count("usage:") == 1


def test_the_library_neither_starts_nor_needs_mpi():
    program = (
        "import sys, scope_mpi; scope_mpi.train([[1], [-1]], [1, 0]).save('m.h5');"
        "print(scope_mpi.load_model('m.h5').predict([[2]]), 'mpi4py' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[1] False\n"


@pytest.mark.parametrize(
    ("X", "y", "keywords", "cause"),
    [
        ([1, 2], [0, 1], {}, "2 dimensions"),
        ([[1], [2, 3]], [0, 1], {}, "not an array"),
        ([["a"], ["b"]], [0, 1], {}, "real numbers"),
        ([[1], [2]], [0, 1, 1], {}, "y has the shape"),
        ([[1], [2]], None, {}, "y is missing"),
        ([[1], [2]], [0, None], {}, "row 1: the label is missing"),
        ([[1], [np.inf]], [0, 1], {}, "row 1: column 0 is inf"),
        ([[1], [2]], [0, 1], {"max_rounds": 1.5}, "whole number"),
        ([[1], [2]], [0, 1], {"loss": "cubic"}, "one of"),
    ],
)
def test_the_library_refuses_bad_input(X, y, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        scope_mpi.train(X, y, **keywords)
