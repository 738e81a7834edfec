"""Doubles as CSV text, against Python's `repr`."""

import math
import sys
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest

from scope_mpi._kernels import decimals


def spelt(values):
    rows = len(values)
    return decimals.lines([b""] * rows, values[None], np.ones(rows, bool)).decode().splitlines()


def check(values):
    values = np.array(values, np.float64)
    values = np.concatenate([values, -values])
    pairs = zip(spelt(values), map(repr, values.tolist()), strict=True)
    assert [(ours, theirs) for ours, theirs in pairs if ours != theirs][:5] == []


def with_neighbours(values):
    return (np.array(values).view(np.int64)[:, None] + np.arange(-2, 3)).view(np.float64).ravel()


def test_random_bit_patterns():
    check(np.frombuffer(np.random.default_rng(0).bytes(8 * 50_000)))


def test_values_of_everyday_size():
    rng = np.random.default_rng(1)
    values = rng.normal(size=20_000) * 10.0 ** rng.integers(-7, 20, 20_000)
    check(values)
    check(values.astype(np.float32))
    check([float(f"{x:.{i % 17}e}") for i, x in enumerate(values)])


def test_powers_of_two():
    check(with_neighbours([math.ldexp(1, n) for n in range(-1074, 1024)]))


def test_powers_of_ten():
    check(with_neighbours([float(f"{x}e{n}") for x in (1, 2, 5) for n in range(-323, 309)]))


def test_edges():
    check([0, math.nan, math.inf, sys.float_info.max, sys.float_info.min, 0.1 + 0.2, 1e23])
    check(np.arange(2000))
    check(np.arange(2000).view(np.float64))


def test_ties_and_the_ends_of_intervals():
    check([math.ldexp(2**52 + i, n) for i in range(200) for n in range(-8, 12)])


def convergent_denominators(ratio):
    before, last = 0, 1
    while last < 2**54:
        yield last
        if not ratio % 1:
            return
        ratio = 1 / (ratio % 1)
        before, last = last, int(ratio) * last + before


def test_doubles_that_come_nearest_to_a_decimal_without_being_one():
    """These need the most bits of a power of ten. Random ones need about half as many."""
    values = [math.ldexp(8887055249355788, 664)]  # the nearest of all
    for twos in range(-1074, 972):
        ratio = Fraction(2) ** twos / Fraction(10) ** math.floor(twos * math.log10(2))
        for step in list(convergent_denominators(ratio))[-3:]:
            halves = -(-(2**53) // step) * step
            values += [math.ldexp(halves // 2, twos)]
    check(with_neighbours(values))


def test_a_line_has_its_start_and_blanks_unless_kept():
    numbers = np.array([[1.5, 2, 3], [-0.0, 5, 1e-7]])
    text = decimals.lines(["é,".encode(), b"b,", b""], numbers, np.array([True, False, True]))
    assert text.decode() == "é,1.5,-0.0\nb,,\n3.0,1e-07\n"
    assert decimals.lines([], np.empty((2, 0)), np.empty(0, bool)) == b""


@pytest.mark.parametrize(
    ("numbers", "rows"),
    [
        (np.ones((2, 3)), 3),
        (np.ones((0, 2)), 2),
        (np.ones(2), 2),
        (np.ones((2, 2), np.float32), 2),
        (np.ones((2, 4))[:, :2], 2),
        (np.ones((2, 2)), 1),
    ],
)
def test_arrays_that_do_not_fit_are_refused(numbers, rows):
    with pytest.raises(ValueError, match=r"a kernel needs|contiguous"):
        decimals.lines([b"", b""], numbers, np.ones(rows, bool))


def test_threads_do_not_disturb_each_other():
    blocks = np.random.default_rng(2).normal(size=(8, 20_000))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(spelt, blocks)) == list(map(spelt, blocks))
