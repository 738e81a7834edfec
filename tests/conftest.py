import os

import pytest

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the references run beside MPI ranks

from scope_mpi import _kernels
from scope_mpi._data.memory import budget


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=_kernels.runnable())
def variant(request, monkeypatch):
    """Runs a test once for each instruction set that this machine has."""
    monkeypatch.setenv("SCOPE_MPI_KERNEL", request.param)
    _kernels.selected.cache_clear()
    assert _kernels.selected().__name__.endswith(request.param)
    yield request.param
    _kernels.selected.cache_clear()


@pytest.fixture(params=["chosen", "local"])
def either_way(request, monkeypatch):
    """Runs a test twice: small problems choose the block, but with no room for it they can't."""
    if request.param == "local":
        monkeypatch.setattr(budget, "for_block", lambda used, outputs: 2**60)
    return request.param
