"""On the driver: checking the job, running it, and taking the model from task 0."""

import os
import shutil
import uuid
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from pyspark.ml import Estimator
from pyspark.ml.util import DefaultParamsReadable, DefaultParamsWritable
from pyspark.sql import DataFrame, functions

from scope_mpi._base.errors import InputError
from scope_mpi._data.options import by_role
from scope_mpi._launch import job
from scope_mpi._model.fitted import Fitted
from scope_mpi._objective import losses
from scope_mpi._objective.loss import Loss
from scope_mpi._options import callers, spelling
from scope_mpi._options.kinds import Choice
from scope_mpi._options.table_kinds import split_names
from scope_mpi._run import in_memory, selection
from scope_mpi.spark import _barrier, _cluster, _features, _formula, _objective, _summaries
from scope_mpi.spark._models import ScopeClassifierModel, ScopeRegressorModel
from scope_mpi.spark._params import Classifying, Common, Regressing


class _Scope(Common, Estimator, DefaultParamsReadable, DefaultParamsWritable):
    def _choice(self, name: str, choices: tuple[str, ...]) -> str:
        return Choice(*choices).checked(name, self.getOrDefault(name))

    def _loss(self) -> Loss:
        """By our name for it, or by MLlib's."""
        known = losses.of_kind(self._has_classes)
        aliases = {x.mllib.alias: x for x in known if x.mllib and x.mllib.alias}
        by_name = aliases | {loss.name: loss for loss in known}
        return by_name[self._choice("loss", tuple(by_name))]

    def _keywords(self, loss: Loss) -> dict[str, Any]:
        strength, mix = self.getRegParam(), self.getElasticNetParam()
        if not (strength >= 0 and 0 <= mix <= 1 and self._given("numWorkers") >= 0):
            raise InputError("regParam and numWorkers must be ≥ 0, and elasticNetParam in [0, 1]")
        folder = self._given("checkpointDir")
        if folder and not os.path.isabs(folder):
            raise InputError(f"checkpointDir must be the full path of a mounted folder: {folder}")
        names = callers.parameters("spark", self._has_classes)
        keywords = {
            name: self._given(parameter)
            for name, parameter in names.items()
            if name in loss.parameters or name not in losses.PARAMETERS
        }
        keywords |= {  # where Spark's parameter means something else than ours
            "loss": loss.name,
            "l1": strength * mix,
            "l2": strength * (1 - mix),
            "seed": self.getSeed() % 2**63,
            "checkpoint": f"{folder}/scope-{uuid.uuid4().hex}/checkpoint" if folder else None,
        }
        keywords |= {name: None for name in loss.parameters if not self.isSet(names[name])}
        is_named = self.isSet("regParam")
        has_errors = self._given("standardErrors") or self._given("clusterCol")
        if self._given("chooseRegParam") or (mix and not (is_named or has_errors)):
            keywords |= {"l1": None, "l2": None, "l1_ratio": mix}
        elif not is_named:
            keywords |= {"l1": None, "l2": None}
            keywords["standardize"] &= self.isSet("standardization")
        keys = [role for role, name in _barrier.KEYS.items() if self._given(name)]
        with spelling.using(callers.ESTIMATORS["spark"]):
            prior = in_memory.earlier_model(self._given("prior") or None, "prior")
            selection.completed(selection.settings_for(keywords, prior), False, keys, bool(prior))
        losses.check_exposure(bool(self._given("exposureCol")), loss)
        return keywords | {"prior": prior}

    def _keys(self, frame: DataFrame) -> dict[str, str]:
        """The columns that group the rows, by their role."""
        found = {role: self._given(parameter) for role, parameter in _barrier.KEYS.items()}
        if (name := found["cluster"]) and not _features.has_column(frame, name):
            found |= by_role(split_names(name))
        return {role: name for role, name in found.items() if name}

    def _rows(self, frame: DataFrame) -> DataFrame:
        columns = [_features.plain(frame, self.getFeaturesCol()).alias("features")]
        for role in _barrier.NUMBERS:
            if name := self._given(f"{role}Col"):
                columns.append(_features.numbers(frame, name).alias(role))
        for role, name in self._keys(frame).items():
            if role == "entry":
                own = _features.numbers(frame, name)
            elif role in ("event", "strata"):  # Spark would spell 1 as 1.0, unlike our other inputs
                own = functions.col(name)
            else:
                own = functions.col(name).cast("string")
            columns.append(own.alias(role))
        return frame.select(*columns)

    def _table(self, frame: DataFrame, formula: str) -> tuple[DataFrame, _barrier.Table]:
        with spelling.using(callers.ESTIMATORS["spark"]):
            names, has_label = _formula.named_in(frame, formula)
        roles, keys = [self._given(f"{x}Col") or None for x in _barrier.NUMBERS], self._keys(frame)
        roles[0] = None if has_label else roles[0]
        columns = _formula.selected(frame, [*names, *filter(None, roles), *keys.values()])
        rows = frame.select(*columns)
        numbered = rows.toDF(*map(str, range(len(columns))))
        return numbered, _barrier.Table(rows.columns, [*roles, keys])

    def _train(self, frame: DataFrame, loss: Loss, variant: str) -> tuple[Fitted, list[float]]:
        """The model, and its objective after each round."""
        keywords, table, titles = self._keywords(loss), None, list[str]()
        if formula := self._given("formula"):
            rows, table = self._table(frame, formula)
            keywords["formula"] = formula
        else:
            rows, titles = self._rows(frame), _features.titles(frame, self.getFeaturesCol())
        if keywords["prior"]:
            _features.check_order(keywords["prior"], titles, "the prior")
        task = partial(_barrier.run, partial(_objective.settle, keywords, variant), table)
        try:
            result = _cluster.run(rows, self._given("numWorkers"), task)
            fitted = job.model_of(result)
        finally:
            if checkpoint := keywords["checkpoint"]:
                # Ranks outlive a cancelled job by a moment, and must find no folder to write in.
                folder = os.path.dirname(checkpoint)
                with suppress(OSError):
                    os.rename(folder, f"{folder}.ended")
                    shutil.rmtree(f"{folder}.ended")
        encoding = replace(fitted.encoding, titles=titles)
        path = [replace(x, encoding=encoding) for x in fitted.path]
        return replace(fitted, encoding=encoding, path=path), result["history"]


class ScopeClassifier(Classifying, _Scope):
    """MLlib's `LogisticRegression`; or, with `loss="hinge"`, its `LinearSVC`."""

    def _fit(self, dataset: DataFrame) -> ScopeClassifierModel:
        loss = self._loss()
        family = self._choice("family", ("auto", "binomial", "multinomial"))
        fitted, history = self._train(dataset, loss, family if loss.has_probabilities else "auto")
        model = self._copyValues(ScopeClassifierModel(fitted)._resetUid(self.uid))
        if not _summaries.why_none(fitted):
            model._summary = _summaries.ClassificationTrainingSummary(
                model.copy(), dataset, history
            )
        return model


class ScopeRegressor(Regressing, _Scope):
    """MLlib's `LinearRegression`. `loss` may also be any other of ours that has no classes."""

    def _fit(self, dataset: DataFrame) -> ScopeRegressorModel:
        loss = self._loss()
        solver = self._choice("solver", ("auto", "normal", "l-bfgs"))
        fitted, history = self._train(dataset, loss, solver)
        model = self._copyValues(ScopeRegressorModel(fitted)._resetUid(self.uid))
        if not _summaries.why_none(fitted):
            model._summary = _summaries.RegressionTrainingSummary(model.copy(), dataset, history)
        return model
