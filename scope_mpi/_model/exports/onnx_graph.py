"""Building an ONNX graph, a node at a time. Features export themselves to it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from scope_mpi._data.cells import notation
from scope_mpi._data.schema import Schema

ML = "ai.onnx.ml"
# A number of seconds has no zone for the graph to check, so its input says which clock is meant.
_CLOCKS: dict[bool | None, str] = {
    True: "seconds since 1970-01-01 00:00 UTC",
    False: "seconds since 1970-01-01 00:00 by the training times' own clock, which has no zone",
}


class OnnxGraph:
    """A `features.base.Graph`. Its own names start with a space, as no column's does."""

    def __init__(self, schema: Schema | None) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self.inputs: dict[str, Any] = {}
        self.outputs: list[Any] = []
        self._marks = notation.missing_numbers(schema.na_values if schema else None)
        self._zones = {leaf.source: leaf.has_zone for leaf in schema.leaves()} if schema else {}

    def input(self, name: str, kind: int, *shape: int) -> str:
        clock = _CLOCKS.get(self._zones.get(name), "")
        self.inputs[name] = helper.make_tensor_value_info(name, kind, ["rows", *shape], clock)
        return name

    def constant(self, array: Any) -> str:
        array = np.asarray(array)
        array = array.astype(object) if array.dtype.kind == "U" else array
        self.constants.append(numpy_helper.from_array(array, f" constant {len(self.constants)}"))
        return self.constants[-1].name

    def apply(self, operator: str, *inputs: Any, **attributes: Any) -> str:
        name = f" value {len(self.nodes)}"
        names = [x if isinstance(x, str) else self.constant(x) for x in inputs]
        self.nodes.append(helper.make_node(operator, names, [name], **attributes))
        return name

    def output(self, name: str, value: str, *shape: int, kind: int = TensorProto.DOUBLE) -> None:
        """A column that is called as an output is keeps its name, and the output gains a _."""
        while name in self.inputs:
            name += "_"
        self.nodes.append(helper.make_node("Identity", [value], [name]))
        self.outputs.append(helper.make_tensor_value_info(name, kind, ["rows", *shape]))

    def numbers(self, column: str, *shape: int) -> str:
        """In float64, with NaN for those that `--na-values` names. Times are seconds since 1970."""
        values = self.input(column, TensorProto.DOUBLE, *shape)
        return values if shape else self.without_marks(values)

    def without_marks(self, values: str) -> str:
        for mark in self._marks:
            values = self.apply("Where", self.apply("Equal", values, mark), np.nan, values)
        return values

    def words(self, column: str, is_trimmed: bool) -> str:
        """To split at spaces no times at all is to trim them.

        If all words were blank, the result would have no column, so one more word goes through it.
        """
        words = self.input(column, TensorProto.STRING)
        if not is_trimmed:
            return words
        parts = self.apply("StringSplit", self.apply("Concat", ["x"], words, axis=0), maxsplit=0)
        self.nodes[-1].output.append(f"{parts} counts")
        return self.apply("Slice", self.apply("Reshape", parts, [-1]), [1], [2**62])

    def look_up(self, values: str, table: Mapping[Any, int], default: int) -> str:
        keys = {
            "keys_strings" if isinstance(next(iter(table)), str) else "keys_int64s": list(table)
        }
        found = {"values_int64s": list(table.values()), "default_int64": default}
        return self.apply("LabelEncoder", values, domain=ML, **keys, **found)

    def as_integers(self, values: str) -> str:
        return self.apply("Cast", values, to=TensorProto.INT64)

    def count_below(self, values: str, edges: Any) -> str:
        edges = np.array([np.nan, *edges])  # so that there is one, which no value reaches
        is_above = self.as_integers(self.apply("GreaterOrEqual", self.as_column(values), edges))
        return self.apply("ReduceSum", is_above, [1], keepdims=0)

    def as_column(self, values: str) -> str:
        """From rows to rows × 1."""
        return self.apply("Unsqueeze", values, [1])

    def is_missing(self, values: str) -> str:
        return self.apply("Not", self.apply("Equal", values, values))

    def squares(self, rows: str) -> str:
        """Each row's squared length, as rows × 1."""
        return self.apply("ReduceSum", self.apply("Mul", rows, rows), [1])
