"""Which fold each row is in. That depends on the seed, and never on the ranks."""

from collections.abc import Sequence

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._base.hashing import mixed
from scope_mpi._comm.team import Handle, Team
from scope_mpi._data.cells import splits
from scope_mpi._options import spelling
from scope_mpi._options.settings import DEFAULT_FOLDS, Settings
from scope_mpi._solver.passes.examples import Examples

_MOST_PLACED = 20_000  # groups; with more, their hashes alone make the folds about equal


def _placed(keys: np.ndarray, sizes: np.ndarray, folds: int, salt: int) -> np.ndarray:
    """Each group's fold. The largest go first, each to the fold that is the smallest so far."""
    totals, placed = np.zeros(folds), np.empty(len(keys), np.int16)
    for group in np.lexsort((mixed(keys + np.uint64(salt)), -sizes)).tolist():
        placed[group] = fold = int(totals.argmin())
        totals[fold] += sizes[group]
    return placed


def _deal_groups(team: Team, examples: Handle, folds: int, salt: int) -> None:
    answers = team.gather(examples, Examples.count_groups, "fold_by", _MOST_PLACED + 1)
    keys, codes = np.unique(np.concatenate([own for own, _ in answers]), return_inverse=True)
    if len(keys) < folds:
        raise InputError(
            f"{spelling.of('fold_by')} has {len(keys)} distinct value(s), too few for {folds} folds"
        )
    if len(keys) > _MOST_PLACED:
        team.post(examples, Examples.hash_groups, folds, salt)
        return
    sizes = np.bincount(codes, np.concatenate([counts for _, counts in answers]))
    team.post(examples, Examples.place_groups, keys, _placed(keys, sizes, folds, salt))


def _salt(seed: int) -> int:
    return seed * 0x9E3779B97F4A7C15 % 2**64


def deal_strata(team: Team, examples: Handle, strata: int, seed: int) -> None:
    """The run's own folds, where the user names none. No fold takes all of a class."""
    counts = team.gather(examples, Examples.count_strata, strata)
    firsts = np.cumsum([np.zeros(strata, np.int64), *counts], axis=0)
    team.post(examples, Examples.deal_strata, firsts, DEFAULT_FOLDS, _salt(seed))


def _hold_out_after(team: Team, examples: Handle, split: Sequence[str], is_read: bool) -> None:
    option, (column, value) = spelling.of("validate_after"), split
    if not is_read:
        raise InputError(f"{option} is for a table with named columns, and X is none")
    counts = team.sum(examples, Examples.hold_out_after, splits.point(value), out=np.empty(2))
    if not counts.all():
        time = splits.as_time(value)
        raise InputError(
            f"{option} needs rows on both sides, and {'every' if counts[1] else 'no'} row has a "
            f"{column!r} after {value}" + f". If that is a time, write it as {time}" * bool(time)
        )


def deal(
    team: Team, examples: Handle, rows: list[int], settings: Settings, keys: Sequence[str]
) -> None:
    """`rows` has the number on each Worker. `keys` are the roles that the rows have."""
    firsts, salt = np.cumsum([0, *rows]), _salt(settings.seed)
    total = int(firsts[-1])
    if settings.validate_last:
        held = round(settings.validate_last * total)
        if not 0 < held < total:
            raise InputError(
                f"{spelling.given('validate_last', settings.validate_last)} would hold out "
                f"{held} of the {total} rows"
            )
        if not any(team.gather(examples, Examples.hold_out_from, firsts, total - held)):
            raise InputError(
                f"every row that {spelling.of('validate_last')} holds out has weight 0"
            )
    elif settings.validate_after:
        _hold_out_after(team, examples, settings.validate_after, "validate_after" in keys)
    elif settings.cv and settings.cv > total:
        raise InputError(
            f"{spelling.given('cv', settings.cv)} needs more rows than the {total} there are"
        )
    elif settings.cv and "fold_by" in keys:
        _deal_groups(team, examples, settings.cv, salt)
    elif settings.cv:
        team.post(examples, Examples.deal_folds, firsts, settings.cv, salt)
