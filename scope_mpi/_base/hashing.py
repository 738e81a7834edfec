"""The one hash of 64-bit numbers. Stored models depend on it, so it must never change."""

import numpy as np


def mixed(numbers: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser, on an array of uint64."""
    numbers = (numbers ^ (numbers >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    numbers = (numbers ^ (numbers >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return numbers ^ (numbers >> np.uint64(31))
