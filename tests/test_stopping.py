"""A run says why it stopped."""

import pytest

import scope_mpi
from tests.support import generate, read_log, scope, write_hdf5


@pytest.mark.parametrize(
    ("options", "status", "reason", "said"),
    [
        ("", "converged", "converged", ""),
        ("--loss huber --max-rounds 1", "max-rounds", "max-rounds", "--max-rounds 1 ended the run"),
        ("--tol 1e-30", "max-rounds", "rounding", "--tol 1e-30 is below what rounding allows"),
        ("--method paper --step 1e-18", "max-rounds", "no-progress", "try a larger --step"),
        ("--method paper --step 1e3", "diverged", "diverged", "try a smaller --step"),
    ],
)
def test_the_reason_is_logged_and_told_and_outlasts_the_checkpoint(options, status, reason, said):
    data = write_hdf5("in.h5", *generate(columns=150, loss="squared"))
    train = ["train", data, "--out", "m.h5", "--log", "log", "--loss", "squared", "--l2", 1e-2]
    for _ in range(2):
        err = scope(*train, *options.split(), code=3 if said else 0).stderr
        end = read_log("log")[-1]
        assert (end["status"], end["reason"]) == (status, reason)
        assert said in err and ("rounding" in err) == (reason == "rounding")
        assert scope_mpi.load_model("m.h5").status == status


def test_the_worst_class_gives_the_reason():
    X, y = generate(columns=150, classes=3)
    shared = {"loss": "squared-hinge", "l2": 1e-3, "log": "log"}
    scope_mpi.train(X, y, **shared)
    rounds = {r["class"]: r["round"] for r in read_log("log") if r["event"] == "round"}
    assert min(rounds.values()) < max(rounds.values())
    with pytest.warns(UserWarning) as caught:
        scope_mpi.train(X, y, max_rounds=min(rounds.values()), **shared)
    assert read_log("log")[-1]["reason"] == "max-rounds" and "ended" in str(caught[-1].message)
