"""What each started rank runs. NumPy is imported late, after the process is set up."""

import os
from typing import Any

from scope_mpi import _process


def train(keywords: dict[str, Any], rows: str | None, comm: Any) -> dict[str, Any]:
    """The model and the warnings, or the failure."""
    from scope_mpi import _api
    from scope_mpi._data.arrays import Arrays, Pieces
    from scope_mpi._launch import handover

    pieces = None
    if rows is not None:
        pieces = Pieces(Arrays("", tuple(shape), *rest) for shape, *rest in handover.read(rows))
    if isinstance(keywords.get("class_weight"), list):  # JSON's keys can only be text
        keywords = keywords | {"class_weight": dict(keywords["class_weight"])}
    return _api.attempt(pieces, None, comm=comm, **keywords)


def main() -> None:
    _process.die_with_parent()
    _process.prepare()
    from scope_mpi._comm import launch
    from scope_mpi._launch import handover

    world = launch.join_world()
    path = os.environ[handover.variable(world.rank)]
    if world.rank:
        train({}, path, world)
        return
    result = train(handover.read(path)[0], None, world)
    with open(path, "ab") as file:
        handover.append(file, result)
