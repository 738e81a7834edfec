"""Files that a release wrote open in every later one. Never rewrite those in tests/stored."""

import os
import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import scope_mpi
from tests.support import load, read_log, same_model, scope, write

STORED = Path(__file__).parent / "stored"
ROWS, LABELS = [[0.5, 0, 2], [0, -1.25, 0], [0, 0, 0], [1, 10, 0.125]], ["yes", "no", "yes", "no"]
NUMBERS = [1.0, 0, 3, 7]


def test_shards_of_version_1():
    X, y, data = load([STORED / "shards-1"])
    assert (X.tolist(), y.tolist(), data.layout.encoding.index_base) == (ROWS, LABELS, 1)


def test_a_model_of_version_1():
    model = scope_mpi.load_model(STORED / "model-1.h5")
    assert (model.status, model.loss, model.classes.tolist()) == (
        "converged",
        "logistic",
        ["no", "yes"],
    )
    again = scope_mpi.train(ROWS, LABELS, l2=0.1, tol=1e-13)
    np.testing.assert_allclose(model.predict_proba(ROWS), again.predict_proba(ROWS), atol=1e-6)


TABLE = "x,c,e,g,y / 1,a,0.5,p,1 / 2,b,1,q,3 / 0,a,2,q,0 / 3,a,1,r,4 / 1,b,0.25,p,0 / 2,a,1,r,1"
AS_STORED = "--exposure", "e", "--base-levels", "--cluster", "g"


def test_shards_and_a_model_of_version_2():
    """Both are from TABLE, read AS_STORED; the model is `again`."""
    X, y, _ = load([STORED / "shards-2"])
    assert (X.T.tolist(), y.tolist()) == (
        [[1, 2, 0, 3, 1, 2], [0, 1, 0, 0, 1, 0]],
        [1, 3, 0, 4, 0, 1],
    )
    model, table = scope_mpi.load_model(STORED / "model-2.h5"), pd.read_csv(write("in.csv", TABLE))
    for data in ("in.csv", STORED / "shards-2"):
        scope(
            "train",
            data,
            "--out",
            "m.h5",
            "--loss",
            "tweedie",
            "--tweedie-power",
            1.2,
            "--l2",
            1e-4,
            *AS_STORED,
        )
        again = scope_mpi.load_model("m.h5")
        np.testing.assert_allclose(model.predict(table), again.predict(table), rtol=1e-5)
        np.testing.assert_allclose(model.standard_errors, again.standard_errors, rtol=1e-5)
        assert model.summary().notes[:2] == again.summary().notes[:2] and "'c=a'" in model.summary()


THIRD = (
    "x,c,t,d,y / 1,a,red apples,2024-01-31 10:00,1 / 2,NA,Green apples,2024-06-01,0 / "
    "-,a,,2023-12-24 18:30,0 / 4,b:c,red red wine,2024-01-05,1"
)
AS_THIRD = "--bins x=2 --cross c:x,c:d.trend --text t --ngrams 2 --dates d --na-values=- --l2 0.1"


@pytest.mark.parametrize("name", ["model-3.h5", "hashed-model-3.h5"])
def test_shards_and_models_of_version_3(name):
    """All are from THIRD, read AS_THIRD; one model also with 6 hash bits."""
    hashing, stored = ["--hash-bits", 6] * ("hashed" in name), scope_mpi.load_model(STORED / name)
    table = pd.read_csv(write("in.csv", THIRD), keep_default_na=False)
    for data in ["in.csv", STORED / "shards-3"][: 1 + (not hashing)]:
        scope("train", data, "--out", "m.h5", *AS_THIRD.split(), "--tol", 1e-13, *hashing)
        same_model(stored, again := scope_mpi.load_model("m.h5"))
        for given in (table, table.to_dict("records")):
            np.testing.assert_allclose(
                stored.predict_proba(given), again.predict_proba(table), atol=1e-6
            )


