"""Where a Worker's rows come from, over the several passes that reading a table takes."""

from collections.abc import Iterator
from typing import Any

from scope_mpi._base.storage import ranges
from scope_mpi._comm.team import Served, WorkerContext
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.source import Notes, Reading, Source, run_of


class Supply(Served):
    def __init__(self, context: WorkerContext, handed: Any = None) -> None:
        """`handed` has the table that this rank holds, if the rows are not in files."""
        self._context, self._held = context, handed and handed.held
        self._stash: dict[tuple[str, int, int], Any] = {}
        self._fetched = ranges.cache()
        """Held, so that a later pass over an object store finds what an earlier one has read."""

    def reading(self, options: ReadOptions, notes: Notes) -> Reading:
        return Reading(options, notes, self._context.tick, self._held, self._stash)

    def run(self, sources: list[Source]) -> Iterator[tuple[Source, int, int]]:
        """All Workers share the files. Only a rank's own threads can share what it holds."""
        context = self._context
        if sources[0].rank is None:
            return run_of(sources, context.index, context.count)
        rank, thread = divmod(context.index, context.threads)
        return run_of([s for s in sources if s.rank == rank], thread, context.threads)
