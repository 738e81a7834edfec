"""What a checkpoint resumes, what it refuses, and files that can't be written."""

import os
import resource
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import scope_mpi
from scope_mpi._data.load import loader
from scope_mpi._data.options import ReadOptions
from scope_mpi._options.settings import Settings
from scope_mpi._run import training
from scope_mpi._run.supervision import supervised_run
from tests.support import (
    MemoryLog,
    generate,
    read_log,
    refused,
    scope,
    team_of,
    write_hdf5,
    write_libsvm,
)


def attempt(X, y, workers, pause_after=None, weight=None, **settings):
    """Returns the model, or None if it paused; and the rounds that it reported."""
    team, settings = team_of(workers, X, y, weight), Settings(checkpoint="kept", **settings)

    class Pausing(MemoryLog):
        def emit(self, event, **fields):
            super().emit(event, **fields)
            if len(self.rounds) == pause_after:
                team.signalled = 10

    log = Pausing()
    try:
        with supervised_run(team, settings, log, 0) as checkpoint:
            data = loader.from_memory(team, ReadOptions(fingerprint=True))
            return training.fit(team, data, settings, log, checkpoint=checkpoint).model, log
    except scope_mpi.Paused:
        return None, log


@pytest.mark.parametrize(
    ("loss", "classes", "more"),
    [
        ("logistic", 2, {"l2": [1e-1, 1e-3], "cv": 3}),
        ("logistic", 3, {"l1": [1e-2, 1e-3], "l2": 1e-3, "standardize": True}),
        ("squared-hinge", 3, {"l2": [1e-1, 1e-2], "cv": 2}),
        ("hinge", 2, {"l2": 1e-2}),
        ("squared", 2, {"l2": 1e-1, "method": "paper"}),
        ("logistic", 2, {"l2": "auto", "path_length": 12, "cv": 2}),
        ("tweedie", 2, {"l1": "auto", "path_length": 8, "validate_last": 0.3, "upper": 0.2}),
    ],
)
def test_a_run_that_is_paused_again_and_again_ends_as_an_unbroken_one(steps, loss, classes, more):
    X, y = generate(rows=400, columns=150, density=0.2, loss=loss, classes=classes)
    X = sp.hstack([sp.csr_matrix((400, 40_000)), X], format="csr")  # so columns are renumbered
    settings = {"loss": loss, "tol": 1e-4 if loss == "hinge" else 1e-9, **more}
    settings |= {} if "method" in more else {"steps": steps}
    whole, unbroken = attempt(X, y, 2, **settings)
    random, model, reported = np.random.default_rng(0), None, []
    while model is None:
        lasting = random.integers(3, 8 if loss == "hinge" else 6)
        model, log = attempt(X, y, random.integers(1, 5), lasting, **settings)
        reported.append([(r["fold"], r["class"], r["l1"], r["l2"], r["round"]) for r in log.rounds])
        assert len(reported) < len(unbroken.rounds)
    places = [place for each in reported for place in each]
    assert len(reported) > 1 and len(places) - len(set(places)) < len(reported)
    for ours, theirs in zip(model.path or [model], whole.path or [whole], strict=True):
        assert ours.status == "converged"
        assert ours.objective == pytest.approx(theirs.objective, rel=settings["tol"])
        assert (ours.held_out_loss or 0) == pytest.approx(theirs.held_out_loss or 0, rel=1e-3)
    assert not Path("kept").exists()


def test_a_tighter_tolerance_reopens_the_solves_that_had_ended():
    X, y = generate(rows=400, columns=150, density=0.2)
    assert attempt(X, y, 2, 7, l2=[1e-1, 1e-3, 1e-5], tol=1e-2)[0] is None
    model = attempt(X, y, 3, l2=[1e-1, 1e-3, 1e-5], tol=1e-11)[0]
    assert all(member.gap <= 1e-11 * member.objective for member in model.path)


