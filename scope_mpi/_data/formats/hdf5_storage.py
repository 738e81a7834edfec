"""Where an HDF5 dataset's values lie. HDF5 reads those that it can't find as zeros."""

import importlib
import os
from contextlib import ExitStack, suppress
from typing import Any

import h5py

from scope_mpi._base.errors import InputError

_DEEPEST = 16  # virtual datasets within each other


def member(group: h5py.Group, name: str) -> Any:
    """None only if there is no such name: h5py says that of a broken link too."""
    found = group.get(name)
    if found is None and (link := group.get(name, getlink=True)) is not None:
        where = f" in {link.filename}" if isinstance(link, h5py.ExternalLink) else ""
        raise InputError(
            f"{group.file.filename}: {name} is a link to {link.path}{where}, which can't be opened"
        )
    return found


def files_behind(dataset: h5py.Dataset, depth: int = 0) -> set[str]:
    """The files that hold it. It is refused unless every one of them can be read."""
    title, found = f"{dataset.file.filename}: {dataset.name.lstrip('/')}", {dataset.file.filename}
    _check_filters(dataset, title)
    if dataset.external:
        found |= _raw_files(dataset, title)
    if dataset.is_virtual:
        if depth == _DEEPEST:
            raise InputError(f"{title} is a virtual dataset that is its own source")
        found |= _source_files(dataset, title, depth)
    return found


def _check_filters(dataset: h5py.Dataset, title: str) -> None:
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                importlib.import_module("hdf5plugin")  # which registers its filters
        if not h5py.h5z.filter_avail(code):
            called = f" ({name.decode(errors='replace').split(';')[0]})" if name else ""
            raise InputError(
                f"{title} needs the HDF5 filter {code}{called}, which is not installed. For the "
                "usual ones, run: pip install hdf5plugin. For others, set HDF5_PLUGIN_PATH"
            )


def _raw_files(dataset: h5py.Dataset, title: str) -> set[str]:
    prefix = os.fsdecode(dataset.id.get_access_plist().get_efile_prefix())
    found, left = set[str](), dataset.size * dataset.id.get_type().get_size()
    for name, offset, room in dataset.external:
        path, used = os.path.join(prefix, name), min(room, left)
        if used and not (os.path.isfile(path) and os.path.getsize(path) >= offset + used):
            raise InputError(f"{title} is stored in {path}, which is missing or cut short")
        found, left = found | {path}, left - used
    return found


def _places(name: str, holder: str) -> list[str]:
    """Where HDF5 looks for a source's file, in its order."""
    rest, beside = os.path.basename(name) if os.path.isabs(name) else name, os.path.dirname(holder)
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", beside or ".")
    folders = [*filter(None, prefixes.split(":")), beside, ""]
    folders.append(os.path.dirname(os.path.realpath(holder)))
    return [name] * os.path.isabs(name) + [os.path.join(folder, rest) for folder in folders]


def _opened(name: str, holder: h5py.File, title: str) -> h5py.File:
    """With the holder's own settings, as HDF5 will open it."""
    path = next(filter(os.path.isfile, _places(name, holder.filename)), None)
    if path is None:
        raise InputError(f"{title} is a virtual dataset, and its source {name} is missing")
    try:
        settings = holder.id.get_access_plist()
        return h5py.File(h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDONLY, settings))
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise InputError(
            f"{title} is a virtual dataset, and its source {path} can't be read: {cause}"
        ) from None


def _source_files(dataset: h5py.Dataset, title: str, depth: int) -> set[str]:
    """All are held open at once, as a read will hold them."""
    found, files = set(), {".": dataset.file}
    settings = dataset.id.get_create_plist()
    with ExitStack() as stack:
        for k in range(settings.get_virtual_count()):
            names = settings.get_virtual_filename(k), settings.get_virtual_dsetname(k)
            if any("%b" in name.replace("%%", "") for name in names):
                continue  # a numbered series, which ends where its files do
            name, inner = (name.replace("%%", "%") for name in names)
            if name not in files:
                files[name] = stack.enter_context(_opened(name, dataset.file, title))
            source = member(files[name], inner)
            if not (isinstance(source, h5py.Dataset) and _covers(source, settings, k)):
                raise InputError(
                    f"{title} is a virtual dataset, and its source {files[name].filename} lacks "
                    f"{inner}, or a part of it"
                )
            found |= files_behind(source, depth + 1)
    return found


def _covers(source: h5py.Dataset, settings: Any, k: int) -> bool:
    """Whether it has all that mapping `k` takes from it."""
    taken, filled = settings.get_virtual_srcspace(k), settings.get_virtual_vspace(k)
    if taken.get_select_type() == h5py.h5s.SEL_ALL:
        return source.size >= filled.get_select_npoints()
    bounds = taken.get_select_bounds()
    ends = zip(bounds[1], source.shape, strict=False) if bounds else ()
    return all(end < size or end == h5py.h5s.UNLIMITED for end, size in ends)
