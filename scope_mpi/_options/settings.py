"""The settings of a training run. Every caller builds this one object, and it checks itself.

The command's options, `train`'s keywords, the estimators' parameters and what a checkpoint must
match all follow from the fields here.
"""

import copy
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from scope_mpi._comm.team import STALL_TIMEOUT
from scope_mpi._objective import losses
from scope_mpi._objective.loss import Loss
from scope_mpi._options import consistency
from scope_mpi._options.by_column import ByColumn
from scope_mpi._options.kinds import (
    AUTO,
    MAX_PATH,
    Between,
    Choice,
    Choices,
    ClassWeights,
    Duration,
    FilePath,
    Number,
    Numbers,
    Strengths,
    Switch,
    ThreadCount,
    Whole,
)
from scope_mpi._options.option import Group, option, options_of
from scope_mpi._options.table_kinds import Split

PAPERS_L2 = 1e-4
DEFAULT_FOLDS, MAX_FOLDS = 5, 1000
AUTO_STEPS = (
    "local",
    "newton",
    "newton_cg",
    "sampled",
    "working_set",
    "batch",
    "interior",
    "multipliers",
    "dual",
)
CHOSEN = "chosen from the data"
_LONGEST_AUTO = 100  # penalties, by default
PROXIMAL_DIVISOR = 100  # the paper's experiments take c = l2 / 100

OBJECTIVE = Group("objective")
BY_COLUMN = Group(
    "single columns", "A NAME is a column, all levels of a category, or one level as in city=Bonn."
)
SELECTION = Group("choosing a penalty")
ERRORS = Group("standard errors")
SOLVER = Group("solver")
PAUSING = Group(
    "pausing and resuming", "A DURATION is seconds, or as 90s, 30m, 2h, 1:30:00 or 1-12:00:00."
)
PAPER = Group("with --method paper")


def _distinct(settings: "Settings", part: int) -> Any:
    """The path's values of l1 (0) or l2 (1), unless they depend on the data."""
    if settings.chooses_l2:
        return (0.0, CHOSEN)[part]
    if settings.auto_ratio is not None:
        return (settings.l1, settings.l2)[part]
    return [] if settings.C else list(dict.fromkeys(p[part] for p in settings.penalties(1)))


def _parameter(name: str, kind: Any, help: str, spark: str) -> Any:
    """Of a loss, which has its default."""
    return option(
        None,
        kind,
        help,
        OBJECTIVE,
        in_checkpoint=lambda settings: (
            CHOSEN
            if name in (settings.open_scale, settings.open_shape)
            else settings.loss_function.parameters.get(name)
        ),
        sklearn=name,
        spark=spark,
        has_classes=False,
    )


