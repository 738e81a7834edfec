"""Describing data in one pass, which holds no rows."""

import itertools
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from scope_mpi._comm import threads
from scope_mpi._comm.team import Handle, Served, Team, WorkerContext
from scope_mpi._data import label_sets, layout
from scope_mpi._data.encode import batches
from scope_mpi._data.layout import Layout, Tally
from scope_mpi._data.load import loader, planner
from scope_mpi._data.memory import budget
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.rows import MAX_CLASSES, Batch, Csr, as_csr
from scope_mpi._data.source import Reading, Source, run_of
from scope_mpi._data.types import lookalikes

_WIDEST = 1 << 24  # columns that get figures of their own
_MOST_THREADS = 4  # by default, since each holds those figures
_NAMED = 100  # constant columns


class Inspector(Served):
    def __init__(self, context: WorkerContext, sources: list[Source], options: ReadOptions) -> None:
        self._tally, self._labels = Tally(), Counter[Any]()
        self._non_zeros, self._ends = 0, [np.inf, -np.inf]
        self._columns = {is_raw: _no_columns(0) for is_raw in (False, True)}
        """By column: the count, the sum of squares, and the least and largest non-zero."""
        reading = Reading(options, self._tally.notes, context.tick)
        for source, batch in batches.read_run(
            run_of(sources, context.index, context.count), reading
        ):
            self._tally.count(source, batch)
            self._see_labels(batch)
            self._see_values(as_csr(batch.X), source.width is None)

    def _see_labels(self, batch: Batch) -> None:
        if batch.labels is None:
            return
        if label_sets.are_sets(batch.labels):
            each = map(
                label_sets.members,
                batch.labels.tolist() if len(self._labels) <= MAX_CLASSES else (),
            )
            self._labels.update(itertools.chain.from_iterable(each))
        elif len(self._labels) <= MAX_CLASSES and batch.labels.ndim == 1:
            labels, counts = np.unique(batch.labels, return_counts=True)
            self._labels.update(dict(zip(labels.tolist(), counts.tolist(), strict=True)))
        if batch.labels.dtype.kind != "U":
            low, high = float(batch.labels.min()), float(batch.labels.max())
            self._ends = [min(self._ends[0], low), max(self._ends[1], high)]

    def _see_values(self, block: Csr, is_raw: bool) -> None:
        self._non_zeros += int(np.count_nonzero(block.values))
        block = block.keep((block.values != 0) & (block.indices <= _WIDEST))
        known, width = self._columns[is_raw], int(block.indices.max(initial=0)) + 1
        if width > known.shape[1]:
            self._columns[is_raw] = known = _widened(known, min(2 * width, _WIDEST + 1))
        values = block.values.astype(np.float64)
        with np.errstate(over="ignore"):
            np.add.at(known[0], block.indices, 1.0)
            np.add.at(known[1], block.indices, values * values)
        np.minimum.at(known[2], block.indices, values)
        np.maximum.at(known[3], block.indices, values)

    def summary(self) -> tuple[Tally, list[tuple[Any, int]], int, list[float]]:
        labels = list(self._labels.items())[: MAX_CLASSES + 1]
        return self._tally, labels, self._non_zeros, self._ends

    def _aligned(self, whole: Layout) -> np.ndarray:
        own = _widened(self._columns[False], whole.width)
        raw = _widened(self._columns[True][:, whole.text_base :], whole.width)
        return np.vstack(
            [own[:2] + raw[:2], np.minimum(own[2], raw[2]), np.maximum(own[3], raw[3])]
        )

    def sums(self, whole: Layout) -> np.ndarray:
        return self._aligned(whole)[:2]

    def ends(self, whole: Layout, columns: np.ndarray) -> np.ndarray:
        return self._aligned(whole)[2:, columns]


def _no_columns(width: int) -> np.ndarray:
    return np.array([[0], [0], [np.inf], [-np.inf]]).repeat(width, axis=1)


def _widened(columns: np.ndarray, width: int) -> np.ndarray:
    return np.hstack([columns[:, :width], _no_columns(max(width - columns.shape[1], 0))])


