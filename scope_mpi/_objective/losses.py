"""The losses. `loss.py` says what each fact means."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._objective.links import HAZARD, IDENTITY, LOG, LOGIT, Means
from scope_mpi._objective.loss import Corners, LabelRange, Likelihood, Loss, Mllib

_LEAST_VARIANCE = 1e-8  # of the ±1 targets: a very rare class must not make steps endless


def _against_the_class(targets: np.ndarray, most: float) -> tuple[np.ndarray, np.ndarray]:
    return np.where(targets > 0, -most, 0), np.where(targets > 0, 0, most)


def _of_counts(counts: np.ndarray, dispersion: float) -> np.ndarray:
    from scipy import special  # slow to import

    return special.xlogy(counts, counts) - counts - special.gammaln(counts + 1)


def _of_amounts(amounts: np.ndarray, dispersion: float) -> np.ndarray:
    shape = 1 / dispersion
    return shape * (math.log(shape) - 1) - math.lgamma(shape) - np.log(amounts)


class Logistic(Loss):
    name = "logistic"
    has_classes = True
    link = LOGIT
    labels = None
    smoothness = 0.25
    liblinear = "L2R_LR"
    mllib = Mllib("LogisticRegressionModel")
    likelihood = Likelihood(has_dispersion=False, saturated=lambda y, _: np.zeros(len(y)))

    @property
    def multiclass(self) -> Loss:
        return Softmax()

    def typical_curvature(self, means: Means, has_intercept: bool) -> float:
        mean = means.target if has_intercept else 0.0
        return max(1 - mean * mean, _LEAST_VARIANCE) / 4


class Softmax(Logistic):
    """No user asks for it by name: it is what `Logistic` becomes beyond two classes."""

    name = "softmax"
    smoothness = 0.5

    def best_constant(self, means: Means) -> np.ndarray:
        return np.log(means.class_shares) - np.log(means.class_shares).mean()

    def typical_curvature(self, means: Means, has_intercept: bool) -> float:
        return 1 / len(means.class_shares)

    def lacks_class(self, means: Means) -> bool:
        return not means.class_shares.all()


class Hinge(Loss):
    name = "hinge"
    has_classes = needs_smoothing = is_flat_past_margin = True
    link = IDENTITY
    labels = None
    smoothness = math.inf
    liblinear = "L2R_L1LOSS_SVC_DUAL"
    corners = Corners(lambda targets: _against_the_class(targets, 1.0), softness=0.0)
    mllib = Mllib("LinearSVCModel")


class SquaredHinge(Loss):
    name = "squared-hinge"
    has_classes = is_flat_past_margin = True
    link = IDENTITY
    labels = None
    smoothness = 2.0
    liblinear = "L2R_L2LOSS_SVC"
    corners = Corners(lambda targets: _against_the_class(targets, math.inf), softness=0.5)
    mllib = Mllib("LinearSVCModel")


class Squared(Loss):
    name = "squared"
    has_constant_curvature = True
    link = IDENTITY
    labels = None
    smoothness = 1.0
    liblinear = "L2R_L2LOSS_SVR"
    mllib = Mllib("LinearRegressionModel", alias="squaredError", scales_labels=True)
    likelihood = Likelihood(has_dispersion=True)


class Huber(Loss):
    huber_delta: float = 1.0

    name = "huber"
    scale_parameter = "huber_delta"
    link = IDENTITY
    labels = None
    smoothness = 1.0
    liblinear = "L2R_L2LOSS_SVR"
    mllib = Mllib("LinearRegressionModel")

    @property
    def corners(self) -> Corners:
        def bounds(targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            most = np.full(len(targets), self.huber_delta)
            return -most, most

        return Corners(bounds, softness=1.0)

    def mean_curvature(self, means: Means, has_intercept: bool) -> float:
        return min(self.huber_delta / means.deviation, 1.0)


class Poisson(Loss):
    name = "poisson"
    link = LOG
    labels = LabelRange(lambda labels: labels < 0, "≥ 0")
    smoothness = math.inf
    liblinear = None
    mllib = Mllib("GeneralizedLinearRegressionModel", {"family": "poisson"})
    likelihood = Likelihood(has_dispersion=False, saturated=_of_counts)

    def typical_curvature(self, means: Means, has_intercept: bool) -> float:
        return means.target or 1.0

    def why_unbounded(self, means: Means) -> str | None:
        if means.target == 0:
            return "every count is 0, so the Poisson intercept has no optimum"
        return None


class Gamma(Loss):
    name = "gamma"
    link = LOG
    labels = LabelRange(lambda labels: labels <= 0, "> 0")
    smoothness = math.inf
    liblinear = None
    mllib = Mllib("GeneralizedLinearRegressionModel", {"family": "gamma", "link": "log"})
    likelihood = Likelihood(has_dispersion=True, information=np.ones_like, saturated=_of_amounts)


class Tweedie(Loss):
    tweedie_power: float = 1.5

    name = "tweedie"
    link = LOG
    labels = Poisson.labels
    smoothness = math.inf
    liblinear = None

    @property
    def mllib(self) -> Mllib:
        given: dict[str, str | float] = {"variancePower": self.tweedie_power, "linkPower": 0.0}
        return Mllib("GeneralizedLinearRegressionModel", {"family": "tweedie"} | given)

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(True, lambda scores: np.exp((2 - self.tweedie_power) * scores))

    def typical_curvature(self, means: Means, has_intercept: bool) -> float:
        return means.target ** (2 - self.tweedie_power) or 1.0

    def why_unbounded(self, means: Means) -> str | None:
        if means.target == 0:
            return "every label is 0, so the Tweedie intercept has no optimum"
        return None


class NegativeBinomial(Loss):
    theta: float = 1.0

    name = "negative-binomial"
    shape_parameter = "theta"
    link = LOG
    labels = Poisson.labels
    smoothness = math.inf
    liblinear = None
    mllib = Poisson.mllib

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(False, self._information, self._saturated)

    def _information(self, scores: np.ndarray) -> np.ndarray:
        return 1 / (LOG.inverse(-scores) + 1 / self.theta)

    def _saturated(self, counts: np.ndarray, dispersion: float) -> np.ndarray:
        from scipy import special  # slow to import

        theta, trials = self.theta, counts + self.theta
        ways = -special.betaln(counts + 1, theta) - np.log(trials)
        return ways + special.xlogy(counts, counts / trials) - theta * np.log1p(counts / theta)

    def shape_slope(self, targets: np.ndarray, scores: np.ndarray) -> np.ndarray:
        from scipy import special

        theta, means = self.theta, LOG.inverse(scores)
        rise = special.digamma(targets + theta) - special.digamma(theta)
        return theta * (rise - np.log1p(means / theta) + (means - targets) / (means + theta))

    def typical_curvature(self, means: Means, has_intercept: bool) -> float:
        return means.target * self.theta / (means.target + self.theta) or 1.0

    def why_unbounded(self, means: Means) -> str | None:
        if means.target == 0:
            return "every count is 0, so the intercept has no optimum"
        return None


class Cox(Loss):
    """Its label is a time, and its target is 1 for an event. `_solver/survival` has its formula."""

    name = "cox"
    has_risk_sets = True
    link = HAZARD
    labels = LabelRange(lambda labels: labels < 0, "a time ≥ 0")
    smoothness = math.inf
    liblinear = None
    mllib = None
    likelihood = Likelihood(has_dispersion=False)

    def typical_curvature(self, means: Means, has_intercept: bool) -> float:
        return means.target or 1.0

    def why_unbounded(self, means: Means) -> str | None:
        return None if means.target else "no row has an event, so there is nothing to learn from"


class Quantile(Loss):
    quantile: float = 0.5

    name = "quantile"
    needs_smoothing = True
    link = IDENTITY
    labels = None
    smoothness = math.inf
    liblinear = "L2R_L2LOSS_SVR"
    mllib = Mllib("LinearRegressionModel")

    @property
    def corners(self) -> Corners:
        def bounds(targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            lowest = np.full(len(targets), -self.quantile)
            return lowest, lowest + 1

        return Corners(bounds, softness=0.0)

    def margin_scale(self, means: Means) -> float:
        return means.deviation

    def typical_curvature(self, means: Means, has_intercept: bool) -> float:
        return 1 / self.margin_scale(means)


ALL: tuple[Loss, ...] = (
    *(Logistic(), Hinge(), SquaredHinge()),
    *(Squared(), Huber(), Poisson(), Gamma(), Tweedie(), Quantile()),
    *(NegativeBinomial(), Cox()),
)
"""With their parameters at the defaults. The first of each kind is that kind's default."""
PARAMETERS = {name: default for loss in ALL for name, default in loss.parameters.items()}


def of_kind(has_classes: bool) -> list[Loss]:
    return [loss for loss in ALL if loss.has_classes == has_classes]


def check_exposure(has_exposure: bool, loss: Loss) -> None:
    if has_exposure and not loss.takes_exposure:
        *others, last = (each.name for each in ALL if each.takes_exposure)
        raise InputError(
            f"an exposure needs a loss with the log link ({', '.join(others)} or {last}), "
            f"and this one is {loss.name}"
        )


def named(name: str, values: Mapping[str, Any] | None = None) -> Loss:
    """It takes its own parameters from `values`. One that is absent or None has its default."""
    for loss in ALL:
        if loss.name == name:
            given = {key: (values or {}).get(key) for key in loss.parameters}
            return dataclasses.replace(
                loss, **{key: float(x) for key, x in given.items() if x is not None}
            )
    raise InputError(f"the loss {name!r} is not one that this scope_mpi knows")
