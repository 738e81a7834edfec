"""All that `evaluate` finds, for the command and for `Model.evaluate`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from scope_mpi._base import markup, outputs, storage
from scope_mpi._base.errors import InputError, needing
from scope_mpi._base.text import natural
from scope_mpi._comm.team import Team
from scope_mpi._data.load.loader import Dataset
from scope_mpi._model import usability
from scope_mpi._model.fitted import Fitted
from scope_mpi._model.judging import comparison, curves, metrics
from scope_mpi._model.judging.metrics import Judge
from scope_mpi._model.judging.scored import Grouped, Stands
from scope_mpi._options.spelling import of

MAX_GROUPS = 1000
TITLE = "scope_mpi evaluation"
PAGE = markup.kind("page of evaluate", TITLE)


@dataclass(frozen=True)
class Question:
    """Making one refuses what can't be answered, before any row is read."""

    model: Fitted
    against: Fitted | None
    names: Sequence[str]
    """Of the two models, for a person."""
    by: str | None
    calibration: bool
    top: int | None
    plot: str | None

    def __post_init__(self) -> None:
        model, option = self.model, of("calibration")
        model.check_top(self.top)
        if self.calibration and not curves.is_calibrated(model.loss):
            raise InputError(f"{option} needs probabilities, and {model.loss.name} gives none")
        if self.calibration and not _has_tenths(model):
            raise InputError(f"{option} is for one target, and the model has several")
        if self.against:
            comparison.check(model, self.against)
        if self.plot:
            with needing("plot", of("plot")):
                import matplotlib  # noqa: F401

    @property
    def output(self) -> outputs.Output:
        return outputs.Output(of("plot"), self.plot, PAGE)


def _has_tenths(model: Fitted) -> bool:
    return model.outputs is None or model.loss.has_classes


def _group(judge: Judge, word: str) -> dict[str, Any]:
    """With an exposure, these are rates."""
    size, expected, actual = judge.team.sum(
        judge.workers, Stands.standing_sums, out=np.empty(3)
    ).tolist()
    rates = {"actual": actual / (size or math.nan), "expected": expected / (size or math.nan)}
    return {"value": word, "weight": size, **rates, "ratio": actual / (expected or math.nan)}


def _by_group(judge: Judge, words: list[str], top: int | None) -> dict[str, Any]:
    found, model = dict[str, Any](), judge.model
    for word in words:
        judge.team.post(judge.workers, Grouped.select, word)
        found.setdefault("by", {})[word] = judge.measured(top)
        if len(model.coef) == 1 and curves.is_calibrated(model.loss):
            found.setdefault("actual_against_expected", []).append(_group(judge, word))
    return found


def _words(judge: Judge) -> list[str]:
    if "by" not in judge.data.layout.keys:
        return []
    words = set[str]().union(*judge.team.gather(judge.workers, Grouped.group, MAX_GROUPS + 1))
    if len(words) > MAX_GROUPS:
        raise InputError(f"{of('by')} has more distinct values than the limit, {MAX_GROUPS:,}")
    return sorted(sorted(words), key=natural)


def answer(
    team: Team,
    question: Question,
    load: Callable[[Fitted, str], Dataset],
    warn: Callable[[str], None],
) -> dict[str, Any]:
    """`load` reads the rows for a model of a name. A metric that is undefined is NaN."""
    models, top = [question.model, *filter(None, [question.against])], question.top
    sets = list(map(load, models, question.names))
    for model, data, name in zip(models, sets, question.names, strict=False):
        if role := usability.lacking_key(model, data.layout.keys):
            raise InputError(
                f"{name} was trained with {of(role)}, and these rows have none. "
                f"Give them their {of(role)}"
            )
    for warning in comparison.align(team, *sets) if question.against else ():
        warn(warning)
    judges, drawn = list[Judge](), list[dict[str, Any]]()
    for model, data in zip(models, sets, strict=True):
        metrics.check_room(team, data, model)
        judges.append(judge := Judge(team, data, model))
        if not judge.weight() > 0:
            raise InputError("every row has weight 0")
    words = [_words(judge) for judge in judges]
    each = [judge.measured(top) for judge in judges]
    for judge, found in zip(judges, each, strict=True):
        is_wanted = (question.calibration or question.plot) and _has_tenths(judge.model)
        tenths = curves.calibration(team, judge.workers) if is_wanted else None
        found |= {"calibration": tenths} if question.calibration else {}
        curve = judge.curve() if question.plot else None
        drawn.append({"tenths": tenths, "curve": curve})
    between = comparison.compared(*judges) if question.against else {}
    for judge, found, own in zip(judges, each, words, strict=True):
        found |= _by_group(judge, own, top)
    whole = each[0] | ({"against": each[1], **between} if question.against else {})
    if question.plot:
        from scope_mpi._model.pages import evaluation

        page = evaluation.Page(question.model, question.names, question.by, whole, drawn)
        with storage.replacing(question.plot) as temporary:
            temporary.write_text(markup.page(TITLE, page.parts()), "utf-8", "replace")
    return whole
