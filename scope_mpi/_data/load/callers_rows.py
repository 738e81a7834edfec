"""What the callers of the Python interface hand to their ranks: arrays, or a table."""

from dataclasses import dataclass, field
from typing import Any

from scope_mpi._base.errors import InputError
from scope_mpi._base.message import Message
from scope_mpi._comm.team import Common, Handle, Team, WorkerContext
from scope_mpi._data import arrays
from scope_mpi._data.options import KEY_ROLES
from scope_mpi._data.read.tables.held import Held, is_table, names_of
from scope_mpi._data.source import Source
from scope_mpi._options import spelling


@dataclass(frozen=True)
class Offer(Message):
    """What a rank has. No row has been read for it."""

    has_validation: bool
    rows: int = 0
    beside: list[str] = field(default_factory=list)
    """The roles that come as arrays."""
    named: dict[str, Any] = field(default_factory=dict)
    """Those that name a column."""
    source: Source | None = None
    """If it is a table."""
    label_twins: list[str] = field(default_factory=list)
    """The columns that the labels beside the table were made from."""
    output_names: list[str] = field(default_factory=list)
    """Those of the labels, if they are a table."""


class Handed(Common):
    """`part` 0 is the training rows, and 1 the validation rows: the arguments of `from_memory`."""

    def __init__(self, context: WorkerContext, part: int, by_name: bool = True) -> None:
        own = (
            (context.own[part], None) if part and is_table(context.own[part]) else context.own[part]
        )
        keys = {}
        if part and isinstance(own, tuple | list) and own and isinstance(own[-1], dict):
            *own, keys = own
        if part and not (own is None or (isinstance(own, tuple | list) and 2 <= len(own) <= 5)):
            raise InputError(
                "validation must be a table, or (X, y) with a weight, an offset and an exposure "
                "if need be"
            )
        if keys:
            if not {*keys} <= {*KEY_ROLES}:
                raise InputError("the dict in validation may have event, entry and strata")
            own = *own, *[None] * (5 - len(own)), keys
        self._has_validation = len(context.own) > 1 and context.own[1] is not None
        self._rank = context.index // context.threads
        self.name = f"rank {self._rank + 1}" if context.count > context.threads else ""
        self.tables: list[arrays.Arrays] = []
        self.held: Held | None = None
        self._outputs = names_of(own[1]) if own is not None and len(own) > 1 else []
        if own is None or own[0] is None:
            return
        if by_name and is_table(own[0]) and (held := Held(*own)).has_names:
            self.held = held
        else:
            self.tables = (
                own[0] if isinstance(own[0], arrays.Pieces) else [arrays.from_memory(*own)]
            )

    def offer(self) -> Offer:
        if held := self.held:
            source = held.source(self.name or "X", self._rank)
            names = held.label_twins(), self._outputs
            return Offer(self._has_validation, held.rows, held.beside, held.named, source, *names)
        roles = {role for table in self.tables for role in table.keys}
        return Offer(
            self._has_validation,
            sum(table.shape[0] for table in self.tables),
            [*roles],
            output_names=self._outputs,
        )

    def size(self) -> tuple[int, bool]:
        """The work of its arrays, and whether they are dense."""
        work = sum(table.work_before(table.shape[0]) for table in self.tables)
        return work, not any(table.is_sparse for table in self.tables)


def offers(team: Team, handed: Handle) -> list[Offer]:
    """Of the ranks that have rows, if any has. They must agree on what they pass, weights apart."""
    found = team.gather(handed, Handed.offer)[:: team.threads]
    filled = [offer for offer in found if offer.rows] or [max(found, key=lambda x: bool(x.source))]
    for role in sorted({role for offer in filled for role in (*offer.beside, *offer.named)}):
        ways = {offer.named.get(role, role in offer.beside) for offer in filled}
        is_free = role in ("weight", "offset") and ways == {True, False}
        if len(ways) > 1 and all(offer.source for offer in filled) and not is_free:
            raise InputError(
                f"some ranks with rows pass {spelling.of(role)} in one way, "
                "and some in another or not at all"
            )
    return filled


def offered(team: Team) -> tuple[bool, list[str]]:
    """Whether the callers passed validation rows, and the roles of their keys."""
    handed = team.create(Handed, 0)
    found = team.gather(handed, Handed.offer)
    team.drop(handed)
    roles = [{*offer.beside, *offer.named} & {*KEY_ROLES} for offer in found if offer.rows] or [
        set()
    ]
    for role in sorted(set().union(*roles)):
        if not all(role in own for own in roles):
            raise InputError(f"some ranks pass {spelling.of(role)}, and some with rows do not")
    return any(offer.has_validation for offer in found), sorted(roles[0])
