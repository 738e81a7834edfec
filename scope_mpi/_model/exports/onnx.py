"""An ONNX graph of standard operators, which works in float64."""

import numpy as np
from onnx import TensorProto, helper

from scope_mpi._base import storage
from scope_mpi._base.errors import InputError
from scope_mpi._base.version import VERSION
from scope_mpi._data.features import kinds, steps
from scope_mpi._data.schema import Schema
from scope_mpi._model.exports.onnx_graph import ML, OnnxGraph
from scope_mpi._model.fitted import Fitted

_LARGEST = 2**31 - 2**20  # bytes; a protocol buffer's limit, less room for the rest


def _roles(model: Fitted) -> list[str]:
    return ["offset"] * model.has_own_offsets + ["exposure"] * model.encoding.has_exposure


def _named_columns(model: Fitted) -> Schema:
    if (schema := model.encoding.for_table(model.encoding.titles).schema) is None:
        raise InputError(
            "--named-inputs needs a model that was trained on a table with named columns"
        )
    for role in _roles(model):
        if not getattr(schema, role) and role in schema.sources():
            raise InputError(
                f"the {role} needs an input of that name, and a feature has it; without "
                "--named-inputs, the graph takes the encoded columns"
            )
    return schema


def _of_table(graph: OnnxGraph, model: Fitted, schema: Schema) -> tuple[str, str | None]:
    """x·w, as rows × outputs; and the rows' squared lengths, if the model divides by those."""
    parts = [
        kinds.of(feature, schema).export(
            graph, model.coef[:, own.start : own.stop], model.normalize_rows
        )
        for feature, own in schema.spans()
    ]
    scores, squares = zip(*parts, strict=True)
    total = graph.apply("Sum", *scores)
    return total, graph.apply("Sum", *squares) if model.normalize_rows else None


def _plain_input(graph: OnnxGraph, model: Fitted, name: str, *shape: int) -> str:
    kind = TensorProto.DOUBLE if model.needs_float64 else TensorProto.FLOAT
    return graph.apply("Cast", graph.input(name, kind, *shape), to=TensorProto.DOUBLE)


def _of_matrix(graph: OnnxGraph, model: Fitted) -> tuple[str, str | None]:
    """The same from the encoded columns, in which a number that is missing becomes its mean."""
    rows, schema = _plain_input(graph, model, "X", model.width), model.encoding.schema
    if schema and schema.missing == "mean":
        means = np.full(model.width, np.nan)
        for feature, own in schema.spans():
            means[own.start : own.stop] = (
                np.nan if feature.mean is None or feature.knots else feature.mean
            )
        is_missing = graph.is_missing(graph.without_marks(rows))
        rows = graph.apply("Where", graph.apply("And", is_missing, ~np.isnan(means)), means, rows)
    squares = graph.squares(rows) if model.normalize_rows else None
    return graph.apply("MatMul", rows, model.coef.T), squares


def _scores(graph: OnnxGraph, model: Fitted, schema: Schema | None) -> str:
    apply = graph.apply
    scores, squares = _of_table(graph, model, schema) if schema else _of_matrix(graph, model)
    if squares:
        scores = apply("Div", scores, apply("Max", apply("Sqrt", squares), 1e-300))
    scores = apply("Add", scores, model.intercept)
    for role in _roles(model):
        own = (
            graph.numbers(getattr(schema, role) or role)
            if schema
            else _plain_input(graph, model, role)
        )
        if schema and role == "offset":
            own = steps.exported(schema.offset_steps, graph, own)
        scores = apply(
            "Add", scores, graph.as_column(own if role == "offset" else apply("Log", own))
        )
    return scores


def _add_separate(graph: OnnxGraph, model: Fitted, scores: str) -> None:
    """Each of the graph's outputs has a column for each of the model's."""
    count, loss = len(model.coef), model.loss
    if loss.has_classes:
        decided = graph.as_integers(graph.apply("Greater", scores, 0.0))
        graph.output("prediction", decided, count, kind=TensorProto.INT64)
    else:
        graph.output("prediction", graph.apply(loss.link.onnx_operator, scores), count)
    graph.output("score", scores, count)
    if loss.has_probabilities:
        graph.output("probability", graph.apply("Sigmoid", scores), count)


def _build(model: Fitted, named_inputs: bool) -> OnnxGraph:
    schema = _named_columns(model) if named_inputs else None
    graph, classes = OnnxGraph(schema or model.encoding.schema), model.classes
    apply, scores = graph.apply, _scores(graph, model, schema)
    inverse_link = model.loss.link.onnx_operator
    if model.outputs is not None:
        _add_separate(graph, model, scores)
        return graph
    if classes is None:
        graph.output("prediction", apply("Squeeze", apply(inverse_link, scores), [1]))
    else:
        by_class = scores
        if len(classes) == 2:  # the first wins a tie, as it does for us
            by_class = apply("Concat", apply("Sub", scores, scores), scores, axis=1)
        labels = apply("Gather", classes, apply("ArgMax", by_class, axis=1, keepdims=0))
        graph.output("prediction", labels, kind=graph.constants[-1].data_type)
    graph.output("score", scores, len(model.coef))
    if classes is not None and model.loss.has_probabilities:
        graph.output("probability", apply(inverse_link, by_class, axis=1), len(classes))
    return graph


def write(model: Fitted, path: str, named_inputs: bool = False) -> list[str]:
    if (size := model.coef.itemsize * len(model.coef) * model.width) > _LARGEST:
        raise InputError(f"an ONNX file holds 2 GB, and this model has {size:,} bytes")
    graph = _build(model.widened(), named_inputs)
    trims = any(node.op_type == "StringSplit" for node in graph.nodes)
    sets = [("", 20 if trims else 13)] + [(ML, 2)] * any(node.domain == ML for node in graph.nodes)
    inputs = list(graph.inputs.values())
    whole = helper.make_model(
        helper.make_graph(graph.nodes, model.loss.name, inputs, graph.outputs, graph.constants),
        opset_imports=[helper.make_opsetid(*each) for each in sets],
        ir_version=9 if trims else 7,
        producer_name="scope_mpi",
        producer_version=VERSION,
    )
    with storage.replacing(path) as temporary:
        temporary.write_bytes(whole.SerializeToString())
    renamed = [x.name for x in graph.outputs if x.name.endswith("_")]
    notes = [f"a column has an output's name, so that output is {name}" for name in renamed]
    if model.needs_float64 and not named_inputs:
        notes.append("the graph takes float64, since float32 would change this model's predictions")
    return notes
