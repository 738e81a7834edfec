import os

import pytest

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the references run beside MPI ranks

from scope_mpi import _kernels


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


@pytest.fixture(params=[None, "local,multipliers"], ids=["chosen", "local"])
def steps(request):
    """Runs a test twice, since a small problem would never choose the local pass."""
    return request.param


@pytest.fixture(params=["factored", "iterated"])
def elimination(request, monkeypatch):
    """How the effects are solved for. Only a size that no quick test has would iterate."""
    if request.param == "iterated":
        monkeypatch.setattr("scope_mpi._solver.terms.effects._MOST_FACTORED", 0)
    return request.param
