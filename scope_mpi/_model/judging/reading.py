"""Reading rows for a model to score, from files or from a Python caller."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from scope_mpi._base import outputs
from scope_mpi._base.errors import InputError
from scope_mpi._base.text import strict
from scope_mpi._comm import launch, threads
from scope_mpi._comm.team import Team
from scope_mpi._data.encode.records import records_in
from scope_mpi._data.find import files
from scope_mpi._data.layout import Like
from scope_mpi._data.load import loader
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.read.tables.held import is_table
from scope_mpi._model import usability
from scope_mpi._model.fitted import Fitted
from scope_mpi._model.judging import verdict
from scope_mpi._objective import losses
from scope_mpi._options import spelling


def like(name: str, model: Fitted) -> Like:
    return Like(name, model.encoding, model.width, learnt=model.learnt_columns())


def _said_absent(options: ReadOptions, model: Fitted) -> dict[str, Any]:
    """`--exposure 1` and `--offset 0` are numbers, unless that is the column of training."""
    schema = model.encoding.schema
    return {
        role: None
        for role, number in (("offset", "0"), ("exposure", "1"))
        if getattr(options, role) == number and not (schema and getattr(schema, role) == number)
    }


def from_files(
    team: Team, paths: list[str], options: ReadOptions, model: Fitted, columns: Like
) -> loader.Dataset:
    losses.check_exposure(bool(options.exposure), model.loss)
    absent = _said_absent(options, model)
    if schema := columns.encoding.schema:
        columns = replace(
            columns, encoding=replace(columns.encoding, schema=replace(schema, **absent))
        )
    data = loader.from_files(team, paths, replace(options, **absent), columns)
    has = {"offset": data.layout.has_own_offsets, "exposure": data.layout.encoding.has_exposure}
    for role in (role for role in absent if has[role]):
        raise InputError(f"{paths[0]} has its own {role}; leave {spelling.of(role)} out")
    usability.check_given(model, *(is_there or role in absent for role, is_there in has.items()))
    return data


def _paths(X: Any) -> list[str]:
    each = X if isinstance(X, list | tuple) else [X]
    return list(map(os.fspath, each)) if all(isinstance(x, str | os.PathLike) for x in each) else []


def _named(beside: dict[str, Any], options: ReadOptions) -> ReadOptions:
    """Beside files, each must name a column; or be the number that stands for none."""
    for role in (role for role, x in beside.items() if not isinstance(x, str | int | None)):
        raise InputError(f"X names files, so {'y' if role == 'label' else role} must name a column")
    named: dict[str, Any] = {role: str(x) for role, x in beside.items() if x is not None}
    return replace(options, **named)


def evaluate(
    question: verdict.Question,
    X: Any,
    beside: dict[str, Any],
    options: ReadOptions,
    given: tuple[int | None, bool],
) -> tuple[dict[str, Any], Sequence[str]]:
    """The findings as JSON has them, and warnings. `given` has the threads, and `overwrite`.

    `beside` has the label, the weight, the offset and the exposure, and then the keys.
    """
    paths, notes = _paths(X), list[str]()
    outputs.check([question.output], files.paths_of(paths), given[1])
    options = replace(options, numbers_rows=bool(question.against))
    if not (paths or is_table(X)) and question.model.encoding.schema and (found := records_in(X)):
        from scope_mpi._data.read.tables.memory import of_records

        X = of_records(found)

    def lead(team: Team) -> dict[str, Any]:
        def load(model: Fitted, name: str) -> loader.Dataset:
            if paths:
                data = from_files(team, paths, _named(beside, options), model, like(name, model))
            else:
                data = loader.from_memory(team, options, like(name, model))
                has = data.layout.has_own_offsets, data.layout.encoding.has_exposure
                usability.check_given(model, *has)
            notes.extend(data.warnings)
            return data

        threads.allow(team, given[0])
        return verdict.answer(team, question, load, notes.append)

    rows = *list(beside.values())[:4], dict(list(beside.items())[4:])
    return strict(launch.run(None, lead, [(X, *rows)])), list(dict.fromkeys(notes))
