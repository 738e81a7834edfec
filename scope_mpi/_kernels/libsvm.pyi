from numpy import ndarray

FAULTS: dict[int, str]

def parse(
    data: ndarray,
    size: int,
    labels: ndarray,
    row_starts: ndarray,
    indptr: ndarray,
    indices: ndarray,
    values: ndarray,
) -> tuple[int, str | None, int, bool, bool]: ...
