"""What float64 can tell of an objective. Each figure is a share of the objective."""

import math

ROUNDING = 2e-15
"""The error of a computed objective. No gap is reported below it."""

NOISE = 1e-13
"""A smaller change may be rounding, or the drift of cached margins."""

WITHIN_ROUNDING = math.sqrt(ROUNDING)
"""Some gaps fall only as the root of the true one, so rounding can hold them this high."""
