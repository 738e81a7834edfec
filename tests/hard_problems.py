"""Problems with columns, labels and settings as people have them, one for each seed.

A seed must keep its problem: results and remembered optima are quoted by seed. From
`SHAPED_FROM` on, each has a Gamma, Tweedie or quantile loss, or penalty factors, bounds or a prior.
From `WIDE_FROM` on, each has 2,100 to 50,000 columns, and every third has such a loss or shape.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

LOSSES = {
    "logistic": 0.19,
    "softmax": 0.12,
    "hinge": 0.12,
    "squared-hinge": 0.12,
    "squared": 0.18,
    "huber": 0.12,
    "poisson": 0.15,
}
SHAPED_FROM, WIDE_FROM = 1000, 2000
MORE_LOSSES = {loss: 0.55 * chance for loss, chance in LOSSES.items()}
MORE_LOSSES |= dict.fromkeys(["gamma", "tweedie", "quantile"], 0.15)
PENALTIES = {"fixed": 0.15, "l2": 0.28, "l1": 0.25, "both": 0.20, "none": 0.12}


class Problem(NamedTuple):
    """Solve it by `simulate(X, y, workers, **keywords)`."""

    X: np.ndarray | sp.csr_matrix
    y: np.ndarray
    workers: int
    keywords: dict
    description: str


def _pick(random, chances):
    return str(random.choice(list(chances), p=list(chances.values())))


def _log_uniform(random, low, high, size=None):
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def _rounded(number):
    return float(f"{number:.1e}")


def _normal(random, rows, count):
    return random.standard_normal((rows, count))


def _correlated(random, rows, count):
    """A few common factors, or neighbours that are alike, as in a spectrum."""
    own = _log_uniform(random, 1e-2, 0.5)
    noise = random.standard_normal((rows, count))
    if random.random() < 0.5:
        factors = random.integers(1, 6)
        return _normal(random, rows, factors) @ _normal(random, factors, count) + own * noise
    noise[:, 1:] *= own
    return noise.cumsum(axis=1)


def _heavy_tailed(random, rows, count):
    if random.random() < 0.5:
        return random.standard_t(random.uniform(1.5, 3), (rows, count))
    return random.lognormal(0, random.uniform(1, 2.5), (rows, count))


def _measured(random, rows, count):
    """Far from zero, like years, pressures and latitudes."""
    return _normal(random, rows, count) + _log_uniform(random, 2, 500, count)


def _powers(random, rows, count):
    """Products of up to three of a few positive numbers."""
    base = np.c_[np.ones(rows), random.uniform(1, 10, (rows, 2 + count // 4))]
    factors = random.integers([[1], [0], [0]], base.shape[1], (3, count))
    return base[:, factors[0]] * base[:, factors[1]] * base[:, factors[2]]


def _counts(random, rows, count):
    """Mostly zeros, like the words of a text."""
    rates = np.outer(random.lognormal(0, 0.7, rows), _log_uniform(random, 2e-3, 1, count))
    return random.poisson(rates).astype(float)


def _one_hot(random, rows, count):
    """Every level has a column, and they follow Zipf's law, so the last have a row or none."""
    chances = np.arange(1, max(count, 2) + 1) ** -random.uniform(0.7, 2)
    levels = random.choice(len(chances), rows, p=chances / chances.sum())
    return (levels[:, None] == np.arange(count)).astype(float)


def _times(random, rows, count):
    """Unix times over a day to ten years. A second column comes shortly after the first."""
    first = 1.7e9 - _log_uniform(random, 86400, 3e8) * random.random((rows, 1))
    return first + random.exponential(3600, (rows, count)) * np.arange(count)


def _prices(random, rows, count):
    typical = _log_uniform(random, 10, 5e5, count)
    return np.round(typical * random.lognormal(0, random.uniform(0.4, 1.2), (rows, count)), 2)


NUMBERS = {
    "normal": _normal,
    "correlated": _correlated,
    "heavy-tailed": _heavy_tailed,
    "off-centre": _measured,
    "powers": _powers,
}
BLOCKS = NUMBERS | {"counts": _counts, "one-hot": _one_hot}
BLOCK_CHANCES = dict(zip(BLOCKS, [0.12, 0.22, 0.15, 0.1, 0.06, 0.1, 0.25], strict=True))


