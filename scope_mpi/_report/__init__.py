"""`report`: one self-contained page of plots, from the logs of runs."""

from scope_mpi._base.errors import needing
from scope_mpi._base.files import check_writable, replacing
from scope_mpi._report import logs


def write(paths: list[str], out: str) -> None:
    check_writable(out, "--out")
    runs = [logs.read(path) for path in paths]
    with needing("plot", "report"):
        from scope_mpi._report import page
    with replacing(out) as temporary:
        temporary.write_text(page.render(runs), encoding="utf-8", errors="replace")
