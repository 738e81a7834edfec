"""`python -m benchmarks [PART…]` prints the tables of docs/performance.md."""

from benchmarks import (
    disk,
    features,
    mllib,
    paths,
    plot,
    race,
    raw,
    rounds,
    run_parts,
    scaling,
    scoring,
    sharding,
    text,
    threads,
)

PARTS = {
    "race": race.logistic,
    "models": race.other_models,
    "hinge": race.hinge,
    "raw": raw.times,
    "features": features.run,
    "paths": paths.run,
    "threads": threads.run,
    "plot": plot.run,
    "mllib": mllib.run,
    "spark": mllib.estimator,
    "parsing": text.parsing,
    "command": text.whole_command,
    "scoring": scoring.run,
    "bandwidth": scaling.bandwidth,
    "scaling": scaling.workers,
    "memory": scaling.memory,
    "sharding": sharding.run,
    "disk": disk.reads,
    "large": disk.beyond_32_bits,
    "rounds": rounds.few_workers,
    "many-workers": rounds.many_workers,
    "raw-rounds": raw.rounds,
    "traffic": rounds.traffic,
}

run_parts(PARTS)
