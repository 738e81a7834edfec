"""Declaring an option, as a field of a dataclass."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from scope_mpi._options.kinds import Kind


@dataclass(frozen=True)
class Group:
    """A part of `--help`."""

    title: str
    description: str | None = None


@dataclass(frozen=True)
class Option:
    default: Any
    """If it is None, None is allowed too."""
    kind: Kind
    help: str
    """`--help` adds the default, if it is a value."""
    group: Group | None = None
    in_checkpoint: bool | Callable[[Any], Any] = False
    """Whether a checkpoint must match it; or a function from the settings to what must match."""
    metavar: str | None = None
    flag: str | None = None
    """Its name on the command line, if that is not its own with `-` for `_`."""
    sklearn: str | None = None
    """Its name in the scikit-learn estimators, if they have it. Likewise `spark`."""
    spark: str | None = None
    has_classes: bool | None = None
    """True if only the classifiers have it, and False if only the regressors do."""

    def checked(self, name: str, value: Any) -> Any:
        return None if value is None and self.default is None else self.kind.checked(name, value)

    def suits(self, has_classes: bool) -> bool:
        return self.has_classes in (None, has_classes)


def option(
    default: Any,
    kind: Kind,
    help: str,
    group: Group,
    *,
    in_checkpoint: bool | Callable[[Any], Any],
    **more: Any,
) -> Any:
    """A dataclass field that is an `Option`. Nobody may leave the checkpoint's question open."""
    declared = Option(default, kind, help, group, in_checkpoint, **more)
    return dataclasses.field(default=default, metadata={Option: declared})


def options_of(kind: type) -> dict[str, Option]:
    return {f.name: f.metadata[Option] for f in dataclasses.fields(kind) if Option in f.metadata}
