from numpy import ndarray

LONGEST_CELL: int

def records(
    data: bytes, delimiter: int, escape: int, is_last: bool, watched: bytes
) -> tuple[ndarray, int]: ...
def tidy(values: ndarray, indices: ndarray, indptr: ndarray) -> int: ...
