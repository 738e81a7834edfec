"""A model refuses what it can't score, and says so if its own run fell short."""

from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import scipy.sparse as sp

from scope_mpi import ConvergenceWarning, InputError, load_model, train
from tests.support import generate, refused, scope, write, write_hdf5, write_libsvm

USES = ["predict", "--out", "out"], ["evaluate"], ["export", "--to", "csv", "--out", "list"]
DIVERGING = "--loss", "squared", "--method", "paper", "--step", 1e6


def uses(model):
    return [[name, model, *["in.h5"] * (name != "export"), *rest] for name, *rest in USES]


def test_a_diverged_run_leaves_the_good_model_and_its_own_is_not_used():
    X, y = generate(loss="squared")
    scope("train", write_hdf5("in.h5", X, y), "--out", "good.h5", "--loss", "squared")
    before = Path("good.h5").read_bytes()
    assert (
        "left as it was" in scope("train", "in.h5", "--out", "good.h5", *DIVERGING, code=3).stderr
    )
    assert Path("good.h5").read_bytes() == before
    scope("train", "in.h5", "--out", "bad.h5", *DIVERGING, code=3)
    for words in [*uses("bad.h5"), ["train", "in.h5", "--out", "m.h5", "--prior", "bad.h5"]]:
        assert "diverged" in refused(*words)
    with pytest.raises(InputError, match="diverged"):
        load_model("bad.h5").predict(X)


def test_a_model_that_fell_short_says_so_wherever_it_is_used():
    X, y = generate()
    scope(
        "train", write_hdf5("in.h5", X, y), "--out", "m.h5", "--l2", 1e-4, "--max-rounds", 1, code=3
    )
    for words in uses("m.h5"):
        assert "m.h5 has not converged" in scope(*words).stderr
    with pytest.warns(ConvergenceWarning, match="has not converged"):
        load_model("m.h5").predict(X)


@pytest.mark.parametrize("width", [19, 21])
def test_a_sparse_matrix_of_another_width_is_refused_unless_the_model_is_from_libsvm(width):
    X, y = generate(columns=21, density=0.5)
    model, other = train(X[:, :20], y), X[:, :width]
    model.save("m.h5")
    with pytest.raises(InputError, match=f"X has {width} columns, but the model has 20"):
        model.predict(other)
    with pytest.raises(InputError, match=f"has {width} columns"):
        train(X[:, :20], y, validation=(other, y))
    assert f"has {width} columns" in refused("evaluate", "m.h5", write_hdf5("in.h5", other, y))
    scope("train", write_libsvm("in.svm", X[:, :20], y), "--out", "m.h5")
    model, shared = load_model("m.h5"), min(width, 20)
    expected = X[:, :shared] @ model.coef[0, :shared] + model.intercept
    np.testing.assert_allclose(model.decision_function(other), expected)


def test_rows_of_which_the_model_knows_nothing_are_refused():
    X, y = generate(density=0.5)
    nothing = sp.csr_matrix((300, 20))
    write_libsvm("in.svm", sp.hstack([X, nothing, X]), y)
    scope("train", "in.svm", "--out", "m.h5")
    for before in (1, 3):  # between the columns of training, and beyond them
        strange = sp.hstack([*[nothing] * before, X], "csr")
        assert "knows" in refused("evaluate", "m.h5", write_libsvm("new.svm", strange, y))
        with pytest.raises(InputError, match="knows"):
            load_model("m.h5").predict(strange)


@pytest.mark.parametrize("options", [[], ["--base-levels"], ["--hash-bits", 20]])
def test_a_table_of_only_new_levels_is_refused_but_one_known_column_will_do(options):
    table = pd.DataFrame({"c": ["a", "a", "b"] * 9, "d": ["p", "q", "p"] * 9, "y": [0, 1, 1] * 9})
    table.to_csv("in.csv", index=False)
    scope("train", "in.csv", "--out", "m.h5", *options)
    for known, d in ((False, "Q"), (True, "p")):
        new = table.assign(c="A", d=d)
        new.to_csv("new.csv", index=False)
        done = scope("predict", "m.h5", "new.csv", "--out", "out", code=0 if known else 2)
        assert ("knows" in done.stderr) != known
    with pytest.raises(InputError, match="knows"):
        load_model("m.h5").predict(table.assign(c="A", d="Q"))


def test_one_based_text_for_a_zero_based_model_is_refused_until_its_base_is_said():
    X, y = generate(density=0.5)
    scope("train", write_libsvm("zero.svm", X, y, base=0), "--out", "m.h5")
    assert "looks one-based" in refused("evaluate", "m.h5", write_libsvm("one.svm", X, y))
    assert "looks one-based" in refused("shard", "one.svm", "--out", "shards", "--like", "m.h5")
    expected = scope("evaluate", "m.h5", "zero.svm").stdout
    assert scope("evaluate", "m.h5", "one.svm", "--index-base", 1).stdout == expected
    scope("evaluate", "m.h5", write("few.svm", "1 3:1 / 0 19:1"))


def test_plain_onnx_needs_the_offset_and_the_exposure():
    (X, y), years = generate(loss="poisson"), np.linspace(0.1, 2, 300)
    given = {"offset": X[:, 0], "exposure": years}
    model = train(X, y, loss="poisson", **given)
    model.save("m.h5")
    scope("export", "m.h5", "--to", "onnx", "--out", "m.onnx")
    session = onnxruntime.InferenceSession("m.onnx")
    inputs = {name: x.astype(np.float32) for name, x in (given | {"X": X}).items()}
    assert {each.name for each in session.get_inputs()} == {*inputs}
    np.testing.assert_allclose(
        session.run(["prediction"], inputs)[0], model.predict(X, **given), 1e-5
    )
