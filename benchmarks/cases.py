"""The problems that are raced. Only the raw ones have an intercept."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import logsumexp, xlogy

from benchmarks import problems

_MANY_CLASSES = ("fashion-ten", "covtype-7", "pixels-10", "pixels-raw-10", "topics")
_GLOSSES = 117_659  # WordNet's, so -C 1 is an l2 of one over this


def mean_loss(loss: str, scores: np.ndarray, labels: np.ndarray) -> float:
    """`scores` has a column for each class of softmax, or else one."""
    first = scores[:, 0]
    margins = (2.0 * labels - 1) * first
    if loss == "softmax":
        losses = logsumexp(scores, axis=1) - scores[np.arange(len(labels)), labels]
    elif loss == "logistic":
        losses = np.logaddexp(0, -margins)
    elif loss == "squared":
        losses = (first - labels) ** 2 / 2
    elif loss == "poisson":
        losses = np.exp(first) - labels - labels * first + xlogy(labels, labels)
    else:
        losses = np.maximum(1 - margins, 0) ** (2 if loss == "squared-hinge" else 1)
    return float(losses.mean())


@dataclass(frozen=True)
class Case:
    data: str
    l2: float = 0.0
    l1: float = 0.0
    loss: str = "logistic"
    gaps: tuple[float, ...] = (1e-10, 1e-6)
    cap: float = 30.0
    """Seconds for one fit of a peer."""
    intercept: ClassVar[bool] = False

    @property
    def kind(self) -> str:
        if self.data in _MANY_CLASSES:
            return "softmax"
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

    def goal(self, optimum: float, gap: float) -> float:
        return optimum + gap

    def objective(self, X: Any, labels: np.ndarray, coef: np.ndarray) -> float:
        """P, in float64. An intercept is the last column of `coef`.

        For the squared loss the labels are the targets.
        """
        coef = np.asarray(coef, np.float64).reshape(-1, X.shape[1] + self.intercept)
        coef, intercept = (coef[:, :-1], coef[:, -1]) if self.intercept else (coef, 0)
        parts = [
            X[i : i + 20_000].astype(np.float64) @ coef.T for i in range(0, len(labels), 20_000)
        ]
        scores = np.concatenate(parts) + intercept
        if (offset := problems.offset(self.data)) is not None:
            scores += offset[:, None]
        loss = mean_loss("softmax" if self.kind == "softmax" else self.loss, scores, labels)
        return float(loss + self.l2 / 2 * (coef**2).sum() + self.l1 * np.abs(coef).sum())


@dataclass(frozen=True)
class RawCase(Case):
    """Trained with `words` and nothing else, which must amount to the other fields.

    Its gap is relative to P*.
    """

    title: str = ""
    words: str = ""
    gaps: tuple[float, ...] = (1e-6,)
    intercept: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return self.title or self.data

    @property
    def options(self) -> list[str]:
        return self.words.split()

    @property
    def standardize(self) -> bool:
        return "--standardize" in self.options

    def load(self) -> problems.Data:
        X, y = super().load()
        if self.standardize:
            means, deviations = self.moments()
            X = (X - means) / deviations
        return X, y

    def goal(self, optimum: float, gap: float) -> float:
        return optimum * (1 + gap)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and deviations of the file's columns."""
        X = problems.load(self.data)[0]
        deviations = X.std(axis=0, dtype=np.float64)
        return X.mean(axis=0, dtype=np.float64), np.where(deviations > 0, deviations, 1)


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
    Case("flights", 1e-5),
    Case("dense", 1e-4),
    Case("clicks", 1e-4),
    Case("clicks", 1e-6),
]
OTHER_MODELS = [
    Case("fashion-ten", 1e-4, gaps=(1e-6,)),
    Case("wordnet", 1e-5, loss="squared-hinge", gaps=(1e-6,)),
    Case("wordnet", 1e-5, loss="hinge", gaps=(1e-4,)),
    Case("wordnet", l1=1e-5, gaps=(1e-6,)),
    Case("wordnet", l1=1e-5, loss="squared", gaps=(1e-6,)),
]
RAW = [
    RawCase("covtype", 1e-4),
    RawCase("covtype", 1e-6, title="covtype-scaled", words="--standardize --l2 1e-6"),
    RawCase("covtype-7", 1e-4, cap=120),
    RawCase("diamonds", 1e-4, loss="squared", title="diamonds-ridge", words="--loss squared"),
    RawCase(
        "diamonds",
        l1=1e-4,
        loss="squared",
        title="diamonds-lasso",
        words="--loss squared --l1 1e-4",
    ),
    RawCase("motor", 1e-6, loss="poisson", words="--loss poisson --l2 1e-6"),
    RawCase("pixels", 1e-4),
    RawCase("pixels-raw", 1e-4),
    RawCase("pixels-10", 1e-4, cap=120),
    RawCase("pixels-raw-10", 1e-4, cap=120),
    RawCase("counts", 1 / _GLOSSES, words="-C 1"),
    RawCase("topics", 1 / _GLOSSES, words="-C 1", cap=120),
]
BY_NAME = {case.name: case for case in LOGISTIC + OTHER_MODELS + RAW}
