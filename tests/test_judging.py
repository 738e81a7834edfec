"""`Model.evaluate`, the Gini, lift, actual against expected, comparisons, and their page."""

import json
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import scope_mpi
from scope_mpi._model.judging import ranking
from tests.support import generate, policies, refused, scope
from tests.survival import customers

NASTY = "</svg><script>alert('$x^$')</script> --> 東京"


@pytest.fixture
def tariffs(monkeypatch):
    monkeypatch.setattr(ranking, "_RANGE", 8)
    table = policies(300).assign(w=np.arange(300) % 4 / 2)
    given = {"loss": "poisson", "exposure": "years", "weight": "w", "l2": 1e-3}
    formulas = "claims ~ cut(age, 4) + region", "claims ~ age + fuel"
    return table, *(scope_mpi.train(table, formula=x, **given) for x in formulas)


def gini(table, model, weight):
    """By the area under the Lorenz curve."""
    sums = pd.DataFrame({"x": weight * table.years, "y": weight * table.claims})
    sums = sums.groupby(model.predict(table, exposure=1).round(10)).sum()
    x, y = np.vstack([[0, 0], sums.cumsum() / sums.sum()]).T
    return 1 - 2 * metrics.auc(x, y)


def test_the_gini_lift_and_groups_respect_weights_and_exposure(tariffs):
    table, model, _ = tariffs
    found = model.evaluate(table, by="region", calibration=True, threads=3)
    assert found["gini"] == pytest.approx(gini(table, model, table.w), abs=1e-12)
    rate = table.w @ table.claims / (table.w @ table.years)
    assert [x["lift"] * rate for x in found["calibration"]] == pytest.approx(
        [x["mean_label"] for x in found["calibration"]]
    )
    assert [x["value"] for x in found["actual_against_expected"]] == ["r1", "r2", "r3", "r10"]
    for row in found["actual_against_expected"]:
        own = table[table.region == row["value"]]
        size, actual, expected = (own.w @ x for x in (own.years, own.claims, model.predict(own)))
        wanted = {
            "weight": size,
            "actual": actual / size,
            "expected": expected / size,
            "ratio": actual / expected,
        }
        assert row == pytest.approx(wanted | {"value": row["value"]})
        assert found["by"][row["value"]]["gini"] == pytest.approx(gini(own, model, own.w))


def close(one, other):
    if isinstance(one, dict):
        return list(one) == list(other) and all(close(x, other[key]) for key, x in one.items())
    return all(map(close, one, other)) if isinstance(one, list) else one == pytest.approx(other)


def test_python_gives_the_commands_dict_on_any_ranks(tariffs):
    table, model, other = tariffs
    table.to_csv("t.csv", index=False)
    model.save("a.h5"), other.save("b.h5")
    words = "evaluate", "a.h5", "t.csv", "--against", "b.h5", "--by", "fuel", "--calibration"
    wanted = json.loads(scope(*words, "--json", ranks=4).stdout)
    for X in (table, "t.csv", table.to_dict("records")):
        assert close(model.evaluate(X, against="b.h5", by="fuel", calibration=True), wanted)
    assert close(wanted["against"], other.evaluate(table, by="fuel", calibration=True))
    assert re.search(r"\ngini( +[-\d.]+){4}\n", scope(*words).stdout)
    beside = {"weight": table.w.to_numpy(), "exposure": table.years.to_numpy()}
    bare = model.evaluate(table[["age", "region"]], table.claims.to_numpy(), **beside)
    assert close(bare, model.evaluate(table))


def jackknife(difference, weight):
    whole, nudges = difference(weight), np.eye(len(weight))[weight > 0]
    return whole, np.linalg.norm(
        [(difference(weight * (1 + 1e-6 * x)) - whole) / 1e-6 for x in nudges]
    )


def test_differences_of_amounts_have_the_jackknifes_errors(tariffs):
    table, *models = tariffs
    table = table[:100]
    found, each = (
        models[0].evaluate(table, against=models[1], threads=2),
        [x.predict(table) for x in models],
    )
    measures = {
        "deviance": lambda k, w: metrics.mean_poisson_deviance(
            table.claims, each[k], sample_weight=w
        ),
        "rmse": lambda k, w: np.average((table.claims - each[k]) ** 2, weights=w) ** 0.5,
        "mae": lambda k, w: np.average(abs(table.claims - each[k]), weights=w),
        "gini": lambda k, w: gini(table, models[k], w),
    }
    for name, of in measures.items():
        change, error = jackknife(lambda w, of=of: of(0, w) - of(1, w), table.w.to_numpy())
        assert found["difference"][name] == pytest.approx(change)
        assert found["difference_standard_error"][name] == pytest.approx(error, rel=0.01)
    lift = pd.DataFrame(found["double_lift"])
    assert (lift.mean_prediction / lift.mean_against).is_monotonic_increasing
    totals = lift.weight @ lift[["mean_prediction", "mean_against", "mean_label"]]
    np.testing.assert_allclose(totals, [table.w @ x for x in (*each, table.claims)])


