"""Which step makes the next round.

`choose` is a pure function of a problem's `Traits` and the `History` of its rounds. It sees no row,
no clock and no free memory, so the same run always takes the same steps. Each step has one line in
`RULES`, with two questions: whether it can solve the problem at all, and whether it is due now. The
first step that can, and is due, makes the round.

In short: narrow rows take `newton`, and `interior` if the loss has corners. Wide rows take `local`,
with `working_set` for L1, and `dual` or `multipliers` for corners. A solve that stalls takes
`newton_cg` or `interior`. A long path of least squares on dense rows is a `batch`, and softmax with
many classes is `sampled`.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Literal, NamedTuple

from scope_mpi._data.memory import budget
from scope_mpi._solver.cost import Sizes
from scope_mpi._solver.history import History
from scope_mpi._solver.rounding import WITHIN_ROUNDING

FINE_PATH = 8
"""With so many penalties, each solve starts near enough for Newton's method."""
SETTLED = 0.03
"""A round that gains a smaller share of the objective hardly changes the curvature."""

_TRIAL = 3  # rounds that a step gets before its rate is judged
_NO_GAIN = 1e-10  # of the objective
_SLOW = 0.15  # a rate that is poor: it takes 90 rounds to gain six digits


@dataclass(frozen=True, kw_only=True)
class Traits(Sizes):
    """All that the policy knows of a problem."""

    loss: Literal["quadratic", "smooth", "piecewise-quadratic", "piecewise-linear"]
    """The hinge and the quantile loss are piecewise linear. Huber's is piecewise quadratic."""
    is_hinge: bool = False
    has_l2: bool = False
    has_l1: bool = False
    has_bounds: bool = False
    has_free_columns: bool = False
    has_prior: bool = False
    is_on_disk: bool = False
    is_spread: bool = False
    """Whether each Worker has only its own columns."""
    block_row_length: float
    """The mean non-zeros that a row has in the block's columns."""
    row_reach: float = 0.0
    """For a hinge: a row's mean squared length, over l2 times the total weight."""
    solves: int = 1
    """The penalties that the run solves on these rows."""

    @property
    def has_kinks(self) -> bool:
        return self.has_l1 or self.has_bounds

    @property
    def holds_vectors(self) -> bool:
        """Whether the steps `local` and `dual` can leave their vectors with the ranks."""
        return self.is_spread and self.has_l2 and not (self.has_kinks or self.has_free_columns)

    @property
    def has_corners(self) -> bool:
        return self.loss in ("piecewise-quadratic", "piecewise-linear")

    @property
    def has_curvature(self) -> bool:
        return self.loss != "piecewise-linear"

    @property
    def all_rows(self) -> tuple[float, float]:
        """And their values."""
        return self.rows, self.rows * self.row_length

    @property
    def block_columns(self) -> int:
        return budget.block_columns(self.width, self.outputs, self.has_kinks)

    @property
    def is_narrow(self) -> bool:
        """Whether the block has every column."""
        return self.block_columns == self.width

    @property
    def block_seconds(self) -> float:
        return self.block(self.block_columns, self.block_row_length).seconds


def choose(traits: Traits, history: History, steps: Collection[str]) -> str:
    """One of `steps`, of which at least one must be `usable`."""
    names = usable(traits, steps)
    for name in names:
        if RULES[name].is_due(traits, history):
            return name
    # The step that is due has been ruled out by the user.
    return history.step if history.step in names and not history.is_stuck else names[-1]


def usable(traits: Traits, steps: Collection[str]) -> list[str]:
    if traits.outputs > budget.MOST_KEPT_SCORES:
        steps = {"sampled"} & {*steps}
    return [name for name, rule in RULES.items() if name in steps and rule.accepts(traits)]


def may_run(traits: Traits, steps: Collection[str]) -> list[str]:
    """Those that `choose` may give, for some history."""
    *others, last = usable(traits, steps)
    if "sampled" in others and traits.outputs > budget.FEW_CLASSES:
        return ["sampled"]
    return [x for x in others if not (traits.is_narrow and x in ("dual", "working_set"))] + [last]


# A stalled solve turns to `newton_cg` or `interior`. Their rounds take a few products with the rows
# if one block can hold all columns or all rows, and else hundreds. By whether it can: the round
# from which a solve is judged, and the most rounds that it may then seem to have left.
_STALL = {True: (20, 80), False: (30, 400)}


def _is_flat(history: History, span: int) -> bool:
    """Whether so many rounds did next to nothing for the objective, and little for the gap."""
    return history.gain_over(span) <= _NO_GAIN and history.steady_rate(span) < _SLOW


