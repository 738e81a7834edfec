"""What a Cox model must be given to be judged, and the forms in which its times may come."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.model_selection import GridSearchCV, cross_val_score

import scope_mpi
from scope_mpi import InputError
from scope_mpi.sklearn import ScopeRegressor
from tests.support import refused, scope
from tests.survival import customers, spells

COX = {"loss": "cox", "l2": 0.01}
DAY = 86400


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("role", "column"), [("strata", "region"), ("entry", "joined")])
def test_two_models_are_compared_only_on_the_same_pairs(role, column):
    table, given = customers(), COX | {"event": "left"}
    plain = scope_mpi.train(table, "months", features=["fee"], **given)
    other = scope_mpi.train(table, "months", features=["calls"], **given, **{role: column})
    for one, two in ((plain, other), (other, plain)):
        with pytest.raises(InputError, match=f"from these rows; name one {role} for both"):
            one.evaluate(table, against=two)
    found = plain.evaluate(table, against=other, **{role: column})
    alone = [x.evaluate(table, **{role: column})["concordance"] for x in (plain, other)]
    assert found["difference"]["concordance"] == pytest.approx(alone[0] - alone[1])
    table.to_csv("t.csv", index=False)
    plain.save("a.h5")
    other.save("b.h5")
    assert f"one --{role} for both" in refused("evaluate", "a.h5", "t.csv", "--against", "b.h5")


@pytest.mark.filterwarnings("error")
def test_double_lift_takes_rows_of_which_one_model_expects_nothing():
    table, given = customers(), COX | {"event": "left", "features": ["fee"]}
    early = scope_mpi.train(table, "months", **given)
    late = scope_mpi.train(table[table.months > 2], "months", **given)
    tenths = early.evaluate(table, against=late)["double_lift"]
    assert tenths[-1]["mean_against"] == 0 < tenths[-1]["mean_prediction"]


@pytest.mark.parametrize("role", ["strata", "entry"])
def test_a_model_is_not_judged_without_its_strata_or_entries(role):
    X, rows = spells()
    y, event, own = rows["y"], {"event": rows["event"]}, {role: rows[role]}
    said = f"rows have none. Give them their {role}"
    scope_mpi.train(X, y, loss="cox", l2=[0.1, 0.01], cv=2, **event, **own).save("m.h5")
    model = scope_mpi.load_model("m.h5")
    for each in (model, *model.path):
        with pytest.raises(InputError, match=said):
            each.evaluate(X, y, **event)
    found = model.evaluate(X, y, **event, **own)["log_likelihood"]
    assert found == pytest.approx(model.summary().fit["log_likelihood"])
    with pytest.raises(InputError, match=said):
        ScopeRegressor(**COX).fit(X, y, **event, **own).score(X, y, **event)
    with pytest.raises(InputError, match=f"the validation {said}"):
        scope_mpi.train(X, y, **COX, **event, **own, validation=(X, y, event))


def test_a_search_finds_the_named_columns_by_itself():
    table = customers()
    X, y = table.drop(columns="months"), table.months
    named = {"event": "left", "entry": "joined", "strata": "region"}
    scores = cross_val_score(ScopeRegressor(**COX), X, y, cv=2, params=named, error_score="raise")
    search = GridSearchCV(ScopeRegressor(**COX), {"l2": [0.01, 100]}, cv=2, error_score="raise")
    found = search.fit(X, y, **named).cv_results_["mean_test_score"]
    assert found[0] == pytest.approx(scores.mean()) and found[0] > 0.6


def test_durations_count_in_seconds_wherever_they_are_given():
    X, rows = spells()
    y, entry, event = rows["y"] * DAY, rows["entry"] * DAY, rows["event"]
    wanted = scope_mpi.train(X, y, event=event, entry=entry, **COX).predict_survival(X, [3 * DAY])
    y, entry = (pd.to_timedelta(x, unit="s") for x in (y, entry))
    table = pd.DataFrame(X).add_prefix("x").assign(stay=y, joined=entry)
    models = [
        scope_mpi.train(table, "stay", event=event, entry="joined", **COX),
        scope_mpi.train(X, y.to_numpy(), event=event, entry=pd.Series(entry), **COX),
        scope_mpi.train(X, list(y), event=event, entry=list(entry.to_pytimedelta()), **COX),
        ScopeRegressor(**COX).fit(X, pd.Series(y), event=event, entry=entry).model_,
    ]
    for model, own in zip(models, (table, X, X, X), strict=True):
        for times in ([pd.Timedelta(days=3)], np.array([3], "m8[D]"), pd.Timedelta(days=3)):
            np.testing.assert_allclose(model.predict_survival(own, times), wanted, atol=1e-4)
    with pytest.raises(InputError, match="row 1: the label is nan"):
        scope_mpi.train(X, [y[0], pd.NaT, *y[2:]], event=event, **COX)
    with pytest.raises(InputError, match="'months' had plain numbers in training"):
        model = scope_mpi.train(customers(), "months", event="left", **COX)
        model.predict_survival(customers(), [pd.Timedelta(days=3)])


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas, pa.table])
def test_the_column_of_durations_that_y_was_taken_from_is_no_feature(kind):
    X, rows = spells()
    table = pd.DataFrame({"x": X[:, 0], "stay": pd.to_timedelta(rows["y"], unit="D")})
    with pytest.warns(UserWarning, match="'stay' is left out"):
        model = scope_mpi.train(kind(table), table.stay.to_numpy(), event=rows["event"], **COX)
    assert model.feature_names == ["x"]


def test_a_structured_y_is_told_how_to_pass_its_events():
    X, rows = spells()
    y = np.rec.fromarrays([rows["event"] > 0, rows["y"]], names="died,days")
    for fit in (lambda: scope_mpi.train(X, y, **COX), lambda: ScopeRegressor(**COX).fit(X, y)):
        with pytest.raises(InputError, match=r"y\['days'\] as y, and event=y\['died'\]"):
            fit()


def test_one_event_and_a_likelihood_of_one_are_printed_plainly():
    table = pd.DataFrame({"x": [1.0, 3, 2], "t": [1, 2, 3], "e": [0, 1, 0]})
    model = scope_mpi.train(table, "t", event="e", **COX)
    assert "3 rows, 1 event\n" in model.summary()
    model.save("m.h5")
    table.assign(e=[0, 0, 1]).to_csv("t.csv", index=False)
    assert "log_likelihood     0\n" in scope("evaluate", "m.h5", "t.csv").stdout
