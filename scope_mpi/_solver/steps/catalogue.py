"""The steps, by the names that the log and `--steps` use."""

from collections.abc import Callable

from scope_mpi._solver.steps.batch import BatchStep
from scope_mpi._solver.steps.dual import DualStep
from scope_mpi._solver.steps.interior.step import InteriorStep
from scope_mpi._solver.steps.local import LocalStep
from scope_mpi._solver.steps.multipliers import MultipliersStep
from scope_mpi._solver.steps.newton.step import NewtonStep
from scope_mpi._solver.steps.newton_cg import NewtonCgStep
from scope_mpi._solver.steps.paper import PaperStep
from scope_mpi._solver.steps.protocol import Context, Step
from scope_mpi._solver.steps.working_set import WorkingSetStep

STEPS: dict[str, Callable[[Context], Step]] = {
    "paper": PaperStep,
    "local": LocalStep,
    "newton": NewtonStep,
    "newton_cg": NewtonCgStep,
    "working_set": WorkingSetStep,
    "batch": BatchStep,
    "interior": InteriorStep,
    "multipliers": MultipliersStep,
    "dual": DualStep,
}
