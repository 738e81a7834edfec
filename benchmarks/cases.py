"""The problems that are raced. Only the raw ones and the paths have an intercept.

SCOPE_MPI_BENCH_PROBLEMS="covtype motor" races only those.
"""

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp, xlogy

from benchmarks import problems, tables
from scope_mpi._base.hashing import mixed

Models = tuple[Any, np.ndarray]  # for each penalty, a row of coefficients and an intercept

_MANY_CLASSES = ("fashion-ten", "covtype-7", "pixels-10", "pixels-raw-10", "topics")
_MANY_CLASSES += ("senses", "senses-500", "senses-raw", "glosses-500", "glosses-2000")
_SEVERAL_OUTPUTS = ("tags", "targets")
_EMBEDDED, _NOUNS = 30_000, 82_115
_AT_A_TIME = 20_000  # rows
_GLOSSES = 117_659  # WordNet's, so -C 1 is an l2 of one over this


def runs_of(rows: int) -> list[slice]:
    return [slice(start, start + _AT_A_TIME) for start in range(0, rows, _AT_A_TIME)]


def mean_loss(loss: str, scores: np.ndarray, labels: np.ndarray) -> float:
    """`scores` has a column for each class of softmax, or of `labels`, whose losses add up."""
    first = scores if labels.ndim == 2 else scores[:, 0]
    margins = (2.0 * labels - 1) * first
    if loss == "softmax":
        losses = logsumexp(scores, axis=1) - scores[np.arange(len(labels)), labels]
    elif loss == "logistic":
        losses = np.logaddexp(0, -margins)
    elif loss == "squared":
        losses = (first - labels) ** 2 / 2
    elif loss == "poisson":
        losses = np.exp(first) - labels - labels * first + xlogy(labels, labels)
    elif loss == "gamma":
        losses = first - np.log(labels) + labels * np.exp(-first) - 1
    elif loss == "tweedie":  # of the default power, 1.5
        losses = 2 * (np.exp(first / 4) - np.sqrt(labels) * np.exp(-first / 4)) ** 2
    else:
        losses = np.maximum(1 - margins, 0) ** (2 if loss == "squared-hinge" else 1)
    return float(losses.sum() / len(labels))


@dataclass(frozen=True)
class Case:
    data: str
    l2: float = 0.0
    l1: float = 0.0
    loss: str = "logistic"
    gap: float = 1e-6
    cap: float = 30.0
    """Seconds for one fit of a peer."""
    peers: tuple[str, ...] = ()
    """If given, only these enter."""
    intercept: ClassVar[bool] = False

    @property
    def kind(self) -> str:
        if self.data in _MANY_CLASSES:
            return "softmax"
        if self.data in _SEVERAL_OUTPUTS:
            return f"{self.loss}-outputs"
        return f"l1-{self.loss}" if self.l1 else self.loss

    @property
    def name(self) -> str:
        kind = "" if self.kind in ("logistic", "softmax") else f"-{self.kind}"
        return f"{self.data}{kind}-{self.l1 or self.l2:.0e}".replace("e-0", "e-")

    @property
    def options(self) -> list[str]:
        penalty = ["--l1", str(self.l1)] if self.l1 else ["--l2", str(self.l2)]
        return ["--no-intercept", "--loss", self.loss, *penalty]

    def load(self) -> problems.Data:
        """The rows that a peer gets, and that `objective` takes."""
        return problems.load(self.data)

    def goal(self, optimum: float) -> float:
        return optimum + self.gap

    def objective(self, X: Any, labels: np.ndarray, coef: np.ndarray) -> float:
        """P, in float64. An intercept is the last column of `coef`.

        For the squared loss the labels are the targets.
        """
        coef = np.asarray(coef, np.float64).reshape(-1, X.shape[1] + self.intercept)
        coef, intercept = (coef[:, :-1], coef[:, -1]) if self.intercept else (coef, 0)
        kind, loss = "softmax" if self.kind == "softmax" else self.loss, 0.0
        offset = problems.offset(self.data)
        for rows in runs_of(len(labels)):
            scores = X[rows].astype(np.float64) @ coef.T + intercept
            scores += 0 if offset is None else offset[rows, None]
            loss += mean_loss(kind, scores, labels[rows]) * len(scores) / len(labels)
        return float(loss + self.l2 / 2 * (coef**2).sum() + self.l1 * np.abs(coef).sum())


