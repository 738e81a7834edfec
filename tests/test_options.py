"""One declaration of each option serves the command, Python, the estimators and the checkpoint."""

import inspect
import json
import re

import h5py
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import scope_mpi
from scope_mpi._cli.arguments import parse
from scope_mpi._options import callers, spelling
from scope_mpi.sklearn import ScopeClassifier, ScopeRegressor
from tests.support import generate, read_log, refused, scope, write

SHARED = {"l2": None, "l1": None, "tol": 1e-6, "fit_intercept": True, "standardize": False}
SHARED |= {"max_rounds": 500}
ESTIMATOR = SHARED | {"random_state": None, "n_workers": 1}
RELEASED = {
    scope_mpi.train: SHARED
    | dict.fromkeys(["huber_delta", "C", "class_weight", "validation", "cv", "init", "weight"])
    | dict.fromkeys(["offset", "step", "proximal", "inner_steps", "local_result", "checkpoint"])
    | dict.fromkeys(["time_limit", "dtype", "log", "comm"])
    | {"loss": "logistic", "no_intercept": False, "normalize_rows": False, "seed": 0}
    | {"method": "auto", "checkpoint_every": 60, "stall_timeout": "30m", "quiet": None},
    ScopeClassifier: ESTIMATOR | {"loss": "logistic", "C": None, "class_weight": None},
    ScopeRegressor: ESTIMATOR | {"loss": "squared", "huber_delta": None},
}
INPUT_FLAGS = """--skip-bad-rows --positive-above --hash-bits --index-base --dtype --label --weight
    --offset --id --features --categorical --ignore --missing --delimiter --decimal --no-header"""
RELEASED_FLAGS = {
    "shard": f"--out --shards --like --quiet {INPUT_FLAGS}",
    "inspect": f"--workers --json {INPUT_FLAGS}",
    "train": f"""--out --log --quiet --loss --huber-delta --l2 --l1 -C --no-intercept
        --normalize-rows --standardize --class-weight --validation --cv --tol --max-rounds --init
        --seed --method --checkpoint --checkpoint-every --time-limit --stall-timeout --step
        --proximal --inner-steps --local-result --memory-map {INPUT_FLAGS}""",
    "predict": f"--out --quiet --memory-map {INPUT_FLAGS}",
    "evaluate": f"--json --memory-map {INPUT_FLAGS}",
    "export": "--to --out --quiet",
    "report": "--out --quiet",
}


@pytest.mark.parametrize("function", RELEASED, ids=lambda function: function.__name__)
def test_released_keywords_keep_their_defaults_and_others_are_refused(function):
    found = {name: x.default for name, x in inspect.signature(function).parameters.items()}
    assert RELEASED[function].items() <= found.items()
    with pytest.raises(TypeError, match="unexpected keyword argument 'max_round'"):
        function(*generate() if function is scope_mpi.train else (), max_round=3)


@pytest.mark.parametrize("command", RELEASED_FLAGS)
def test_help_lists_the_released_flags(command):
    listed = re.findall(r"^  (-[-\w]+)", scope(command, "--help").stdout, re.M)
    assert set(RELEASED_FLAGS[command].split()) <= set(listed)


def test_an_estimator_can_be_subclassed_and_cloned():
    class Strong(ScopeClassifier):
        def __init__(self, l2=1.0):
            super().__init__(l2=l2, standardize=True)

    assert Strong().get_params() == {"l2": 1.0}
    assert clone(Strong(0.5)).fit(*generate()).model_.l2 == 0.5


def test_a_subclass_may_add_any_option_of_train():
    class Validated(ScopeClassifier):
        def __init__(self, cv=3, random_state=None, n_workers=1):
            super().__init__(random_state=random_state, n_workers=n_workers)
            self.cv = cv

    expected = scope_mpi.train(*generate(), cv=3).held_out_loss
    assert Validated().fit(*generate()).model_.held_out_loss == expected > 0


def test_a_numpy_seed_is_the_same_seed():
    rows = generate(columns=2500)  # so wide that it takes the local pass, which is random
    found = [scope_mpi.train(*rows, seed=seed).coef.tobytes() for seed in (5, np.int64(5), 6)]
    assert found[0] == found[1] != found[2]


