"""The one hash of 64-bit numbers. Stored models depend on it, so it must never change."""

import numpy as np


def mixed(numbers: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser, on an array of uint64."""
    numbers = (numbers ^ (numbers >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    numbers = (numbers ^ (numbers >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return numbers ^ (numbers >> np.uint64(31))


def of_words(words: np.ndarray) -> np.ndarray:
    """64 bits for each item of an array of bytes, whatever the array's own item size."""
    parts = np.ascontiguousarray(words, f"S{-(-words.itemsize // 8) * 8}").view("<u8")
    hashes = np.zeros(len(words), np.uint64)
    for part in parts.reshape(len(words), -1).T if len(words) else ():
        hashes = np.where(part != 0, mixed(mixed(hashes) + part), hashes)
    return hashes
