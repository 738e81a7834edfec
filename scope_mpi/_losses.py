"""What the solver and the model need to know of each loss. The formulas are in the kernels."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Loss:
    name: str
    has_classes: bool
    smoothness: float
    """The largest second derivative."""


BY_NAME = {
    loss.name: loss
    for loss in (
        Loss("logistic", has_classes=True, smoothness=0.25),
        Loss("squared", has_classes=False, smoothness=1.0),
    )
}
