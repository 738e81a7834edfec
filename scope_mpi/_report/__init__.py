"""`report`: one self-contained page of plots, from the logs of runs."""

from scope_mpi._base import markup, storage
from scope_mpi._base.errors import needing
from scope_mpi._report import logs

_TITLE = "scope_mpi report"
OUTPUT = markup.kind("report", _TITLE)


def write(paths: list[str], out: str) -> None:
    runs = [logs.read(path) for path in paths]
    with needing("plot", "report"):
        from scope_mpi._report import page
    with storage.replacing(out) as temporary:
        temporary.write_text(markup.page(_TITLE, page.parts_of(runs)), "utf-8", "replace")
