"""The model with no options: how well it predicts, and what the choice of its penalty costs."""

import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp

import scope_mpi
from benchmarks import default_peers, real_sets, results
from benchmarks.real_sets import RealSet
from benchmarks.tables import MissingTable

_HELD_OUT = 0.3
_SMALL, _SPLITS = 5000, 5  # up to so many rows, a figure is the mean over several splits
_STEP = 10**0.25
_RISES = 3  # in a row, that end the search in hindsight
_TIMED_FROM = 0.2  # seconds of one solve
_AS_ACCURATE = 1.02  # times our loss
_PEERS_CAP = 15  # times our seconds, but at least so many seconds
_RACED = (
    *("breast-cancer", "diabetes", "ames", "lending_club", "DoctorContacts", "reviews-tfidf"),
    *("movielens", "retweets-tfidf", "wordnet", "counts", "pixels-raw", "flights", "covtype"),
)
_TEXTS = "wordnet", "tweets-tfidf", "reviews-tfidf", "retweets-tfidf"

Rows = tuple[Any, np.ndarray, np.ndarray | None]


def _sets(names: tuple[str, ...] = ()) -> Iterator[tuple[RealSet, list[tuple[Rows, Rows]]]]:
    """Each with its splits into rows for training and new rows."""
    only = os.environ.get("SCOPE_MPI_BENCH_SETS", "").replace(",", " ").split()
    for own in (*real_sets.DEVELOPED, *real_sets.CHECKED):
        if (names and own.name not in names) or (only and own.name not in only):
            continue
        try:
            X, y, offset = (*own.load(), None)[:3]
        except MissingTable as error:
            print(f"{own.name} is left out: {error}")
            continue
        splits = []
        for seed in range(_SPLITS if len(y) <= _SMALL else 1):
            is_new = np.random.default_rng(seed).random(len(y)) < _HELD_OUT
            if own.loss in ("logistic", "hinge", "squared-hinge"):
                is_new &= np.isin(y, y[~is_new])
            old, new = (
                (X[x], y[x], None if offset is None else offset[x]) for x in (~is_new, is_new)
            )
            splits.append((old, new))
        yield own, splits


def _train(own: RealSet, rows: Rows, **more: Any) -> scope_mpi.Model:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return scope_mpi.train(*rows[:2], offset=rows[2], loss=own.loss, **own.options | more)


def _timed(train: Callable[[], scope_mpi.Model]) -> tuple[float, scope_mpi.Model]:
    """The best of up to three runs."""
    seconds: list[float] = []
    while len(seconds) < 3 and sum(seconds) < 6:
        began = perf_counter()
        model = train()
        seconds.append(perf_counter() - began)
    return min(seconds), model


def _loss(model: scope_mpi.Model, rows: Rows, coef: Any = None, intercept: Any = None) -> float:
    """The mean of the model's own loss; for other coefficients, if they are given."""
    X, y, offset = rows
    coef, intercept = (model.coef, model.intercept) if coef is None else (coef[None], intercept)
    scores = np.asarray(X @ coef.T + intercept).T + (0 if offset is None else offset)
    targets = y if model.classes is None else model.classes.searchsorted(y)
    return float(model._fitted.loss.values(targets, np.ascontiguousarray(scores)).mean())


def _as_named(model: scope_mpi.Model) -> dict[str, Any]:
    return {"l2": model.l2, "penalty_factor": model.penalty_factor, **model._fitted.loss.parameters}


def _hindsight(own: RealSet, old: Rows, new: Rows, chosen: scope_mpi.Model) -> float:
    """The least loss on the new rows: in the columns' own units, or under a plain l2."""
    named, best = _as_named(chosen), _loss(chosen, new)
    ways = [(named, _STEP)]
    if (factors := named["penalty_factor"]).min() < factors.max():
        plain = {"l2": chosen.l2 * float(np.median(factors)), "penalty_factor": None}
        ways.append((named | plain, _STEP**2))
    for given, step in ways:
        for ratio in (step, 1 / step):
            l2, model, rises, least = given["l2"], chosen, 0, np.inf
            while rises < _RISES:
                model = _train(own, old, **given | {"l2": l2}, init=model, tol=1e-4, max_rounds=100)
                loss = _loss(model, new)
                rises = 0 if loss < least * (1 - 1e-4) else rises + 1
                l2, least = l2 * ratio, min(least, loss)
            best = min(best, least)
    return best