def _columns(random, rows, columns):
    """The table, and words for what it holds."""
    blocks, words = [], []
    if random.random() < 0.25:
        unit, factor = ("s", 1) if random.random() < 0.5 else ("ms", 1000)
        blocks.append(np.round(factor * _times(random, rows, random.choice([1, 1, 2]))))
        words.append(f"Unix {unit}")
    if random.random() < 0.3:
        blocks.append(_prices(random, rows, random.integers(1, 3)))
        words.append("prices")
    left = columns - sum(block.shape[1] for block in blocks)
    copies = min(max(left // 10, 1), left - 1) if random.random() < 0.25 else 0
    left -= copies
    is_scaled = random.random() < 0.6
    for count in random.multinomial(left, random.dirichlet(np.ones(random.integers(1, 6)))):
        if count:
            kind = _pick(random, BLOCK_CHANCES)
            block = BLOCKS[kind](random, rows, count)
            words.append(kind)
            if is_scaled and kind in NUMBERS:
                block = block * _log_uniform(random, 1e-3, 1e4, count)
                words.append("mixed scales")
            blocks.append(block)
    X = np.hstack(blocks)
    if copies:
        units = random.choice([1, 1, 2.54, 0.001], copies)
        X = np.c_[X, X[:, random.integers(X.shape[1], size=copies)] * units]
        words.append("duplicates")
    return X[:, random.permutation(columns)], list(dict.fromkeys(words))


def _zipf(random, count, size, power):
    chances = np.arange(1, count + 1) ** -power
    return random.choice(count, size, p=chances / chances.sum())


def _texts(random, rows, count):
    """Documents on a few topics, as counts of words, as flags, or as TF-IDF."""
    lengths = 1 + random.poisson(_log_uniform(random, 8, 150) * random.lognormal(0, 0.5, rows))
    owners = np.repeat(np.arange(rows), lengths)
    words = _zipf(random, count, len(owners), random.uniform(0.9, 1.2))
    shifts = random.integers(count, size=random.integers(2, 20))
    words += random.choice(shifts, rows)[owners] * (random.random(len(words)) < 0.4)
    X = sp.csr_matrix((np.ones(len(words)), (owners, words % count)), (rows, count))
    kind = str(random.choice(["word counts", "word flags", "TF-IDF", "TF-IDF"]))
    if kind == "TF-IDF":
        X = X @ sp.diags(1 + np.log((1 + rows) / (1 + X.getnnz(axis=0))))
        X = sp.diags(1 / np.sqrt(np.ravel(X.power(2).sum(axis=1)))) @ X
    return X.sign() if kind == "word flags" else X, kind


def _fields(random, rows, count):
    """Categories with many levels, as in a click log."""
    fields = random.integers(3, 20)
    sizes = 2 + random.multinomial(count - 2 * fields, random.dirichlet(np.full(fields, 0.3)))
    levels = np.c_[tuple(_zipf(random, size, rows, random.uniform(0.7, 1.5)) for size in sizes)]
    places = np.repeat(np.arange(rows), fields), (levels + sizes.cumsum() - sizes).ravel()
    return sp.csr_matrix((np.ones(levels.size), places), (rows, count)), "one-hot fields"


def _genotypes(random, rows, count):
    """0, 1 or 2, and alike in runs of neighbours."""
    run = random.integers(5, 50)
    shared = _normal(random, rows, count // run + 1).repeat(run, axis=1)[:, :count]
    liability = shared + random.uniform(0.3, 1) * _normal(random, rows, count)
    thresholds = random.uniform(0, 2, count)
    return 1.0 * (liability > thresholds) + (liability > thresholds + 1)


def _wide_columns(random):
    """Dense with few rows, or sparse beside a small table. And words for what they hold."""
    if random.random() < 0.2:
        shape = round(_log_uniform(random, 100, 800)), round(_log_uniform(random, 2100, 10_000))
        name = str(random.choice(["genotypes", "correlated", "heavy-tailed"]))
        return (NUMBERS | {"genotypes": _genotypes})[name](random, *shape), [name]
    rows, columns = (round(_log_uniform(random, *ends)) for ends in [(500, 10_000), (2100, 50_000)])
    count = random.integers(5, 30) if random.random() < 0.35 else 0
    table, words = _columns(random, rows, count) if count else (np.zeros((rows, 0)), [])
    X, kind = (_texts if random.random() < 0.6 else _fields)(random, rows, columns - count)
    return sp.hstack([X, sp.csr_matrix(table)], "csr"), [kind, *words]


def _moments(X):
    """Each column's mean, deviation, and largest distance from that mean."""
    if not sp.issparse(X):
        return X.mean(axis=0), X.std(axis=0), np.abs(X - X.mean(axis=0)).max(axis=0)
    means, apart = np.ravel(X.mean(axis=0)), X.copy()
    apart.data -= means[X.indices]
    squares = np.ravel(apart.power(2).sum(axis=0)) + (X.shape[0] - X.getnnz(axis=0)) * means**2
    return means, np.sqrt(squares / X.shape[0]), np.ravel(abs(apart).max(axis=0).toarray())


def _sparse_signal(random, X, outputs):
    """A column that most rows have counts in its deviations, and any other by its usual value."""
    (means, spread, _), shares, Z = _moments(X), X.getnnz(axis=0) / X.shape[0], X.copy()
    units = np.where(spread > 0, spread, 1) / np.sqrt(np.where(shares > 0, shares, 1))
    Z.data = np.clip((X.data - (means * (shares == 1))[X.indices]) / units[X.indices], -6, 6)
    counts = random.random(X.shape[1]) < random.choice([0.01, 0.1, 1])
    counts[random.choice(np.flatnonzero((spread > 0) & (shares > 0.02)))] = True
    scores = Z @ (_normal(random, X.shape[1], outputs) * counts[:, None])
    return (scores - scores.mean(axis=0)) / scores.std(axis=0)


def _signal(random, X, outputs):
    """Scores of deviation 1, from a few columns or from all. An outlier's effect is bounded."""
    if sp.issparse(X):
        return _sparse_signal(random, X, outputs)
    spread = X.std(axis=0)
    Z = np.clip((X - X.mean(axis=0)) / np.where(spread > 0, spread, 1), -6, 6)
    counts = random.random(X.shape[1]) < random.choice([0.1, 0.5, 1])
    counts[random.choice(np.flatnonzero(spread > 0))] = True
    scores = Z @ (_normal(random, X.shape[1], outputs) * counts[:, None])
    return (scores - scores.mean(axis=0)) / scores.std(axis=0)


def _classes(random, X, classes, offset, words):
    rows = X.shape[0]
    scores = _signal(random, X, classes) * _log_uniform(random, 0.5, 8)
    scores += random.gumbel(size=scores.shape)
    scores[:, -1] += offset
    if random.random() < 0.25:
        lead = scores[:, -1] - scores[:, :-1].max(axis=1)
        members = max(round(rows * _log_uniform(random, 2e-3, 3e-2)), 2)
        scores[:, -1] -= np.sort(lead)[-members - 1 :][:2].mean()
        words.append("a rare class")
    y = scores.argmax(axis=1)
    y[random.choice(rows, classes, replace=False)] = np.arange(classes)
    return y


def _amounts(random, X, offset, words):
    """The labels, their offsets and the size of their noise."""
    rows, noise = X.shape[0], _log_uniform(random, 1e-2, 1)
    errors = random.standard_t(2.5, rows) if random.random() < 0.5 else random.standard_normal(rows)
    y = _signal(random, X, 1)[:, 0] + offset + noise * errors
    if random.random() < 0.3:
        unit = _log_uniform(random, 1e5, 2e6)
        y = y + random.uniform(3, 20)
        words.append("labels in the millions")
    else:
        unit = _log_uniform(random, 0.1, 100)
        y = y + random.choice([0, 5])
    return unit * y, unit * offset, unit * noise


def _events(random, X, offset, words):
    typical = _log_uniform(random, 0.03, 100)
    if random.random() < 0.2:
        typical = _log_uniform(random, 1e6, 5e6)
        words.append("labels in the millions")
    rates = typical * np.exp(
        np.clip(_signal(random, X, 1)[:, 0], -4, 4) * random.uniform(0.2, 1.2) + offset
    )
    if random.random() < 0.5:
        rates *= random.gamma(2, 0.5, len(rates))
    y = random.poisson(rates).astype(float)
    y[rates.argmax()] += not y.any()
    return y


def _claims(random, X, offset, words, may_be_zero):
    """Each is a sum of Gamma amounts. If there may be none, often nearly all are 0."""
    means = np.exp(np.clip(_signal(random, X, 1)[:, 0], -4, 4) * random.uniform(0.2, 1.2) + offset)
    counts = random.poisson(_log_uniform(random, 0.03, 3) * np.sqrt(means)) if may_be_zero else 1
    shapes = counts * _log_uniform(random, 0.5, 20) + np.zeros(len(means))
    shapes[means.argmax()] += not shapes.any()
    y = random.gamma(shapes) * (np.sqrt(means) if may_be_zero else means)
    if random.random() < 0.5:
        y *= np.minimum(random.pareto(1.5, len(y)) + 1, 1e3)
        words.append("heavy-tailed labels")
    return y * _log_uniform(random, 1e-2, 1e6)


def _factors(random, X, keywords):
    """Sparse columns are freed only where they can't leave the loss without an optimum."""
    factors = _log_uniform(random, 1e-2, 1e2, X.shape[1]) ** random.choice([0, 1], p=[0.4, 0.6])
    may_be_free = np.ravel((X != 0).mean(axis=0)) > 0.9
    may_be_free |= keywords["loss"] in ("squared", "huber", "quantile", "gamma")
    count = min(random.choice([0, 1, 3, 20], p=[0.15, 0.3, 0.35, 0.2]), X.shape[0] // 100)
    factors[random.permutation(np.flatnonzero(may_be_free))[:count]] = 0
    return factors


def _bounds(random, sizes):
    """All of one sign; or for some columns a sign, a box around 0, or a box away from it."""
    lower, upper = np.full((2, len(sizes)), [[-np.inf], [np.inf]])
    if random.random() < 0.3:
        return np.zeros(len(sizes)), upper
    kinds = random.choice(5, len(sizes), p=random.dirichlet([4, 1, 1, 1, 0.3]))
    reach = sizes * _log_uniform(random, 1e-2, 1, len(sizes))
    lower = np.select([kinds == 1, kinds == 3, kinds == 4], [0, -reach, reach / 4], lower)
    return lower, np.select([kinds == 2, kinds >= 3], [0, reach], upper)


def _shape(random, X, y, keywords, words):
    """The keywords for factors, bounds and a prior. A loss of the first seeds gets at least one."""
    has = random.random(3) < 0.3
    has[random.integers(3)] |= keywords["loss"] in LOSSES
    if keywords.get("normalize_rows") and sp.issparse(X):
        X = sp.diags(1 / np.sqrt(np.ravel(X.power(2).sum(axis=1)))) @ X
    elif keywords.get("normalize_rows"):
        X = X / np.maximum(np.linalg.norm(X, axis=1, keepdims=True), 1e-300)
    means, spread, farthest = _moments(X)
    spread = spread if keywords.get("fit_intercept", True) else np.hypot(means, spread)
    spread = np.maximum(spread, farthest / 10)
    unit = y.std() if keywords["loss"] in ("squared", "huber", "quantile") else 1
    largest = abs(X).max(axis=0)
    largest = np.ravel(largest.toarray()) if sp.issparse(X) else largest
    sizes = unit / np.sqrt(X.shape[1]) / np.where(spread > 1e-9 * largest, spread, 1)
    found = {"penalty_factor": _factors(random, X, keywords)} if has[0] else {}
    if has[1]:
        found["lower"], found["upper"] = _bounds(random, sizes)
    if has[2] and keywords.get("l2", "l1" not in keywords):
        classes = (
            len(np.unique(y)) if keywords["loss"] in ("logistic", "hinge", "squared-hinge") else 0
        )
        found["prior"] = sizes * random.standard_normal((classes if classes > 2 else 1, len(sizes)))
    words += [name for name in found if name != "upper"]
    return found


def _penalty(random):
    kind = _pick(random, PENALTIES)
    names = {"l2": ["l2"], "l1": ["l1"], "both": ["l1", "l2"]}.get(kind, [])
    strengths = {name: _rounded(_log_uniform(random, 1e-6, 1e-1)) for name in names}
    return strengths or {"l2": 0.0 if kind == "none" else 1e-4}


def _narrow_columns(random):
    rows, columns = round(_log_uniform(random, 200, 5000)), round(_log_uniform(random, 5, 400))
    if random.random() < 0.1:
        rows = int(random.integers(200, 350))
        columns = int(random.integers(rows + 1, 401))
    return _columns(random, rows, columns)


def problem(seed):
    random, is_wide = np.random.default_rng(seed), seed >= WIDE_FROM
    is_shaped = seed % 3 == 0 if is_wide else seed >= SHAPED_FROM
    X, words = (_wide_columns if is_wide else _narrow_columns)(random)
    rows, columns = X.shape

    kind = _pick(random, MORE_LOSSES if is_shaped else LOSSES)
    keywords = {"loss": "logistic" if kind == "softmax" else kind} | _penalty(random)
    has_offset = (
        random.random() < (0.5 if kind in ("poisson", "tweedie") else 0.15) and kind != "softmax"
    )
    offset = random.standard_normal(rows) * has_offset
    if kind in ("squared", "huber", "quantile"):
        y, offset, noise = _amounts(random, X, offset, words)
        if kind == "huber" and random.random() < 0.5:
            keywords["huber_delta"] = _rounded(1.35 * noise)
        if kind == "quantile":
            keywords["quantile"] = float(random.choice([0.5, 0.5, 0.05, 0.25, 0.9, 0.99]))
    elif kind in ("gamma", "tweedie"):
        y = _claims(random, X, offset, words, may_be_zero=kind == "tweedie")
        if kind == "tweedie":
            keywords["tweedie_power"] = float(random.choice([1.5, 1.5, 1.05, 1.3, 1.8, 1.95]))
    elif kind == "poisson":
        y = _events(random, X, offset, words)
    else:
        is_many = kind == "softmax" or (kind != "logistic" and random.random() < 0.3)
        classes = int(random.choice([3, 3, 4, 5, 7, 10])) if is_many else 2
        y = _classes(random, X, classes, offset, words)
        words.append(f"{classes} classes")

    if random.random() < 0.25:
        keywords["fit_intercept"] = False
    if random.random() < 0.25:
        keywords["standardize"] = True
    if random.random() < 0.12:
        keywords["normalize_rows"] = True
    settings = " ".join(f"{name}={value}" for name, value in keywords.items())

    if is_shaped:
        keywords |= _shape(random, X, y, keywords, words)

    order = np.arange(rows)
    if random.random() < 0.35:
        by_label = random.random() < 0.6
        largest = sp.csr_matrix(X[:, [abs(X).mean(axis=0).argmax()]]).toarray()[:, 0]
        order = np.argsort(y if by_label else largest, kind="stable")
        words.append("sorted by label" if by_label else "sorted by a column")
    if random.random() < 0.25:
        keywords["weight"] = _log_uniform(random, 1e-3, 1e3, rows)
        words.append("weights")
    if has_offset:
        keywords["offset"] = offset[order]
        words.append("offsets")

    dtype = "float32" if random.random() < 0.35 else "float64"
    X = X[order].astype(dtype) if sp.issparse(X) else np.ascontiguousarray(X[order], dtype)
    if random.random() < 0.4 and not is_wide:
        X = sp.csr_matrix(X)
    layout = "CSR" if sp.issparse(X) else "dense"
    workers = int(random.choice([1, 2, 3, 4, 7, 8, 16]))
    description = f"{rows} × {columns} {layout} {dtype} on {workers}, {settings}: "
    return Problem(X, y[order], workers, keywords, description + ", ".join(words))


if __name__ == "__main__":
    from tests.hard_survey import main

    raise SystemExit(main())
