"""Rows with several outputs: a matrix of labels, or a set of labels in each row.

A set travels as one word, so every reader, shard and message takes it as it takes a class. Each
label follows a `MARK`. If they are a matrix's columns, their count stands before the first.
"""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._data.rows import Batch, Csr, as_csr
from scope_mpi._objective.loss import Loss
from scope_mpi._options import spelling

MARK = "\x1f"  # ASCII's separator of units
SEPARATOR = "|"
_WHOLE = re.compile(r"0|-?[1-9]\d{0,17}", re.ASCII)
_FEWEST_COMPOUNDS = 3
_SIGNS = "|;,"
_MOVED = 0.1  # of the parts that follow a separator: so many also come first somewhere


def joined(labels: Iterable[str], count: str = "") -> str:
    return count + MARK + MARK.join(labels)


def are_sets(labels: np.ndarray) -> bool:
    return labels.dtype.kind == "U" and labels.ndim == 1 and len(labels) > 0 and MARK in labels[0]


def members(word: Any) -> list[str]:
    """A plain label is a set of one."""
    count, is_set, rest = str(word).partition(MARK)
    return (rest.split(MARK) if rest else []) if is_set else [count]


def declared(word: str) -> int:
    """How many columns its matrix had; 0 if it is from none."""
    count, is_set, _ = word.partition(MARK)
    return int(count) if is_set and count.isdecimal() else 0


def of_sparse(matrix: Any) -> np.ndarray:
    """From SciPy's. Only a matrix of 0s and 1s stays sparse."""
    matrix = matrix.tocsr(copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if matrix.shape[1] < 2 or (matrix.data != 1).any():
        return matrix.toarray()
    words, count = matrix.indices.astype(str).tolist(), str(matrix.shape[1])
    return np.array(
        [joined(words[a:b], count) for a, b in itertools.pairwise(matrix.indptr.tolist())], str
    )


def in_order(labels: Iterable[str]) -> np.ndarray:
    """Whole numbers, if all are."""
    words = sorted(labels)
    is_whole = all(map(_WHOLE.fullmatch, words))
    return np.sort(np.array(list(map(int, words)), np.int64)) if is_whole else np.array(words, str)


def separator_in(words: Iterable[str], signs: str) -> tuple[str, str] | None:
    """A sign at which these distinct words fall into fewer parts, which recur; and such a word."""
    words = list(words)
    for sign in signs:
        compounds = [word for word in words if sign in word]
        if len(compounds) < _FEWEST_COMPOUNDS:
            continue
        cuts = [[part.strip() for part in word.split(sign)] for word in words]
        firsts, later = {cut[0] for cut in cuts}, {part for cut in cuts for part in cut[1:]}
        # In names such as "Paris, France", what comes first never comes later.
        if len(firsts | later) < len(words) and 2 * len(firsts & later) >= len(later):
            return sign, min(compounds)
    return None


def separator_in_labels(words: Sequence[str]) -> tuple[str, str] | None:
    """It takes less evidence, since it only leads to a question."""
    alone = {word.strip() for word in words}
    for sign in _SIGNS:
        cuts = {x: [part.strip() for part in x.split(sign)] for x in words if sign in x}
        if made_of_others := [word for word, cut in cuts.items() if alone.issuperset(cut)]:
            return sign, min(made_of_others)
        # In a hierarchy, such as "Toys|Cars", a name keeps to its level.
        later = {part for cut in cuts.values() for part in cut[1:]}
        moved = later & {*alone, *(cut[0] for cut in cuts.values())}
        if sign == SEPARATOR and len(moved) >= max(_MOVED * len(later), _FEWEST_COMPOUNDS):
            return sign, min(cuts)
    return separator_in(words, _SIGNS)


def _of_sets(labels: np.ndarray, names: np.ndarray) -> Csr:
    places = {str(name): k for k, name in enumerate(names.tolist())}
    words, codes = np.unique(labels, return_inverse=True)
    found = [sorted(places.get(x, len(places)) for x in members(word)) for word in words.tolist()]
    indptr = np.cumsum([0, *map(len, found)])
    indices = np.fromiter(itertools.chain.from_iterable(found), np.int32, indptr[-1])
    return Csr(np.ones(len(indices), bool), indices, indptr).take(codes)


def targets_of(
    batch: Batch, names: np.ndarray, loss: Loss, places: list[int] | None = None
) -> np.ndarray | Csr:
    """Rows × these outputs: numbers; or for a loss with classes, the places of the 1s.

    A matrix has them in its columns `places`. A set's label that is not among the `names` has the
    place after the last.
    """
    labels = batch.labels
    assert labels is not None
    count = labels.shape[1] if labels.ndim > 1 else are_sets(labels) and declared(labels[0])
    if not count and loss.has_classes:
        return _of_sets(labels, names)
    if count != len(names):
        raise InputError(
            f"{batch.locate(0)}: it has {count or 1} label(s), and the model has {len(names)}"
        )
    if labels.ndim == 1:
        found = _of_sets(labels, np.arange(count))
        if loss.has_classes:
            return found
        labels = np.zeros((len(found), count), np.float32)
        labels[found.row_numbers(), found.indices] = 1
    labels = labels.take(places, axis=1) if places else labels
    if not loss.has_classes:
        batch.check_labels(loss)
        return labels if labels.dtype.kind == "f" else labels.astype(np.float64)
    if labels.dtype != bool:
        bad = (labels != 1) & (labels != (0 if (labels == 0).any() else -1))
        batch.refuse(bad.any(axis=1), lambda i: _not_a_flag(labels[i], bad[i], names, loss))
    return as_csr(labels if labels.dtype == bool else labels > 0)


def _not_a_flag(row: np.ndarray, bad: np.ndarray, names: np.ndarray, loss: Loss) -> str:
    k = int(bad.argmax())
    return (
        f"the label {names[k].item()!r} is {row[k]:g}. Under the {loss.name} loss, several labels "
        f"must each be 0 or 1; for several amounts, say {spelling.given('loss', 'squared')}"
    )


def stacked(parts: Sequence[Any], width: int, has_classes: bool) -> np.ndarray | Csr:
    """What `targets_of` has given for some batches, as one."""
    if not has_classes:
        return np.concatenate([np.zeros((0, width), np.float32), *parts])
    indices = np.concatenate([np.zeros(0, np.int32), *(part.indices for part in parts)])
    indptr = np.concatenate([[0], *(np.diff(part.indptr) for part in parts)]).cumsum()
    return Csr(np.broadcast_to(True, len(indices)), indices, indptr)
