"""Building an ONNX graph, a node at a time."""

from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

ML = "ai.onnx.ml"


class Graph:
    """Its own names start with a space, as no column's does."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self.inputs: list[Any] = []
        self.outputs: list[Any] = []

    def input(self, name: str, kind: int, *shape: int) -> str:
        self.inputs.append(helper.make_tensor_value_info(name, kind, ["rows", *shape]))
        return name

    def constant(self, array: Any) -> str:
        array = np.asarray(array)
        array = array.astype(object) if array.dtype.kind == "U" else array
        self.constants.append(numpy_helper.from_array(array, f" constant {len(self.constants)}"))
        return self.constants[-1].name

    def apply(self, operator: str, *inputs: str, **attributes: Any) -> str:
        name = f" value {len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, inputs, [name], **attributes))
        return name

    def output(self, name: str, value: str, *shape: int, kind: int = TensorProto.DOUBLE) -> None:
        """A column that is called as an output is keeps its name, and the output gains a _."""
        while any(name == given.name for given in self.inputs):
            name += "_"
        self.nodes.append(helper.make_node("Identity", [value], [name]))
        self.outputs.append(helper.make_tensor_value_info(name, kind, ["rows", *shape]))

    def column(self, values: str) -> str:
        """From rows to rows × 1."""
        return self.apply("Unsqueeze", values, self.constant(np.array([1], np.int64)))

    def squares(self, rows: str) -> str:
        """Each row's squared length, as rows × 1."""
        return self.apply(
            "ReduceSum", self.apply("Mul", rows, rows), self.constant(np.array([1], np.int64))
        )