def test_a_model_of_version_1_takes_a_duration_for_a_number_in_its_ticks():
    model = scope_mpi.load_model(STORED / "table-model-1.h5")
    table = pd.DataFrame({"x": [5], "city": "Oslo"})
    ticks = table.assign(x=np.array([5], "m8[ms]"))
    assert model.decision_function(ticks) == model.decision_function(table)


def test_a_model_of_version_1_reads_typed_strings_and_backslashes_as_it_did():
    """It took codes and coded integers for numbers, NA for missing, and durations for levels."""
    table = pd.DataFrame({"code": ["250.10", "038.1"], "region": ["NA", " EU"]})
    table = table.assign(shop=pd.Categorical([1, 3]), wait=pd.to_timedelta([1, 2], unit="s"))
    table.assign(item=['5\\ nail"', "b"]).to_parquet("in.parquet")
    write(
        "in.csv",
        'code,region,shop,wait,item / 250.1,,1,1000000000,"5\\" nail" / 38.1,EU,3,2000000000,b',
    )
    for name in ("in.parquet", "in.csv"):
        assert not scope("predict", STORED / "typed-model-1.h5", name, "--out", "out.csv").stderr
        assert pd.read_csv("out.csv")["score"].tolist() == pytest.approx(
            [9.312920211014724, 0.16830107040728493], rel=1e-12
        )


@pytest.mark.filterwarnings("ignore:the (strongest|held-out)")
def test_a_checkpoint_of_version_2():
    """It had one round for each solve."""
    shutil.copy(STORED / "checkpoint-2.h5", "kept")
    given = {"loss": "poisson", "l2": "auto", "path_length": 3, "cv": 2, "upper": 0.1, "tol": 1e-10}
    model = scope_mpi.train(ROWS, NUMBERS, checkpoint="kept", log="log", **given)
    assert read_log("log")[0]["resumed"]
    given |= {"l2": [each.l2 for each in model.path], "path_length": None}
    assert model.objective == pytest.approx(scope_mpi.train(ROWS, NUMBERS, **given).objective)


def test_newer_and_damaged_files_are_refused():
    shutil.copytree(STORED, "copy")
    for path in ("copy/model-1.h5", "copy/shards-1/part-00000.h5"):
        with h5py.File(path, "r+") as file:
            file.attrs["format_version"] = 99
    with pytest.raises(scope_mpi.InputError, match="upgrade"):
        scope_mpi.load_model("copy/model-1.h5")
    with pytest.raises(scope_mpi.InputError, match="upgrade"):
        load(["copy/shards-1"])
    with h5py.File("copy/model-1.h5", "r+") as file:
        file.attrs["format_version"], file["coef"][0, 0] = 1, np.nan
    with pytest.raises(scope_mpi.InputError, match="damaged"):
        scope_mpi.load_model("copy/model-1.h5")
    with pytest.raises(scope_mpi.InputError, match="not a model"):
        scope_mpi.load_model(STORED / "shards-1/part-00000.h5")


def test_a_checkpoint_of_version_1():
    """It is from the first round on these rows."""
    shutil.copy(STORED / "checkpoint-1.h5", "kept")
    model = scope_mpi.train(ROWS, LABELS, l2=0.1, tol=1e-13, checkpoint="kept", log="log")
    start, first, *_ = read_log("log")
    assert start["resumed"] and first["round"] == 1 and first["objective"] < np.log(2)
    np.testing.assert_allclose(
        model.coef, scope_mpi.load_model(STORED / "model-1.h5").coef, atol=1e-6
    )


