"""Where an HDF5 dataset's values lie.

HDF5 reads values whose file it can't find as zeros, and has no call that tells which files it has
found. So the search that its manual describes for `H5Pset_virtual` is repeated here.
"""

import importlib
import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Any

import h5py

from scope_mpi._base.errors import InputError

_DEEPEST = 16  # virtual datasets within each other
_WIDEST_GAP = 100  # files of a numbered series that are looked for past its end


def member(group: h5py.Group, name: str) -> Any:
    """None only if there is no such name: h5py says that of a broken link too."""
    link = group.get(name, getlink=True)
    if link is None or isinstance(link, h5py.HardLink):
        return link and group[name]
    if isinstance(link, h5py.ExternalLink):
        _check_on_disk(group, name)
    if (found := group.get(name)) is None:
        where = f" in {link.filename}" if isinstance(link, h5py.ExternalLink) else ""
        raise InputError(
            f"{group.file.filename}: {name} is a link to {link.path}{where}, which can't be opened"
        )
    return found


def _check_on_disk(node: h5py.HLObject, name: str) -> None:
    """Given an open file in place of a path, HDF5 would take that file for each of the others."""
    if node.file.driver == "fileobj":
        raise ValueError(f"{name} lies in other files, which HDF5 can find only on a disk")


def files_behind(dataset: h5py.Dataset, depth: int = 0) -> set[str]:
    """The files that hold it. It is refused unless every one of them can be read."""
    title, found = f"{dataset.file.filename}: {dataset.name.lstrip('/')}", {dataset.file.filename}
    _check_filters(dataset, title)
    if dataset.external or dataset.is_virtual:
        _check_on_disk(dataset, dataset.name.lstrip("/"))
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
    with ExitStack() as stack:
        for name, inner, taken, needed in _sources(dataset):
            if name not in files:
                files[name] = stack.enter_context(_opened(name, dataset.file, title))
            source = member(files[name], inner)
            if not (isinstance(source, h5py.Dataset) and _points(taken, source.shape) >= needed):
                raise InputError(
                    f"{title} is a virtual dataset, and its source {files[name].filename} lacks "
                    f"{inner}, or a part of it"
                )
            found |= files_behind(source, depth + 1)
    return found


def _sources(dataset: h5py.Dataset) -> Iterator[tuple[str, str, Any, int]]:
    """Each one's file and name, the selection that is taken from it, and its number of values."""
    settings = dataset.id.get_create_plist()
    for k in range(settings.get_virtual_count()):
        names = settings.get_virtual_filename(k), settings.get_virtual_dsetname(k)
        taken, filled = settings.get_virtual_srcspace(k), settings.get_virtual_vspace(k)
        needed = _points(filled, dataset.shape)
        each, count = needed, 1
        if any(_numbered(name, 0) != _numbered(name, 1) for name in names):
            _, _, counts, blocks = filled.get_regular_hyperslab()
            each = math.prod(blocks) * math.prod(n for n in counts if n != h5py.h5s.UNLIMITED)
            count = _length(names[0], dataset.file.filename, -(-needed // each))
        for number in range(count):
            name, inner = (_numbered(name, number) for name in names)
            yield name, inner, taken, min(each, needed - number * each)


def _numbered(name: str, number: int) -> str:
    return "%".join(part.replace("%b", str(number)) for part in name.split("%%"))


def _length(name: str, holder: str, count: int) -> int:
    """Of a numbered series. HDF5 ends it after `count`, at a missing file, though more follow."""
    later = {_numbered(name, number) for number in range(count, count + _WIDEST_GAP)}
    places = (place for file in later - {_numbered(name, 0)} for place in _places(file, holder))
    return count + any(map(os.path.isfile, places))


def _points(selection: Any, shape: tuple[int, ...]) -> int:
    """How many of its values an array of this shape has. An irregular one has all, or none."""
    if selection.get_select_type() == h5py.h5s.SEL_ALL:
        return math.prod(shape)
    if selection.get_select_type() == h5py.h5s.SEL_HYPERSLABS and selection.is_regular_hyperslab():
        return math.prod(map(_along, shape, *selection.get_regular_hyperslab()))
    bounds = selection.get_select_bounds()
    ends = zip(bounds[1], shape, strict=False) if bounds else ()
    return selection.get_select_npoints() * all(end < size for end, size in ends)


def _along(size: int, start: int, stride: int, count: int, block: int) -> int:
    """`count` or `block` may be HDF5's UNLIMITED, which is the largest integer."""
    whole, rest = divmod(max(size - start, 0), max(stride, block))
    return min(whole * block + min(rest, block), count * block)
