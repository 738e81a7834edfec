"""Estimating a loss's shape, such as θ, in turn with the coefficients of plain terms."""

import itertools
from dataclasses import replace

from scope_mpi._run import assembly
from scope_mpi._run.candidates import Kept
from scope_mpi._solver.certificate.stopping import Reason
from scope_mpi._solver.shape import Prior
from scope_mpi._solver.solver import Solver
from scope_mpi._solver.tuning import shapes

ENDINGS = Reason.CONVERGED, Reason.ROUNDING, Reason.SEPARATED
"""Of a solve whose scores are good enough to estimate from."""
_TIGHT = 1e-11  # where the coefficients themselves are what is wanted


def settled(solver: Solver, name: str, kept: Kept, prior: Prior | None) -> Kept:
    """The kept model, at the shape that is the likeliest for its own scores."""
    (solve, outcome), settings = kept.results[-1], solver.settings
    penalty, point, earlier = solver.penalties[solve.position], outcome.point, kept.results[:-1]
    is_tight = settings.tol and (settings.standard_errors or penalty.is_absent)
    tol = min(settings.tol, _TIGHT) if is_tight else settings.tol
    for turns in itertools.count():
        assert point
        if outcome.reason not in ENDINGS and settings.tol:
            break
        before, shape = getattr(solver.settings, name), solver.best_shape(point)
        if shapes.is_settled(before, shape, settings.tol, turns):
            break
        solver.set_scale(name, shape)
        solve = replace(solve, task=solver.tasks(None)[0])
        found = solver.solve_aside(solve.task, penalty, solver.columns.outward(point), tol=tol)
        reason = Reason.CONVERGED if is_tight and found.reason is Reason.ROUNDING else found.reason
        point, rounds = found.point, outcome.rounds + found.rounds
        outcome = replace(outcome, reason=reason, rounds=rounds, point=point)
        outcome = replace(outcome, objective=found.objective, gap=found.gap)
    results = [*earlier, (solve, outcome)]
    model = assembly.assemble(kept.model, solver, results, prior)
    held_out = {x: getattr(kept.model, x) for x in ("held_out_loss", "held_out_error")}
    model = replace(model, loss=solver.settings.loss_function, **held_out)
    return replace(kept, model=model, results=results)
