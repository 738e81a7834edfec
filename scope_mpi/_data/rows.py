"""Rows in memory. A Worker holds a list of batches, as they were read, and never joins them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from scope_mpi._base import hashing
from scope_mpi._base.errors import InputError
from scope_mpi._objective.loss import Loss
from scope_mpi._options import spelling

MAX_COLUMNS = 2**31 - 2
MAX_CLASSES = 100_000
BATCH_VALUES = 1 << 21  # about how many values a reader puts in one batch


@dataclass
class Csr:
    values: np.ndarray
    """float32 or float64. If they are all equal, this may be a view of one value."""
    indices: np.ndarray
    """int32, rising within each row."""
    indptr: np.ndarray
    """int64, from 0."""

    def __len__(self) -> int:
        return len(self.indptr) - 1

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def size(self) -> int:
        return len(self.values)

    def row_of(self, position: int) -> int:
        return int(np.searchsorted(self.indptr, position, side="right")) - 1

    def row_numbers(self) -> np.ndarray:
        """The row of each value."""
        return np.repeat(np.arange(len(self)), np.diff(self.indptr))

    def rows_with(self, marked: np.ndarray) -> np.ndarray:
        """A mask of the rows that have a value that the mask `marked` marks."""
        rows = np.zeros(len(self), bool)
        rows[np.searchsorted(self.indptr, np.flatnonzero(marked), side="right") - 1] = True
        return rows

    def keep(self, kept: np.ndarray) -> "Csr":
        """The same rows with only the values that the mask keeps."""
        before = np.concatenate([[0], np.cumsum(kept)])
        return Csr(self.values[kept], self.indices[kept], before[self.indptr])

    def take(self, rows: np.ndarray) -> "Csr":
        lengths = self.indptr[rows + 1] - self.indptr[rows]
        indptr = np.concatenate([[0], np.cumsum(lengths)])
        places = np.arange(indptr[-1]) + np.repeat(self.indptr[rows] - indptr[:-1], lengths)
        return Csr(self.values[places], self.indices[places], indptr)

    def is_ordered(self) -> bool:
        rising = np.ones(self.size + 1, bool)
        np.greater(self.indices[1:], self.indices[:-1], out=rising[1:-1])
        rising[self.indptr] = True
        return bool(rising.all())

    def ordered(self) -> tuple["Csr", np.ndarray]:
        """The rows sorted by index, and a mask of the values that repeat the index before them."""
        rows = self.row_numbers()
        order = np.lexsort((self.indices, rows))
        indices = self.indices[order]
        repeats = np.zeros(self.size, bool)
        repeats[1:] = (indices[1:] == indices[:-1]) & (rows[1:] == rows[:-1])
        return Csr(self.values[order], indices, self.indptr), repeats

    def summed(self) -> "Csr":
        """Sorted rows in which values with the same index are added up, as SciPy reads them."""
        if self.is_ordered():
            return self
        ordered, repeats = self.ordered()
        values = np.add.reduceat(ordered.values, np.flatnonzero(~repeats))
        return replace(ordered.keep(~repeats), values=values)

    def compacted(self) -> "Csr":
        """With the values stored once, if they are all equal."""
        if (
            self.size
            and self.values[0] == self.values[-1] == self.values.min() == self.values.max()
        ):
            return replace(self, values=np.broadcast_to(self.values[:1].copy(), self.size))
        return self


Block = np.ndarray | Csr
NO_ROWS = Csr(np.zeros(0), np.zeros(0, np.int32), np.zeros(1, np.int64))


def parts_of(block: Block) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """The values, indices and indptr. Dense rows have only the first."""
    return (
        (block.values, block.indices, block.indptr)
        if isinstance(block, Csr)
        else (block, None, None)
    )


def stored_bytes(block: Block) -> int:
    if isinstance(block, np.ndarray):
        return block.nbytes
    return block.indices.nbytes + block.indptr.nbytes + block.size * block.values.strides[0]


def as_csr(block: Block) -> Csr:
    if isinstance(block, Csr):
        return block
    present = block != 0
    indptr = np.concatenate([[0], np.cumsum(present.sum(axis=1))])
    return Csr(block[present], np.nonzero(present)[1].astype(np.int32), indptr)


def as_dense(block: Block, width: int) -> np.ndarray:
    if isinstance(block, np.ndarray):
        missing = width - block.shape[1]
        return np.pad(block, ((0, 0), (0, missing))) if missing else block
    dense = np.zeros((len(block), width), block.dtype)
    positions = np.repeat(np.arange(len(block)) * width, np.diff(block.indptr))
    positions += block.indices
    dense.reshape(-1)[positions] = block.values
    return dense


def as_dtype(block: Block, dtype: str) -> Block:
    if block.dtype == dtype:
        return block
    if isinstance(block, Csr):
        return replace(block, values=block.values.astype(dtype)).compacted()
    return block.astype(dtype)


def side_by_side(parts: list[tuple[Block, int]], dense: bool) -> Block:
    """Blocks of the same rows, each with its width, as one."""
    if dense:
        arrays = [as_dense(*part) for part in parts]
        return arrays[0] if len(arrays) == 1 else np.hstack(arrays)
    blocks = [as_csr(block) for block, _ in parts]
    if len(blocks) == 1:
        return blocks[0]
    indptr = np.sum([block.indptr for block in blocks], axis=0)
    whole = Csr(np.empty(indptr[-1]), np.empty(indptr[-1], np.int32), indptr)
    free, first = indptr[:-1].copy(), 0
    for block, (_, width) in zip(blocks, parts, strict=True):
        lengths = np.diff(block.indptr)
        places = np.arange(block.size) + np.repeat(free - block.indptr[:-1], lengths)
        whole.values[places], whole.indices[places] = block.values, block.indices + first
        free, first = free + lengths, first + width
    return whole


@dataclass
class Batch:
    X: Block
    labels: np.ndarray | None
    """float64, int64, bool or str. `label_sets` has the two forms of several labels a row."""
    weights: np.ndarray | None
    offsets: np.ndarray | None
    locate: Callable[[int], str]
    """Where a row of this batch is in the user's input, for a message."""
    ids: np.ndarray | None = None
    """UTF-8 bytes."""
    is_lenient: bool = False
    """Whether `refuse` skips rows, instead of raising."""
    skipped: np.ndarray | None = None
    why_skipped: Callable[[], str] = str
    """For one of them. It is slow."""
    keys: dict[str, np.ndarray] = field(default_factory=dict)
    """By their role: words that group the rows, as UTF-8 bytes; or numbers, such as events."""
    id_type: str = ""
    """The type that the ids had, by `arrow.type_name`; "" for text."""
    exposures: np.ndarray | None = None
    """Only while the rows are read, for the choice of base levels. The offsets have them too."""

    def __len__(self) -> int:
        return len(self.X)

    def refuse(self, bad: np.ndarray, cause: Callable[[int], str]) -> None:
        """Raise for the first row that the mask marks."""
        if self.is_lenient:
            self.skip(bad, cause)
        elif bad.any():
            row = int(bad.argmax())
            raise InputError(f"{self.locate(row)}: {cause(row)}")

    def skip(self, bad: np.ndarray, cause: Callable[[int], str]) -> None:
        if bad.any():
            row, locate = int(bad.argmax()), self.locate
            if self.skipped is None:
                reason = cause(row).split("; use")[0].split(". ")[0]  # less its cure
                self.why_skipped = lambda: f"{locate(row)}: {reason}"
            self.skipped = bad | ~self.kept

    @property
    def kept(self) -> np.ndarray:
        return np.ones(len(self), bool) if self.skipped is None else ~self.skipped

    def without_skipped(self, keeps_places: bool) -> "Batch":
        """With `keeps_places`, a skipped row stays, marked and empty."""
        if self.skipped is None:
            return replace(self, is_lenient=False, exposures=None)
        block, kept, locate = self.X, self.kept, self.locate
        if isinstance(block, Csr):
            block = block.keep(kept[block.row_numbers()])
            if not keeps_places:
                block.indptr = block.indptr[np.append(True, kept)]
            block = block.compacted()
        else:
            block = np.where(kept[:, None], block, 0) if keeps_places else block[kept]
        if keeps_places:
            return replace(self, X=block, is_lenient=False)
        labels, weights, offsets, ids = (
            None if column is None else column[kept]
            for column in (self.labels, self.weights, self.offsets, self.ids)
        )
        batch = Batch(
            block, labels, weights, offsets, lambda i: locate(int(np.flatnonzero(kept)[i])), ids
        )
        keys = {role: words[kept] for role, words in self.keys.items()}
        return replace(batch, keys=keys, id_type=self.id_type)

    def pieces(self, length: int) -> Iterator["Batch"]:
        """Views of no more than so many rows, with what it takes to score them."""
        for start in range(0, len(self), length):
            rows, block = slice(start, start + length), self.X
            if isinstance(block, Csr):
                indptr = block.indptr[start : rows.stop + 1]
                own = slice(indptr[0], indptr[-1])
                block = Csr(block.values[own], block.indices[own], indptr - indptr[0])
            else:
                block = block[rows]
            offsets, ids, skipped = (
                None if x is None else x[rows] for x in (self.offsets, self.ids, self.skipped)
            )
            keys, locate = (
                {x: own[rows] for x, own in self.keys.items()},
                partial(self._after, start),
            )
            yield Batch(block, None, None, offsets, locate, ids, skipped=skipped, keys=keys)

    def _after(self, start: int, row: int) -> str:
        return self.locate(start + row)

    def add_exposures(self, exposures: np.ndarray) -> None:
        """Their logarithms join the offsets."""
        is_good = np.isfinite(exposures) & (exposures > 0)
        self.refuse(~is_good, lambda i: f"the exposure is {exposures[i]:g}; it must be above 0")
        self.exposures = np.where(is_good, exposures, 1)
        self.add_offsets(np.log(self.exposures))

    def add_offsets(self, offsets: np.ndarray) -> None:
        self.offsets = offsets if self.offsets is None else self.offsets + offsets

    def check_labels(self, loss: Loss) -> None:
        """A row of weight 0 may have any, as a policy with no claim has for their mean size."""
        if (labels := self.labels) is not None and (allowed := loss.labels):
            needs = f"{spelling.of('loss')} {loss.name} needs {allowed.wording}"
            each = labels.reshape(len(labels), -1)
            wrong = allowed.excludes(each)
            bad = np.asarray(wrong.any(axis=1) & (self.weights is None or self.weights > 0))
            self.refuse(bad, lambda i: f"the label is {each[i, wrong[i].argmax()]}; {needs}")
        if labels is not None and (entries := self.keys.get("entry")) is not None:
            self.refuse(
                entries >= labels,
                lambda i: (
                    f"the entry is {entries[i]:.15g}; it must be before the time, {labels[i]:.15g}"
                ),
            )
        if (offsets := self.offsets) is not None:
            self.refuse(
                offsets > loss.link.largest_offset,
                lambda i: (
                    f"the offset is {offsets[i]:g}, and {spelling.of('loss')} {loss.name} "
                    "multiplies the prediction by e to that power; give an exposure's logarithm, "
                    f"or use {spelling.of('exposure')}"
                ),
            )