def _measured(own: RealSet, splits: list[tuple[Rows, Rows]]) -> dict[str, Any]:
    losses = []
    for old, new in splits:
        model = _train(own, old)
        fixed = _train(own, old, l2=1e-4, **model._fitted.loss.parameters, tol=1e-4, max_rounds=100)
        losses.append([_loss(model, new), _loss(fixed, new), _hindsight(own, old, new, model)])
    ours, fixed_loss, best = np.mean(losses, axis=0)
    seconds, model = _timed(partial(_train, own, old))
    return {
        "shape": "{:,} × {:,}".format(*old[0].shape),
        "is_checked": own in real_sets.CHECKED,
        "over": ours / best - 1,
        "fixed_over": fixed_loss / best - 1,
        "seconds": seconds,
        "one_solve": _timed(partial(_train, own, old, **_as_named(model)))[0],
        "status": model.status,
    }


def accuracy() -> None:
    """The loss on new rows over the best in hindsight, and the time over that of one solve."""
    for own, splits in _sets():
        results.update("defaults", {f"{own.name}, {own.loss}": _measured(own, splits)})
    found = results.load("defaults")
    results.print_table(
        ["Data and loss", "Rows × columns", "Default", "l2 = 1e-4", "Seconds", "Over one solve"],
        [
            [
                name + " †" * x["is_checked"],
                x["shape"],
                f"{x['over']:.1%}" + f" ({x['status']})" * (x["status"] != "converged"),
                f"{x['fixed_over']:.1%}",
                f"{x['seconds']:.2f}",
                f"{x['seconds'] / x['one_solve']:.1f}×" * (x["one_solve"] > _TIMED_FROM),
            ]
            for name, x in found.items()
        ],
    )
    for title, group in (
        ("All", [*found.values()]),
        ("†", [x for x in found.values() if x["is_checked"]]),
    ):
        over = np.array([x["over"] for x in group] or [np.nan])
        within = f"{(over <= 0.06).sum()} of {len(group)} within 6%"
        print(f"{title}: median {np.median(over):.1%}; {within}")


def _raced(own: RealSet, old: Rows, new: Rows) -> list[str]:
    """The peers get the columns in our units, since they would otherwise be slower and worse."""
    seconds, model = _timed(partial(_train, own, old))
    scales, ours = model.penalty_factor**-0.5, _loss(model, new)  # type: ignore[operator]
    X, y, _ = old
    means = np.zeros(len(scales)) if sp.issparse(X) else X.mean(axis=0)
    X = sp.csr_matrix(X @ sp.diags(scales)) if sp.issparse(X) else (X - means) * scales
    y = y if model.classes is None else model.classes.searchsorted(y)
    cap, cells, fastest, is_capped = _PEERS_CAP * max(seconds, 1), [], np.inf, False
    for name, peer in default_peers.for_loss(own.loss).items():
        if (fit := default_peers.run(peer, own.loss, X, y, cap)) is None:
            cells.append(f"{name}: over {cap:.0f} s")
            is_capped = True
            continue
        theirs, coef, intercept = fit
        ratio = _loss(model, new, coef * scales, intercept - means @ (coef * scales)) / ours
        cells.append(f"{name}: {theirs:.3g} s, {ratio - 1:+.1%}")
        fastest = min(fastest, theirs) if ratio <= _AS_ACCURATE else fastest
    lead = f"over {cap / seconds:.0f}×" if is_capped else "none is as accurate"
    lead = f"{fastest / seconds:.1f}×" if fastest < np.inf else lead
    return [f"{own.name}, {own.loss}", f"{seconds:.3g}", "; ".join(cells), lead]


def peers() -> None:
    """Against the fastest cross-validation whose loss on new rows is within 2% of ours."""
    for own, splits in _sets(_RACED):
        if own.loss in ("logistic", "squared", "poisson"):
            results.update("default-peers", {own.name: _raced(own, *splits[0])})
    header = ["Data and loss", "Our seconds", "Their seconds, and their loss against ours", "Lead"]
    results.print_table(header, list(results.load("default-peers").values()))


def auto() -> None:
    """`auto` with 5 folds on TF-IDF, against one solve at the penalty that it keeps."""
    rows = []
    for own, ((old, _), *_) in _sets(_TEXTS):
        cells = [f"{own.name}, {own.loss}"]
        for name in ("l2", "l1") if own.loss != "hinge" else ():
            seconds, model = _timed(partial(_train, own, old, **{name: "auto", "cv": 5}))
            one = _timed(partial(_train, own, old, **{name: getattr(model, name)}))[0]
            cells += [f"{seconds:.2f}", f"{seconds / one:.0f}×"]
        rows += [cells] * (len(cells) > 1)
    results.print_table(
        ["Data and loss", "`--l2 auto`", "Over one", "`--l1 auto`", "Over one"], rows
    )
