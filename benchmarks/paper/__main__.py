"""`python -m benchmarks.paper [PART…]` draws the figures of docs/paper.md, and prints its tables.

A part NAME:L2 races the methods on NAME.h5 in the data folder, such as the paper's own sets.
"""

import sys

from benchmarks import run_parts
from benchmarks.cases import Case
from benchmarks.paper import arena, race, slow_link, theory, workers

PARTS = {
    "table-1": theory.table_1,
    "proximal": theory.proximal_term,
    "race": race.run,
    "speed-up": workers.speed_up,
    "slow-link": slow_link.run,
    "unequal": workers.unequal,
    "theorems": theory.theorems,
}

if __name__ == "__main__":
    arena.count_processor_time()
    if own := [word.split(":") for word in sys.argv[1:] if ":" in word]:
        race.run([Case(name, float(l2)) for name, l2 in own])
    else:
        run_parts(PARTS)
