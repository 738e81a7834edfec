"""What the log holds of the model, for `report` to draw."""

from typing import Any

import numpy as np

from scope_mpi._comm.team import Handle, Team, WorkerContext
from scope_mpi._data.load.loader import Dataset
from scope_mpi._data.memory import budget
from scope_mpi._model.fitted import Fitted
from scope_mpi._model.judging import curves, metrics
from scope_mpi._model.judging.scored import Scored
from scope_mpi._objective.loss import Loss
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.columns.selection import largest
from scope_mpi._solver.passes.worker import Worker
from scope_mpi._solver.solver import Solver

_MOST = 20  # coefficients


def coefficients(model: Fitted) -> list[dict[str, Any]]:
    """The largest that are not zero, each with its values along the path."""
    sizes = np.abs(model.coef[:, : model.plain_width]).ravel()
    places = sorted(largest(sizes, _MOST).tolist(), key=lambda place: -sizes[place])
    outputs, own = np.divmod(
        np.array([x for x in places if sizes[x]], int), model.coef.shape[1] or 1
    )
    columns = model.numbers(own)
    path = [member.take(columns) for member in model.path]
    names = model.encoding.names_of(model.width, columns.tolist())
    labels = model.output_names or [None]
    return [
        {
            "name": name,
            "class": labels[k],
            "coefficient": model.coef[k, j],
            "standard_error": model.errors.coef[k, j] if model.errors else None,
            "path": [coef[k, n] for coef in path],
        }
        for n, (name, k, j) in enumerate(zip(names, outputs, own, strict=True))
    ]


class FoldScores(Scored):
    """The rows that a Worker's task holds out, at the margins that it has."""

    def __init__(self, context: WorkerContext, worker: Worker, loss: Loss) -> None:
        examples = worker.examples
        held, weights = examples.folds == worker.task.fold, examples.rows.column("weights", 1.0)
        own = np.ones(int(held.sum())) if weights is None else weights[held]
        margins, offsets = worker.margins[:, held], examples.rows.column("offsets", 0.0)
        offsets = None if offsets is None else offsets[held]
        super().__init__(loss, np.ascontiguousarray(margins), examples.targets[held], own, offsets)


def held_out(
    team: Team, solver: Solver, penalty: Penalty, model: Fitted, validation: Dataset | None
) -> dict[str, Any] | None:
    """Calibration and ROC. With folds they are the first one's, which takes one more solve."""
    tasks, loss = solver.tasks(0), model.loss
    is_kept = tasks[0].outputs <= budget.FEW_CLASSES  # a fold's scores would be held whole
    is_kept &= not loss.has_risk_sets
    if len(tasks) > 1 or not (validation or (solver.settings.folds and is_kept)):
        return None
    if validation:
        return validated(team, model, validation)
    point = solver.solve_aside(
        tasks[0], penalty, Vector(model.coef, model.intercept), model.columns
    ).point
    problem = solver.problem(tasks[0])
    problem.set_margins(point)
    later = "the held-out rows" if solver.settings.validate_after else "the last rows"
    rows = "the first fold" if solver.settings.cv else later
    return _curves(team, model, rows, team.create(FoldScores, problem.workers, loss))


def validated(team: Team, model: Fitted, rows: Dataset | None) -> dict[str, Any] | None:
    """The same on the validation rows, if there are any."""
    if rows is None:
        return None
    return _curves(team, model, "the validation rows", metrics.Judge(team, rows, model).workers)


def _curves(team: Team, model: Fitted, rows: str, scored: Handle) -> dict[str, Any]:
    is_two = model.classes is not None and len(model.classes) == 2
    found = {
        "rows": rows,
        "calibration": curves.calibration(team, scored)
        if curves.is_calibrated(model.loss)
        else None,
        "roc": curves.roc(team, scored) if is_two else None,
    }
    team.drop(scored)
    return found
