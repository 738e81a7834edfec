"""On the driver: checking the job, running it, and taking the model from task 0."""

import os
import shutil
import time
import uuid
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyspark.ml import Estimator
from pyspark.ml.util import DefaultParamsReadable, DefaultParamsWritable
from pyspark.sql import DataFrame, functions, types

from scope_mpi._base.errors import InputError
from scope_mpi._comm import codec
from scope_mpi._launch import job
from scope_mpi._model.fitted import Fitted
from scope_mpi._objective import losses
from scope_mpi._objective.loss import Loss
from scope_mpi._options import callers, spelling
from scope_mpi._options.kinds import Choice
from scope_mpi._options.settings import Settings
from scope_mpi._run import in_memory, selection
from scope_mpi.spark import _barrier, _features, _objective
from scope_mpi.spark._models import ScopeClassifierModel, ScopeRegressorModel
from scope_mpi.spark._params import Classifying, Common, Regressing

_TO_REGISTER = 15.0  # seconds, after the application's start, in which executors may still come


def _slots(frame: DataFrame, wanted: int) -> int:
    """Spark itself would refuse only after ten minutes of retries."""
    context: Any = frame.sparkSession.sparkContext
    if context.getConf().get("spark.dynamicAllocation.enabled", "false").lower() == "true":
        raise InputError(
            "a barrier job can't run with dynamic allocation. Set "
            "spark.dynamicAllocation.enabled=false, and a fixed spark.executor.instances"
        )
    scala = context._jsc.sc()
    profile = scala.resourceProfileManager().defaultResourceProfile()
    while (slots := scala.maxNumConcurrentTasks(profile)) < wanted:
        if scala.isLocal() or time.time() > context.startTime / 1000 + _TO_REGISTER:
            break
        time.sleep(0.2)
    return slots


def _run(rows: DataFrame, wanted: int, task: Any) -> dict[str, Any]:
    partitions = max(rows.rdd.getNumPartitions(), 1)
    slots = _slots(rows, wanted or partitions)
    workers = wanted or max(min(slots, partitions), 1)
    if workers > slots:
        raise InputError(
            f"numWorkers is {workers}, and all must run at once, but the cluster has {slots} task "
            "slots. Lower numWorkers, or add executors or cores"
        )

    def collect(frame: DataFrame) -> dict[str, Any]:
        # Spark retries a barrier stage only if a shuffle follows it.
        pieces = frame.mapInArrow(task, _barrier.SCHEMA, barrier=True).repartition(1).collect()
        return codec.unpack(np.frombuffer(b"".join(row.piece for row in sorted(pieces)), np.uint8))

    if rows.rdd.getNumPartitions() == workers:
        try:
            return collect(rows)
        except Exception as error:  # after a coalesce or a union, there must be a shuffle first
            if "BarrierJobUnsupportedRDDChain" not in str(error):
                raise
    return collect(rows.repartition(workers))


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
        keywords = {
            name: self._given(parameter)
            for name, parameter in callers.parameters("spark", self._has_classes).items()
            if name in loss.parameters or name not in losses.PARAMETERS
        }
        keywords |= {  # where Spark's parameter means something else than ours
            "loss": loss.name,
            "l1": strength * mix,
            "l2": strength * (1 - mix),
            "seed": self.getSeed() % 2**63,
            "checkpoint": f"{folder}/scope-{uuid.uuid4().hex}/checkpoint" if folder else None,
        }
        if self._given("chooseRegParam"):
            keywords |= {"l1": None, "l2": None, "l1_ratio": mix}
        keys = [role for role, name in _barrier.KEYS.items() if self._given(name)]
        with spelling.using(callers.ESTIMATORS["spark"]):
            prior = in_memory.earlier_model(self._given("prior") or None, "prior")
            selection.completed(Settings(**keywords), False, keys, prior is not None)
        losses.check_exposure(bool(self._given("exposureCol")), loss)
        return keywords | {"prior": prior}

    def _rows(self, frame: DataFrame) -> DataFrame:
        columns = [_features.plain(frame, self.getFeaturesCol()).alias("features")]
        for role in _barrier.NUMBERS:
            if name := self._given(f"{role}Col"):
                kind = frame.select(name).schema[0].dataType
                if not isinstance(kind, types.NumericType | types.BooleanType):
                    raise InputError(f"{name} must hold numbers, not {kind.simpleString()}")
                columns.append(functions.col(name).cast("double").alias(role))
        for role, parameter in _barrier.KEYS.items():
            if name := self._given(parameter):
                columns.append(functions.col(name).cast("string").alias(role))
        return frame.select(*columns)

    def _train(self, frame: DataFrame, loss: Loss, variant: str) -> Fitted:
        keywords = self._keywords(loss)
        titles = _features.titles(frame, self.getFeaturesCol())
        if keywords["prior"]:
            _features.check_order(keywords["prior"], titles, "the prior")
        task = partial(_barrier.run, partial(_objective.settle, keywords, variant))
        try:
            fitted = job.model_of(_run(self._rows(frame), self._given("numWorkers"), task))
        finally:
            if checkpoint := keywords["checkpoint"]:
                # Ranks outlive a cancelled job by a moment, and must find no folder to write in.
                folder = os.path.dirname(checkpoint)
                with suppress(OSError):
                    os.rename(folder, f"{folder}.ended")
                    shutil.rmtree(f"{folder}.ended")
        encoding = replace(fitted.encoding, titles=titles)
        return replace(
            fitted, encoding=encoding, path=[replace(x, encoding=encoding) for x in fitted.path]
        )


class ScopeClassifier(Classifying, _Scope):
    """MLlib's `LogisticRegression`; or, with `loss="hinge"`, its `LinearSVC`."""

    def _fit(self, dataset: DataFrame) -> ScopeClassifierModel:
        loss = self._loss()
        family = self._choice("family", ("auto", "binomial", "multinomial"))
        fitted = self._train(dataset, loss, family if loss.has_probabilities else "auto")
        return self._copyValues(ScopeClassifierModel(fitted)._resetUid(self.uid))


class ScopeRegressor(Regressing, _Scope):
    """MLlib's `LinearRegression`. `loss` may also be huber, quantile, poisson, gamma or tweedie."""

    def _fit(self, dataset: DataFrame) -> ScopeRegressorModel:
        loss = self._loss()
        solver = self._choice("solver", ("auto", "normal", "l-bfgs"))
        fitted = self._train(dataset, loss, solver)
        return self._copyValues(ScopeRegressorModel(fitted)._resetUid(self.uid))
