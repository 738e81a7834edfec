"""From a problem to what the policy knows of it, and to the steps that it may take."""

from dataclasses import replace
from typing import Literal

from scope_mpi._base.errors import InputError
from scope_mpi._data.memory import budget
from scope_mpi._objective.loss import Loss
from scope_mpi._objective.penalty import Penalty
from scope_mpi._options import spelling
from scope_mpi._options.settings import AUTO_STEPS, Settings
from scope_mpi._solver import policy
from scope_mpi._solver.policy import Traits
from scope_mpi._solver.problem import Problem


def _kind(loss: Loss) -> Literal["quadratic", "smooth", "piecewise-quadratic", "piecewise-linear"]:
    if loss.corners:
        return "piecewise-linear" if loss.needs_smoothing else "piecewise-quadratic"
    return "quadratic" if loss.has_constant_curvature else "smooth"


def traits_of(problem: Problem, penalty: Penalty, solves: int) -> Traits:
    loss, reach = problem.task.loss, 0.0
    if loss.is_flat_past_margin and penalty.l2 and not len(penalty.free):
        outline, factors = problem.statistics.outline_for(penalty), penalty.l2_factors
        length = float((outline.moments.square / (1 if factors is None else factors)).sum())
        length += outline.rest
        reach = length / (penalty.l2 * problem.total_weight)
    block = budget.block_columns(problem.width, problem.task.outputs, not penalty.is_smooth)
    return Traits(
        **vars(problem.sizes),
        loss=_kind(loss),
        is_hinge=loss.is_flat_past_margin,
        has_l2=bool(penalty.l2),
        has_l1=bool(penalty.l1),
        has_bounds=penalty.bounds is not None,
        has_free_columns=bool(len(penalty.free)),
        has_prior=penalty.prior is not None,
        is_on_disk=problem.columns.is_on_disk,
        is_spread=problem.columns.spread is not None,
        block_row_length=problem.columns.longest_row_on(block),
        row_reach=reach,
        solves=solves,
    )


def _memory(step: str, traits: Traits, counted: int) -> budget.Need:
    """What a step adds to the solve's own memory, which is for `counted` outputs."""
    if step == "sampled":
        return budget.for_sampled(traits.width, traits.outputs, traits.is_dense)
    if (more := traits.outputs - counted) > 0:
        need, whole = _beside_vectors(step, traits), budget.for_columns(traits.width, more)
        return budget.Need(
            need.master + whole, need.thread + whole, need.row + budget.for_rows(1, more)
        )
    need, is_held = (
        _beside_vectors(step, traits),
        traits.holds_vectors and step in ("local", "multipliers"),
    )
    if is_held or not traits.is_spread:
        return need
    sizes = traits.width, traits.outputs
    return replace(
        need, master=need.master + budget.for_columns(*sizes), rank=budget.for_passing(*sizes)
    )


def _beside_vectors(step: str, traits: Traits) -> budget.Need:
    block = budget.for_block(traits.width, traits.outputs)
    if step == "dual":
        return budget.Need(master=budget.for_sweeps(*traits.all_rows), row=budget.A_SWEPT_ROW)
    if step == "working_set":
        return budget.Need(row=budget.for_set_row(traits.row_length, traits.is_dense))
    if step in ("interior", "newton_cg"):
        master = budget.for_equations(traits.rows, traits.row_length, traits.width, traits.outputs)
        return budget.Need(master, block, budget.AN_INTERIOR_ROW * traits.has_corners)
    if step in ("newton", "batch"):
        return budget.Need(budget.for_masters_block(traits.width, traits.outputs), block)
    return budget.Need()


class StepCheck:
    """Refuses a solve before its first round, so that the policy need never look at the memory."""

    def __init__(self, memory: budget.Budget) -> None:
        self._memory = memory

    def check_model(self, outputs: int, width: int) -> None:
        """For the outputs that the solve's own memory does not count."""
        if short := self._memory.shortage(budget.for_model(width, outputs - self._memory.outputs)):
            raise InputError(
                f"not enough memory: for {outputs:,} classes or outputs on {width:,} columns, "
                f"{short}; use fewer of either"
            )

    def check_together(self, outputs: int, width: int, shares_gram: bool) -> None:
        if short := self._memory.shortage(budget.for_together(width, outputs, shares_gram)):
            raise InputError(
                f"not enough memory: to solve {outputs} outputs together, {short}; give it more, "
                f"or say {spelling.given('steps', 'local,newton')} to solve them one by one"
            )

    def allowed(self, traits: Traits, settings: Settings) -> tuple[str, ...]:
        """The steps that the settings allow. One is usable, and all that may run will fit."""
        steps, able = settings.steps or AUTO_STEPS, policy.usable(traits, AUTO_STEPS)
        if traits.outputs > budget.MOST_KEPT_SCORES and (settings.method == "paper" or not able):
            raise InputError(
                f"there are {traits.outputs:,} classes. With over {budget.MOST_KEPT_SCORES:,}, "
                f"softmax needs {spelling.given('method', 'auto')} and a penalty on every column, "
                "with no bounds, and no L1 beside a prior"
            )
        if settings.method == "paper":
            return ("paper",)
        if not policy.usable(traits, steps):
            raise InputError(
                f"{spelling.given('steps', ','.join(steps))} has no step for this loss and penalty "
                f"on these rows; those that can solve it are {', '.join(able)}"
            )
        shortages = {
            name: self._memory.shortage(_memory(name, traits, self._memory.outputs))
            for name in able
        }
        for name in policy.may_run(traits, steps):
            if shortages[name]:
                fitting = ",".join(other for other in able if not shortages[other])
                cure = "use fewer columns or classes"
                if fitting:
                    cure = f"say {spelling.given('steps', fitting)}"
                raise InputError(
                    f"not enough memory: with the step {name}, {shortages[name]}; give it more, "
                    f"use fewer ranks on a node, or {cure}"
                )
        return steps
