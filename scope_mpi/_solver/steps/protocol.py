"""What a step is given, and what it must do.

A step reaches the rows only through `passes/` and `Problem`, and a vector over the columns only
through the operations of `Vector`. It asks the loss and the penalty questions, and knows neither by
name. docs/development.md shows how to add one.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from scope_mpi._objective.penalty import Penalty
from scope_mpi._options.settings import Settings
from scope_mpi._solver.certificate.decrement import Decrement
from scope_mpi._solver.certificate.gap import Certificate
from scope_mpi._solver.history import History
from scope_mpi._solver.policy import Traits
from scope_mpi._solver.problem import Iterate, Problem, Start
from scope_mpi._solver.steps.warm import Warm

_TIED = 1e-9  # of the objective


@dataclass(frozen=True)
class Context:
    """One solve."""

    problem: Problem
    penalty: Penalty
    certificate: Certificate
    decrement: Decrement | None
    """It stands in for the gap, where there is no penalty."""
    settings: Settings
    traits: Traits
    steps: tuple[str, ...]
    """Those that the policy may choose."""
    deviations: np.ndarray | None
    """The units in which the penalty measures the columns, if they are not the input's."""
    warm: Warm
    later: list[Penalty]
    """Those that the path has after this one."""
    nested: Callable[["Context"], "Step"]
    """Makes a step that follows the policy, for a step that solves problems of its own."""

    @property
    def tol(self) -> float:
        return self.settings.tol


@dataclass(frozen=True)
class Turn:
    """The round that a step is asked to make."""

    number: int
    may_end: bool
    """Whether it is likely to be the last, so that exact margins are worth their cost."""
    history: History = field(default_factory=lambda: History(goal=0.0))


class Step(Protocol):
    """Its class is called with a `Context`."""

    patience: int = 12
    """How many of its rounds may pass in which neither the objective nor the gap improves."""

    def begin(self, start: Start) -> Iterate:
        """The start, with its full gradient."""

    def advance(self, current: Iterate, turn: Turn) -> Iterate:
        """One round, from the point that this step last returned. It never raises the objective."""

    def exact(self, current: Iterate) -> Iterate | None:
        """`Problem.exact`, if the step has a cheaper way."""
        return None

    def close(self) -> None:
        """Free what the Workers hold for this step."""


def better(best: Iterate, latest: Iterate, gap: float | None) -> Iterate:
    """For a step whose own points may rise: the best so far, with the best bound on P* so far.

    `gap` is the latest's. With none, the latest wins a near tie, so that its gradient can be seen.
    """
    bound = best.at.lower_bound or best.notes.get("lower_bound", 0.0)
    if gap is not None:
        bound = max(bound, latest.at.objective - gap)
    if latest.at.objective <= best.at.objective * (1 + _TIED * (gap is None)):
        best = latest
    at = replace(best.at, lower_bound=bound)
    return Iterate(best.point, at, has_margins=False, notes={"lower_bound": bound})