def test_values_may_start_with_a_minus_and_lists_may_be_repeated():
    words = "train -1.svm --out -2 --positive-above -1e-3 --class-weight -1=5 --label -.5"
    words += " --ignore -3,a --ignore b --tol -1 --tol 2"
    with spelling.using(callers.COMMAND):
        args = parse(words.split())
    assert (args.data, args.out, args.label, args.tol) == (["-1.svm"], "-2", "-.5", 2)
    assert (args.positive_above, args.class_weight) == (-1e-3, {"-1": 5})
    assert args.ignore == ["-3", "a", "b"]
    assert "unrecognized arguments: -1 " in refused("export", "m", "--to", "csv", "--out", "o", -1)
    assert "'-1'" in refused("export", "m", "--to", -1, "--out", "o")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--max-rounds 1e3", "--max-rounds must be a whole number ≥ 0, not '1e3'"),
        ("-C 1,x", "-C must be a number > 0, not 'x'"),
        ("--cv 1", "--cv must be a whole number from 2 to 1000"),
        ("--loss softmax", "--loss must be one of logistic,"),
        ("--class-weight even", "--class-weight must be balanced, or LABEL=W"),
        ("--time-limit soon", "--time-limit must be seconds, or a duration"),
        ("--hash-bits 31", "--hash-bits must be a whole number from 1 to 30"),
        ("--index-base 2", "--index-base must be"),
        ("--positive-above inf", "--positive-above must be a finite number"),
        ("--delimiter ab", "--delimiter must be tab, or one sign"),
        ("--decimal x", "--decimal must be one of '.', ','"),
        ("--missing count", "--missing must be one of error, skip, mean"),
    ],
)
def test_a_bad_value_is_refused_before_the_input_is_looked_for(words, cause):
    assert cause in refused("train", "absent", "--out", "m.h5", *words.split())


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"max_rounds": -1}, "max_rounds must be"),
        ({"dtype": "int8"}, "dtype must be"),
        ({"C": 1, "l1": 1}, "C is another way to give l2"),
        ({"huber_delta": 2}, "huber_delta goes with loss='huber'"),
        ({"step": 1}, "step goes with method='paper'"),
        ({"cv": 301}, "cv=301 needs more rows"),
        ({"cv": 2, "validation": generate()}, "give validation or cv"),
        ({"class_weight": {5: 1}}, "class_weight names 5"),
        ({"checkpoint": "no/such/folder"}, "checkpoint no/such"),
        ({"init": scope_mpi.train(*generate(classes=3))}, "the init model"),
        ({"y": generate(loss="squared")[1]}, "use loss='squared'"),
        ({"y": -generate()[1], "loss": "poisson"}, "loss poisson needs"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_pythons_refusals_spell_keywords(keywords, cause):
    with pytest.raises(scope_mpi.InputError) as raised:
        scope_mpi.train(**dict(zip("Xy", generate(), strict=True)) | keywords)
    assert cause in str(raised.value) and "--" not in str(raised.value)


def test_warnings_and_scoring_spell_keywords_too():
    X, y = generate(columns=200)
    with pytest.warns(scope_mpi.ConvergenceWarning, match=" max_rounds=1 ended"):
        scope_mpi.train(X, y, max_rounds=1)
    with pytest.raises(ValueError, match=r"^random_state must be"):
        ScopeClassifier(random_state=-1).fit(X, y)
    scope("train", write("in.csv", "x,y / 1,0 / 2,1"), "--out", "m.h5")
    with pytest.raises(ValueError, match=r"the value of 'x' is missing$"):
        scope_mpi.load_model("m.h5").predict(pd.DataFrame({"x": [1, None]}))


def forget(flag):
    """Make the checkpoint one from a release that lacked the option."""
    with h5py.File("kept", "r+") as file:
        state = json.loads(file.pop("state")[()])
        del state["objective"][flag]
        file["state"] = json.dumps(state)


@pytest.mark.filterwarnings("ignore::scope_mpi.ConvergenceWarning")
@pytest.mark.parametrize(
    ("flag", "other", "difference"),
    [
        ("--standardize", {"standardize": True}, "standardize was False, and is True"),
        ("--no-intercept", {"fit_intercept": False}, "fit_intercept was True, and is False"),
        ("--huber-delta", {"huber_delta": 2}, "huber_delta was chosen from the data, and is 2.0"),
        ("--l2", {"l2": 1}, "was chosen from the data, and is 1.0"),
        ("--cv", {"cv": 2}, "cv was not given, and is 2"),
    ],
)
def test_an_option_that_a_checkpoint_lacks_has_its_default(flag, other, difference):
    rows, shared = generate(columns=200, loss="huber"), {"loss": "huber", "checkpoint": "kept"}
    scope_mpi.train(*rows, max_rounds=1, **shared)
    forget(flag)
    with pytest.raises(scope_mpi.InputError, match=difference):
        scope_mpi.train(*rows, **shared, **other)
    assert scope_mpi.train(*rows, log="log", **shared).status == "converged"
    assert read_log("log")[0]["resumed"]