def _columns(team: Team, inspectors: Handle, whole: Layout) -> dict[str, Any]:
    if not 0 < whole.width <= _WIDEST:
        return dict.fromkeys(["empty_columns", "constant_columns", "constant_names", "scales"])
    bare = replace(whole, encoding=replace(whole.encoding, schema=None))
    counts, squares = team.sum(inspectors, Inspector.sums, bare, out=np.empty((2, whole.width)))
    full = np.flatnonzero(counts == whole.rows)
    ends = np.array(team.gather(inspectors, Inspector.ends, bare, full))
    is_constant = counts == 0
    is_constant[full] = ends[:, 0].min(axis=0) == ends[:, 1].max(axis=0)
    names = itertools.compress(whole.encoding.names(whole.width), is_constant)
    sizes = np.sqrt(squares[counts > 0] / counts[counts > 0])
    spread = np.quantile(sizes, [0, 0.5, 1]).tolist() if len(sizes) else []
    return {
        "empty_columns": int(np.count_nonzero(counts == 0)),
        "constant_columns": int(is_constant.sum()),
        "constant_names": list(itertools.islice(names, min(_NAMED, int(is_constant.sum())))),
        "scales": dict(zip(("smallest", "median", "largest"), spread, strict=False)) or None,
    }


def _needs(whole: Layout, outputs: int, workers: int) -> dict[str, int]:
    """By the formulas with which `train` refuses a job."""
    size, rows = np.dtype(whole.dtype).itemsize, -(-whole.rows // workers)
    stored = whole.values * (size + 4) + 8 * whole.rows
    is_dense = layout.is_best_dense(whole)
    stored = whole.rows * whole.width * size if is_dense else stored
    used = whole.width
    if outputs > budget.FEW_CLASSES:
        need = budget.for_sampled(min(used, whole.values), outputs, is_dense)
        each = budget.A_PROCESS + need.rank + need.thread + need.row * rows + stored / workers
        return {
            "workers": workers,
            "master_bytes": int(budget.A_PROCESS + need.master),
            "worker_bytes": int(each),
        }
    own: float = budget.for_columns(used, outputs)
    if budget.may_spread(used, not is_dense, False):  # as if no column came twice
        used, each = min(used, whole.values), min(used, whole.values / workers)
        own = budget.for_own_columns(each, each, outputs) + budget.for_passing(used, outputs)
    master = int(budget.A_PROCESS) + budget.for_columns(used, outputs)
    worker = int(budget.A_PROCESS + own) + budget.for_block(used, outputs)
    worker += budget.for_rows(rows, outputs)
    worker += stored // workers
    master += int(budget.for_equations(whole.rows, whole.values / (whole.rows or 1), used, outputs))
    return {"workers": workers, "master_bytes": master, "worker_bytes": worker}


def describe(
    team: Team, paths: list[str], options: ReadOptions, workers: int
) -> tuple[dict[str, Any], list[str]]:
    """The description, and warnings. Without `--missing`, a missing value is only counted."""
    options = replace(options, missing=options.missing or "count")
    with planner.reading(team, paths, options, None) as plan:
        return _described(team, plan, workers)


def _described(team: Team, plan: planner.Plan, workers: int) -> tuple[dict[str, Any], list[str]]:
    threads.narrow(team, _MOST_THREADS)
    inspectors = team.create(Inspector, plan.sources, replace(plan.options, memory_map="never"))
    tallies, labels, non_zeros, ends = zip(*team.gather(inspectors, Inspector.summary), strict=True)
    tally, classes = loader.total(list(tallies)), Counter[Any]()
    whole = layout.decide(plan.sources, tally, plan.options, None)
    for label, count in itertools.chain(*labels):
        classes[int(label) if whole.label_type == "int64" else label] += count
    has_classes = 0 < len(classes) <= MAX_CLASSES and (
        whole.label_type != "float64" or len(classes) <= 2
    )
    has_range = whole.label_type in ("int64", "float32", "float64") or (
        whole.outputs > 1 and not classes
    )
    schema, notes = whole.encoding.schema, tally.notes
    plan.notes.add(notes)
    alike = lookalikes.among_compounds(classes if whole.outputs == 1 else ())
    alike += lookalikes.among_classes(classes) + lookalikes.among_levels(schema)
    return {
        "files": sum(len(source.members) or 1 for source in plan.sources),
        "rows": whole.rows,
        "skipped_rows": notes.skipped,
        "columns": whole.width,
        "non_zeros": sum(non_zeros),
        "dtype": whole.dtype,
        "index_base": whole.encoding.index_base,
        "features": schema
        and [{"name": f.name, "kind": f.kind, "columns": f.size} for f in schema.features],
        "classes": dict(sorted(classes.items())) if has_classes else None,
        "outputs": whole.outputs or len(classes),
        "label_range": [min(e[0] for e in ends), max(e[1] for e in ends)] if has_range else None,
        "missing": notes.missing,
        **_columns(team, inspectors, whole),
        "memory": _needs(
            whole,
            len(classes) if has_classes and len(classes) > 2 and whole.outputs == 1 else 1,
            workers,
        ),
    }, plan.notes.lines(plan.options) + tally.label_doubts() + alike
