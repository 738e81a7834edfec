"""What a loss must say of itself. The losses are in `losses.py`, and their formulas in the kernels.

Other code asks a loss these questions, and never tests its name. One that leaves an abstract
question open can't be built, so the package fails as it is imported.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from scope_mpi._base.message import Message
from scope_mpi._kernels import kernels
from scope_mpi._objective.links import LOG, LOGIT, Link, Means


@dataclass(frozen=True)
class LabelRange:
    """The numbers that may be labels."""

    excludes: Callable[[np.ndarray], np.ndarray]
    wording: str


@dataclass(frozen=True)
class Corners:
    """The loss is the largest α·(margin − target) − softness·α²/2, over the α within bounds."""

    bounds: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    """For each target. One of the two may be infinite, if there is a softness."""
    softness: float


@dataclass(frozen=True)
class Likelihood:
    """The loss is a negative log-likelihood, times the dispersion."""

    has_dispersion: bool
    """Whether that must be estimated, or is 1."""
    information: Callable[[np.ndarray], np.ndarray] | None = None
    """The expected curvature at some scores. None where the curvature ignores the label."""
    saturated: Callable[[np.ndarray, float], np.ndarray] | None = None
    """From targets and the dispersion: each one's log-likelihood, were it predicted exactly."""


@dataclass(frozen=True)
class Mllib:
    """The MLlib model that predicts as this loss's does."""

    model: str
    parameters: Mapping[str, str | float] = field(default_factory=dict)
    alias: str | None = None
    """MLlib's own name for the loss."""
    scales_labels: bool = False
    """Whether MLlib fits the labels over their deviation, which changes what its penalty means."""


@dataclass(frozen=True)
class Loss(Message, ABC):
    """Its annotated attributes are its parameters.

    Each has its option's name, and a model's file stores it.
    """

    name: ClassVar[str]
    """In the options, in a model's file, and in the kernels."""
    has_classes: ClassVar[bool] = False
    needs_smoothing: ClassVar[bool] = False
    """Whether it has a corner, which `auto` rounds by the method of multipliers."""
    is_flat_past_margin: ClassVar[bool] = False
    """Whether a row with no curvature can gain all of it in one step."""
    has_constant_curvature: ClassVar[bool] = False
    scale_parameter: ClassVar[str | None] = None
    """Its parameter, if that is a size of residual."""
    shape_parameter: ClassVar[str | None] = None
    """Its parameter, if that is estimated by maximum likelihood unless it is given."""
    has_risk_sets: ClassVar[bool] = False
    """Whether it compares each row with others, and so is no sum over the rows."""

    def __init_subclass__(cls) -> None:
        """Each is a dataclass unasked, or it would silently ignore its parameters."""
        dataclass(frozen=True)(cls)

    @property
    @abstractmethod
    def link(self) -> Link: ...

    @property
    @abstractmethod
    def labels(self) -> LabelRange | None:
        """None if any will do."""

    @property
    @abstractmethod
    def smoothness(self) -> float:
        """The largest second derivative."""

    @property
    @abstractmethod
    def liblinear(self) -> str | None:
        """The `solver_type` that predicts alike, or None to refuse that export."""

    @property
    @abstractmethod
    def mllib(self) -> Mllib | None:
        """None to refuse that export."""

    @property
    def parameters(self) -> dict[str, float]:
        return dataclasses.asdict(self)

    @property
    def kernel_parameter(self) -> float:
        """The one number that the kernels pass to its formula: its parameter, if it has one."""
        (parameter,) = self.parameters.values() or [1.0]
        return parameter

    @property
    def has_probabilities(self) -> bool:
        return self.link is LOGIT

    @property
    def takes_exposure(self) -> bool:
        return self.link is LOG

    @property
    def likelihood(self) -> Likelihood | None:
        """With one, a model can have standard errors."""
        return None

    @property
    def corners(self) -> Corners | None:
        """With them, `auto` can turn to an interior-point method."""
        return None

    @property
    def multiclass(self) -> "Loss | None":
        """Its form for all classes at once, or None if each stands against the rest."""
        return None

    def best_constant(self, means: Means) -> np.ndarray:
        """The intercepts of a model with no coefficients, or some close to them."""
        return np.array([self.link.constant(means)])

    def typical_curvature(self, means: Means, has_intercept: bool) -> float:
        """About the second derivative at that model."""
        return 1.0

    def mean_curvature(self, means: Means, has_intercept: bool) -> float:
        """The same over all rows, the flat ones too. The strengths worth a try follow it."""
        return self.typical_curvature(means, has_intercept)

    def margin_scale(self, means: Means) -> float:
        """For a loss with a true corner: about how far from it the rows lie."""
        return 1.0

    def lacks_class(self, means: Means) -> bool:
        return self.has_classes and abs(means.target) >= 1 - 1e-14  # a weighted mean is rounded

    def why_unbounded(self, means: Means) -> str | None:
        """Why the intercept has no optimum, if it has none."""
        return None

    def shape_slope(self, targets: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Of each row's log-likelihood, along the logarithm of the `shape_parameter`."""
        raise NotImplementedError

    def values(self, targets: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Each row's loss. Here, targets are class numbers wherever there are classes."""
        targets = targets.astype(np.float64)
        if not self.has_classes:
            return self._kernel_values(targets, scores)
        if len(scores) > 1 and self.multiclass:
            return self.multiclass._kernel_values(targets, scores)
        positives = range(len(scores)) if len(scores) > 1 else [1]
        parts = [
            self._kernel_values((targets == k) * 2.0 - 1, own[None])
            for k, own in zip(positives, scores, strict=True)
        ]
        return np.sum(parts, axis=0)

    def _kernel_values(self, targets: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return kernels.loss_values(self.name, self.kernel_parameter, targets, scores)
