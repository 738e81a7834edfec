"""What a run's solves have come to so far. A checkpoint keeps it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from scope_mpi._objective.vector import Vector
from scope_mpi._solver.certificate.stopping import Reason
from scope_mpi._solver.passes.worker import Task
from scope_mpi._solver.tuning.strengths import Span


@dataclass(frozen=True)
class Solve:
    """A task and a penalty."""

    task: Task
    output: int
    """The task's place among those that make one model."""
    position: int
    """The penalty's place in the path."""


@dataclass(frozen=True)
class Outcome:
    """Where a solve has come to. Checkpoints store these fields by name."""

    reason: Reason | None
    """Why it stopped; None until it has."""
    rounds: int
    objective: float
    gap: float | None
    point: Vector | None
    notes: dict[str, float]
    tol: float
    max_rounds: int
    is_separated: bool = False
    held_out_loss: float = 0.0
    held_out_weight: float = 0.0

    def stands(self, tol: float, max_rounds: int) -> bool:
        """Whether a solve with these limits has nothing to add to it."""
        if self.reason is Reason.CONVERGED:
            return self.tol <= tol
        is_same = (self.tol, self.max_rounds) == (tol, max_rounds)
        return is_same and self.reason not in (None, Reason.DIVERGED)


@dataclass(frozen=True)
class Choice:
    """What a search has found. Checkpoints store these fields by name."""

    position: int
    curve: list[tuple[int, float, float | None]]
    """Positions, their held-out losses, and the folds' standard errors of those."""
    how: str


class Journal:
    """The solves' outcomes. They are numbered by fold, then by output, then by penalty."""

    def __init__(self) -> None:
        self.outcomes: dict[int, Outcome] = {}
        self.resumed: dict[int, Outcome] = {}
        """Those of an earlier run, with their points in the input's columns."""
        self.resumed_columns: dict[int, np.ndarray] = {}
        """For those of them that are narrowed."""
        self.narrowed: Callable[[int, Vector], Any] = lambda number, point: (None, point)
        """Gives a solve's point in the input's columns, as `Columns.narrowed` does."""
        self.latest: Outcome | None = None
        self.span: Span | None = None
        """Of the strengths, where the run chooses them. A resumed run must try the same."""
        self.scale: float | None = None
        """The loss's parameter, where the run chooses it."""
        self.choice: Choice | None = None
        """The default penalty, once it is beyond doubt."""

    def record(self, outcomes: dict[int, Outcome]) -> None:
        self.outcomes |= outcomes
        *_, self.latest = outcomes.values()
