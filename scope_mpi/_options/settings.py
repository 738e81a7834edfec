"""The settings of a training run. Every caller builds this one object, and it checks itself.

The command's options, `train`'s keywords, the estimators' parameters and what a checkpoint must
match all follow from the fields here.
"""

import copy
import itertools
import math
from dataclasses import dataclass
from typing import Any

from scope_mpi._base.errors import InputError
from scope_mpi._comm.team import STALL_TIMEOUT
from scope_mpi._objective import losses
from scope_mpi._objective.loss import Loss
from scope_mpi._options import spelling
from scope_mpi._options.kinds import (
    MAX_PATH,
    Choice,
    ClassWeights,
    Duration,
    FilePath,
    Number,
    Numbers,
    Switch,
    ThreadCount,
    Whole,
)
from scope_mpi._options.option import Group, option, options_of

DEFAULT_L2 = 1e-4
MAX_FOLDS = 1000
PROXIMAL_DIVISOR = 100  # the paper's experiments take c = l2 / 100

OBJECTIVE = Group("objective")
SELECTION = Group("choosing among a list of penalties")
SOLVER = Group("solver")
PAUSING = Group(
    "pausing and resuming", "A DURATION is seconds, or as 90s, 30m, 2h, 1:30:00 or 1-12:00:00."
)
PAPER = Group("with --method paper")


def _distinct(settings: "Settings", part: int) -> list[float]:
    """The path's values of l1 (0) or l2 (1). Under C they depend on the data, so there are none."""
    return [] if settings.C else list(dict.fromkeys(p[part] for p in settings.penalties(1)))


