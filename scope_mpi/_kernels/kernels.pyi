# What cython_kernels/kernels.pxi defines. `make lint` checks this against the built module.

from typing import final

from numpy import ndarray
from typing_extensions import disjoint_base

_Span = tuple[int, int]

@final
class Matrix:
    def __init__(
        self,
        blocks: list[ndarray] | list[tuple[ndarray, ndarray, ndarray]],
        width: int,
        constant: float | None = None,
    ) -> None: ...
    @property
    def block_starts(self) -> list[int]: ...
    @property
    def rows(self) -> int: ...
    @property
    def width(self) -> int: ...
    @property
    def constant(self) -> float | None: ...
    @property
    def dense(self) -> bool: ...
    def scale_rows(self, scales: ndarray | None) -> None: ...
    def multiply(self, span: _Span, coef: ndarray, intercept: ndarray, out: ndarray) -> None: ...

@final
class Fit:
    def __init__(
        self,
        matrix: Matrix,
        kind: str,
        targets: ndarray,
        weights: ndarray | None,
        offsets: ndarray | None,
        margins: ndarray,
    ) -> None: ...
    def set_parameter(self, parameter: float) -> None: ...
    def add_gradient(
        self,
        span: _Span,
        coef: ndarray | None,
        intercept: ndarray | None,
        gradient: ndarray,
        squares: ndarray,
        flows: ndarray,
    ) -> float: ...

@final
class Subspace:
    def __init__(
        self, fit: Fit, directions: ndarray, columns: ndarray, centres: ndarray, intercept: bool
    ) -> None: ...
    @property
    def size(self) -> int: ...
    def evaluate(self, point: ndarray) -> ndarray: ...
    def advance(self, point: ndarray) -> None: ...

@final
class Sampler:
    def __init__(self, fit: Fit, touches: ndarray, run_length: int) -> None: ...
    @property
    def count(self) -> int: ...
    @property
    def curvature(self) -> float: ...
    @property
    def mean_smoothness(self) -> float: ...
    @property
    def largest_smoothness(self) -> float: ...
    def weigh(self, floor: float, least: float) -> bool: ...
    def draw(self, span: _Span, seed: int, wanted: int, by_smoothness: float) -> None: ...
    def arrange(self, span: _Span, seed: int) -> int: ...

@disjoint_base
class LocalPass:
    def __init__(
        self,
        sampler: Sampler,
        scales: ndarray | None,
        shift: ndarray | None,
        mean_projection: ndarray | None,
        intercept_rate: float,
    ) -> None: ...

@final
class DensePass(LocalPass):
    def measure(self, span: _Span) -> None: ...
    def begin(
        self,
        step: float,
        z: ndarray,
        z_intercept: ndarray,
        l2: float,
        l2_factors: ndarray | None,
        damping: ndarray | None,
        bounds: ndarray | None,
    ) -> None: ...
    def run(self, start: int, stop: int) -> None: ...
    def finish(self, weight: float, out: ndarray) -> None: ...

@final
class SparsePass(LocalPass):
    def measure(self, span: _Span, masked: ndarray | None = None) -> None: ...
    def begin(
        self,
        step: float,
        z: ndarray,
        z_intercept: ndarray,
        l2: float,
        l2_factors: ndarray | None,
        damping: ndarray | None,
        bounds: ndarray | None,
    ) -> None: ...
    def run(self, start: int, stop: int) -> None: ...
    def finish(self, weight: float, out: ndarray) -> None: ...

@final
class PaperPass:
    def __init__(
        self,
        fit: Fit,
        z: ndarray,
        z_intercept: ndarray | None,
        factors: ndarray | None,
        step: float,
        l2: float,
        proximal: float,
        weight_scale: float,
        average: bool,
    ) -> None: ...
    def run(self, rows: ndarray) -> None: ...
    def result(self) -> ndarray: ...

LOSSES: dict[str, int]

def loss_values(kind: str, parameter: float, targets: ndarray, margins: ndarray) -> ndarray: ...
def count_columns(indices: ndarray, counts: ndarray) -> None: ...
def order_columns(counts: ndarray) -> tuple[ndarray, ndarray]: ...
def renumber(indices: ndarray, numbers: ndarray, out: ndarray) -> None: ...
def add_moments(matrix: Matrix, span: _Span, weights: ndarray | None, sums: ndarray) -> None: ...
def square_rows(matrix: Matrix, span: _Span, factors: ndarray | None, norms: ndarray) -> None: ...
def copy_columns(matrix: Matrix, span: _Span, columns: ndarray, out: ndarray) -> None: ...
def hash_rows(matrix: Matrix, single: bool) -> ndarray: ...
def dot(a: ndarray, b: ndarray) -> float: ...
def combine(out: ndarray, a: float, first: ndarray, b: float, second: ndarray) -> None: ...
def l1_terms(
    gradient: ndarray,
    coef: ndarray,
    l1_factors: ndarray | None,
    l2_roots: ndarray | None,
    rms: ndarray | None,
    drift: float,
    l2: float,
    l1: float,
) -> tuple[float, float, float]: ...
def free_entries(
    gradient: ndarray, coef: ndarray, l1_factors: ndarray | None, l1: float
) -> ndarray: ...
