"""`python -m benchmarks [PART…]` prints the tables of docs/performance.md."""

import sys

from benchmarks import disk, mllib, plot, race, rounds, scaling, text

PARTS = {
    "race": race.logistic,
    "models": race.other_models,
    "plot": plot.run,
    "mllib": mllib.run,
    "parsing": text.parsing,
    "command": text.whole_command,
    "bandwidth": scaling.bandwidth,
    "scaling": scaling.workers,
    "memory": scaling.memory,
    "disk": disk.reads,
    "large": disk.beyond_32_bits,
    "rounds": rounds.few_workers,
    "many-workers": rounds.many_workers,
    "traffic": rounds.traffic,
}

if unknown := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"unknown parts: {', '.join(sorted(unknown))}. There are: {', '.join(PARTS)}")
for part in sys.argv[1:] or PARTS:
    print(f"## {part}\n", flush=True)
    PARTS[part]()
