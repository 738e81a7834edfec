"""A shipped Python imports this as it starts. A rank says where it is, and fails if told to."""

import os
import sys

if rank := os.environ.get("PMI_RANK"):
    notes = os.environ["SPARK_WORKER_DIR"]
    with open(f"{notes}/prefix-{rank}", "w") as file:
        file.write(os.path.abspath(sys.prefix))
    if os.path.exists(f"{notes}/fail-{rank}"):
        print(f"rank {rank} was told to fail", file=sys.stderr, flush=True)
        os._exit(1)
