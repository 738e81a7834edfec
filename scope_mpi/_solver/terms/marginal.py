"""The marginal likelihood's derivatives, from Newton's equations at a solution.

With a constant curvature, or with no random effect, all coefficients are integrated out, which is
REML. Otherwise the plain ones are not, and they maximise Laplace's approximation, as in lme4's
glmer. Its determinant then changes with the coefficients, which tilts the objective linearly.
"""

from dataclasses import dataclass

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._solver.terms.newton import System, inverse_on
from scope_mpi._solver.terms.problem import Sums, TermProblem
from scope_mpi._solver.terms.strengths import Strengths, Update
from scope_mpi._solver.terms.worker import TermWorker

_SOLVED = 1e-9  # of the energy
_EXACT = 1e-6  # of the dispersion that the random effects' penalty implies


@dataclass(frozen=True)
class Lesson:
    update: Update
    tilt: np.ndarray
    """The linear term, on the block."""
    tilt_units: np.ndarray
    """How many standard errors a coordinate moves for each unit of that."""
    tilt_gain: float
    """What its change is worth, in log-likelihood."""
    dispersion: float
    information: np.ndarray
    """On the logarithms of the variances over the dispersion, as that follows them."""
    shares: np.ndarray
    """How fast the logarithm of the dispersion falls with each of those."""
    room: float
    """The rows, less the parameters that no learnt penalty covers."""


def _determinant_gradient(problem: TermProblem, system: System) -> np.ndarray:
    given, out = system.effects.inverse(), np.empty(problem.parts.size)
    problem.team.sum(problem.workers, TermWorker.determinant_gradient, *given, out=out)
    return problem.coordinates.from_workers(out)


def _check_residual(
    strengths: Strengths, of_residual: float, of_effects: float, least: float
) -> None:
    """Those two are estimates of the dispersion, which agree at the best strengths."""
    is_exact = strengths.has_boundless_variance or of_residual < _EXACT * of_effects
    if is_exact and of_effects > least:
        raise InputError(
            "the random effects fit the labels exactly, and leave no residual to be told from. "
            "If a label is the same for a whole group, keep one row for each group"
        )


def learn(
    problem: TermProblem, system: System, strengths: Strengths, point: np.ndarray, at: Sums
) -> Lesson:
    block, is_free = problem.parts.block, problem.is_free(point)
    hessian = system.left + problem.penalty + strengths.penalty()
    inverse = integrated = inverse_on(hessian, is_free)
    if problem.is_laplace:
        integrated = inverse_on(hessian, is_free & problem.is_smooth)
    freedoms, pulls = strengths.freedoms(system, integrated), strengths.pulls(point)
    sizes, drift, tilt = point @ pulls, np.zeros(len(strengths)), np.zeros(block)
    room = max(problem.rows - problem.count_unlearnt(inverse, is_free, strengths), 1)
    dispersion = max((at.pearson + sizes.sum()) / room, problem.least_dispersion)
    dispersion = dispersion if problem.has_dispersion else 1.0
    reduced = system.reduced(pulls)
    products, random = reduced.T @ inverse @ reduced, slice(len(strengths.curves), None)
    if problem.parts.random and problem.has_dispersion and room > freedoms.sum() + 1:
        of_effects = sizes[random].sum() / max(freedoms[random].sum(), 1)
        of_residual = at.pearson / (room - freedoms.sum())
        _check_residual(strengths, of_residual, of_effects, problem.least_dispersion)
    if problem.parts.random:
        own = pulls[block:, random]
        found, residual = system.effects.solve(own, _SOLVED, "pulls")
        products[random, random] += system.effects.products(own, found, residual)
    if problem.is_laplace:
        gradient = _determinant_gradient(problem, system)
        drift[random], tilt = 2 * gradient[block:] @ found, dispersion * system.reduced(gradient)
    information = (np.diag(sizes) - products) / (2 * dispersion)
    if problem.has_dispersion:
        information -= np.outer(sizes, sizes) / (2 * dispersion**2 * room)
    moved = tilt - problem.tilt
    update = strengths.update(sizes / dispersion, freedoms, information, drift)
    gain = float(moved @ inverse @ moved) / (2 * dispersion)
    units = np.sqrt(inverse.diagonal() / dispersion)
    return Lesson(
        update, tilt, units, gain, dispersion, information, sizes / (dispersion * room), room
    )
