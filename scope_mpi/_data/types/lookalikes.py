"""Words that are distinct, but likely to mean the same."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from scope_mpi._data import label_sets
from scope_mpi._data.cells import tags
from scope_mpi._data.schema import CATEGORY, Schema
from scope_mpi._options.spelling import given, is_command, of

_SHOWN = 5  # groups
_ALPHABET = 10  # letters; where so many have a class in each case, the case is meant


def _groups(values: Iterable[Any]) -> list[list[str]]:
    """There may be millions, so they are simplified as one text."""
    words = [x for x in values if isinstance(x, str) and "\0" not in x]
    whole = unicodedata.normalize("NFKC", "\0".join(words)).casefold()
    bare = (x.strip("'\"").rstrip(".,;") for x in re.sub(r"[\s_\ufeff]+", "", whole).split("\0"))
    keys = [own or word for own, word in zip(bare, words, strict=False)]
    if len(set(keys)) == len(keys):
        return []
    groups: defaultdict[str, set[str]] = defaultdict(set)
    for own, word in zip(keys, words, strict=True):
        groups[own].add(word)
    found = sorted(sorted(group) for group in groups.values() if len(group) > 1)
    others = [group for group in found if any(len(word) > 1 for word in group)]
    return others if len(found) - len(others) >= _ALPHABET else found


def _told(groups: list[list[str]]) -> str:
    shown = "; ".join(" and ".join(map(repr, group[:4])) for group in groups[:_SHOWN])
    more = f"; and {len(groups) - _SHOWN:,} more" * (len(groups) > _SHOWN)
    return f"differ only in case, width, spaces or a last sign: {shown}{more}"


def among_classes(classes: Iterable[Any]) -> list[str]:
    """Why labels such as Yes and yes, or <=50K and <=50K., can't be trained on, if any are."""
    cure = "Spell each class in one way; or, if they are different classes, rename one"
    return [f"some labels {_told(groups)}. {cure}" for groups in [_groups(classes)] if groups]


def among_compounds(classes: Iterable[Any]) -> list[str]:
    """Why labels such as Action|Comedy are unlikely to be classes, if there are any."""
    words = [x for x in classes if isinstance(x, str)]
    found = label_sets.separator_in_labels(words)
    if lists := [x for x in words if tags.is_written_list(x) and "," in x]:
        found = found if len(lists) < len(words) / 4 else (label_sets.SEPARATOR, min(lists))
    if not found:
        return []
    sign = f" and {given('separator', repr(found[0]) if is_command() else found[0])}"
    sign *= found[0] != label_sets.SEPARATOR
    lists_too = ", or give y as a list of labels for each row" * (not is_command())
    return [
        f"the {len(words):,} different labels look like sets of labels, such as {found[1]!r:.60}. "
        f"To learn each label, name their column in {of('multi_label')}{sign}{lists_too}"
    ]


def among_levels(schema: Schema | None) -> list[str]:
    """A warning for each category that has levels such as Bergen and BERGEN."""
    categories = [f for f in schema.of_kind(CATEGORY) if not f.sides] if schema else []
    return [
        f"the column {feature.name!r} has levels that {_told(groups)}. Each counts as its own"
        for feature in categories
        if (groups := _groups([*feature.values, feature.base]))
    ]
