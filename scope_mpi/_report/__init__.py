"""`report`: one self-contained page of plots, from the logs of runs."""

from scope_mpi._base import outputs, storage
from scope_mpi._base.errors import needing
from scope_mpi._report import logs

_START = rb"(?s)<!DOCTYPE html>\n.{0,400}<title>scope_mpi report</title>"
OUTPUT = outputs.Kind("report", outputs.starts_with(_START))


def write(paths: list[str], out: str) -> None:
    runs = [logs.read(path) for path in paths]
    with needing("plot", "report"):
        from scope_mpi._report import page
    with storage.replacing(out) as temporary:
        temporary.write_text(page.render(runs), encoding="utf-8", errors="replace")