def test_a_hinge_checkpoint_of_version_1_keeps_its_options_and_its_bound():
    """It ran out of rounds, on both penalties."""
    shared = {"loss": "hinge", "l2": [1, 0.01], "standardize": True, "class_weight": {"no": 2}}
    shared |= {"fit_intercept": False, "tol": 1e-12}
    shutil.copy(STORED / "hinge-checkpoint-1.h5", "kept")
    with pytest.warns(UserWarning) as caught:
        scope_mpi.train(ROWS, LABELS, max_rounds=6, checkpoint="kept", log="log", **shared)
    assert "max_rounds=6 ended" in str(caught[-1].message)
    assert "round" not in [record["event"] for record in read_log("log")]
    model = scope_mpi.train(ROWS, LABELS, checkpoint="kept", log="log", **shared)
    first = next(record for record in read_log("log") if record["event"] == "round")
    assert first["round"] == 6 and first["gap"] < 2.4e-6
    assert model.objective == pytest.approx(scope_mpi.train(ROWS, LABELS, **shared).objective)


class ForAnyNumpy(pickle.Unpickler):
    """NumPy 2 wrote the file, and NumPy 1 has another name for its core."""

    def find_class(self, module, name):
        own = module.replace("numpy._core", "numpy.core") if np.__version__[0] == "1" else module
        return super().find_class(own, name)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_estimators_that_a_users_joblib_saved_under_version_1():
    """The product loads no pickle. Users do, and theirs name its modules."""
    with open(STORED / "estimators-1.pickle", "rb") as file:
        saved = ForAnyNumpy(file).load()
    for each in (saved, pickle.loads(pickle.dumps(saved))):
        for name, y in (("classifier", LABELS), ("huber", NUMBERS), ("poisson", NUMBERS)):
            method = "predict_proba" if name == "classifier" else "predict"
            found = [getattr(e, method)(ROWS) for e in (each[name], clone(each[name]).fit(ROWS, y))]
            np.testing.assert_allclose(*found, atol=1e-4)
        assert each["unfitted"].fit(ROWS, LABELS).model_.l2 == 1 / 8
        assert each["minimized"].x == pytest.approx(2, rel=1e-5)
        table = scope_mpi.load_model(STORED / "table-model-1.h5")
        assert each["table"].feature_names == table.feature_names
        each["path"].save("m.h5")
        with h5py.File("m.h5") as file:
            assert [file[g].attrs["huber_delta"] for g in ("/", "path/0")] == [0.25, 0.25]


WIDE = np.pad(ROWS, ((0, 0), (20, 0)))
AS_WIDE = {"loss": "squared", "l1": [1, 0.1, 0.01], "tol": 1e-12}


def test_a_model_of_version_4():
    """Its path is narrowed."""
    model = scope_mpi.load_model(STORED / "model-4.h5")
    again = scope_mpi.train(WIDE, NUMBERS, **AS_WIDE)
    for stored, ours in zip([model, *model.path], [again, *again.path], strict=True):
        same_model(stored, ours)


def test_a_checkpoint_of_version_3():
    """Its points are narrowed. Two solves have ended, and are on the shelf."""
    shutil.copy(STORED / "checkpoint-3.h5", "kept")
    with pytest.raises(scope_mpi.InputError, match=r"kept\.solves/.* No such file"):
        scope_mpi.train(WIDE, NUMBERS, checkpoint="kept", **AS_WIDE)
    shutil.copytree(STORED / "checkpoint-3.h5.solves", "kept.solves")
    model = scope_mpi.train(WIDE, NUMBERS, checkpoint="kept", log="log", **AS_WIDE)
    assert {record["l1"] for record in read_log("log") if "round" in record} == {0.01}
    for ours, again in zip(model.path, scope_mpi.train(WIDE, NUMBERS, **AS_WIDE).path, strict=True):
        same_model(ours, again)
    assert os.listdir() == ["log"]


FOURTH = "t,a,b,y / " + " / ".join(
    f"2024-01-{1 + k:02}T12:00+01:00,{'pq'[k % 2]},{'rs'[k // 2 % 2]},{k * 7 % 5}"
    for k in range(12)
)
AS_FOURTH = "--features", "t", "--ignore", "t.weekday", "--cross", "a:b", "--base-levels"


