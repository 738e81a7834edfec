"""Which files in a folder are its set of shards, so that a set appears whole or not at all.

A new set is written beside the old one under tagged names, such as `part-00007.2-40-1f3c9a0b.h5`:
shard 7 of a set of 40, in the folder's second generation. It takes the old one's place at the
moment when all 40 are there, which needs no rename and no lock.

On a disk the files then get the plain names, such as `part-00007.h5`. While they do, a marker says
that the set was whole, and each shard is under one of its two names.
"""

import os
import re
import uuid
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from scope_mpi._base.errors import InputError

SCRATCH = ".unfinished-shards"
_SHARD = re.compile(r"part-\d{5}(?:\.(\d+-\d+-[0-9a-f]{8}))?\.h5")
_MARKER = re.compile(r"\.renaming-(\d+-\d+-[0-9a-f]{8})")


def plain_name(index: int) -> str:
    return f"part-{index:05d}.h5"


def index_of(name: str) -> int:
    return int(name.removeprefix("part-")[:5])


def is_shard_name(path: str) -> bool:
    return _SHARD.fullmatch(os.path.basename(path)) is not None


@dataclass(frozen=True, order=True)
class Tag:
    generation: int
    count: int
    mark: str

    def __str__(self) -> str:
        return f"{self.generation}-{self.count}-{self.mark}"

    def name(self, index: int) -> str:
        return f"part-{index:05d}.{self}.h5"

    @property
    def marker(self) -> str:
        return f".renaming-{self}"


def tag_of(name: str) -> Tag | None:
    """Of a shard or a marker."""
    if not ((found := _SHARD.fullmatch(name) or _MARKER.fullmatch(name)) and found[1]):
        return None
    generation, count, mark = found[1].split("-")
    return Tag(int(generation), int(count), mark)


def next_tag(names: Collection[str], count: int) -> Tag:
    latest = max((tag.generation for tag in map(tag_of, names) if tag), default=0)
    return Tag(latest + 1, count, uuid.uuid4().hex[:8])


def whole_tag(folder: str, names: Collection[str]) -> Tag | None:
    """Of the newest tagged set that is whole."""
    counts = Counter(filter(None, map(tag_of, names)))
    whole = sorted(tag for tag, n in counts.items() if n == tag.count or tag.marker in names)
    if len(whole) > 1 and whole[-1].generation == whole[-2].generation:
        raise InputError(
            f"{folder} holds two sets of shards, {whole[-2]} and {whole[-1]}, that were written at "
            "once or copied together; remove the files of one"
        )
    return whole[-1] if whole else None


def live(folder: str, names: Collection[str]) -> set[str]:
    """Those of a folder's names that are its set."""
    if tag := whole_tag(folder, names):
        return {tag.name(k) if tag.name(k) in names else plain_name(k) for k in range(tag.count)}
    return {name for name in names if is_shard_name(name) and not tag_of(name)}


def check_finished(folder: str, names: Collection[str]) -> None:
    """For a folder in which no data was found."""
    counts = Counter(filter(None, map(tag_of, names)))
    if counts or SCRATCH in names:
        part = "".join(f": it has {counts[x]} of {x.count} shards" for x in sorted(counts)[-1:])
        raise InputError(
            f"{folder} is from a shard command, or a copy, that did not finish{part}; run it again"
        )
