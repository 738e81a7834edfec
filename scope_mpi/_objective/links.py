"""How scores become predictions. Scores are outputs × rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Link:
    inverse: Callable[[np.ndarray], np.ndarray]
    """The predicted means; or, for the logit, the probabilities, classes × rows."""
    onnx_operator: str
    """The same in ONNX."""
    caveat: str | None
    """What someone who is given the bare coefficients might not expect."""


def log_probabilities(scores: np.ndarray) -> np.ndarray:
    """classes × rows."""
    if len(scores) == 1:
        return -np.logaddexp(0, np.stack([scores[0], -scores[0]]))
    below = scores - scores.max(axis=0)
    return below - np.log(np.exp(below).sum(axis=0))


def _exp(scores: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(scores)


IDENTITY = Link(np.asarray, "Identity", None)
LOG = Link(_exp, "Exp", "these coefficients give the logarithm of the prediction")
LOGIT = Link(lambda scores: np.exp(log_probabilities(scores)), "Softmax", None)
