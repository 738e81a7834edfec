"""What a long run shows of its progress, and holding rows out by their date."""

import re
import sys

import numpy as np
import pandas as pd
import pytest

import scope_mpi
from scope_mpi._run import countdown
from scope_mpi.sklearn import ScopeClassifier
from tests.support import generate, orders, refused, scope, write_libsvm


def test_the_time_left_follows_the_solves_and_the_gap(monkeypatch):
    now, said = [0.0], []
    monkeypatch.setattr(countdown, "perf_counter", lambda: now[0])
    clock = countdown.Countdown(None, said.append)
    clock.expect("trying penalties", 10)
    clock.note_end(2)
    clock.note_round(0, 1.0, 1e-6)
    now[0] = 60
    clock.note_round(5, 1e-3, 1e-6)
    assert said == ["trying penalties: 60 s, 25%, about 3 min left"]


@pytest.mark.parametrize("quiet", [None, True])
def test_a_notebook_sees_one_line_that_is_wiped_at_the_end(quiet, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    scope_mpi.train(*generate(), l2=1)
    assert not capsys.readouterr().out
    monkeypatch.setattr(countdown, "_QUIET_FOR", 0)
    monkeypatch.setattr(countdown, "_EVERY", {True: 0, False: 0})
    scope_mpi.train(*generate(), l1=[0.1, 0.01, 0.001], cv=3, quiet=quiet)
    out = capsys.readouterr().out
    shares = list(map(int, re.findall(r"(\d+)%, about \d+ s left", out)))
    assert "\n" not in out and (not out if quiet else out.endswith(" \r"))
    assert quiet or (shares == sorted(shares) and shares[0] < 15 and shares[-1] > 90)


def test_a_batch_job_gets_whole_lines_and_a_script_none(monkeypatch, capsys):
    monkeypatch.setattr(countdown, "_EVERY", {True: 0, False: 0})
    scope_mpi.train(*generate())
    assert capsys.readouterr() == ("", "")
    write_libsvm("t.svm", *generate())
    assert re.search(
        r"^trying penalties: .* left$", scope("train", "t.svm", "--out", "m.h5").stdout, re.M
    )


def test_the_rows_after_a_date_are_held_out_wherever_they_stand():
    table, given = (
        orders().drop(columns="note"),
        {"l2": 0.01, "tol": 1e-12, "features": ["price", "shop"]},
    )
    is_later = table.when > "2023-01-01"
    wanted = scope_mpi.train(
        table[~is_later], "late", validation=table[is_later], **given
    ).held_out_loss
    seconds = (table.when - pd.Timestamp(0)) // pd.Timedelta("1s")
    for own, split in (
        (table, "when=2023-01-01"),
        (table, {"when": pd.Timestamp("2023-01-01")}),
        (table.assign(when=seconds * 1000), "when=2023-01-01"),
        (table.assign(when=table.when.dt.year), {"when": 2022}),
    ):
        model = scope_mpi.train(own, "late", validate_after=split, **given)
        assert model.held_out_loss == pytest.approx(wanted, rel=1e-5)
    np.testing.assert_allclose(model.coef, scope_mpi.train(table, "late", **given).coef, atol=1e-5)
    estimator = ScopeClassifier(validate_after="when=2023-01-01", **given).fit(
        table.drop(columns="late"), table.late
    )
    assert estimator.model_.held_out_loss == pytest.approx(wanted, rel=1e-5)
    table.assign(when=table.when.dt.strftime("%d/%m/%Y %H:%M")).to_csv("t.csv", index=False)
    reading = "--label", "late", "--features", "price,shop", "--date-format", "%d/%m/%Y %H:%M"
    scope("shard", "t.csv", *reading, "--validate-after", "when=2020-01-01", "--out", "s")
    words = "--l2", 0.01, "--tol", 1e-12, "--out", "m.h5", "--validate-after"
    for data in (("t.csv", *reading), ("s",)):
        scope("train", *data, *words, "when=2023-01-01", ranks=3)
        assert scope_mpi.load_model("m.h5").held_out_loss == pytest.approx(wanted, rel=1e-5)
    for split, said in (
        ("when=2030-01-01", "no row has a 'when' after 2030-01-01"),
        ("when=soon", "'soon' is neither"),
        ("when", "a column and a date or a number"),
        ("wen=2023-01-01", "did you mean 'when'?"),
    ):
        assert said in refused("train", "t.csv", *reading, *words, split)


def test_a_number_for_a_column_of_dates_is_told_how_to_be_a_date():
    table, given = orders(), {"l2": 0.01, "features": ["price"]}
    seconds = (table.when - pd.Timestamp(0)) // pd.Timedelta("1s")
    for when in (table.when, table.when.dt.strftime("%Y-%m-%d"), seconds):
        with pytest.raises(scope_mpi.InputError, match=r"20230108.* write it as 2023-01-08$"):
            scope_mpi.train(
                table.assign(when=when), "late", validate_after="when=20230108", **given
            )
    table.to_csv("t.csv", index=False)
    words = "--label", "late", "--features", "price", "--out", "m.h5", "--validate-after", "when=7"
    assert "the number 7, but 'when' holds times" in refused("train", "t.csv", *words)
    said = refused("train", "t.csv", *words, "--date-format", "%d/%m/%Y")
    assert "a time for --validate-after, written as" in said
