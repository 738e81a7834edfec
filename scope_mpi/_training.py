"""From rows on the Workers to a model. Every launcher comes through here."""

import dataclasses
from time import perf_counter

import numpy as np

from scope_mpi import __version__, _kernels
from scope_mpi._comm import launch
from scope_mpi._comm.team import Team
from scope_mpi._data.loading import Dataset
from scope_mpi._errors import InputError
from scope_mpi._losses import BY_NAME
from scope_mpi._model import store
from scope_mpi._model.fitted import Fitted
from scope_mpi._progress import LOG_VERSION, Progress, RoundTimer
from scope_mpi._settings import DEFAULT_L2, Settings
from scope_mpi._solver import classes, columns, master, memory
from scope_mpi._solver.auto import AutoMethod
from scope_mpi._solver.certificate import Certificate
from scope_mpi._solver.examples import Examples
from scope_mpi._solver.paper import PaperMethod
from scope_mpi._solver.penalty import Penalty
from scope_mpi._solver.problem import Problem
from scope_mpi._solver.stopping import Stopping
from scope_mpi._solver.worker import Task


@np.errstate(all="ignore")  # a trial step may overflow; the solver looks at the result
def fit(
    team: Team, data: Dataset, settings: Settings, progress: Progress, out: str | None = None
) -> Fitted:
    timer, layout, loss = RoundTimer(team.meter), data.layout, BY_NAME[settings.loss]
    if layout.width == 0:
        raise InputError("the input has no columns")
    if layout.label_type == "str" and not loss.has_classes:
        raise InputError(f"--loss {loss.name} needs labels that are numbers, and these are words")
    gauges = team.create(memory.Gauge, data.shares)
    memory.check(team.gather(gauges, memory.Gauge.room), layout, 1)
    examples = team.create(Examples, data.shares)
    labels = classes.find(team, examples) if loss.has_classes else None
    penalty = Penalty(DEFAULT_L2 if settings.l2 is None else float(settings.l2))
    progress.emit(
        "start",
        format_version=LOG_VERSION,
        version=__version__,
        settings=dataclasses.asdict(settings) | {"l2": penalty.l2},
        rows=layout.rows,
        columns=layout.width,
        stored_values=layout.rows * layout.width if layout.dense else layout.values,
        layout="dense" if layout.dense else "csr",
        dtype=layout.dtype,
        mpi=launch.library_in_use(),
        workers=team.size,
        kernel=_kernels.variant(),
    )
    order = columns.arrange(team, examples, layout)
    task = Task(loss.name, bool(settings.fit_intercept), None if labels is None else labels[1:])
    problem = Problem(team, examples, task, order)
    certificate, start = Certificate(problem, penalty), problem.zero()
    method: master.Method
    if settings.method == "paper":
        method = PaperMethod(problem, penalty, settings)
    else:
        method = AutoMethod(problem, penalty, settings, certificate)
        start.intercept = problem.best_constant() * task.has_intercept
    stopping = Stopping(certificate, settings.tol, settings.max_rounds)

    def report(now: master.Solution) -> None:
        place = {"l1": 0.0, "l2": penalty.l2, "fold": None}
        progress.emit(
            "round", round=now.rounds, objective=now.objective, gap=now.gap, **place, **timer.lap()
        )

    solution = master.solve(problem, penalty, method, stopping, start, report)
    if not np.isfinite(solution.objective):
        raise InputError("the objective overflows at the start; rescale the labels")
    if not penalty.l2 and loss.has_classes and problem.is_separated():
        progress.warn(
            "the classes are separable, so with no penalty there is no optimum and the size of the "
            "coefficients is arbitrary; use --l2"
        )
    fitted = Fitted(
        coef=order.to_input(solution.point.coef),
        intercept=solution.point.intercept,
        classes=labels,
        loss=loss.name,
        encoding=layout.encoding,
        l2=penalty.l2,
        status=solution.status,
        rounds=solution.rounds,
        objective=solution.objective,
        gap=solution.gap,
    )
    solve_seconds = perf_counter() - timer.began
    if out is not None:
        store.save(fitted, out)
    progress.emit(
        "end",
        status=fitted.status,
        rounds=fitted.rounds,
        objective=fitted.objective,
        gap=fitted.gap,
        read_seconds=timer.began - progress.began,
        solve_seconds=solve_seconds,
        peak_memory_bytes=max(team.gather(gauges, memory.Gauge.peak)),
        master_peak_memory_bytes=memory.peak(),
    )
    return fitted


def shortfall(model: Fitted, settings: Settings) -> str | None:
    """Why the run fell short of what was asked, if it did."""
    if model.status == "diverged":
        cure = "; try a smaller --step or a larger --proximal" if settings.method == "paper" else ""
        return f"training diverged after round {model.rounds}, whose model is kept{cure}"
    if model.status == "converged" or not settings.tol:
        return None
    reached = "" if model.gap is None else f" at {model.gap / model.objective:.1e} of the objective"
    if model.rounds < settings.max_rounds:
        return (
            f"not converged: progress ended{reached}, after {model.rounds} rounds. --tol "
            f"{settings.tol:g} is below what rounding allows on this data"
        )
    return f"not converged: --max-rounds {settings.max_rounds} ended the run{reached}"