@pytest.mark.parametrize("classes", [2, 3, 20])
def test_differences_of_classes_have_paired_errors(classes):
    X, y = generate(rows=120, classes=classes)
    models = [scope_mpi.train(X, y, **given) for given in ({"l2": 0.01}, {"l1": 0.01})]
    found = models[0].evaluate(X, y, against=models[1])
    changes = np.subtract(*(-np.log(x.predict_proba(X)[np.arange(120), y]) for x in models))
    assert found["difference"]["log_loss"] == pytest.approx(changes.mean())
    assert found["difference_standard_error"]["log_loss"] == pytest.approx(
        changes.std(ddof=1) / 120**0.5
    )
    if classes == 2:
        scores = [x.decision_function(X) for x in models]
        wanted = jackknife(
            lambda w: np.subtract(*(metrics.roc_auc_score(y, x, sample_weight=w) for x in scores)),
            np.ones(120),
        )
        assert [
            found[x]["roc_auc"] for x in ("difference", "difference_standard_error")
        ] == pytest.approx(wanted, 1e-4)


def test_models_are_compared_on_the_rows_that_both_can_score_and_by_one_loss():
    table = policies(300).assign(
        a=np.r_[np.nan, np.ones(299).cumsum()], b=np.r_[np.ones(299).cumsum(), np.nan]
    )
    given = {"label": "claims", "missing": "skip", "l2": 0.1}
    with pytest.warns(UserWarning, match="skipped 1 row|left out 2 row"):
        one = scope_mpi.train(table, features=["age", "a"], loss="poisson", **given)
        other = scope_mpi.train(table, features=["b"], loss="negative-binomial", theta=1, **given)
        found = one.evaluate(table, against=other)
    both = table.dropna()
    wanted = np.subtract(
        *(metrics.mean_poisson_deviance(both.claims, x.predict(both)) for x in (one, other))
    )
    assert (found["rows"], found["difference"]["deviance"]) == (298, pytest.approx(wanted))
    for said, options in (
        ("other labels", {"label": "amount", "loss": "squared"}),
        ("kinds of label", {"label": "fuel"}),
    ):
        with pytest.raises(scope_mpi.InputError, match=said):
            one.evaluate(both, against=scope_mpi.train(both, features=["age"], l2=1, **options))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        assert all(
            value.startswith("#") for name, value in attributes if name.endswith(("href", "src"))
        )

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize(
    ("options", "plots"),
    [
        (
            "--label months --loss cox --event left",
            ["Lift", "Calibration", "Lorenz", "Double lift", "Actual"],
        ),
        (
            "--label months --loss poisson --exposure fee",
            ["Lift", "Calibration", "Lorenz", "Double lift", "Actual"],
        ),
        ("--label left", ["Lift", "Calibration", "ROC", "Double lift", "Actual"]),
        ("--label left --loss hinge", ["Lift", "ROC"]),
        ("--label region", ["Lift", "Calibration"]),
        ("--label months,fee --loss squared", []),
    ],
)
def test_the_page_stands_alone_and_keeps_text_as_text(options, plots):
    table = customers().assign(**{NASTY: [f"{NASTY}{k % 40}" for k in range(400)]})
    table.to_csv("t.csv", index=False), table[:1].to_csv("one.csv", index=False)
    for name, features in (("a.h5", "calls,plan"), ("b.h5", "calls")):
        scope(
            "train", "t.csv", *options.split(), "--features", features, "--l2", 0.1, "--out", name
        )
    for data in ("one.csv", "t.csv"):
        scope("evaluate", "a.h5", data, "--by", NASTY, "--against", "b.h5", "--plot", "p.html")
    page = Page("p.html")
    assert page.tags.count("svg") == len(plots) and all(title in page.text for title in plots)
    assert "script" not in page.tags and f"{NASTY}39" in page.text
    assert "is also an input" in refused("evaluate", "a.h5", "t.csv", "--plot", "t.csv")
    assert "is no page of evaluate" in refused("evaluate", "a.h5", "t.csv", "--plot", "one.csv")


def test_a_run_like_another_model_says_that_it_lacks_that_loss(tariffs, recwarn):
    table, model, _ = tariffs
    scope_mpi.train(table, like=model, loss="logistic", l2=0.1)
    assert not [x for x in recwarn if "pass on" in str(x.message)]
    with pytest.warns(UserWarning, match="has the default, logistic. Give loss=.poisson"):
        scope_mpi.train(table, like=model, l2=0.1)
    model.save("m.h5")
    table.to_csv("t.csv", index=False)
    done = scope("train", "t.csv", "--like", "m.h5", "--l2", 0.1, "--out", "n.h5")
    assert "Give --loss poisson" in done.stderr
