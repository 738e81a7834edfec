from typing import final

from numpy import ndarray

def accumulate(rows: ndarray, is_first: ndarray, backwards: bool) -> None: ...
def efron(shares: ndarray, counts: ndarray) -> ndarray: ...

@final
class Pairs:
    def __init__(self, slots: int) -> None: ...
    def count(
        self,
        scores: ndarray,
        lows: ndarray,
        highs: ndarray,
        weights: ndarray,
        event_weights: ndarray,
        both: bool,
    ) -> ndarray: ...
