"""What a person is told of a run that ended short of its tolerance."""

from scope_mpi._model.fitted import Fitted
from scope_mpi._options import spelling
from scope_mpi._options.settings import Settings
from scope_mpi._solver.stopping import Reason


def explain_shortfall(reason: Reason, model: Fitted, settings: Settings) -> str | None:
    """None if the run did what was asked."""
    is_paper, step = settings.method == "paper", spelling.of("step")
    if reason is Reason.DIVERGED:
        cure = f"; try a smaller {step} or a larger {spelling.of('proximal')}" * is_paper
        return f"training diverged after round {model.rounds}, whose model is kept{cure}"
    if reason is Reason.CONVERGED or not settings.tol:
        return None
    reached = "" if model.gap is None else f" at {model.gap / model.objective:.1e} of the objective"
    if reason is Reason.MAX_ROUNDS:
        more = "; with a larger one, it goes on from the checkpoint" * bool(settings.checkpoint)
        limit = spelling.given("max_rounds", settings.max_rounds)
        return f"not converged: {limit} ended the run{reached}{more}"
    ended = f"not converged: progress ended{reached}, after {model.rounds} rounds"
    if reason is Reason.ROUNDING:
        tol = spelling.given("tol", settings.tol)
        return f"{ended}. {tol} is below what rounding allows on this data"
    cure = f"; try a larger {step}" * is_paper
    return f"{ended}. The steps make no progress on the objective or on its gap{cure}"