def _has_stalled(traits: Traits, history: History) -> bool:
    span = 2 * _TRIAL
    if not (traits.has_l1 or traits.has_l2) or history.in_step < span or not history.left:
        return False
    if history.least_distance <= WITHIN_ROUNDING:
        return False
    if _is_flat(history, span):
        return history.step != "multipliers"  # whose best point often stands for a while
    # While softmax's large block still gains, it does so far faster than `newton_cg` would.
    has_large_block = traits.is_narrow and traits.outputs * traits.width > budget.BLOCK_COLUMNS
    if has_large_block and history.step == "newton" and history.last_gain <= history.goal:
        return False
    is_small = traits.rows <= budget.block_rows(traits.row_length, traits.outputs)
    first, most_left = _STALL[is_small or traits.outputs * traits.width <= budget.BLOCK_COLUMNS]
    if history.count < first:
        return False
    span = history.count // 2
    return history.left > most_left * max(history.rate(span), history.steady_rate(span))


# sampled: Newton's step for softmax on a sample of each row's classes. It keeps no scores.

_ONE_VECTOR = 16  # classes: with more, its matrix products outrun the local pass on dense rows
_SAMPLED_ROUNDS, _SAMPLED_RATE = 16, 0.5  # from so many on, a lower rate is slow


def _sampled_accepts(traits: Traits) -> bool:
    is_plain = not (traits.has_bounds or traits.has_free_columns or traits.is_spread)
    is_penalised = not traits.has_prior if traits.has_l1 else traits.has_l2
    return traits.outputs > 1 and is_plain and is_penalised


def _sampled_is_due(traits: Traits, history: History) -> bool:
    if traits.outputs > budget.FEW_CLASSES:
        return True
    if history.step == "sampled":
        # Where its gains fall slowly, its solves grow long, and a block on all columns is cheaper.
        is_slow = history.in_step >= _SAMPLED_ROUNDS and history.rate(2 * _TRIAL) < _SAMPLED_RATE
        is_outdone = is_slow and traits.is_narrow and not traits.has_l1
        return not (history.is_stuck or is_outdone or _has_stalled(traits, history))
    if history.has_left("sampled") or traits.outputs * traits.width <= budget.BLOCK_COLUMNS:
        return False
    if traits.has_l1 or (traits.is_dense and traits.outputs > _ONE_VECTOR):
        return True
    return history.step in (None, "local") and _newton_is_due(traits, history)


# batch: many penalties of least squares from one block, and one read of the rows.


def _batch_accepts(traits: Traits) -> bool:
    return traits.loss == "quadratic" and traits.is_dense and traits.is_narrow


def _batch_is_due(traits: Traits, history: History) -> bool:
    is_first_round = not (history.count or history.has_batch_failed)
    return is_first_round and traits.solves >= FINE_PATH and _newton_is_due(traits, history)


# newton_cg: Newton's step by conjugate gradients on the rows. It is dear, and sure.


def _newton_cg_accepts(traits: Traits) -> bool:
    return not (traits.has_corners or traits.has_kinks)


def _newton_cg_is_due(traits: Traits, history: History) -> bool:
    if history.awaits_decrement or history.step == "newton_cg":
        return history.awaits_decrement or not history.is_stuck
    return not history.has_left("newton_cg") and _has_stalled(traits, history)


# dual: sweeps of a hinge's dual over the rows that are near the margin.

_LONGEST_REACH = 200  # with longer rows, against the penalty, the sweeps crawl
_LAST_SWEEPS = 40  # rounds: if no more seem left, the sweeps go on
_SHARED_SWEEPS = 3  # so many of all Workers at once gain as much as one of the Master's
_SWEEPS_A_ROUND = {
    "piecewise-linear": 0.3,
    "piecewise-quadratic": 1.0,
}  # so many gain as much as a local round


def _dual_accepts(traits: Traits) -> bool:
    is_plain_l2 = traits.has_l2 and not (traits.has_kinks or traits.has_free_columns)
    is_at_hand = not (traits.is_dense or traits.is_on_disk)
    return traits.is_hinge and is_plain_l2 and is_at_hand and traits.row_reach > 0


def _dual_may_begin(traits: Traits, history: History) -> bool:
    is_new = history.step != "dual" and not history.has_left("dual")
    return is_new and not traits.is_narrow and traits.row_reach <= _LONGEST_REACH


def wants_near_rows(traits: Traits, history: History, steps: Collection[str]) -> bool:
    """Whether `choose` would look at `History.near_rows`, which takes a request to count."""
    is_usable = "dual" in steps and _dual_accepts(traits)
    return is_usable and _dual_may_begin(traits, history) and history.remaining() > 1


def _workers_can_sweep(traits: Traits) -> bool:
    """For the squared hinge, `local` is faster than they would be."""
    return traits.holds_vectors and not traits.has_curvature


