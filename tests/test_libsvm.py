"""LIBSVM text, as other tools and people write it."""

from decimal import Decimal, getcontext
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from scope_mpi import InputError
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.read.matrices import libsvm
from scope_mpi._data.read.text import chunks
from scope_mpi._data.source import Reading
from scope_mpi._kernels import libsvm as parser
from scope_mpi._kernels import tables, words
from tests import fuzz
from tests.support import generate, load, scope, write

CLEAN = "1 1:0.5 3:2\n-1 2:-1.25\n1\n-1 1:1 2:10 3:0.125\n"
ROWS = [[0.5, 0, 2], [0, -1.25, 0], [0, 0, 0], [1, 10, 0.125]]
SPELLINGS = {
    "clean": CLEAN.encode(),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "joined files": "\n\ufeff".join(CLEAN.splitlines()).encode(),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "no final newline": CLEAN.rstrip().encode(),
    "blanks": ("\n \n" + CLEAN.replace(" ", " \t  ").replace("\n", " \n\n\t")).encode(),
    "comments": ("# caf\xe9 1:1\n" + CLEAN.replace("\n", "# 9:9 x\n")).encode("latin-1"),
    "qid": b"1 qid:1 1:0.5 3:2\n-1 qid:1 2:-1.25\n1 qid:2\n-1 qid:2 1:1 2:10 3:0.125",
    "numbers": b"+1 1:.5 03:2.\n-1.0 2:-125E-2\n1e0\n-1 1:+1 2:1e+1 3:0.125000000000000000000000",
    "unsorted": b"1 3:2 1:0.5\n-1 2:-1.25\n1\n-1 2:10 3:0.125 1:1\n",
    "zero-based": b"1 0:0.5 2:2\n-1 1:-1.25\n1\n-1 0:1 1:10 2:0.125\n",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("workers", [1, 3, 40])
def test_every_spelling_gives_the_same_rows(spelling, workers):
    Path("in.svm").write_bytes(SPELLINGS[spelling])
    X, y, _ = load(["in.svm"], workers)
    assert X.tolist() == ROWS and y.tolist() == [1, -1, 1, -1]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_split_at_any_byte_gives_each_row_once(spelling):
    size = Path("in.svm").write_bytes(SPELLINGS[spelling])
    for cut in range(size + 1):
        source, reading = libsvm.survey("in.svm", ReadOptions()), Reading(ReadOptions())
        halves = [libsvm.read_bytes(source, *r, reading) for r in [(0, cut), (cut, size)]]
        lengths = [n for half in halves for batch in half for n in np.diff(batch.X.indptr)]
        assert lengths == [2, 1, 0, 3]


@pytest.mark.parametrize("zero_based", [True, False])
def test_reads_what_scikit_learn_writes(zero_based, monkeypatch):
    monkeypatch.setattr(chunks, "_CHUNK", 1000)
    X, y = generate(density=0.3, loss="squared")
    dump_svmlight_file(
        X, y, "in.svm", zero_based=zero_based, comment="a test", query_id=np.arange(300)
    )
    expected = load_svmlight_file("in.svm")
    found = load(["in.svm"], 4, dtype="float64")
    np.testing.assert_array_equal(found[0], expected[0].toarray())
    np.testing.assert_array_equal(found[1], expected[1])


def test_mutated_text_agrees_with_a_parser_of_regular_expressions():
    for seed in range(5000):
        fuzz.trial(parser, tables, words, seed)


def nearest(token, dtype):
    """Correct rounding, from exact fractions."""
    exact, guess = Fraction(token), np.dtype(dtype).type(float(token))
    options = [
        guess,
        np.nextafter(guess, guess.dtype.type("inf")),
        np.nextafter(guess, -guess.dtype.type("inf")),
    ]
    return min(options, key=lambda x: (abs(Fraction(float(x)) - exact), x.tobytes()[0] & 1))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_values_are_correctly_rounded(dtype):
    random, tokens = np.random.default_rng(0), ["1e-400", "1e-45", "0." + "0" * 30 + "1" * 900]
    getcontext().prec = 1200
    for x in (random.standard_normal(1500) * 10.0 ** random.integers(-25, 25, 1500)).astype(dtype):
        halfway = (Decimal(float(x)) + Decimal(float(np.nextafter(x, 2 * x)))) / 2
        tokens += [
            f"{x:.{random.integers(1, 20)}g}",
            f"{halfway:f}",
            f"{halfway:.15e}",
            f"{halfway:.18e}",
        ]
        tokens.append(f"{halfway * (1 + Decimal(10) ** -int(random.choice([20, 900]))):e}")
    X, _, _ = load([write("in.svm", "\n".join(f"1 1:{token}" for token in tokens))], dtype=dtype)
    np.testing.assert_array_equal(X[:, 0], [nearest(token, dtype) for token in tokens])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("0 5:1 5:2", "index 5 appears twice"),
        ("0 5:1 2:1 5:2", "index 5 appears twice"),
        ("1 2:oops", "'2:oops' is not a finite number"),
        ("1 2:nan", "not a finite number"),
        ("1 2:-inf", "not a finite number"),
        ("1 2:", "not a finite number"),
        ("1 2:1e", "not a finite number"),
        ("1 2:1.2.3", "not a finite number"),
        ("1 2:0,5", "decimal point"),
        ("1 2:1e400", "too large"),
        ("1 2:1e39", "--dtype float64"),
        ("1 -3:1", "negative"),
        ("1 2.5:1", "expected index:value"),
        ("1 0.5 0.7", "expected index:value"),
        ("1 9000000000000000001:1", "--hash-bits"),
        ("1 99999999999999999999999:1", "more than 64 bits"),
        ("2:1 3:1", "no label"),
        ("nan 2:1", "not a valid label"),
        ("1e999 2:1", "too large"),
        ("spam 2:1", "not a number"),
    ],
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_bad_line_is_named(line, cause, newline, monkeypatch):
    monkeypatch.setattr(chunks, "_CHUNK", 64)
    lines = ["# header", "", *["1 1:1 2:3"] * 40, line, "0 1:1"]
    Path("last.svm").write_bytes(newline.join(lines).encode())
    with pytest.raises(InputError, match=r"last\.svm, line 43: ") as error:
        load([write("first.svm", CLEAN), "last.svm"], 3)
    assert cause in str(error.value)


