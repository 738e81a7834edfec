"""Writes WordNet's definitions of nouns, each with the broad kinds of thing that it is.

It reads the folder that is its argument, or else that of Debian's package wordnet-base.
"""

import csv
import functools
import re
import sys
from collections import Counter
from pathlib import Path

TAGS = 40

folder = Path(sys.argv[1] if sys.argv[1:] else "/usr/share/wordnet")
lines = (folder / "data.noun").read_text("latin-1").splitlines()
senses = {line[:8]: line for line in lines if not line.startswith(" ")}  # the licence's lines do


@functools.cache
def kinds_of(sense: str) -> frozenset[str]:
    """The first word of each sense above it."""
    parents = re.findall(r"@i? (\d{8}) n", senses[sense].partition("|")[0])
    return frozenset().union(*({senses[x].split()[4], *kinds_of(x)} for x in parents))


counts = Counter(kind for sense in senses for kind in sorted(kinds_of(sense)))
kept = {kind for kind, _ in counts.most_common(8 + TAGS)[8:]}  # the first few fit nearly all
rows = [
    [line.split()[4], line.partition("|")[2].strip(), "|".join(sorted(kinds_of(sense) & kept))]
    for sense, line in senses.items()
]
for name, is_new in (("nouns.csv", False), ("new-nouns.csv", True)):
    with open(name, "w", newline="", encoding="utf-8") as file:
        own = (row for k, row in enumerate(rows) if (k % 10 == 0) == is_new)
        csv.writer(file).writerows([["noun", "definition", "tags"], *own])