def workers_sweep(
    traits: Traits, near: tuple[float, float], history: History | None = None
) -> bool:
    """Within the step `dual`: whether all Workers are to sweep these rows, and not the Master."""
    if not _workers_can_sweep(traits) or budget.for_near_rows(*near) > budget.MOST_NEAR:
        return _workers_can_sweep(traits)
    is_slow = history and history.in_step >= _TRIAL and history.steady_rate(1) < 1
    return not is_slow and _SHARED_SWEEPS * traits.shared_sweep(*near) < traits.dual_sweep(*near)


def _dual_is_due(traits: Traits, history: History) -> bool:
    if history.step == "dual":
        # Near the end even slow sweeps finish before another step has caught up with them.
        enough = min(_SLOW, history.left / _LAST_SWEEPS)
        span = _TRIAL + 1 if enough >= _SLOW else 4 * _TRIAL
        is_slow = history.in_step > span and history.steady_rate(span) < enough
        return not (is_slow or history.is_stuck)
    near = history.near_rows if history.count else traits.all_rows
    if near is None or not _dual_may_begin(traits, history):
        return False
    if _workers_can_sweep(traits) and not history.count:
        return True
    is_faster = _SWEEPS_A_ROUND[traits.loss] * traits.dual_sweep(*near) <= traits.local_round
    return is_faster and budget.for_near_rows(*near) <= budget.MOST_NEAR


# interior: Mehrotra's method. Its rounds do not depend on how many corners or kinks are met.

_CHEAP_BLOCK = 8  # local rounds: with a block that costs no more, it starts at once
_LONGEST_WAIT = 40  # rounds of the multipliers, however dear the block is
_IDLE = 45  # rounds with no gain, after which a stalled solve returns to the other steps
_NEWTON_ROUNDS = 12  # a piecewise quadratic needs fewer, unless its corners hold it up


def _interior_accepts(traits: Traits) -> bool:
    return traits.has_corners or traits.has_kinks


def _interior_is_due(traits: Traits, history: History) -> bool:
    is_first_choice = traits.is_narrow and traits.has_corners  # else it is for a stalled solve
    if history.step == "interior":
        is_idle = history.in_step >= _IDLE and _is_flat(history, _IDLE)
        return is_first_choice or not (history.is_stuck or is_idle)
    if history.has_left("interior"):
        return False
    if is_first_choice and not traits.has_curvature:
        cost = traits.block_seconds / traits.local_round
        return cost <= _CHEAP_BLOCK or history.count >= min(cost, _LONGEST_WAIT)
    if is_first_choice and history.step == "newton":
        return history.in_step >= _NEWTON_ROUNDS
    return _has_stalled(traits, history)


# working_set: Newton's step for L1 by conjugate gradients, on a copy of the columns that may move.

_CROWDED = 0.75  # of the block's columns: more non-zeros leave too little room for those that join
_MOST_SET_ROUNDS = 30
_DENSE_SET_ROUNDS = 6  # after which it and the block may each give way to the other
_SET_ROUNDS = 10  # local rounds that cost as much as finishing on the working set


def _working_set_accepts(traits: Traits) -> bool:
    is_plain_l1 = traits.has_l1 and not traits.has_bounds and traits.outputs == 1
    return is_plain_l1 and not (traits.has_corners or traits.is_on_disk)


def _dense_set_is_due(traits: Traits, history: History) -> bool:
    """The block is faster while it has room to spare. But a path would need many blocks."""
    if history.active >= _CROWDED * traits.block_columns:
        is_slow = history.in_step >= _DENSE_SET_ROUNDS or history.active >= traits.block_columns
        return history.step != "newton" or (is_slow and history.remaining() > _TRIAL)
    if history.step == "working_set":
        return history.in_step < _DENSE_SET_ROUNDS
    return traits.solves >= FINE_PATH and not (history.step or history.has_block)


def _working_set_is_due(traits: Traits, history: History) -> bool:
    if history.step == "working_set":  # it can't correct a gap, so it leaves that to `newton`
        is_spent = history.is_stuck or (history.in_step >= _TRIAL and _is_flat(history, _TRIAL))
        if (is_spent or history.in_step >= _MOST_SET_ROUNDS) and history.left:
            return False
        return not traits.is_dense or _dense_set_is_due(traits, history)
    if traits.is_narrow or history.has_left("working_set"):
        return False
    if traits.is_dense:
        return _dense_set_is_due(traits, history)
    if history.active < _CROWDED * traits.block_columns:
        return False
    if history.step == "local":
        return history.count >= _TRIAL and history.remaining() > _SET_ROUNDS
    return history.step is not None or traits.solves >= FINE_PATH


# newton: the block on up to 2,048 columns, and a diagonal on the others.

