"""Which reader a file gets. The tables' are imported late, since they need an extra."""

import h5py

from scope_mpi._base import storage
from scope_mpi._base.errors import needing
from scope_mpi._data.find.files import Found
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.read.matrices import hdf5, libsvm, npz, unlabelled
from scope_mpi._data.read.text.stream import Text
from scope_mpi._data.source import Reader, Source

MATRICES: dict[str, Reader] = {
    "hdf5": hdf5,
    "libsvm": libsvm,
    "npz": npz,
    "npy": unlabelled,
    "matrix_market": unlabelled,
}
"""Any other format is the module of that name in `tables`."""


def _format(path: str, options: ReadOptions) -> str:
    with storage.of(path).opened(path) as file:
        start = file.read(8)
    is_hdf5 = start.startswith(b"\x89HDF") or path.endswith((".h5", ".hdf5", ".h5ad"))
    if is_hdf5 or (not storage.is_remote(path) and h5py.is_hdf5(path)):  # after a user's own block
        return "anndata" if hdf5.is_anndata(path) else "hdf5"
    if start.startswith(b"PAR1") or path.endswith(".parquet"):
        return "parquet"
    if path.endswith(".npz") or (start.startswith(b"PK\3\4") and npz.is_npz(path)):
        return "npz"
    if name := unlabelled.format_of(path, options):
        return name
    habits = options.habits
    is_table = libsvm.is_table(Text(path, options.encoding), bool(habits and habits.delimiter))
    return "csv" if is_table or (start and (options.delimiter or options.no_header)) else "libsvm"


def survey(found: Found, options: ReadOptions) -> Source:
    name = _format(found.path, options)
    if name in MATRICES:
        return MATRICES[name].survey(found.path, options)
    with needing("tables", f"{found.path} is a table, which"):
        from scope_mpi._data.read.tables import frames
    return frames.with_partitions(
        frames.format_of(name).survey(found.path, options), found, options
    )
