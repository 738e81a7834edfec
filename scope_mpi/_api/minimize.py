"""`scope_mpi.minimize`."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from scope_mpi._base.errors import ConvergenceWarning, InputError
from scope_mpi._comm import launch
from scope_mpi._comm.team import Team
from scope_mpi._options.kinds import Number
from scope_mpi._options.settings import OPTIONS, Settings
from scope_mpi._solver import finite_sum
from scope_mpi._solver.finite_sum import MinimizeResult, Terms


def minimize(
    gradient: Callable[[np.ndarray, Any], Any],
    x0: Any,
    examples: Sequence[Any] | None,
    *,
    step: float,
    value: Callable[[np.ndarray, Any], float] | None = None,
    l2: float = 0.0,
    proximal: float | None = None,
    inner_steps: int | None = None,
    local_result: str = "last",
    tol: float = Settings.tol,
    max_rounds: int = Settings.max_rounds,
    seed: int = Settings.seed,
    comm: Any = None,
) -> MinimizeResult:
    """Minimise the mean of f(x, example) over the examples, plus l2/2·‖x‖², as the paper does.

    `gradient(x, example)` returns ∇f, in the shape of `x0`. `value(x, example)` returns f, and is
    only for reporting. There is no certificate: the run stops when the norm of the full gradient
    has fallen to `tol` times its first value. `step`, `proximal` and `inner_steps` are the paper's
    η, c and M.

    With an mpi4py communicator as `comm`, every rank must call this. Each Worker passes its own
    examples, and rank 0 passes None; rank 0's `x0` and settings count. All get the result.
    """

    def lead(team: Team) -> tuple[MinimizeResult, bool]:
        if comm is not None and comm.size > 1 and examples is not None:
            raise InputError("rank 0 is the Master and holds no examples: pass None there")
        settings = Settings(
            l2=Number().checked("l2", l2),  # one, and no path
            method="paper",
            step=OPTIONS["step"].kind.checked("step", step),  # here it has no default
            proximal=proximal,
            inner_steps=inner_steps,
            local_result=local_result,
            tol=tol,
            max_rounds=max_rounds,
            seed=seed,
        )
        result = finite_sum.solve(
            team, np.array(x0, np.float64, ndmin=1), settings, value is not None
        )
        return result, result.status == "diverged" or (result.status != "converged" and tol > 0)

    with np.errstate(over="ignore", invalid="ignore"):  # divergence is reported as a status
        result, fell_short = launch.run(comm, lead, Terms(gradient, value, examples))
    if fell_short:
        message = f"minimize ended with the status {result.status}, after {result.rounds} rounds"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result
