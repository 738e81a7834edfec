"""A Worker's rows as the solver sees them: a matrix, labels, weights and offsets."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from scope_mpi._base import memory
from scope_mpi._base.hashing import mixed
from scope_mpi._comm.team import Served, WorkerContext
from scope_mpi._data import label_sets
from scope_mpi._data.load.loader import Share
from scope_mpi._data.memory import matrix, pages
from scope_mpi._data.options import CLUSTERS
from scope_mpi._data.rows import MAX_CLASSES, NO_ROWS, Block, Csr, as_csr
from scope_mpi._kernels import kernels
from scope_mpi._objective.loss import Loss
from scope_mpi._solver.passes.own import OwnColumns

_SAMPLE_STRIDE = 64  # the row length need only be about right, so a thin sample will do
_MOST_COPIED = 1 << 25  # values of a caller's own arrays: more are not copied to be centred


def _dealt(numbers: np.ndarray, folds: int, salt: int) -> np.ndarray:
    starts = mixed(numbers // np.uint64(folds) + np.uint64(salt)) >> np.uint64(32)
    return ((numbers + starts) % np.uint64(folds)).astype(np.int16)


class Examples(Served):
    def __init__(self, context: WorkerContext, share: Share) -> None:
        memory.prefer_huge_pages()
        self.context, self._share, self.rows = context, share, share.rows
        self.weights = self.rows.column("weights", 1.0)
        self.offsets = self.rows.column("offsets", 0.0)
        self.own, self.counts = OwnColumns(), np.zeros(0, np.uint32)
        """The columns of its `matrix`, and for sparse rows how many of them have each."""
        self.targets, self.folds = np.zeros(0, np.int32), np.zeros(0, np.int16)
        """Class numbers, or the labels of a regression; and each row's fold."""
        self.outputs: np.ndarray | Csr | None = None
        """In place of the targets, where a row has several: as `label_sets.targets_of` has them."""
        self.row_scales: np.ndarray | None = None
        self._build(self.rows.width)

    def _build(self, width: int) -> None:
        blocks = [batch.X for batch in self.rows.batches]
        lacks_all = not blocks and self.own.numbers is not None  # only sparse rows can lack columns
        self.matrix, self._spans = matrix.build([NO_ROWS] if lacks_all else blocks, width)
        self.matrix.scale_rows(self.row_scales)
        self.values = sum(block.size for block in blocks)
        edges = np.searchsorted(self.matrix.block_starts, self._spans).tolist()
        self._pieces = [
            (span, blocks[first:last])
            for span, (first, last) in zip(self._spans, edges, strict=True)
        ]

    def spans(self, reads_rows: bool = True, seed: int | None = None) -> Iterator[matrix.Span]:
        """One pass over the rows. With a seed, the spans come in a random order."""
        pieces = self._pieces
        if seed is not None:
            pieces = [pieces[k] for k in np.random.default_rng(seed).permutation(len(pieces))]
        is_paged = self.rows.mapped and reads_rows
        for span in pages.sweep(pieces) if is_paged else (span for span, _ in pieces):
            yield span
            self.context.tick()

    def dense_tiles(self, length: int) -> Iterator[tuple[slice, np.ndarray]]:
        """One pass over dense rows, in float64, and no more than `length` at a time."""
        first, blocks = 0, dict(self._pieces)
        for span in self.spans():
            for block in (block for block in blocks[span] if isinstance(block, np.ndarray)):
                for start in range(0, len(block), length):
                    tile = block[start : start + length].astype(np.float64, copy=False)
                    rows, first = slice(first, first + len(tile)), first + len(tile)
                    scales = self.row_scales
                    yield rows, tile if scales is None else tile * scales[rows, None]

    def count(self) -> int:
        return self.matrix.rows

    def count_values(self) -> int:
        return self.values

    def has_whole_weights(self) -> bool:
        """As they were given, without the classes' factors."""
        given = self.rows.column("weights", 1.0)
        return given is None or not (given % 1).any()

    def _labels(self) -> np.ndarray:
        parts = [batch.labels for batch in self.rows.batches if batch.labels is not None]
        return np.concatenate(parts) if parts else np.zeros(0)

    def class_totals(self) -> tuple[np.ndarray, np.ndarray]:
        """The labels here, and the weight of each. It stops at one more than the limit."""
        labels = self._labels()
        if labels.dtype.kind == "i" and 0 <= int(labels.max()) - int(labels.min()) < MAX_CLASSES:
            codes = labels - labels.min()  # much faster than sorting
            present = np.flatnonzero(np.bincount(codes))
            return present + labels.min(), np.bincount(codes, self.weights)[present]
        classes, codes = np.unique(labels, return_inverse=True)
        return classes[: MAX_CLASSES + 1], np.bincount(codes, self.weights)[: MAX_CLASSES + 1]

    def set_targets(
        self, classes: np.ndarray | None, factors: np.ndarray | None, loss: Loss
    ) -> None:
        labels = self._labels()
        if loss.has_risk_sets:
            self.targets = self.rows.keys("event").astype(np.float64)
        elif classes is None:
            self.targets = labels.astype(np.float64, copy=False)
        elif len(labels):
            numbers = labels == classes[1] if len(classes) == 2 else classes.searchsorted(labels)
            self.targets = numbers.astype(np.int32)
        if factors is not None:
            self.weights = factors[self.targets] * (1 if self.weights is None else self.weights)
        for batch in self.rows.batches:
            batch.check_labels(loss)

    def set_members(self) -> list[str]:
        """The labels that the rows' sets have. It stops soon after the limit."""
        found = set[str]()
        for batch in (batch for batch in self.rows.batches if len(found) <= MAX_CLASSES):
            found.update(*map(label_sets.members, set(np.asarray(batch.labels).tolist())))
        return list(found)

    def set_outputs(self, names: np.ndarray, loss: Loss) -> np.ndarray:
        """Returns Σ s; and for a loss with classes, that over the rows that have each label."""
        parts = [label_sets.targets_of(batch, names, loss) for batch in self.rows.batches]
        self.outputs = label_sets.stacked(parts, len(names), loss.has_classes)
        self.targets, sums = np.zeros(self.matrix.rows, np.int32), np.zeros(len(names))
        weights = np.ones(self.matrix.rows) if self.weights is None else self.weights
        if isinstance(self.outputs, Csr):
            sums += np.bincount(
                self.outputs.indices, weights[self.outputs.row_numbers()], len(names)
            )
        return np.append(weights.sum(), sums)

    def block_of_targets(self, first: int, count: int) -> np.ndarray | Csr:
        """All outputs' amounts; or the places of the 1s among so many labels or classes."""
        if isinstance(found := self.outputs, np.ndarray):
            return found
        if found is None:
            found = Csr(
                np.ones(len(self.targets), bool), self.targets, np.arange(len(self.targets) + 1)
            )
        found = found.keep((found.indices >= first) & (found.indices < first + count))
        return replace(found, indices=found.indices - np.int32(first))

    def targets_of(self, output: int) -> np.ndarray:
        """One output's amounts; or ±1, for one label or class."""
        if isinstance(self.outputs, np.ndarray):
            return self.outputs[:, output].astype(np.float64)
        is_positive = (
            self.targets == output
            if self.outputs is None
            else self.outputs.rows_with(self.outputs.indices == output)
        )
        return np.where(is_positive, 1.0, -1.0)

    def numbers(self, firsts: np.ndarray) -> np.ndarray:
        """Of these rows in the whole input, given that of each Worker's first."""
        return np.arange(*firsts[self.context.index : self.context.index + 2], dtype=np.uint64)

    def _strata(self, count: int) -> list[np.ndarray]:
        """The rows with a weight: those of each class, or else with a label above 0 and not."""
        codes = self.targets if self.targets.dtype.kind == "i" else 1 * (self.targets > 0)
        codes = codes if count > 1 else np.zeros(len(codes), np.int16)
        codes = codes if self.weights is None else np.where(self.weights > 0, codes, count)
        order = np.argsort(codes.astype(np.min_scalar_type(count)), kind="stable")
        return np.split(order, np.bincount(codes, minlength=count)[:count].cumsum())[:count]

    def count_strata(self, count: int) -> np.ndarray:
        return np.array([len(rows) for rows in self._strata(count)])

    def deal_strata(self, firsts: np.ndarray, folds: int, salt: int) -> None:
        """`deal_folds` for each stratum. A stratum's only row is in no fold, and so always learnt.

        `firsts` has a column for each stratum.
        """
        self.folds = np.full(self.matrix.rows, -1, np.int16)
        for number, rows in enumerate(self._strata(firsts.shape[1])):
            if firsts[-1, number] > 1:
                own_salt = (salt + (number << 48) + (number >> 16)) % 2**64
                self.folds[rows] = _dealt(self.numbers(firsts[:, number]), folds, own_salt)

    def deal_folds(self, firsts: np.ndarray, folds: int, salt: int) -> None:
        """Each run of `folds` rows of the whole input goes one to a fold, from a random start."""
        self.folds = _dealt(self.numbers(firsts), folds, salt)

    def hold_out_from(self, firsts: np.ndarray, first: int) -> bool:
        """These rows are fold 0, and those before are in none. Returns whether any has a weight."""
        self.folds = np.where(self.numbers(firsts) >= first, 0, -1).astype(np.int16)
        return bool(self.fold_weights(0, is_held_out=True).any())

    def hold_out_after(self, value: float) -> np.ndarray:
        """As `hold_out_from`. Returns how many rows with a weight are before, and after."""
        self.folds = np.where(self.rows.keys("validate_after") > value, 0, -1).astype(np.int16)
        return np.array([np.count_nonzero(self.fold_weights(0, x)) for x in (False, True)], float)

    def count_groups(self, role: str, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The hashes of up to `most` groups, and their rows."""
        keys = self.rows.hashed_keys(role)
        keys = keys[self.weights > 0] if role in CLUSTERS and self.weights is not None else keys
        keys, counts = np.unique(keys, return_counts=True)
        return keys[:most], counts[:most]

    def place_groups(self, keys: np.ndarray, folds: np.ndarray) -> None:
        self.folds = folds[keys.searchsorted(self.rows.hashed_keys("fold_by"))]

    def hash_groups(self, folds: int, salt: int) -> None:
        hashes = mixed(self.rows.hashed_keys("fold_by") + np.uint64(salt)) >> np.uint64(32)
        self.folds = (hashes % np.uint64(folds)).astype(np.int16)

    def fold_weights(self, fold: int | None, is_held_out: bool) -> np.ndarray:
        """The weights, with zeros for the rows on the other side."""
        is_kept = (self.folds == fold) == is_held_out
        return is_kept * (1.0 if self.weights is None else self.weights)

    def normalize_rows(self) -> None:
        self.row_scales = matrix.unit_scales(self.matrix, self.spans())
        self.matrix.scale_rows(self.row_scales)

    def copy_columns(self, columns: np.ndarray) -> np.ndarray:
        """These columns, exactly, as the rows of a dense array."""
        is_stored = self.rows.batches and self.row_scales is None
        dtype = self.rows.batches[0].X.dtype if is_stored else np.float64
        copies = np.zeros((len(columns), self.matrix.rows), dtype)
        own = self.own.find(columns)
        is_here = own >= 0
        found = copies if is_here.all() else copies[is_here]
        for span in self.spans() if is_here.any() else ():
            kernels.copy_columns(self.matrix, span, own[is_here], found)
        if found is not copies:
            copies[is_here] = found
        return copies

    def copy_rows(self, is_wanted: np.ndarray) -> Csr:
        """The rows that a mask marks, in float64 and in the solver's columns."""
        parts, first = [NO_ROWS], 0
        for block in self.blocks():
            rows, first = np.flatnonzero(is_wanted[first : first + len(block)]), first + len(block)
            parts.append(block.take(rows) if isinstance(block, Csr) else as_csr(block[rows]))
        lengths = np.concatenate([np.diff(part.indptr) for part in parts])
        values = np.concatenate([part.values for part in parts], dtype=np.float64)
        if self.row_scales is not None:
            values *= np.repeat(self.row_scales[is_wanted], lengths)
        indices = self.own.outward(np.concatenate([part.indices for part in parts]))
        return Csr(values, indices, np.concatenate([[0], lengths.cumsum()]))

    def blocks(self) -> Iterator[Block]:
        """One pass over the rows as they are stored, less any `row_scales`."""
        return (batch.X for batch in self._share.sweep())

    def _sparse_blocks(self) -> Iterator[Csr]:
        return (block for block in self.blocks() if isinstance(block, Csr))

    def indices(self) -> list[np.ndarray]:
        """Those of each sparse block."""
        return [block.indices for block in self._sparse_blocks()]

    def count_columns(self) -> np.ndarray:
        self.counts = np.zeros(self.rows.width, np.uint32)
        for block in self._sparse_blocks():
            kernels.count_columns(block.indices, self.counts)
        return self.counts.astype(np.float64)

    def sample_row_length(self) -> np.ndarray:
        """The non-zeros in a sample of the dense rows, and the rows in it."""
        sums = np.zeros(2)
        for block in (b.X for b in self.rows.batches if isinstance(b.X, np.ndarray)):
            sums += np.array(
                [np.count_nonzero(block[::_SAMPLE_STRIDE] != 0), len(block[::_SAMPLE_STRIDE])]
            )
            pages.release([block])
            self.context.tick()
        return sums

    def sample_runs(self, count: int, length: int) -> list[np.ndarray]:
        """The columns in each of up to `count` runs of sparse rows, which are evenly spread."""
        runs, step, start = [], max(self.matrix.rows // count, length), 0
        for block in (batch.X for batch in self.rows.batches if isinstance(batch.X, Csr)):
            firsts = range(start, len(block) - length + 1, step)
            runs += [block.indices[block.indptr[i] : block.indptr[i + length]] for i in firsts]
            start = max(start + len(firsts) * step - len(block), 0)
        return runs

    def can_subtract(self, columns: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """For each column: whether every value less its origin is exact, by Sterbenz's lemma."""
        if not (self.rows.owned or self.values <= _MOST_COPIED):
            return np.zeros(len(columns), bool)
        ratios = self.copy_columns(columns) / origins[:, None]
        return ((ratios > 0.5) & (ratios < 2)).all(axis=1)

    def subtract(self, columns: np.ndarray, origins: np.ndarray) -> None:
        """From these columns, which every row has. A caller's own arrays stay as they are."""
        for batch in self.rows.batches:
            if isinstance(block := batch.X, Csr):
                block.values = np.array(block.values)
                for column, origin in zip(
                    self.own.find(columns).tolist(), origins.tolist(), strict=True
                ):
                    block.values[block.indices == column] -= origin
            else:
                if not (self.rows.owned and block.flags.writeable):
                    batch.X = block = block.copy()
                block[:, columns] -= origins.astype(block.dtype)
        self._build(self.matrix.width)

    def renumber(self, indices: list[np.ndarray], counts: np.ndarray, own: OwnColumns) -> None:
        """From now on it has these columns, and these `indices` in them."""
        self.own, self.counts = own, counts
        for block, new in zip(self._sparse_blocks(), indices, strict=True):
            block.indices = new
        self._build(len(counts))