def test_shards_of_version_4_and_a_model_of_version_5():
    """Both are from FOURTH, read AS_FOURTH. The model's penalty was chosen."""
    stored, table = (
        scope_mpi.load_model(STORED / "model-5.h5"),
        pd.read_csv(write("in.csv", FOURTH)),
    )
    factors = zip(stored.feature_names, stored.penalty_factor.tolist(), strict=True)
    words = "--l2", stored.l2, "--penalty-factor", ",".join(f"{name}={x}" for name, x in factors)
    for data in (["in.csv", *AS_FOURTH], [STORED / "shards-4"]):
        scope("train", *data, "--out", "m.h5", "--loss", "squared", *words)
        same_model(stored, scope_mpi.load_model("m.h5"))
    assert stored.l2 == stored.curve[stored.curve[:, 1].argmin(), 0]
    with pytest.raises(scope_mpi.InputError, match="has no time zone"):
        stored.predict(table.assign(t="2024-01-05 12:00"))


def test_a_checkpoint_of_version_4():
    """It had chosen the penalty and Huber's delta, and ran out of rounds for a tol of 1e-30."""
    shutil.copy(STORED / "checkpoint-4.h5", "kept")
    model = scope_mpi.train(ROWS, NUMBERS, loss="huber", checkpoint="kept", log="log", tol=1e-12)
    assert {record["l2"] for record in read_log("log") if "round" in record} == {model.l2}
    named = {
        "l2": model.l2,
        "penalty_factor": model.penalty_factor,
        **model._fitted.loss.parameters,
    }
    same_model(model, scope_mpi.train(ROWS, NUMBERS, loss="huber", tol=1e-12, **named))


FIFTH = "k,c,t,x,y / 1,NA,crème brûlée,£1,1 / 2,,thé vert,£2,0 / 3,é,thé,£4,1"
AS_FIFTH = "--id", "k", "--text", "t", "--encoding", "windows-1252"


def test_shards_of_version_5_and_a_model_of_version_6():
    """Both are from FIFTH, read AS_FIFTH."""
    Path("in.csv").write_bytes(FIFTH.replace(" / ", "\n").encode("cp1252"))
    stored = scope_mpi.load_model(STORED / "model-6.h5")
    for data in (["in.csv", *AS_FIFTH], [STORED / "shards-5"]):
        scope("train", *data, "--out", "m.h5", "--l2", 0.1, "--tol", 1e-12)
        same_model(stored, scope_mpi.load_model("m.h5"))
    scope("predict", STORED / "model-6.h5", "in.csv", "--out", "out.csv")
    assert (
        pd.read_csv("out.csv").prediction.tolist() == [1, 0, 1] and "c=NA" in stored.feature_names
    )


SEVENTH = "1 7:0.5 900000000:2 / 0 40000:-1.25 / 1 / 0 7:1 40000:10 900000000:0.125"


def test_a_model_of_version_7():
    """It is from SEVENTH, whose three columns are those of ROWS, with l2 = 1 and 0.1."""
    data, stored = write("in.svm", SEVENTH), STORED / "model-7.h5"
    scope("predict", stored, data, "--out", "out.csv")
    again = scope_mpi.train(ROWS, LABELS, l2=0.1, tol=1e-13)
    np.testing.assert_allclose(
        pd.read_csv("out.csv").score, again.decision_function(ROWS), atol=1e-5
    )
    for member in scope_mpi.load_model(stored).path:
        rows, again = member.summary().rows, scope_mpi.train(ROWS, LABELS, l2=member.l2, tol=1e-13)
        assert [row["name"] for row in rows[1:]] == ["7", "40000", "900000000"]
        np.testing.assert_allclose([x["coefficient"] for x in rows[1:]], again.coef[0], atol=1e-5)