_LOCAL_ROUNDS = 12  # the guess before any has run: half as many if all goes well, else hundreds
_SLOWING = 1.3  # times the local rounds that seem left, since their rate falls as they go on
_PENALTIES_A_BLOCK = 4  # on a path with L1, where the curvature changes
_PARTIAL_RATE = 0.75  # of rounds whose block lacks some columns
_SLOWER_A_DOUBLING = 0.085  # of the Workers: with more, a diagonal beats ever better local rates
_PARTIAL_TRIAL = 8  # rounds


def _whole_newton_seconds(traits: Traits, history: History) -> float:
    """To finish by blocks on all columns."""
    if traits.loss == "quadratic":  # its one block serves a whole path
        return traits.block_seconds / traits.solves + 2 * traits.newton_round
    sharing = min(traits.solves, _PENALTIES_A_BLOCK) if traits.has_kinks else 1
    blocks, rounds = (1, 4) if history.last_gain < SETTLED else (3, 6)
    return blocks * traits.block_seconds / sharing + rounds * traits.newton_round


def _newton_is_due(traits: Traits, history: History) -> bool:
    if history.step not in (None, "local", "newton"):
        fits = traits.has_kinks and history.active < traits.block_columns
        return traits.is_narrow or fits or history.step == "working_set"
    if not traits.is_narrow:
        return _partial_newton_is_due(traits, history)
    if history.step == "newton" or (history.step is None and history.has_block):
        return True
    local_rounds = _SLOWING * history.remaining() if history.step else _LOCAL_ROUNDS
    return local_rounds * traits.local_round >= _whole_newton_seconds(traits, history)


def _partial_newton_is_due(traits: Traits, history: History) -> bool:
    is_outgrown = traits.has_kinks and history.active >= traits.block_columns
    if history.step is None:
        is_plain = traits.has_kinks and traits.outputs == 1 and not traits.has_corners
        is_worth_it = traits.solves >= FINE_PATH or (traits.is_dense and traits.has_l1)
        return is_plain and is_worth_it and not is_outgrown
    if history.step == "newton":
        if history.in_step < _PARTIAL_TRIAL or not history.left:
            return True
        if is_outgrown:
            return history.steady_rate(_PARTIAL_TRIAL) >= _SLOW
        rate, before = history.rate(_PARTIAL_TRIAL // 2), history.before_step()
        local_rate = before.rate(_TRIAL) if before.count >= _TRIAL else 0.0
        return rate >= _SLOW or 2 * rate / traits.newton_round >= local_rate / traits.local_round
    if is_outgrown or history.in_step < _TRIAL or history.has_left("newton"):
        return False
    # With few Workers the local pass is far better than a diagonal, unless stiff columns hinder it.
    slow = min(_SLOW + _SLOWER_A_DOUBLING * math.log2(traits.workers), _PARTIAL_RATE)
    by_block = traits.block_seconds + history.left / _PARTIAL_RATE * traits.newton_round
    return history.rate(_TRIAL) < slow and history.remaining() * traits.local_round > by_block


# Separate outputs: how many are solved together. That is no step, since each has its own solve.

_FEWEST_TOGETHER = 8  # with fewer, most of a vector's lanes would idle
# By whether they share a Gram matrix, and so keep no curvatures.
_BLOCK_OUTPUTS = {False: 128, True: 256}
_BLOCK_ENTRIES = 1 << 24  # coefficients


def block_size(outputs: int, width: int, shares_gram: bool) -> int:
    """0 if each is better solved alone. The blocks are about equal."""
    most = min(_BLOCK_OUTPUTS[shares_gram], _BLOCK_ENTRIES // max(width, 1))
    if min(outputs, most) < (2 if shares_gram else _FEWEST_TOGETHER):
        return 0
    return math.ceil(outputs / math.ceil(outputs / most))


class Rule(NamedTuple):
    accepts: Callable[[Traits], bool]
    is_due: Callable[[Traits, History], bool] = lambda traits, history: True


RULES = {
    "paper": Rule(lambda traits: not traits.has_kinks),  # `auto` never offers it
    "sampled": Rule(_sampled_accepts, _sampled_is_due),
    "batch": Rule(_batch_accepts, _batch_is_due),
    "newton_cg": Rule(_newton_cg_accepts, _newton_cg_is_due),
    "dual": Rule(_dual_accepts, _dual_is_due),
    "interior": Rule(_interior_accepts, _interior_is_due),
    "multipliers": Rule(lambda traits: not traits.has_curvature),
    "working_set": Rule(_working_set_accepts, _working_set_is_due),
    "newton": Rule(
        lambda traits: traits.has_curvature and traits.block_columns > 0, _newton_is_due
    ),
    "local": Rule(lambda traits: traits.has_curvature),
}