@dataclass(frozen=True)
class RawCase(Case):
    """Trained with an intercept, its loss and its penalty, and nothing else.

    Its gap is relative to P*.
    """

    title: str = ""
    standardize: bool = False
    intercept: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return self.title or self.data

    @property
    def options(self) -> list[str]:
        given = [word for word in super().options if word != "--no-intercept"]
        return given + ["--standardize"] * self.standardize

    def load(self) -> problems.Data:
        X, y = super().load()
        if self.standardize:
            means, deviations = self.moments()
            X = (X - means) / deviations
        return X, y

    def goal(self, optimum: float) -> float:
        return optimum * (1 + self.gap)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and deviations of the file's columns."""
        X = problems.load(self.data)[0]
        deviations = X.std(axis=0, dtype=np.float64)
        return X.mean(axis=0, dtype=np.float64), np.where(deviations > 0, deviations, 1)


@dataclass(frozen=True)
class PathCase(Case):
    """L1 penalties from λmax down to its share `least`, each to a gap relative to its P*.

    Its objective and its optimum are tables: a row for each fold and then one for all the rows,
    and a column for each penalty.
    """

    title: str = ""
    folds: int = 0
    least: float = 1e-3
    cap: float = 120.0
    intercept: ClassVar[bool] = True

    @property
    def kind(self) -> str:
        return f"{self.loss}-path"

    @property
    def name(self) -> str:
        return self.title

    @cached_property
    def penalties(self) -> np.ndarray:
        """Rounded, so that they do not depend on the order of a sum."""
        X, y = self.load()
        largest = np.abs((y - y.mean()) @ X).max() / len(y)
        return np.array([float(f"{l1:.6g}") for l1 in largest * np.geomspace(1, self.least, 50)])

    @property
    def options(self) -> list[str]:
        folds = ["--cv", str(self.folds)] if self.folds else []
        return ["--loss", self.loss, "--l1", ",".join(map(str, self.penalties)), *folds]

    def training_rows(self, rows: int) -> list[Any]:
        """Each fold's, as `--cv` deals them with the default seed, and then all."""
        if not self.folds:
            return [slice(None)]
        numbers, folds = np.arange(rows, dtype=np.uint64), np.uint64(self.folds)
        held_out = (numbers + (mixed(numbers // folds) >> np.uint64(32))) % folds
        return [*(held_out != fold for fold in range(self.folds)), slice(None)]

    def goal(self, optimum: Any) -> Any:
        return np.multiply(optimum, 1 + self.gap)

    def objective(self, X: Any, labels: np.ndarray, coef: Any) -> Any:
        """`coef` has the `Models` of each of `training_rows`."""
        parts = zip(self.training_rows(len(labels)), coef, strict=True)
        return [self.path_objectives(X[rows], labels[rows], models) for rows, models in parts]

    def path_objectives(self, X: Any, labels: np.ndarray, models: Models) -> list[float]:
        """P at each penalty, in float64."""
        coef = models[0].toarray() if sp.issparse(models[0]) else models[0]
        scores = (X.astype(np.float64) @ coef.T + models[1]).T
        losses = [mean_loss(self.loss, column[:, None], labels) for column in scores]
        return (losses + self.penalties * np.abs(coef).sum(axis=1)).tolist()


def with_intercept(
    coef: np.ndarray, intercept: Any, moments: tuple[np.ndarray, np.ndarray] | None = None
) -> np.ndarray:
    """A model as `objective` takes it. With `moments`, it is moved to the standardised columns."""
    coef, intercept = np.atleast_2d(coef), np.ravel(intercept)
    if moments is not None:
        coef, intercept = coef * moments[1], intercept + coef @ moments[0]
    return np.c_[coef, intercept]


LOGISTIC = [
    Case("fashion", 1e-4),
    Case("fashion", 1e-6),
    Case("wordnet", 1e-6),
    Case("webster", 1e-5),
    Case("reviews", 1e-5),
    Case("flights", 1e-5),
    Case("dense", 1e-4),
    Case("clicks", 1e-4),
    Case("clicks", 1e-6),
]
OTHER_MODELS = [
    Case("fashion-ten", 1e-4),
    Case("wordnet", l1=1e-5),
    Case("wordnet", l1=1e-5, loss="squared"),
]
HINGE = [
    Case("wordnet", 1e-5, loss="hinge", gap=1e-4),
    Case("wordnet", 1e-5, loss="squared-hinge"),
    Case("covtype-scaled", 1e-6, loss="hinge", gap=1e-4),
    Case("covtype-scaled", 1e-6, loss="squared-hinge"),
]
RAW = [
    RawCase("covtype", 1e-4),
    RawCase("covtype", 1e-6, title="covtype-scaled", standardize=True),
    RawCase("diamonds", 1e-4, loss="squared", title="diamonds-ridge"),
    RawCase("diamonds", l1=1e-4, loss="squared", title="diamonds-lasso"),
    RawCase("motor", 1e-6, loss="poisson"),
    RawCase("motor-severity", 1e-4, loss="gamma"),
    RawCase("motor-premium", 1e-4, loss="tweedie"),
    RawCase("pixels", 1e-4),
    RawCase("pixels-raw", 1e-4),
    RawCase("counts", 1 / _GLOSSES),
]
_NEWTON = "scikit-learn newton-cg, float32", "scikit-learn newton-cg"
CLASSES = [
    RawCase("covtype-7", 1e-4, cap=40, peers=("scikit-learn newton-cholesky",)),
    RawCase("pixels-10", 1e-4, peers=("Cyanure", *_NEWTON)),
    RawCase("pixels-raw-10", 1e-4, cap=600, peers=("scikit-learn newton-cholesky",)),
    RawCase("topics", 1 / _GLOSSES, peers=_NEWTON),
    RawCase("senses", 0.1 / _EMBEDDED, peers=(*_NEWTON, "Cyanure")),
    RawCase("senses-500", 0.1 / _EMBEDDED, cap=60, peers=_NEWTON[:1]),
    RawCase("senses-raw", 1 / _EMBEDDED, cap=40, peers=_NEWTON[:1]),
    RawCase("glosses-500", 0.1 / _NOUNS, cap=120, peers=_NEWTON[:1]),
    RawCase("tags", 0.1 / _NOUNS),
    RawCase("targets", 1 / _EMBEDDED, loss="squared"),
]
UNRACED = [RawCase("glosses-2000", 0.1 / _NOUNS)]
"""No independent solve of these ends within minutes."""
PATHS = [
    PathCase("diamonds", loss="squared", title="diamonds-path"),
    PathCase("pixels", loss="squared", title="pixels-path"),
    PathCase("genotypes", loss="squared", title="genotypes-path", least=1 / 20),
    PathCase("counts", loss="squared", title="counts-path"),
    PathCase("counts", title="counts-logistic-path"),
    PathCase("diamonds", loss="squared", title="diamonds-cv-path", folds=5),
]
_ALL = LOGISTIC + OTHER_MODELS + HINGE + RAW + CLASSES + UNRACED + PATHS
BY_NAME = {case.name: case for case in _ALL}

AnyCase = TypeVar("AnyCase", bound=Case)


def chosen(cases: Sequence[AnyCase]) -> list[AnyCase]:
    """Those that are asked for, less those whose table the user has not supplied."""
    names = os.environ.get("SCOPE_MPI_BENCH_PROBLEMS", "").replace(",", " ").split() or BY_NAME
    if unknown := set(names) - set(BY_NAME):
        sys.exit(f"unknown problems: {', '.join(sorted(unknown))}. There are: {', '.join(BY_NAME)}")
    found = []
    for case in cases:
        if case.name in names:
            try:
                problems.path(case.data)
                found.append(case)
            except tables.MissingTable as advice:
                print(f"{case.name} is left out: {advice}\n", flush=True)
    return found
