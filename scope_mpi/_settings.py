"""The settings of a training run. Every launcher builds this one object, and it checks itself."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

from scope_mpi._errors import InputError

LOSSES = ("logistic", "squared")
METHODS = ("auto", "paper")
LOCAL_RESULTS = ("last", "average")
DTYPES = ("float32", "float64")
DEFAULT_L2 = 1e-4


def option(name: str) -> str:
    return "--" + name.replace("_", "-")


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


@dataclass(frozen=True)
class Settings:
    loss: str = "logistic"
    l2: float | None = None
    fit_intercept: bool = True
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

    def __post_init__(self) -> None:
        check_choice("loss", self.loss, LOSSES)
        check_choice("method", self.method, METHODS)
        check_number("tol", self.tol)
        check_number("max_rounds", self.max_rounds, whole=True)
        check_number("seed", self.seed, whole=True)
        if self.l2 is not None:
            check_number("l2", self.l2)
        self._check_paper()

    def _check_paper(self) -> None:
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
