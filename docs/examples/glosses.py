"""Writes WordNet's definitions, each with one of its 45 topics, as glosses.csv.

It reads the folder that is its argument, or else that of Debian's package wordnet-base.
"""

import csv
import sys
from pathlib import Path

folder = Path(sys.argv[1] if sys.argv[1:] else "/usr/share/wordnet")
with open("glosses.csv", "w", newline="", encoding="utf-8") as file:
    table = csv.writer(file)
    table.writerow(["gloss", "topic"])
    for kind in ("noun", "verb", "adj", "adv"):
        for line in (folder / f"data.{kind}").read_text("latin-1").splitlines():
            if not line.startswith(" "):  # the licence's lines do
                table.writerow([line.split("|", 1)[1].strip(), line.split()[1]])
