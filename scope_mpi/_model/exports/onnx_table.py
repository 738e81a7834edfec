"""A table's encoding as ONNX nodes, from one input for each column."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from onnx import TensorProto

from scope_mpi._base.errors import InputError
from scope_mpi._data.cells import notation, times
from scope_mpi._data.schema import CATEGORY, NUMBER, TEXT, VECTOR, Feature, Schema, unpair
from scope_mpi._model.exports.onnx_graph import ML, Graph
from scope_mpi._model.fitted import Fitted

_DAYS_OF_400_YEARS = 146_097  # after which the calendar repeats
# A number of seconds has no zone for the graph to check, so its input says which clock is meant.
_CLOCKS: dict[bool | None, str] = {
    True: "seconds since 1970-01-01 00:00 UTC",
    False: "seconds since 1970-01-01 00:00 by the training times' own clock, which has no zone",
}


def schema_of(model: Fitted) -> Schema:
    schema = model.encoding.for_table(model.encoding.titles).schema
    if schema is None:
        raise InputError(
            "--named-inputs needs a model that was trained on a table with named columns"
        )
    cure = "; without --named-inputs, the graph takes the encoded columns"
    for feature in schema.of_kind(TEXT):
        raise InputError(
            f"ONNX can't cut the text of {feature.name!r} into words as --text does{cure}"
        )
    for feature in schema.of_kind(CATEGORY) if schema.hash_bits else ():
        raise InputError(f"ONNX can't hash {feature.name!r} as --hash-bits does{cure}")
    for role in ("offset", "exposure"):
        is_beside = model.has_own_offsets if role == "offset" else model.encoding.has_exposure
        if is_beside and not getattr(schema, role) and role in schema.sources():
            raise InputError(f"the {role} needs an input of that name, and a feature has it{cure}")
    return schema


def _spellings(level: str, schema: Schema) -> Iterator[str]:
    """The usual ways to write a level, some of which may stand for another."""
    yield from (level, f"{level}.0", level.title(), level.upper())
    if not level:
        usual = (x for word in notation.MISSING for x in (word, word.upper(), word.title()))
        yield from (*usual, "NaN", "NaT", *(schema.na_values or ()))
    if time := re.fullmatch(r"(\d{4}-\d\d-\d\d)(?: (.*))?", level):
        for sign, zone in itertools.product("T ", ("", "Z", "+00:00")):
            yield f"{time[1]}{sign}{time[2] or '00:00:00'}{zone}"


class Table:
    """Numbers and times are float64, the latter in seconds since 1970. Categories are strings."""

    def __init__(self, graph: Graph, schema: Schema) -> None:
        self._graph, self._schema = graph, schema
        self._apply, self._constant = graph.apply, graph.constant
        self._zones = {leaf.source: leaf.has_zone for leaf in schema.leaves()}

    def _input(self, name: str, kind: int, *shape: int) -> str:
        if not any(name == given.name for given in self._graph.inputs):
            self._graph.input(name, kind, *shape)
            self._graph.inputs[-1].doc_string = _CLOCKS.get(self._zones.get(name), "")
        return name

    def number(self, column: str) -> str:
        values = self._input(column, TensorProto.DOUBLE)
        for mark in notation.missing_numbers(self._schema.na_values):
            values = self._where(self._with("Equal", values, mark), np.nan, values)
        return values

    def _with(self, operator: str, values: str, constant: Any) -> str:
        return self._apply(operator, values, self._constant(constant))

    def _where(self, mask: str, constant: Any, otherwise: str) -> str:
        return self._apply("Where", mask, self._constant(constant), otherwise)

    def _is_missing(self, values: str) -> str:
        return self._apply("Not", self._apply("Equal", values, values))

    def _amount(self, leaf: Feature) -> str:
        values = self.number(leaf.source)
        if leaf.part:
            years = self._with("Div", self._apply("Floor", values), times.YEAR)
            values = self._with("Sub", years, leaf.origin or 0.0)
        return (
            values
            if leaf.mean is None
            else self._where(self._is_missing(values), leaf.mean, values)
        )

    def _place(self, leaf: Feature, values: str) -> str:
        """In its scale, for values that are not missing."""
        if leaf.edges is not None:
            is_above = self._with(
                "GreaterOrEqual", self._graph.column(values), np.array([-np.inf, *leaf.edges])
            )
            count = self._apply("Cast", is_above, to=TensorProto.INT64)
            return self._with(
                "Sub", self._apply("ReduceSum", count, self._constant([1]), keepdims=0), 1
            )
        assert leaf.part is not None
        unit, period = {
            "hour": (3600, 24),
            "weekday": (times.DAY, 7),
            "month": (times.DAY, _DAYS_OF_400_YEARS),
        }[leaf.part]
        whole = self._apply("Floor", self._with("Div", values, float(unit)))
        steps = self._with("Mod", self._apply("Cast", whole, to=TensorProto.INT64), period)
        places = times.place(leaf.part, np.arange(period) * unit).astype(np.int8)
        return self._apply(
            "Cast", self._apply("Gather", self._constant(places), steps), to=TensorProto.INT64
        )

    def _number_among(self, leaf: Feature, levels: list[str]) -> str:
        """Each row's, or the number after the last for any other level."""
        numbers = {level: k for k, level in enumerate(levels)}
        if scale := leaf.scale:
            values = self.number(leaf.source)
            is_missing = self._is_missing(values)
            places = self._place(leaf, self._where(is_missing, 0.0, values))
            table = self._constant([numbers.get(level, len(levels)) for level in scale])
            return self._apply("Gather", table, self._where(is_missing, len(scale) - 1, places))
        na, spelt = self._schema.na_values, {"": len(levels)}
        for level, k in numbers.items():
            own = _spellings(level, self._schema)
            spelt |= {
                x: k for x in own if x == level or notation.level(x, na, leaf.is_verbatim) == level
            }
        return self._apply(
            "LabelEncoder",
            self._input(leaf.source, TensorProto.STRING),
            domain=ML,
            keys_strings=list(spelt),
            values_int64s=list(spelt.values()),
            default_int64=len(levels),
        )

    def _level(self, feature: Feature) -> str:
        """Each row's place among its columns, or the one after them."""
        if len(feature.factors) == 1:
            return self._number_among(feature.factors[0], list(feature.values))
        pairs, keys, total = list(map(unpair, feature.values)), np.zeros(feature.size, np.int64), ""
        for k, side in enumerate(feature.factors):
            levels, numbers = np.unique(
                np.array([x[k] for x in pairs], object), return_inverse=True
            )
            own, count = self._number_among(side, levels.tolist()), len(levels) + 1
            total = self._apply("Add", self._with("Mul", total, count), own) if total else own
            keys = keys * count + numbers
        return self._apply(
            "LabelEncoder",
            total,
            domain=ML,
            keys_int64s=[*keys.tolist(), -1],
            values_int64s=list(range(feature.size + 1)),
            default_int64=feature.size,
        )

    def _parts(
        self, feature: Feature, coef: np.ndarray, normalizes: bool
    ) -> tuple[str, str | None]:
        """Its share of x·w; and of the rows' squared lengths, if those are wanted."""
        graph, column = self._graph, self._graph.column
        if feature.kind in (NUMBER, VECTOR):
            is_one = feature.kind == NUMBER
            rows = (
                column(self._amount(feature))
                if is_one
                else self._input(feature.name, TensorProto.DOUBLE, feature.size)
            )
            return self._with("MatMul", rows, coef.T), graph.squares(rows) if normalizes else None
        level = self._level(feature)
        tables = [coef.T, np.ones((feature.size, 1))][: 1 + normalizes]
        found = [
            self._apply("Gather", self._constant(np.pad(x, ((0, 1), (0, 0)))), level)
            for x in tables
        ]
        if multiplier := feature.multiplier:
            amounts = column(self._amount(multiplier))
            found = [self._apply("Mul", x, amounts) for x in found]
        return found[0], graph.squares(found[1]) if normalizes else None

    def products(self, coef: np.ndarray, normalizes: bool) -> tuple[str, str | None]:
        """x·w, as rows × outputs; and the rows' squared lengths, if those are wanted."""
        spans = self._schema.spans()
        scores, squares = zip(
            *(self._parts(f, coef[:, x.start : x.stop], normalizes) for f, x in spans), strict=True
        )
        return self._apply("Sum", *scores), self._apply("Sum", *squares) if normalizes else None
