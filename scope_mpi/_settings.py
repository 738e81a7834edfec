"""The settings of a training run. Every launcher builds this one object, and it checks itself."""

import itertools
import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from scope_mpi._comm.team import STALL_TIMEOUT
from scope_mpi._deadline import parse_duration
from scope_mpi._errors import InputError
from scope_mpi._losses import BY_NAME

LOSSES = tuple(BY_NAME)
METHODS = ("auto", "paper")
LOCAL_RESULTS = ("last", "average")
DTYPES = ("float32", "float64")
DEFAULT_L2 = 1e-4
MAX_PATH, MAX_FOLDS = 1000, 1000


def option(name: str) -> str:
    return "-C" if name == "C" else "--" + name.replace("_", "-")


def check_number(name: str, value: Any, *, whole: bool = False, positive: bool = False) -> None:
    kind = numbers.Integral if whole else numbers.Real
    is_number = isinstance(value, kind) and not isinstance(value, bool)
    if not (is_number and 0 <= value < (2**63 if whole else math.inf) and (value or not positive)):
        wanted = ("a whole number" if whole else "a finite number") + (
            " > 0" if positive else " ≥ 0"
        )
        raise InputError(f"{option(name)} must be {wanted}, not {value!r}")


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{option(name)} must be one of {', '.join(choices)}, not {value!r}")


def _listed(name: str, value: Any) -> tuple[float, ...] | None:
    """One penalty or several, as a tuple."""
    if value is None:
        return None
    values = tuple(value) if np.ndim(value) == 1 else (value,)
    if not 1 <= len(values) <= MAX_PATH:
        raise InputError(f"{option(name)} takes from 1 to {MAX_PATH} values")
    for each in values:
        check_number(name, each, positive=name == "C")
    return tuple(map(float, values))


@dataclass(frozen=True)
class Settings:
    loss: str = "logistic"
    huber_delta: float | None = None
    l2: Any = None
    """None, a number or a sequence of them. It is kept as None or a tuple, as `l1` and `C` are."""
    l1: Any = None
    C: Any = None
    fit_intercept: bool = True
    normalize_rows: bool = False
    standardize: bool = False
    class_weight: str | dict[Any, float] | None = None
    cv: int | None = None
    tol: float = 1e-6
    max_rounds: int = 500
    seed: int = 0
    method: str = "auto"
    step: float | None = None
    """The paper's η."""
    proximal: float | None = None
    """The paper's c."""
    inner_steps: int | None = None
    """The paper's M."""
    local_result: str | None = None
    checkpoint: str | None = None
    checkpoint_every: Any = 60.0
    """Seconds, or a duration as text. It is kept as seconds, as the next two are."""
    time_limit: Any = None
    stall_timeout: Any = STALL_TIMEOUT

    def __post_init__(self) -> None:
        check_choice("loss", self.loss, LOSSES)
        check_choice("method", self.method, METHODS)
        check_number("tol", self.tol)
        check_number("max_rounds", self.max_rounds, whole=True)
        check_number("seed", self.seed, whole=True)
        self._check_penalties()
        self._check_model()
        self._check_paper()
        self._check_durations()

    def penalties(self, total_weight: float) -> list[tuple[float, float]]:
        """The path, as (l1, l2)."""
        if self.C:
            return [(0.0, 1 / (cost * total_weight)) for cost in self.C]
        l2 = self.l2 or (0.0 if self.l1 else DEFAULT_L2,)
        return list(itertools.product(self.l1 or (0.0,), l2))

    def _check_penalties(self) -> None:
        for name in ("l2", "l1", "C"):
            object.__setattr__(self, name, _listed(name, getattr(self, name)))
        if self.C and (self.l1 or self.l2):
            raise InputError("-C is another way to give --l2, and can't go with --l1 or --l2")
        if len(self.penalties(1)) > MAX_PATH:
            raise InputError(f"--l1 and --l2 make more than {MAX_PATH} pairs")
        if self.cv is not None:
            check_number("cv", self.cv, whole=True)
            if not 2 <= self.cv <= MAX_FOLDS:
                raise InputError(f"--cv must be from 2 to {MAX_FOLDS}, not {self.cv}")

    def _check_durations(self) -> None:
        for name in ("checkpoint_every", "time_limit", "stall_timeout"):
            value = getattr(self, name)
            if value is None and name == "time_limit":
                continue
            seconds = parse_duration(value) if isinstance(value, str) else value
            if seconds is None:
                raise InputError(
                    f"{option(name)} takes seconds, or a duration such as 90s, 30m, 2h or 1:30:00, "
                    f"not {value!r}"
                )
            check_number(name, seconds, positive=name != "checkpoint_every")
            object.__setattr__(self, name, float(seconds))

    def _check_model(self) -> None:
        if self.huber_delta is not None:
            check_number("huber_delta", self.huber_delta, positive=True)
            if self.loss != "huber":
                raise InputError("--huber-delta goes with --loss huber")
        if self.class_weight is None:
            return
        if not BY_NAME[self.loss].has_classes:
            raise InputError(f"--class-weight needs classes, and --loss {self.loss} has none")
        if isinstance(self.class_weight, dict):
            for weight in self.class_weight.values():
                check_number("class_weight", weight)
        elif self.class_weight != "balanced":
            raise InputError("--class-weight must be balanced, or a weight for each label")

    def _check_paper(self) -> None:
        if self.method == "paper" and any(self.l1 or ()):
            raise InputError("the paper's method has no L1 step; use --method auto with --l1")
        if self.method == "paper" and not self.step and BY_NAME[self.loss].smoothness == math.inf:
            raise InputError(f"--loss {self.loss} has no largest smoothness, so give a --step")
        for name in ("step", "proximal", "inner_steps", "local_result"):
            value = getattr(self, name)
            if value is None:
                continue
            if self.method != "paper":
                raise InputError(f"{option(name)} goes with --method paper; auto needs no tuning")
            if name == "local_result":
                check_choice(name, value, LOCAL_RESULTS)
            else:
                check_number(name, value, whole=name == "inner_steps", positive=name != "proximal")