def test_a_model_of_version_3_cuts_its_words_as_it_did_and_so_does_its_successor():
    """It is from these rows, with l2 = 0.01. It cut words at vowel signs, and had two sigmas."""
    table = pd.DataFrame({"t": ["कमला नगर", "ΟΔΟΣ", "οδος"], "y": [0, 1, 0]})
    stored = scope_mpi.load_model(STORED / "text-model-3.h5")
    assert stored.feature_names == ["t=οδος", "t=οδοσ", "t=कमल", "t=नगर"]
    for given in (table, table.to_dict("records")):
        assert stored.predict(given).tolist() == [0, 1, 0]
    assert scope_mpi.train(table, prior=stored, l2=1).feature_names == stored.feature_names


EIGHTH = "x,t,g / 1,p|q,Action|Comedy / 2,q,Action / 0,, / 4,p,Comedy|Film Noir"
AS_EIGHTH = "--multi-label", "g", "--tags", "t", "--cross", "t:x"


def test_shards_of_version_6_and_a_model_of_version_8():
    """Both are from EIGHTH, read AS_EIGHTH."""
    stored, table = scope_mpi.load_model(STORED / "model-8.h5"), write("in.csv", EIGHTH)
    for data in ([table, *AS_EIGHTH], [STORED / "shards-6"]):
        scope("train", *data, "--out", "m.h5", "--l2", 0.1, "--tol", 1e-12)
        same_model(stored, scope_mpi.load_model("m.h5"))
    assert stored.outputs.tolist() == ["Action", "Comedy", "Film Noir"]
    assert stored.predict({"x": 1, "t": "q|p"}).tolist() == [[1, 1, 0]]


NINTH = 'log(gamma) ~ x*side + s(z, k=6, monotone="increasing") + random(state) | year'


def test_shards_of_version_7_a_model_of_version_9_and_a_checkpoint_of_version_5():
    """All are from `panel(120)` by NINTH. The checkpoint was left after two rounds."""
    stored = scope_mpi.load_model(STORED / "model-9.h5")
    shutil.copy(STORED / "checkpoint-5.h5", "m.h5.checkpoint")
    said = scope("train", STORED / "shards-7", "--loss", "squared", "--out", "m.h5").stdout
    assert "resuming" in said and "round   1" not in said
    resumed = scope_mpi.load_model("m.h5")
    np.testing.assert_allclose(stored.coef, resumed.coef, atol=1e-3)
    assert stored.variances == pytest.approx(resumed.variances, rel=1e-2)
    for term in (None, "s(z)"):
        one, other = (x.summary(term=term).rows[-1] for x in (stored, resumed))
        assert one.pop("name", None) == other.pop("name", None)
        assert one == pytest.approx(other, rel=2e-2)
    record = {"x": 1, "side": "right", "z": 5, "state": "s1", "year": 2012}
    assert stored.predict(record) == pytest.approx(resumed.predict(record), abs=1e-3)


def test_shards_of_version_8_a_model_of_version_10_and_a_checkpoint_of_version_6():
    """All are from `customers(60)`, with strata and entry. The checkpoint had two rounds."""
    stored, shards = scope_mpi.load_model(STORED / "model-10.h5"), STORED / "shards-8"
    shutil.copy(STORED / "checkpoint-6.h5", "m.h5.checkpoint")
    said = scope("train", shards, "--loss", "cox", "--l2", 0.01, "--tol", 1e-12, "--out", "m.h5")
    assert "resuming" in said.stdout and "round   1" not in said.stdout
    same_model(stored, resumed := scope_mpi.load_model("m.h5"))
    records = [{"fee": 50, "plan": "week", "calls": 0.5, "region": x} for x in "ac"]
    for model in (stored, resumed):
        curves = model.predict_survival(records, [2, 6])
        np.testing.assert_allclose(curves, [[0.537323, 0.004733], [0.118229, 0.000326]], atol=1e-5)
    assert stored.evaluate(shards) == pytest.approx(resumed.evaluate(shards), rel=1e-5)
    assert stored.summary(top=1).rows[0]["name"] == "fee"
