"""An ONNX graph of standard operators. It takes dense float32 rows, and works in float64."""

from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from scope_mpi._base.errors import InputError
from scope_mpi._base.files import check_writable, replacing
from scope_mpi._base.version import VERSION
from scope_mpi._model.fitted import Fitted

_LARGEST = 2**31 - 2**20  # bytes; a protocol buffer's limit, less room for the rest


class _Graph:
    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self.inputs: list[Any] = []
        self.outputs: list[Any] = []

    def optional_input(self, name: str, default: float) -> str:
        """One float32 for each row. An input that is also a constant has that for its default."""
        self.inputs.append(helper.make_tensor_value_info(name, TensorProto.FLOAT, [None]))
        self.constants.append(numpy_helper.from_array(np.array([default], np.float32), name))
        return name

    def constant(self, array: Any) -> str:
        array = np.asarray(array)
        array = array.astype(object) if array.dtype.kind == "U" else array
        self.constants.append(numpy_helper.from_array(array, f"constant_{len(self.constants)}"))
        return self.constants[-1].name

    def apply(self, operator: str, *inputs: str, **attributes: Any) -> str:
        name = f"value_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, inputs, [name], **attributes))
        return name

    def output(self, name: str, value: str, *shape: int, kind: int = TensorProto.DOUBLE) -> None:
        self.nodes.append(helper.make_node("Identity", [value], [name]))
        self.outputs.append(helper.make_tensor_value_info(name, kind, ["rows", *shape]))


def _build(model: Fitted) -> _Graph:
    graph = _Graph()
    apply, constant, classes = graph.apply, graph.constant, model.classes
    rows, second_axis = apply("Cast", "X", to=TensorProto.DOUBLE), constant(np.array([1], np.int64))
    if model.normalize_rows:
        length = apply("Sqrt", apply("ReduceSum", apply("Mul", rows, rows), second_axis))
        rows = apply("Div", rows, apply("Max", length, constant(1e-300)))
    scores = apply("Add", apply("MatMul", rows, constant(model.coef.T)), constant(model.intercept))
    if model.encoding.has_exposure:
        exposures = apply("Cast", graph.optional_input("exposure", 1.0), to=TensorProto.DOUBLE)
        scores = apply("Add", scores, apply("Unsqueeze", apply("Log", exposures), second_axis))
    inverse_link = model.loss.link.onnx_operator
    if classes is None:
        value = apply(inverse_link, scores)
        graph.output("prediction", apply("Squeeze", value, second_axis))
    else:
        by_class = scores
        if len(classes) == 2:  # the first wins a tie, as it does for us
            by_class = apply("Concat", apply("Sub", scores, scores), scores, axis=1)
        labels = apply("Gather", constant(classes), apply("ArgMax", by_class, axis=1, keepdims=0))
        graph.output("prediction", labels, kind=graph.constants[-1].data_type)
    graph.output("score", scores, len(model.coef))
    if classes is not None and model.loss.has_probabilities:
        graph.output("probability", apply(inverse_link, by_class, axis=1), len(classes))
    return graph


def write(model: Fitted, path: str) -> list[str]:
    if model.coef.nbytes > _LARGEST:
        raise InputError(f"an ONNX file holds 2 GB, and this model has {model.coef.nbytes:,} bytes")
    check_writable(path, "--out")
    graph = _build(model)
    rows = helper.make_tensor_value_info("X", TensorProto.FLOAT, ["rows", model.width])
    whole = helper.make_model(
        helper.make_graph(
            graph.nodes, model.loss.name, [rows, *graph.inputs], graph.outputs, graph.constants
        ),
        opset_imports=[helper.make_opsetid("", 13)],
        ir_version=7,
        producer_name="scope_mpi",
        producer_version=VERSION,
    )
    with replacing(path) as temporary:
        temporary.write_bytes(whole.SerializeToString())
    return []
