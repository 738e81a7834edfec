"""How a message spells an option: as the caller does. Each entry point says who is calling."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Spelling:
    names: Mapping[str, str] = field(default_factory=dict)
    """Those that don't follow from Python's keyword."""
    is_command: bool = False

    def of(self, name: str) -> str:
        name = name.removeprefix("second_")  # of the two columns that one option names
        return self.names.get(name, "--" + name.replace("_", "-") if self.is_command else name)


PYTHON = Spelling({"fold_by": "groups"})
_current = ContextVar("spelling", default=PYTHON)


@contextmanager
def using(spelling: Spelling) -> Iterator[None]:
    token = _current.set(spelling)
    try:
        yield
    finally:
        _current.reset(token)


def is_command() -> bool:
    return _current.get().is_command


def of(name: str) -> str:
    """`--max-rounds`, `max_rounds` or `maxIter`."""
    return _current.get().of(name)


def given(name: str, value: Any) -> str:
    """`--method paper`, or `method='paper'`."""
    text = f"{value:g}" if isinstance(value, float) else str(value) if is_command() else repr(value)
    return f"{of(name)}{' ' if is_command() else '='}{text}"


def if_command(cure: str) -> str:
    """For the words about an option that only the command has."""
    return cure if is_command() else ""