def changed(array, place):
    array = array.copy()
    array[place] = 1 - array[place]
    return array


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda X, y: {"l2": 0.5}, ": l2 was chosen from the data, and is 0.5"),
        (lambda X, y: {"loss": "hinge"}, ": loss was logistic, and is hinge"),
        (lambda X, y: {"fit_intercept": False}, "fit_intercept was True, and is False"),
        (lambda X, y: {"class_weight": {1: 2}}, ": class_weight was not given, and is 1=2.0"),
        (lambda X, y: {"lower": {3: 0}}, ": lower was not given, and is 3=0.0"),
        (lambda X, y: {"penalty_factor": X[0] ** 2}, "and is 20 numbers with the hash"),
        (lambda X, y: {"seed": 1}, ": seed was 0, and is 1"),
        (lambda X, y: {"X": X[1:], "y": y[1:]}, "rows: 300 then, 299 now"),
        (lambda X, y: {"X": changed(X, (200, 7))}, "in the values"),
        (lambda X, y: {"X": X[:, ::-1]}, "in the values"),
        (lambda X, y: {"y": changed(y, 299)}, "in the labels"),
        (lambda X, y: {"y": y[::-1]}, "in the labels"),
        (lambda X, y: {"weight": changed(np.ones(300), 5)}, "in the weights"),
        (lambda X, y: {"X": X[::-1], "y": y[::-1]}, "in the order of the rows"),
    ],
)
def test_another_objective_or_other_data_is_refused(change, named):
    X, y = generate()
    attempt(X, y, 3, 2, cv=2)
    with pytest.raises(scope_mpi.InputError, match=named):
        attempt(**{"X": X, "y": y, "workers": 2, "cv": 2} | change(X, y))
    assert attempt(sp.csr_matrix(X), y, 4, weight=np.ones(300), cv=2)[1].events[0]["resumed"]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_another_prior_or_other_groups_are_refused():
    (X, y), groups = generate(), np.arange(300) % 7
    given = {"checkpoint": "kept", "groups": groups, "prior": scope_mpi.train(X, y, l2=1)}
    scope_mpi.train(X, y, max_rounds=1, **given)
    for name, other in (("prior", scope_mpi.train(X, y)), ("prior", None), ("groups", groups // 2)):
        with pytest.raises(scope_mpi.InputError, match=f"a difference in (the )?{name}"):
            scope_mpi.train(X, y, cv=5, **given | {name: other})
    assert scope_mpi.train(X, y, **given).status == "converged"


def test_running_out_of_rounds_keeps_the_checkpoint_for_the_same_rows_in_any_files():
    write_libsvm("in.svm", *generate(rows=400, columns=150, density=0.2))
    options = ["--out", "m.h5", "--log", "log", "--l2", 1e-4, "--tol", 1e-10]
    scope("train", "in.svm", *options, "--max-rounds", 2, code=3, ranks=3)
    assert "--l1 was 0.0, and is 0.1" in refused("train", "in.svm", *options, "--l1", 0.1)
    scope("shard", "in.svm", "--out", "shards", "--shards", 3)
    with open("log", "a") as log:
        log.write('{"event": "rou')
    scope("train", "shards", *options)
    assert [r["round"] for r in read_log("log") if "round" in r][:5] == [0, 1, 2, 2, 3]
    assert not Path("m.h5.checkpoint").exists()


def test_a_file_that_is_no_checkpoint_is_left_alone():
    write_hdf5("in.h5", *generate())
    Path("notes").write_text("mine")
    for path in ("notes", write_hdf5("other.h5", *generate()), "in.h5", "m.h5"):
        assert path in refused("train", "in.h5", "--out", "m.h5", "--checkpoint", path)
    assert Path("notes").read_text() == "mine"


@pytest.mark.parametrize("every", [0, 60])
def test_a_full_disk_leaves_the_model_and_the_checkpoint_whole(every):
    def fill_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    train = ["train", write_hdf5("in.h5", *generate(columns=5000, density=0.01)), "--out", "m.h5"]
    scope(*train, "--max-rounds", 1, code=3)
    before = {name: Path(name).read_bytes() for name in os.listdir()}
    err = scope(*train, "--checkpoint-every", every, preexec_fn=fill_disk, code=1).stderr
    *warnings, last = err.splitlines()
    assert last == "scope_mpi: error: m.h5 can't be written: File too large"
    assert len(warnings) == (every == 0)
    assert {name: Path(name).read_bytes() for name in os.listdir()} == before
    assert "--checkpoint" in refused(*train, "--checkpoint", "no/such/folder")
