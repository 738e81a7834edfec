"""Experiments 1 and 6: Table 1, the effect of c, and the bounds of Theorems 1 and 2."""

from itertools import product
from typing import Any

import numpy as np

import scope_mpi
from benchmarks import problems, reference, results, simulation
from benchmarks.paper import figures
from benchmarks.paper.arena import Arena


def _after(rounds: int, X: np.ndarray, y: np.ndarray, workers: int, **settings: Any) -> np.ndarray:
    fixed = {"method": "paper", "fit_intercept": False, "tol": 0, "max_rounds": rounds}
    return simulation.fit(X, y, workers, **fixed, **settings)[0].coef[0]


def table_1() -> None:
    X, optimum = np.sqrt([[2.0], [200.0]]), 1001 / 101
    settings = {"loss": "squared", "l2": 0, "step": 1e-5, "inner_steps": 4000}
    rows = []
    for c in (0, 1, 5, 10):
        factor = 1 - _after(1, X, X[:, 0] * [1, 10], 2, proximal=c, **settings)[0] / optimum
        rows.append([c, f"{factor:.6f}", "yes" if abs(factor) < 1 else "no"])
    results.print_table(["c", "A round multiplies the error by", "Converges"], rows)


def proximal_term() -> None:
    (X, y), l2, grid, rows = problems.load("fashion"), 1e-4, figures.panels(1, 2), []
    orders = {"shuffled": np.arange(len(y)), "sorted by label": np.argsort(y, kind="stable")}
    choices = 0, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1
    for axes, (title, order) in zip(grid[0], orders.items(), strict=True):
        arena = Arena.simulated(X[order], y[order], 16, l2, reference.optimum("fashion", l2))
        traces = {f"c = {c:g}": arena.scope(30, method="paper", proximal=c) for c in choices}
        traces["auto"] = arena.scope(30)
        for label, trace in traces.items():
            figures.draw_gaps(axes, trace, "round", label)
        axes.set(title=f"fashion-1e-4, {title}", ylim=(1e-10, 100))
        rows.append([title, *(f"{t[-1]['gap']:.0e} in {len(t) - 1}" for t in traces.values())])
    figures.save(grid[0, 0], "proximal")
    results.print_table(["Rows", *traces], rows)


def theorems() -> None:
    """Unit rows and l2 = 1 give L = 1.25 and μ = 1. So c > 0.25 and η < 0.42 will do."""
    smoothness, mu, c, step = 1.25, 1.0, 0.3, 0.05
    alpha, beta = 1 - step * (2 * mu + c), c * step + 3 * (smoothness * step) ** 2
    X, y = (part[:400] for part in problems.load("fashion"))
    X, y = X[np.argsort(y)].astype(np.float64), np.sort(y)
    optimum = scope_mpi.train(X, y, l2=mu, fit_intercept=False, tol=1e-14).coef[0]
    lengths, axes, rows = np.array([1, 3, 10, 30, 100, 300]), figures.panels(1, 2)[0], []
    bounds = {"last": alpha**lengths, "average": 1 / (lengths * (1 - alpha))}
    for number, (result, transient) in enumerate(bounds.items()):
        settings = {"l2": mu, "step": step, "proximal": c, "local_result": result}
        errors = np.ones((len(lengths), 20, 3)) * (optimum @ optimum)
        for (k, steps), seed, t in product(enumerate(lengths.tolist()), range(20), (1, 2)):
            w = _after(t, X, y, 4, inner_steps=steps, seed=seed, **settings)
            errors[k, seed, t] = (w - optimum) @ (w - optimum)
        means, bound = errors.mean(axis=1), transient + beta / (1 - alpha)
        rates = (means[:, 1:] / means[:, :-1]).max(axis=1)
        axes[number].loglog(lengths, bound, "k--", label="the bound")
        axes[number].loglog(lengths, rates, "o-", label="measured")
        title = f"Theorem {number + 1}: the {result} iterate"
        axes[number].set(title=title, xlabel="M", ylabel="a round's factor on E‖w − w*‖²")
        rows.append(
            [
                title,
                *(
                    f"{r:.2g} ≤ {b:.2g}" if r <= b else f"{r:.2g} > {b:.2g}"
                    for r, b in zip(rates, bound, strict=True)
                ),
            ]
        )
    figures.save(axes[0], "theorems")
    results.print_table(["Measured, and the bound", *(f"M = {m}" for m in lengths)], rows)