@dataclass(frozen=True)
class Settings:
    loss: str | None = option(
        None,
        Choice(*(loss.name for loss in losses.ALL)),
        "beyond two classes, logistic is softmax and the hinges go one against the rest "
        f"(default: a prior's, or else {losses.ALL[0].name})",
        OBJECTIVE,
        in_checkpoint=lambda settings: settings.loss_function.name,
        sklearn="loss",
        spark="loss",
    )
    huber_delta: float | None = _parameter(
        "huber_delta",
        Number(positive=True),
        "where huber turns linear; it is chosen from the data if the penalty is",
        "huberDelta",
    )
    tweedie_power: float | None = _parameter(
        "tweedie_power", Between(1, 2), "tweedie's variance is the mean to it", "variancePower"
    )
    theta: float | None = _parameter(
        "theta",
        Number(positive=True),
        "negative-binomial's variance is μ + μ²/X (default: estimated)",
        "theta",
    )
    quantile: float | None = _parameter(
        "quantile", Between(0, 1), "the share of labels below the prediction", "quantile"
    )
    l1: Any = option(
        None,
        Strengths(Number()),
        "add X·‖w‖₁; auto chooses X by the held-out loss",
        OBJECTIVE,
        in_checkpoint=lambda settings: _distinct(settings, 0),
        sklearn="l1",
        spark="regParam",
    )
    l2: Any = option(
        None,
        Strengths(Number()),
        "add X/2·‖w‖² to the mean loss; auto chooses X by the held-out loss "
        "(default: with no penalty given, it is chosen for columns in their own units)",
        OBJECTIVE,
        in_checkpoint=lambda settings: _distinct(settings, 1),
        sklearn="l2",
        spark="regParam",
    )
    C: Any = option(
        None,
        Numbers(Number(positive=True, may_be_infinite=True)),
        "as in LIBLINEAR: l2 = 1 / (X·Σ weights), so inf is no penalty",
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
    penalty_factor: Any = option(
        None,
        ByColumn(1.0),
        "multiply l1 and l2 for these columns; 0 frees them",
        BY_COLUMN,
        in_checkpoint=True,
        sklearn="penalty_factor",
        spark="penaltyFactors",
    )
    lower: Any = option(
        None,
        ByColumn(-math.inf),
        "the least that these coefficients may be; a bare number is for all others",
        BY_COLUMN,
        in_checkpoint=True,
        sklearn="lower",
        spark="lowerBounds",
    )
    upper: Any = option(
        None,
        ByColumn(math.inf),
        "the most that these coefficients may be; a bare number is for all others",
        BY_COLUMN,
        in_checkpoint=True,
        sklearn="upper",
        spark="upperBounds",
    )
    l1_ratio: float | None = option(
        None,
        Between(0, 1, with_ends=True),
        "l1 = X·λ and l2 = (1 − X)·λ, where -C gives λ, or else it is chosen as auto does",
        SELECTION,
        in_checkpoint=True,
        sklearn="l1_ratio",
    )
    path_length: int | None = option(
        None,
        Whole(2, MAX_PATH),
        f"how many auto may try (default: as the columns' scales need, up to {_LONGEST_AUTO})",
        SELECTION,
        in_checkpoint=True,
        sklearn="path_length",
        spark="pathLength",
    )
    select: str = option(
        "min",
        Choice("min", "1se"),
        "keep the least held-out loss, or the strongest penalty within a standard error of it",
        SELECTION,
        in_checkpoint=False,
        sklearn="select",
        spark="select",
    )
    cv: int | None = option(
        None,
        Whole(2, MAX_FOLDS),
        f"by the loss over K folds (default: {DEFAULT_FOLDS}, where folds are needed)",
        SELECTION,
        in_checkpoint=True,
        metavar="K",
        sklearn="n_folds",
        spark="numFolds",
    )
    validate_last: float | None = option(
        None,
        Between(0, 1),
        "by the loss on this share of the rows, at their end; the model then learns from all",
        SELECTION,
        in_checkpoint=True,
        sklearn="validate_last",
    )
    validate_after: Any = option(
        None,
        Split(),
        "by the loss on the rows whose date or number is after this; likewise",
        SELECTION,
        in_checkpoint=True,
        sklearn="validate_after",
    )
    standard_errors: str | None = option(
        None,
        Choice("model", "robust", "cluster"),
        "by the model's own variance, robust to any (HC1), or to any within clusters",
        ERRORS,
        in_checkpoint=False,
        sklearn="standard_errors",
        spark="standardErrors",
    )
    weights_are: str | None = option(
        None,
        Choice("counts", "precisions"),
        "whether a row of weight 3 is three rows, or one that is a mean of three "
        "(default: counts, if all weights are whole)",
        ERRORS,
        in_checkpoint=False,
        sklearn="weights_are",
        spark="weightsAre",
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
        in_checkpoint=lambda settings: (
            settings.seed if settings.cv or settings.chooses_l2 else None
        ),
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
    steps: Any = option(
        None,
        Choices(*AUTO_STEPS),
        f"the only ones that auto may use, of {', '.join(AUTO_STEPS)} (default: all)",
        SOLVER,
        in_checkpoint=False,
        sklearn="steps",
        spark="steps",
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
        consistency.check(self, [name for name, x in OPTIONS.items() if x.group is PAPER])

    @property
    def loss_function(self) -> Loss:
        return losses.named(self.loss or losses.ALL[0].name, vars(self))

    def with_default(self, name: str) -> "Settings":
        """The same, had one option not been given. The others are not checked against that."""
        other, declared = copy.copy(self), OPTIONS[name]
        object.__setattr__(other, name, declared.checked(name, declared.default))
        return other

    @property
    def auto_ratio(self) -> float | None:
        """L1's share of a strength that the run chooses; None if the penalties are given."""
        if self.C:
            return None
        chosen = self.l1 == AUTO, self.l2 == AUTO
        if self.l1_ratio is not None or not any(chosen):
            return self.l1_ratio
        return chosen[0] / sum(chosen)

    @property
    def has_default_penalty(self) -> bool:
        return not (self.l1 or self.l2 or self.C) and self.l1_ratio is None

    @property
    def chooses_l2(self) -> bool:
        """Whether the run has the default: L2, chosen for columns in their own units."""
        return self.has_default_penalty and not self.standard_errors and self.method == "auto"

    @property
    def searches(self) -> bool:
        """Whether the strengths to try come from the data."""
        return self.chooses_l2 or self.auto_ratio is not None

    @property
    def open_scale(self) -> str | None:
        """The loss's parameter in the labels' unit, if the run must choose that too."""
        name = self.loss_function.scale_parameter
        return name if name and self.searches and getattr(self, name) is None else None

    @property
    def open_shape(self) -> str | None:
        """The loss's parameter, if the run must estimate it."""
        name = self.loss_function.shape_parameter
        return name if name and getattr(self, name) is None else None

    @property
    def path_size(self) -> int:
        """The most penalties that the run has."""
        if not self.searches:
            return len(self.penalties(1))
        return self.path_length or _LONGEST_AUTO

    @property
    def has_l1(self) -> bool:
        return any(l1 for l1, _ in self.penalties(1))

    @property
    def folds(self) -> int:
        """The last or the latest rows, if they are held out, count as one."""
        return self.cv or int(bool(self.validate_last or self.validate_after))

    def penalties(
        self, total_weight: float, strengths: Sequence[float] = (1.0,)
    ) -> list[tuple[float, float]]:
        """The path, as (l1, l2). `strengths` are those that the run has chosen to try."""
        if self.C:
            share, whole = self.l1_ratio or 0.0, [1 / (cost * total_weight) for cost in self.C]
            return [(share * x, (1 - share) * x) for x in whole]
        if self.chooses_l2:
            return [(0.0, x) for x in strengths]
        if (ratio := self.auto_ratio) is not None:
            l1, l2 = (0.0 if x in (None, AUTO) else x[0] for x in (self.l1, self.l2))
            return [(l1 + ratio * x, l2 + (1 - ratio) * x) for x in strengths]
        l2 = self.l2 or (0.0 if self.l1 or self.standard_errors else PAPERS_L2,)
        return list(itertools.product(self.l1 or (0.0,), l2))

    def counts_weights(self, are_whole: bool) -> bool:
        """Whether a row of weight 3 stands for three rows."""
        return self.weights_are == "counts" or (not self.weights_are and are_whole)

    def proximal_for(self, l2: float) -> float:
        return l2 / PROXIMAL_DIVISOR if self.proximal is None else self.proximal


OPTIONS = options_of(Settings)
