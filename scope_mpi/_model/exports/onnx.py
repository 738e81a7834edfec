"""An ONNX graph of standard operators, which works in float64."""

import numpy as np
from onnx import TensorProto, helper

from scope_mpi._base.errors import InputError
from scope_mpi._base.files import check_writable, replacing
from scope_mpi._base.version import VERSION
from scope_mpi._model.exports import onnx_table
from scope_mpi._model.exports.onnx_graph import ML, Graph
from scope_mpi._model.fitted import Fitted

_LARGEST = 2**31 - 2**20  # bytes; a protocol buffer's limit, less room for the rest


def _scores(graph: Graph, model: Fitted, named_inputs: bool) -> str:
    apply, constant, schema = graph.apply, graph.constant, None
    if named_inputs:
        schema = onnx_table.schema_of(model)
        table = onnx_table.Table(graph, schema)
        scores, squares = table.products(model.coef, model.normalize_rows)
    else:
        rows = apply(
            "Cast", graph.input("X", TensorProto.FLOAT, model.width), to=TensorProto.DOUBLE
        )
        scores = apply("MatMul", rows, constant(model.coef.T))
        squares = graph.squares(rows) if model.normalize_rows else None
    if squares:
        scores = apply("Div", scores, apply("Max", apply("Sqrt", squares), constant(1e-300)))
    scores = apply("Add", scores, constant(model.intercept))

    def beside(role: str) -> str:
        if schema:
            return graph.column(table.number(getattr(schema, role) or role))
        return graph.column(
            apply("Cast", graph.input(role, TensorProto.FLOAT), to=TensorProto.DOUBLE)
        )

    if model.has_own_offsets:
        scores = apply("Add", scores, beside("offset"))
    if model.encoding.has_exposure:
        scores = apply("Add", scores, apply("Log", beside("exposure")))
    return scores


def _build(model: Fitted, named_inputs: bool) -> Graph:
    graph = Graph()
    apply, constant, classes = graph.apply, graph.constant, model.classes
    scores = _scores(graph, model, named_inputs)
    inverse_link = model.loss.link.onnx_operator
    if classes is None:
        value = apply(inverse_link, scores)
        graph.output("prediction", apply("Squeeze", value, constant(np.array([1], np.int64))))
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


def write(model: Fitted, path: str, named_inputs: bool = False) -> list[str]:
    if model.coef.nbytes > _LARGEST:
        raise InputError(f"an ONNX file holds 2 GB, and this model has {model.coef.nbytes:,} bytes")
    check_writable(path, "--out")
    graph = _build(model, named_inputs)
    sets = [("", 13)] + [(ML, 2)] * any(node.domain == ML for node in graph.nodes)
    whole = helper.make_model(
        helper.make_graph(
            graph.nodes, model.loss.name, graph.inputs, graph.outputs, graph.constants
        ),
        opset_imports=[helper.make_opsetid(*each) for each in sets],
        ir_version=7,
        producer_name="scope_mpi",
        producer_version=VERSION,
    )
    with replacing(path) as temporary:
        temporary.write_bytes(whole.SerializeToString())
    renamed = [x.name for x in graph.outputs if x.name.endswith("_")]
    return [f"a column has an output's name, so that output is {name}" for name in renamed]