@dataclass
class Rows:
    """A Worker's share: batches of one layout, value type and width."""

    batches: list[Batch]
    width: int
    owned: bool
    """Whether the arrays may be changed in place."""
    mapped: bool

    def __len__(self) -> int:
        return sum(map(len, self.batches))

    def keys(self, role: str) -> np.ndarray:
        for batch in (batch for batch in self.batches if role not in batch.keys):
            raise InputError(f"{batch.locate(0)}: it has no {spelling.of(role)}, as others have")
        parts = [batch.keys[role] for batch in self.batches]
        return np.concatenate(parts) if parts else np.zeros(0, np.uint8)

    def hashed_keys(self, role: str, *others: str) -> np.ndarray:
        """With several roles, rows have the same hash if they agree in all."""
        parts = (hashing.of_words(batch.keys[role]) for batch in self.batches)
        own = np.concatenate([np.zeros(0, np.uint64), *parts])
        return hashing.mixed(hashing.mixed(own) + self.hashed_keys(*others)) if others else own

    def column(self, name: str, default: float) -> np.ndarray | None:
        """The `weights` or `offsets` of all rows; None if no batch has any."""
        parts = [getattr(batch, name) for batch in self.batches]
        if all(part is None for part in parts):
            return None
        return np.concatenate(
            [
                np.full(len(batch), default) if part is None else part
                for batch, part in zip(self.batches, parts, strict=True)
            ]
        )