def test_the_base_and_the_width_come_from_the_whole_input():
    X, _, data = load([write("a.svm", "1 1:2 / 0 2:1"), write("b.svm", "1 0:3 / 0 4:1")], 4)
    assert X.tolist() == [[0, 2, 0, 0, 0], [0, 0, 1, 0, 0], [3, 0, 0, 0, 0], [0, 0, 0, 0, 1]]
    assert data.layout.encoding.index_base == 0
    with pytest.raises(InputError, match=r"b\.svm, line 1: index 0"):
        load(["a.svm", "b.svm"], index_base=1)


def test_labels_keep_their_precision_and_may_be_words():
    assert load([write("a", f"{2**62 + 1} 1:1 / 7 1:1")])[1].tolist() == [2**62 + 1, 7]
    assert load([write("b", "0.1234567890123456 1:1")])[1].tolist() == [0.1234567890123456]
    assert load([write("c", "spam 1:1 / été 1:1")], 2)[1].tolist() == ["spam", "été"]
    with pytest.raises(InputError, match="c has labels that are words, and b has"):
        load(["b", "c"])


@pytest.mark.parametrize("workers", [1, 2])
def test_an_integer_that_float32_would_round_is_kept(workers):
    assert load([write("a", "1 1:16777216 2:0.1")])[0].dtype == np.float32
    scope("shard", write("b", "0 2:0.1 / 1 1:1700000001"), "--out", "shards", "--shards", workers)
    for path in ("b", "shards"):
        assert load([path], workers)[0].tolist() == [[0, 0.1], [1700000001, 0]]
    assert load(["b"], dtype="float32")[0].dtype == np.float32


def test_hashing_is_splitmix64_and_adds_collisions():
    def column(index, bits):
        for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)]:
            index = (index ^ index >> shift) * factor % 2**64
        return (index ^ index >> 31) >> 64 - bits

    indices = [2**64 - 1, 9000000000000000001, *range(20)]
    X, _, _ = load([write("in.svm", "1 " + " ".join(f"{j}:1" for j in indices))], hash_bits=3)
    expected = sp.coo_matrix(([1] * 22, ([0] * 22, [column(j, 3) for j in indices])), (1, 8))
    np.testing.assert_array_equal(X, expected.toarray())


def test_a_line_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(chunks, "MAX_LINE", 1000)
    with pytest.raises(InputError, match="line 2: the line is longer than the limit"):
        load([write("in.svm", "1 1:1 / 1" + " " * 100_000)], 2)
