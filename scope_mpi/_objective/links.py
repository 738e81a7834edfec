"""How scores become predictions. Scores are outputs × rows."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_LEAST_SPREAD = 1e-7  # of the labels' size: a smaller one is lost in their mean square
_NEARLY_ONE = 1 - 1e-15  # a mean of ±1 has no finite log-odds


@dataclass(frozen=True)
class Means:
    """Weighted means over all rows. A target is a label; or ±1, or a number, for a class."""

    target: float
    offset: float
    exposure: float
    """Of e^offset."""
    class_shares: np.ndarray
    """Only for softmax."""
    square: float = 1.0
    """Of the target."""

    @property
    def deviation(self) -> float:
        """The targets' standard deviation; 1 if they are all 0."""
        return math.sqrt(max(self.square - self.target**2, _LEAST_SPREAD**2 * self.square)) or 1.0


@dataclass(frozen=True)
class Link:
    inverse: Callable[[np.ndarray], np.ndarray]
    """The predicted means; or, for the logit, the probabilities, classes × rows."""
    constant: Callable[[Means], float]
    """The intercept that predicts about the mean target."""
    onnx_operator: str
    """The inverse, in ONNX."""
    caveat: str | None
    """What someone who is given the bare coefficients might not expect."""
    has_asymptote: bool = True
    """Whether some targets are predicted only by an infinite score."""
    largest_offset: float = math.inf
    ratio: str | None = None
    """What e to the power of a coefficient is, where it means something."""


def log_probabilities(scores: np.ndarray) -> np.ndarray:
    """classes × rows."""
    if len(scores) == 1:
        return -np.logaddexp(0, np.stack([scores[0], -scores[0]]))
    highest, rest = normalisers(scores)
    return scores - highest - rest


def normalisers(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What softmax takes from each row's scores. In two steps, that loses no digits."""
    highest = scores.max(axis=0)
    return highest, np.log(np.exp(scores - highest).sum(axis=0))


def _exp(scores: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(scores)


def _log_rate(means: Means) -> float:
    has_rate = means.target > 0 and 0 < means.exposure < math.inf
    return math.log(means.target / means.exposure) if has_rate else 0.0


def _log_odds(means: Means) -> float:
    return 2 * math.atanh(min(max(means.target, -_NEARLY_ONE), _NEARLY_ONE)) - means.offset


IDENTITY = Link(np.asarray, lambda means: means.target - means.offset, "Identity", None, False)
LOG = Link(
    _exp,
    _log_rate,
    "Exp",
    "these coefficients give the logarithm of the prediction",
    largest_offset=math.log(sys.float_info.max),
    ratio="the factor on the prediction, for one unit more",
)
HAZARD = Link(
    _exp,
    lambda means: 0.0,
    "Exp",
    "these coefficients give the logarithm of the relative hazard",
    ratio="the factor on the hazard, for one unit more",
)
LOGIT = Link(
    lambda scores: np.exp(log_probabilities(scores)),
    _log_odds,
    "Softmax",
    None,
    ratio="the factor on the odds, for one unit more",
)