@dataclass(frozen=True)
class Settings:
    loss: str = option(
        losses.ALL[0].name,
        Choice(*(loss.name for loss in losses.ALL)),
        "beyond two classes, logistic is softmax and the hinges go one against the rest",
        OBJECTIVE,
        in_checkpoint=True,
        sklearn="loss",
        spark="loss",
    )
    huber_delta: float | None = option(
        None,
        Number(positive=True),
        "where huber turns linear",
        OBJECTIVE,
        in_checkpoint=lambda settings: settings.loss_function.parameters.get("huber_delta"),
        sklearn="huber_delta",
        spark="huberDelta",
        has_classes=False,
    )
    l1: Any = option(
        None,
        Numbers(Number()),
        "add X·‖w‖₁",
        OBJECTIVE,
        in_checkpoint=lambda settings: _distinct(settings, 0),
        sklearn="l1",
        spark="regParam",
    )
    l2: Any = option(
        None,
        Numbers(Number()),
        f"add X/2·‖w‖² to the mean loss (default: {DEFAULT_L2:g}, if no penalty is given)",
        OBJECTIVE,
        in_checkpoint=lambda settings: _distinct(settings, 1),
        sklearn="l2",
        spark="regParam",
    )
    C: Any = option(
        None,
        Numbers(Number(positive=True)),
        "as in LIBLINEAR: l2 = 1 / (X·Σ weights)",
        OBJECTIVE,
        in_checkpoint=True,
        flag="-C",
        sklearn="C",
        has_classes=True,
    )
    fit_intercept: bool = option(
        True,
        Switch(),
        "fit no intercept",
        OBJECTIVE,
        in_checkpoint=True,
        flag="--no-intercept",
        sklearn="fit_intercept",
        spark="fitIntercept",
    )
    normalize_rows: bool = option(
        False, Switch(), "scale each row to length 1", OBJECTIVE, in_checkpoint=True
    )
    standardize: bool = option(
        False,
        Switch(),
        "scale each column to deviation 1",
        OBJECTIVE,
        in_checkpoint=True,
        sklearn="standardize",
        spark="standardization",
    )
    class_weight: str | dict[Any, float] | None = option(
        None,
        ClassWeights(),
        "factors on the rows' weights",
        OBJECTIVE,
        in_checkpoint=True,
        sklearn="class_weight",
        has_classes=True,
    )
    cv: int | None = option(
        None,
        Whole(2, MAX_FOLDS),
        "by the loss over K folds",
        SELECTION,
        in_checkpoint=True,
        metavar="K",
    )
    tol: float = option(
        1e-6,
        Number(),
        "stop when the certified gap ≤ X·objective; 0 runs all the rounds",
        SOLVER,
        in_checkpoint=False,
        sklearn="tol",
        spark="tol",
    )
    max_rounds: int = option(
        500,
        Whole(),
        "the most rounds for one penalty",
        SOLVER,
        in_checkpoint=False,
        sklearn="max_rounds",
        spark="maxIter",
    )
    seed: int = option(
        0,
        Whole(),
        "for the order of the rows' visits, and the folds",
        SOLVER,
        in_checkpoint=lambda settings: settings.seed if settings.cv else None,
        sklearn="random_state",
        spark="seed",
    )
    method: str = option(
        "auto",
        Choice("auto", "paper"),
        "auto needs no tuning; paper is the paper's algorithm, exactly",
        SOLVER,
        in_checkpoint=False,
    )
    threads: int | None = option(
        None,
        ThreadCount(),
        "in each Worker; -1 is every core (default: with no launcher, the usable cores if the "
        "data is large enough; with one, SLURM_CPUS_PER_TASK or else 1)",
        SOLVER,
        in_checkpoint=False,
        sklearn="n_jobs",
    )
    step: float | None = option(
        None,
        Number(positive=True),
        "the paper's η (default: 1 / (2 × a row's largest smoothness))",
        PAPER,
        in_checkpoint=False,
        metavar="ETA",
    )
    proximal: float | None = option(
        None,
        Number(),
        f"the paper's c (default: l2 / {PROXIMAL_DIVISOR})",
        PAPER,
        in_checkpoint=False,
        metavar="C",
    )
    inner_steps: int | None = option(
        None,
        Whole(1),
        "the paper's M (default: the Worker's rows)",
        PAPER,
        in_checkpoint=False,
        metavar="M",
    )
    local_result: str | None = option(
        None,
        Choice("last", "average"),
        "the iterate that a Worker sends (default: last)",
        PAPER,
        in_checkpoint=False,
    )
    checkpoint: str | None = option(
        None,
        FilePath(),
        "a run goes on from it (default: MODEL.checkpoint)",
        PAUSING,
        in_checkpoint=False,
        spark="checkpointDir",
    )
    checkpoint_every: Any = option(
        60,
        Duration(positive=False),
        "seconds between checkpoints; 0 is after every round",
        PAUSING,
        in_checkpoint=False,
        spark="checkpointEvery",
    )
    time_limit: Any = option(
        None,
        Duration(),
        "pause, with exit code 75, before this has passed",
        PAUSING,
        in_checkpoint=False,
    )
    stall_timeout: Any = option(
        f"{STALL_TIMEOUT / 60:g}m",
        Duration(),
        "end the job when a rank has made no progress for this long",
        PAUSING,
        in_checkpoint=False,
    )

    def __post_init__(self) -> None:
        for name, declared in OPTIONS.items():
            object.__setattr__(self, name, declared.checked(name, getattr(self, name)))
        self._check_penalties()
        self._check_loss()
        self._check_method()

    @property
    def loss_function(self) -> Loss:
        return losses.named(self.loss, vars(self))

    def with_default(self, name: str) -> "Settings":
        """The same, had one option not been given. The others are not checked against that."""
        other, declared = copy.copy(self), OPTIONS[name]
        object.__setattr__(other, name, declared.checked(name, declared.default))
        return other

    def penalties(self, total_weight: float) -> list[tuple[float, float]]:
        """The path, as (l1, l2)."""
        if self.C:
            return [(0.0, 1 / (cost * total_weight)) for cost in self.C]
        l2 = self.l2 or (0.0 if self.l1 else DEFAULT_L2,)
        return list(itertools.product(self.l1 or (0.0,), l2))

    def proximal_for(self, l2: float) -> float:
        return l2 / PROXIMAL_DIVISOR if self.proximal is None else self.proximal

    def _check_penalties(self) -> None:
        cost, l1, l2 = map(spelling.of, ("C", "l1", "l2"))
        if self.C and (self.l1 or self.l2):
            raise InputError(f"{cost} is another way to give {l2}, and can't go with {l1} or {l2}")
        if len(self.penalties(1)) > MAX_PATH:
            raise InputError(f"{l1} and {l2} make more than {MAX_PATH} pairs")

    def _check_loss(self) -> None:
        loss = self.loss_function
        for name in losses.PARAMETERS:
            if getattr(self, name) is not None and name not in loss.parameters:
                owners = (each.name for each in losses.ALL if name in each.parameters)
                wanted = " or ".join(spelling.given("loss", owner) for owner in owners)
                raise InputError(f"{spelling.of(name)} goes with {wanted}")
        if self.class_weight is not None and not loss.has_classes:
            raise InputError(
                f"{spelling.of('class_weight')} needs classes, "
                f"and {spelling.given('loss', loss.name)} has none"
            )

    def _check_method(self) -> None:
        if self.method != "paper":
            for name, declared in OPTIONS.items():
                if declared.group is PAPER and getattr(self, name) is not None:
                    raise InputError(
                        f"{spelling.of(name)} goes with {spelling.given('method', 'paper')}; "
                        "auto needs no tuning"
                    )
        elif any(self.l1 or ()):
            raise InputError(
                "the paper's method has no L1 step; "
                f"use {spelling.given('method', 'auto')} with {spelling.of('l1')}"
            )
        elif not self.step and self.loss_function.smoothness == math.inf:
            raise InputError(
                f"{spelling.given('loss', self.loss)} has no largest smoothness, "
                f"so give a {spelling.of('step')}"
            )


OPTIONS = options_of(Settings)
