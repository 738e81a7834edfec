"""The Master's part in each baseline. Each yields, after a round, w and its objective if known."""

import itertools
import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from benchmarks.paper.arena import Arena
from benchmarks.paper.local import Local

Rounds = Iterator[tuple[np.ndarray, float | None]]


def sgd(arena: Arena, step: float) -> Rounds:
    """As in MLlib: a tenth of the rows at a time, and a step that falls as 1/√t."""
    w = np.zeros(arena.width)
    for t in itertools.count(1):
        yield w, None
        gradient = arena.sum(Local.sampled_gradient, w, 0.1, False) / arena.rows + arena.l2 * w
        w = w - step / math.sqrt(t) * gradient


def dissvrg(arena: Arena, step: float, batches: int = 9) -> Rounds:
    """The paper's Algorithms 4 and 5. A round's batches add up to one pass over the rows."""
    w = np.zeros(arena.width)
    while True:
        objective, z = arena.evaluate(w)
        yield w, objective
        u = w
        for _ in range(batches):
            change = arena.sum(Local.sampled_gradient, u, 1 / batches, True) / arena.rows
            u = u - step * (change + arena.l2 * (u - w) + z)
        w = u


def lbfgs(arena: Arena) -> Rounds:
    """With ten pairs, as in MLlib, and a backtracking search."""
    w, pairs = np.zeros(arena.width), deque(maxlen=10)
    objective, gradient = arena.evaluate(w)
    scale = 1 / np.linalg.norm(gradient)
    while True:
        yield w, objective
        direction, factors = -gradient, []
        for s, y, inner in reversed(pairs):
            factors.append(s @ direction / inner)
            direction -= factors[-1] * y
        direction *= scale
        for (s, y, inner), factor in zip(pairs, reversed(factors), strict=True):
            direction += (factor - y @ direction / inner) * s
        for _ in range(50):
            (value, there), slope = arena.evaluate(w + direction), gradient @ direction
            if value <= objective + 1e-4 * slope:
                break
            direction *= min(max(-slope / (2 * (value - objective - slope)), 0.1), 0.5)
        change = there - gradient
        pairs.append((direction, change, direction @ change))
        scale = direction @ change / (change @ change)
        w, objective, gradient = w + direction, value, there


def _steihaug(arena: Arena, gradient: np.ndarray, radius: float) -> tuple[np.ndarray, float]:
    """Conjugate gradients inside the trust region: the step, and the fall that it promises."""
    step, residual, direction = np.zeros(arena.width), -gradient, -gradient
    for _ in range(50):
        square = residual @ residual
        if square <= 0.01 * (gradient @ gradient):
            break
        bent = arena.sum(Local.hessian_times, direction) / arena.rows + arena.l2 * direction
        a, b = direction @ direction, step @ direction
        to_edge = (math.sqrt(b * b + a * (radius**2 - step @ step)) - b) / a
        length = min(square / (direction @ bent), to_edge)
        step, residual = step + length * direction, residual - length * bent
        if length == to_edge:
            break
        direction = residual + (residual @ residual) / square * direction
    return step, step @ (residual - gradient) / 2


def newton(arena: Arena) -> Rounds:
    """Distributed LIBLINEAR's trust-region method. Its objective is ours over l2."""
    w = np.zeros(arena.width)
    objective, gradient = arena.evaluate(w)
    radius, is_new = np.linalg.norm(gradient) / arena.l2, True
    while True:
        yield w, objective
        if is_new:
            arena.team.post(arena.workers, Local.keep_curvature)
        step, promised = _steihaug(arena, gradient, radius)
        (value, there), length = arena.evaluate(w + step), np.linalg.norm(step)
        ratio = (objective - value) / promised
        radius = length / 4 if ratio < 0.25 else max(radius, 4 * length * (ratio > 0.75))
        if is_new := ratio > 1e-4:
            w, objective, gradient = w + step, value, there


def splash(arena: Arena, step: float) -> Rounds:
    state = np.array([[0.0], [1e-8]]).repeat(arena.width, axis=1)
    while True:
        yield state[0], None
        state = arena.sum(Local.splash, state, arena.l2, step, rows=2) / arena.team.size


def cocoa(arena: Arena, adds: bool) -> Rounds:
    """CoCoA averages the Workers' changes, and CoCoA+ adds more careful ones."""
    w, workers = np.zeros(arena.width), arena.team.size
    sigma, gamma = (workers, 1) if adds else (1, 1 / workers)
    while True:
        yield w, None
        total = arena.sum(Local.cocoa, w, sigma / (arena.l2 * arena.rows), gamma)
        w = w + gamma / sigma * (total - workers * w)


def svrgfor(arena: Arena, step: float) -> Rounds:
    """`step` is for a Worker of the mean size."""
    w, workers = np.zeros(arena.width), arena.team.size
    boosts = 1 if arena.is_dense else workers / np.maximum(arena.sum(Local.has_columns), 1)
    while True:
        objective, z = arena.evaluate(w)
        yield w, objective
        total = arena.sum(Local.federated_pass, z, arena.l2, step * arena.rows / workers)
        w = w + boosts * total / arena.rows
