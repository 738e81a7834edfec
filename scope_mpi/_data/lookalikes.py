"""Words that are distinct, but likely to mean the same."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from scope_mpi._data.schema import key


def lookalikes(values: Iterable[Any]) -> str | None:
    """The end of a sentence about words such as Yes and yes, or <=50K and <=50K., if any."""
    groups: defaultdict[str, list[str]] = defaultdict(list)
    for word in (x for x in values if isinstance(x, str)):
        groups[key(word).strip("'\"").rstrip(".,;") or word].append(word)
    shown = [" and ".join(map(repr, group[:4])) for group in groups.values() if len(group) > 1]
    if not shown:
        return None
    more = f"; and {len(shown) - 5:,} more" * (len(shown) > 5)
    how = "differ only in case, spaces or a last sign, and count as distinct"
    return f"{how}: {'; '.join(shown[:5])}{more}"
