"""The problems that are raced. None has an intercept."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp


@dataclass(frozen=True)
class Case:
    data: str
    l2: float = 0.0
    l1: float = 0.0
    loss: str = "logistic"
    gaps: tuple[float, ...] = (1e-10, 1e-6)

    @property
    def kind(self) -> str:
        if self.data.endswith("-ten"):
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

    def objective(self, X: Any, labels: np.ndarray, coef: np.ndarray) -> float:
        """P, in float64. For the squared loss the labels are the targets."""
        coef = np.asarray(coef, np.float64).reshape(-1, X.shape[1])
        parts = [
            X[i : i + 20_000].astype(np.float64) @ coef.T for i in range(0, len(labels), 20_000)
        ]
        scores = np.concatenate(parts)
        margins = (2.0 * labels - 1) * scores[:, 0]
        if self.kind == "softmax":
            losses = logsumexp(scores, axis=1) - scores[np.arange(len(labels)), labels]
        elif self.loss == "logistic":
            losses = np.logaddexp(0, -margins)
        elif self.loss == "squared":
            losses = (scores[:, 0] - labels) ** 2 / 2
        else:
            losses = np.maximum(1 - margins, 0) ** (2 if self.loss == "squared-hinge" else 1)
        return float(losses.mean() + self.l2 / 2 * (coef**2).sum() + self.l1 * np.abs(coef).sum())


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
BY_NAME = {case.name: case for case in LOGISTIC + OTHER_MODELS}
