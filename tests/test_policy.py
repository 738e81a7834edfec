"""Which step the policy chooses, from sizes and histories alone. No test here has any data."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

from scope_mpi._options.settings import AUTO_STEPS
from scope_mpi._solver import policy
from scope_mpi._solver.history import History, Round
from scope_mpi._solver.master import STEPS
from scope_mpi._solver.policy import Traits


def dense(rows, width):
    given = {"row_length": width, "block_row_length": min(width, 2048), "is_dense": True}
    return Traits(rows=rows, width=width, outputs=1, workers=2, loss="smooth", has_l2=True, **given)


TABLE, IMAGES = dense(500_000, 50), dense(60_000, 2000)
TEXT = replace(dense(120_000, 170_000), is_dense=False, row_length=18, block_row_length=10)
CLICKS = replace(TEXT, rows=20_000_000, width=1_400_000, row_length=12)
LASSO_PATH = replace(TABLE, loss="quadratic", has_l1=True, has_l2=False, solves=50)
UNPENALISED, HUBER = replace(TABLE, has_l2=False), replace(TABLE, loss="piecewise-quadratic")
L1_TEXT = replace(TEXT, has_l1=True, has_l2=False)
L1_PATH = replace(L1_TEXT, solves=50)
L1_DENSE = replace(dense(3000, 40_000), has_l1=True, has_l2=False)
HINGE = {"loss": "piecewise-linear", "is_hinge": True, "row_reach": 1}
TEXT_SVM, IMAGE_SVM, CLICK_SVM = (replace(each, **HINGE) for each in (TEXT, IMAGES, CLICKS))


def after(*stints, distance=0.3, is_stuck=False, **known):
    """Each stint is a step, its rounds, and their rate. The objective stays near 1."""
    rounds = [Round(stints[0][0], 1 + distance / 10, distance)] if stints else []
    for step, count, rate in stints:
        for _ in range(count):
            distance *= math.exp(-rate)
            rounds.append(Round(step, 1 + distance / 10, distance))
    rounds[-1:] = [replace(last, is_stuck=is_stuck) for last in rounds[-1:]]
    return History(goal=1e-6, rounds=tuple(rounds), **known)


TRIED = ("local", 3, 0.2), ("newton", 8, 0.01)
STALLED, SWEPT = ("local", 35, 0.01), ("dual", 6, 0.05)
AT_ROUNDING = replace(after(("newton", 30, 0), distance=1e-14), goal=1e-30)
SEEMS_DONE = after(("newton", 5, 3), awaits_decrement=True)
CASES = [
    # A cheap block is used from the start. A dear one waits until the local pass proves slow.
    (TABLE, after(), "newton"),
    (TABLE, after(("newton", 9, 0.3)), "newton"),
    (IMAGES, after(), "local"),
    (IMAGES, after(has_block=True), "newton"),
    (IMAGES, after(("local", 3, 2)), "local"),
    (IMAGES, after(("local", 1, 0.01)), "local"),
    (IMAGES, after(("local", 3, 0.1)), "newton"),
    # On wide rows a partial block gets one trial, the sooner the more Workers there are.
    (TEXT, after(), "local"),
    (TEXT, after(("local", 5, 0.4)), "local"),
    (replace(TEXT, workers=64), after(("local", 5, 0.2)), "newton"),
    (TEXT, after(("local", 3, 0.2), ("newton", 5, 0.01)), "newton"),
    (TEXT, after(*TRIED), "local"),
    (TEXT, after(*TRIED, ("local", 4, 0.1)), "local"),
    # A stall turns to a step that is dear and sure. It does so sooner if the rows are few.
    (TEXT, after(STALLED), "newton_cg"),
    (TEXT, after(STALLED, ("newton_cg", 2, 1)), "newton_cg"),
    (L1_TEXT, after(STALLED, active=900), "interior"),
    (TEXT, after(STALLED, ("newton_cg", 3, 0.1), is_stuck=True), "local"),
    (replace(L1_TEXT, outputs=3), after(), "sampled"),
    (
        replace(L1_TEXT, outputs=3),
        after(("sampled", 35, 0), ("interior", 45, 0), active=9000),
        "local",
    ),
    (L1_TEXT, after(("local", 35, 0.05), active=9000), "working_set"),
    (TEXT_SVM, after(SWEPT, ("multipliers", 35, 0.05)), "multipliers"),
    (replace(TEXT_SVM, rows=2000), after(SWEPT, ("multipliers", 15, 0.05)), "interior"),
    (TABLE, AT_ROUNDING, "newton"),
    # With no penalty, the decrement's own steps end the solve, unless there are bounds to keep.
    (UNPENALISED, SEEMS_DONE, "newton_cg"),
    (replace(UNPENALISED, has_bounds=True), SEEMS_DONE, "newton"),
    # A long path of least squares is a batch, until one falls short.
    (LASSO_PATH, after(), "batch"),
    (replace(LASSO_PATH, solves=3), after(), "newton"),
    (LASSO_PATH, after(("batch", 1, 1)), "newton"),
    (LASSO_PATH, after(has_batch_failed=True), "newton"),
    # L1 on sparse rows takes a working set once the non-zeros crowd the block.
    (L1_PATH, after(active=100), "newton"),
    (L1_PATH, after(("newton", 1, 1), active=1600), "working_set"),
    (L1_TEXT, after(active=5000), "local"),
    (L1_TEXT, after(("local", 3, 0.5), active=5000), "working_set"),
    (L1_TEXT, after(("local", 3, 3), active=5000), "local"),
    (replace(L1_TEXT, is_on_disk=True), after(("local", 3, 0.5), active=5000), "local"),
    (L1_TEXT, after(("working_set", 2, 1), active=5000, is_stuck=True), "newton"),
    # On wide dense rows a single L1 solve starts with the block, and a path with the working set.
    (L1_DENSE, after(), "newton"),
    (L1_DENSE, after(("newton", 7, 0.1), active=2000), "working_set"),
    (L1_DENSE, after(("newton", 7, 0.1), active=500), "newton"),
    (replace(L1_DENSE, solves=50), after(active=500), "working_set"),
    (replace(L1_DENSE, solves=50), after(("working_set", 6, 0.1), active=500), "newton"),
    # Softmax samples its classes when they are many, or the block can't hold them.
    (replace(TEXT, outputs=500), after(), "sampled"),
    (replace(IMAGES, outputs=20), after(), "sampled"),
    (replace(TABLE, outputs=7), after(), "newton"),
    (replace(dense(60_000, 700), outputs=10), after(("sampled", 16, 0.7)), "sampled"),
    (replace(dense(60_000, 700), outputs=10), after(("sampled", 16, 0.2)), "newton"),
    (replace(dense(60_000, 700), outputs=10), after(("newton", 40, 1e-5)), "newton"),
    (replace(IMAGES, outputs=100), after(("sampled", 16, 0.2)), "sampled"),
    # Corners on narrow rows turn to the interior, once that is worth its blocks.
    (replace(TABLE, **HINGE), after(), "interior"),
    (IMAGE_SVM, after(("multipliers", 5, 0.1)), "multipliers"),
    (IMAGE_SVM, after(("multipliers", 40, 0.1)), "interior"),
    (HUBER, after(("newton", 11, 0.3)), "newton"),
    (HUBER, after(("newton", 12, 0.3)), "interior"),
    # A hinge on wide rows is swept, if the Master can hold the near rows and is fast enough.
    (TEXT_SVM, after(), "dual"),
    (TEXT_SVM, after(("dual", 6, 2), ("dual", 14, 0.03)), "dual"),  # it is nearly there
    (TEXT_SVM, after(("dual", 6, 2), ("dual", 14, 0)), "interior"),
    (replace(TEXT_SVM, row_reach=1000), after(), "multipliers"),
    (replace(TEXT_SVM, has_l1=True), after(), "multipliers"),
    (replace(TEXT_SVM, loss="piecewise-quadratic", workers=64), after(), "local"),
    (CLICK_SVM, after(), "multipliers"),
    (replace(CLICK_SVM, is_spread=True), after(), "dual"),  # the Workers then sweep
    (CLICK_SVM, after(("multipliers", 3, 0.1), near_rows=(1e5, 1.2e6)), "dual"),
    (TEXT_SVM, after(SWEPT), "multipliers"),
    (TEXT_SVM, after(SWEPT, ("multipliers", 3, 1), near_rows=(9, 99)), "multipliers"),
]


@pytest.mark.parametrize(("traits", "history", "expected"), CASES)
def test_the_choice(traits, history, expected):
    assert policy.choose(traits, history, AUTO_STEPS) == expected
    for allowed in itertools.chain(*(itertools.combinations(AUTO_STEPS, n) for n in (1, 2, 7))):
        if usable := policy.usable(traits, allowed):
            assert policy.choose(traits, history, allowed) in usable


def test_any_problem_with_any_history_gets_a_step_that_accepts_it():
    random = np.random.default_rng(0)
    flags = "has_l2", "has_l1", "has_bounds", "has_free_columns", "is_on_disk"
    for _ in range(3000):
        loss = str(
            random.choice(["quadratic", "smooth", "piecewise-quadratic", "piecewise-linear"])
        )
        traits = replace(
            (TABLE, replace(TABLE, is_dense=False), IMAGES, TEXT, CLICKS)[random.integers(5)],
            **{name: bool(random.random() < 0.4) for name in flags},
            loss=loss,
            outputs=int(random.choice([1, 10, 1000])) if loss == "smooth" else 1,
            is_hinge=loss in ("piecewise-quadratic", "piecewise-linear") and random.random() < 0.5,
            row_reach=1.0,
            workers=int(random.choice([1, 16, 4096])),
            solves=int(random.choice([1, 50])),
        )
        usable = policy.may_run(traits, AUTO_STEPS)
        stints = [
            (random.choice(usable), random.integers(1, 30), random.choice([-0.1, 0, 0.05, 2]))
            for _ in range(random.integers(3))
        ]
        history = after(*stints, active=int(random.choice([0, 5000])))
        assert policy.choose(traits, history, AUTO_STEPS) in usable


def test_every_step_has_a_rule_and_a_name_for_users():
    assert STEPS.keys() == policy.RULES.keys() == {"paper", *AUTO_STEPS}


def test_the_workers_sweep_until_the_master_is_faster():
    text, clicks = (replace(each, is_spread=True, workers=16) for each in (TEXT_SVM, CLICK_SVM))
    assert policy.workers_sweep(text, text.all_rows)
    assert not policy.workers_sweep(text, (2e4, 4e5))
    assert not policy.workers_sweep(text, text.all_rows, after(("dual", 3, 0.5)))
    assert not policy.workers_sweep(replace(text, workers=2), text.all_rows)
    assert policy.workers_sweep(replace(clicks, workers=2), clicks.all_rows)
    assert not policy.workers_sweep(CLICK_SVM, clicks.all_rows)
