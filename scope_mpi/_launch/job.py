"""An estimator's training as plain data, so that it can pass between processes."""

from typing import Any

from scope_mpi._base.errors import ConvergenceWarning, describe, rebuild
from scope_mpi._comm import codec
from scope_mpi._data.arrays import Arrays, Pieces
from scope_mpi._launch import handover
from scope_mpi._launch.handover import Handover
from scope_mpi._launch.history import History
from scope_mpi._model.fitted import Fitted
from scope_mpi._run import in_memory


def hand_options(file: Handover, options: dict[str, Any]) -> None:
    """JSON's keys can only be text, so a dict goes as its pairs."""
    pairs = {name: list(x.items()) for name, x in options.items() if isinstance(x, dict)}
    codec.append(file.file, [{name: x for name, x in options.items() if name not in pairs}, pairs])


def options_in(path: str) -> dict[str, Any]:
    plain, pairs = handover.read(path, copies=True)[0]
    return plain | {name: dict(each) for name, each in pairs.items()}


def rows_in(path: str) -> tuple[Any, ...]:
    blocks = handover.read(path, copies=False)
    if blocks and blocks[0][0] is None:
        import pyarrow as pa

        each = (pa.ipc.open_stream(pa.py_buffer(stream)).read_all() for _, stream, _ in blocks)
        return pa.concat_tables(each), *blocks[0][2]
    return Pieces(Arrays("", tuple(shape), *rest) for shape, *rest in blocks), None


def attempt(comm: Any, rows: tuple[Any, ...], options: dict[str, Any]) -> dict[str, Any]:
    """The model, the warnings and the Master's history; or the failure.

    `options` may hold a prior and an encoding.
    """
    others: dict[str, Any] = {name: options.get(name) for name in ("prior", "encoding")}
    settings = {name: x for name, x in options.items() if name not in others}
    history = History()
    try:
        trained, notes = in_memory.train(comm, rows, settings, listener=history.hear, **others)
    except Exception as error:
        return {"failure": describe(error)}
    return {"trained": trained, "notes": notes, "history": history.of(trained.model)}


def model_of(result: dict[str, Any], convergence: type[Warning] = ConvergenceWarning) -> Fitted:
    """Raise or warn here as the ranks did."""
    if "failure" in result:
        raise rebuild(*result["failure"])
    in_memory.warn_of(result["trained"], result["notes"], convergence, stacklevel=4)
    return result["trained"].model
