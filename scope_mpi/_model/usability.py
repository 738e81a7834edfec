"""Whether a model may be used at all, and whether it has been given all that it needs."""

from collections.abc import Collection

from scope_mpi._base.errors import InputError
from scope_mpi._model.fitted import Fitted
from scope_mpi._objective import losses
from scope_mpi._options.spelling import given, of
from scope_mpi._solver.certificate.stopping import Reason


def check_status(model: Fitted, name: str = "the model") -> None:
    if model.status == Reason.DIVERGED.status:
        raise InputError(f"{name} is from a run that diverged, so it can't be used; train it again")


def doubt(model: Fitted, name: str = "the model") -> str | None:
    """What the user of a model must know, if its run fell short."""
    if model.status == Reason.CONVERGED.status:
        return None
    proof = f", and may be up to {model.gap:.1e} above the optimum" if model.gap else ""
    return f"{name} has not converged: its run ended after {model.rounds:,} round(s){proof}"


def lack(model: Fitted, has_offset: bool, has_exposure: bool) -> str | None:
    """The role that the rows lack. An offset may stand for an exposure, as its logarithm."""
    losses.check_exposure(has_exposure, model.loss)
    may_stand_in = has_offset and not model.has_own_offsets
    if model.encoding.has_exposure and not (has_exposure or may_stand_in):
        return "exposure"
    return "offset" if model.has_own_offsets and not has_offset else None


def lacking_key(model: Fitted, keys: Collection[str]) -> str | None:
    """Without its entries or strata, a Cox model would be judged on other pairs of rows."""
    needed = {"entry": model.has_entries, "strata": model.has_strata}
    return next(
        (role for role, is_needed in needed.items() if is_needed and role not in keys), None
    )


def check_given(model: Fitted, has_offset: bool, has_exposure: bool) -> None:
    if role := lack(model, has_offset, has_exposure):
        way = f"{given(role, 1)} asks for rates" if role == "exposure" else f"say {given(role, 0)}"
        raise InputError(
            f"the model was trained with an {role}, and these rows have none. "
            f"Give them their {of(role)}; or {way}"
        )
