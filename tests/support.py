"""Running the program as a user does, and making its input."""

import functools
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import closing, redirect_stderr, redirect_stdout
from importlib.metadata import version
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from packaging.version import Version

import scope_mpi
from scope_mpi._base import signals
from scope_mpi._cli import main
from scope_mpi._comm.local import LocalTeam
from scope_mpi._comm.team import Threads
from scope_mpi._data.load import loader
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.rows import as_dense
from scope_mpi._options import callers, spelling
from scope_mpi._options.settings import Settings
from scope_mpi._run import training
from scope_mpi._run.progress import Progress
from scope_mpi._solver.shape import Prior

ROOT = Path(__file__).parent.parent
PROGRAMS = Path(__file__).parent / "programs"
OPEN_MPI_PERMISSIONS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


ELASTIC_NET = {"penalty": "elasticnet"} if Version(version("scikit-learn")) < Version("1.8") else {}
"""What an older `LogisticRegression` needs, to heed its `l1_ratio`."""


def long(*values):
    """A case that `make test` leaves to `make test-all`."""
    return pytest.param(*values, marks=pytest.mark.long)


def need(found, what):
    """Skip without a tool, saying why. In CI nothing may be missing."""
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")
    return found


def mpiexec():
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    name = os.environ.get("SCOPE_MPI_TEST_MPIEXEC", "mpiexec")
    return need(shutil.which(name, path=search), f"{name}: pip install mpich")


def is_open_mpi():
    version = subprocess.run([mpiexec(), "--version"], capture_output=True, text=True).stdout
    return "HYDRA" not in version


def start(command, ranks=None, env=None, **keywords):
    launcher = [mpiexec(), "-n", ranks] if ranks else []
    return subprocess.Popen(
        [str(word) for word in [*launcher, *command]],
        env=os.environ | OPEN_MPI_PERMISSIONS | (env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        **keywords,
    )


def finish(process, code=0, timeout=180):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        pytest.fail(f"{process.args} hung: {process.communicate()}")
    assert code is None or process.returncode == code, out + err
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def scope(*arguments, code=0, **keywords):
    """The command, in this process; or in its own, given `ranks`, an `env` or a `preexec_fn`."""
    if any(keywords.values()):
        return finish(start([sys.executable, "-m", "scope_mpi", *arguments], **keywords), code)
    words, out, err = [str(word) for word in arguments], io.StringIO(), io.StringIO()
    with (
        redirect_stdout(out),
        redirect_stderr(err),
        mock.patch.object(signals, "STARTED", time.monotonic()),
    ):
        returned = main.run(words)
    assert returned == code, out.getvalue() + err.getvalue()
    return subprocess.CompletedProcess(words, returned, out.getvalue(), err.getvalue())


def refused(*arguments, **keywords):
    """The one message of a command that must end with exit code 2."""
    err = scope(*arguments, code=2, **keywords).stderr
    messages = [line for line in err.splitlines() if line.startswith("scope_mpi: error: ")]
    assert len(messages) == 1 and "Traceback" not in err, err
    return messages[0]


def write(path, text):
    """A text file, where " / " separates lines."""
    Path(path).write_text(text.replace(" / ", "\n") + "\n", encoding="utf-8")
    return path


def write_libsvm(path, X, y, base=1):
    with open(path, "w") as file:
        for row, label in zip(sp.csr_matrix(X), y, strict=True):
            pairs = [
                f"{j + base}:{x!r}" for j, x in zip(row.indices, row.data.tolist(), strict=True)
            ]
            print(label, *pairs, file=file)
    return path


def write_hdf5(path, X, y=None, **columns):
    with h5py.File(path, "w") as file:
        if sp.issparse(X):
            group = file.create_group("X")
            group["data"], group["indices"], group["indptr"] = X.data, X.indices, X.indptr
            group.attrs["shape"] = X.shape
        else:
            file["X"] = X
        for name, values in ({"y": y} | columns).items():
            if values is not None:
                file[name] = values
    return path


def read_log(path):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return [json.loads(line, parse_constant=refuse) for line in Path(path).read_text().splitlines()]


def generate(seed=0, rows=300, columns=20, density=1.0, loss="logistic", classes=2):
    """Rows of about unit length, with noisy labels that suit the loss."""
    random = np.random.default_rng(seed)
    X = random.standard_normal((rows, columns)) * (random.random((rows, columns)) < density)
    X /= np.sqrt(columns * density)
    margins = X @ random.standard_normal((columns, classes)) + 0.3
    if loss in ("squared", "huber", "quantile"):
        y = margins[:, 0] + 2 + 0.5 * random.standard_t(3, rows)
    elif loss == "poisson":
        y = random.poisson(np.exp(margins[:, 0] / 2)).astype(float)
    elif loss == "negative-binomial":
        y = random.poisson(np.exp(margins[:, 0] / 2 + 1) * random.gamma(2, 0.5, rows)).astype(float)
    elif loss in ("gamma", "tweedie"):
        shapes = 2 if loss == "gamma" else random.poisson(1.5, rows)
        y = np.exp(margins[:, 0] / 2) * random.gamma(shapes, 1, rows)
    else:
        y = (2 * margins + random.gumbel(size=margins.shape)).argmax(axis=1)
        y[:classes] = np.arange(classes)
    return (X if density == 1 else sp.csr_matrix(X)), y


def clicks(rows):
    """Eight one-hot fields with Zipf frequencies."""
    random = np.random.default_rng(0)
    levels = random.zipf(1.2, (rows, 8)) % 10 ** np.arange(1, 9) * 8 + np.arange(8)
    indices = np.unique(levels, return_inverse=True)[1].ravel()
    X = sp.csr_matrix((np.full(indices.size, 8**-0.5), indices, np.arange(rows + 1) * 8))
    margins = X @ random.standard_normal(X.shape[1])
    return X.sorted_indices(), (margins + random.logistic(size=rows) > 0) * 1


class Scattered:
    """The same sparse rows, with their columns at some `places` among many more."""

    def __init__(self, X, width):
        self.places = np.sort(np.random.default_rng(0).choice(width, X.shape[1], replace=False))
        self.X = sp.csr_matrix((X.data, self.places[X.indices], X.indptr), (X.shape[0], width))

    def narrow(self, model, others=0):
        """A model of the rows as they were. In the empty columns it must have `others`."""
        fitted = getattr(model, "_fitted", model)
        coef = fitted.take(self.places)
        if np.ndim(others):
            assert np.array_equal(*(np.delete(x, self.places, 1) for x in (fitted.coef, others)))
        else:
            assert np.count_nonzero(coef) == np.count_nonzero(fitted.coef)
        return SimpleNamespace(coef=coef, intercept=model.intercept)


def policies(rows=1500):
    """A table of motor policies. The commonest levels are r1 and petrol."""
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {"age": random.integers(18, 80, rows), "years": random.uniform(0.05, 1, rows)}
    )
    table["region"] = random.choice(["r1", "r2", "r3", "r10"], rows, p=[0.4, 0.3, 0.2, 0.1])
    table["fuel"] = random.choice(["diesel", "petrol"], rows, p=[0.4, 0.6])
    towns = random.integers(60, size=rows)
    rates = np.exp(-table.age / 50 + (table.region == "r2") / 2 + random.normal(0, 0.4, 60)[towns])
    claims = random.poisson(2 * rates * table.years)
    return table.assign(
        town=[f"t{k}" for k in towns], claims=claims, amount=random.gamma(claims, 900)
    )


def orders(rows=400, seed=0):
    """A table with a column of each kind. `ORDERS` has options that use them all."""
    random, words = np.random.default_rng(seed), ["Fast", "slow", "très", "bien", "no", "a", "B_2"]
    table = pd.DataFrame(
        {
            "price": random.gamma(2, 2, rows).round(2),
            "size": random.integers(1, 200, rows),
            "city": random.choice(["Köln", "Oslo", "a:b", "a", None], rows),
            "shop": random.choice([1, 2, 10], rows),
            "when": pd.to_datetime(random.integers(16e8, 17e8, rows), unit="s"),
            "note": [", ".join(random.choice(words, n)) for n in random.integers(6, size=rows)],
        }
    )
    margins = table.price * (table.shop == 2) / 3 + table.note.str.contains("slow") - 1
    return table.assign(late=np.where(margins + random.logistic(size=rows) > 0, "yes", "no"))


ORDERS = {"label": "late", "categorical": ["shop"], "bins": {"size": 4}, "dates": ["when"]}
ORDERS |= {"text": ["note"], "ngrams": 2, "l2": 1e-2, "tol": 1e-12}
ORDERS["cross"] = [("city", "shop"), ("shop", "price"), ("size", "when.weekday")]


def flags(options):
    """Python's keywords as the command's words."""
    for name, value in options.items():
        if isinstance(value, dict):
            value = [f"{key}={x}" for key, x in value.items()]
        if isinstance(value, list):
            value = ",".join(x if isinstance(x, str) else ":".join(x) for x in value)
        yield from ["--" + name.replace("_", "-"), *[value] * (value is not True)]


def same_model(one, other):
    assert one.feature_names == other.feature_names
    np.testing.assert_allclose(one.coef, other.coef, atol=1e-5)
    np.testing.assert_allclose(one.intercept, other.intercept, atol=1e-4)


LOG_LINKS = "poisson", "gamma", "tweedie"
EXPORTED = [
    ("logistic", [0, 1]),
    ("logistic", [-1, 1]),
    ("logistic", [2, 5, 9]),
    ("hinge", [-1, 1]),
    ("squared-hinge", [0, 1, 2]),
    ("squared", []),
    ("poisson", []),
    ("gamma", []),
    ("tweedie", []),
    ("quantile", []),
]


def exportable(loss, labels, **settings):
    """Rows, labels and their model, which is saved as m.h5."""
    X, y = generate(rows=100, loss=loss, classes=len(labels) or 2)
    y = np.array(labels)[y] if labels else y
    model = scope_mpi.train(X, y, loss=loss, l2=1e-2, tol=1e-3, **settings)
    model.save("m.h5")
    return X, y, model


def calls_of(monkeypatch, owner, name):
    """A list that grows with each call of a method, which works as before."""
    calls, method = [], getattr(owner, name)
    counted = functools.wraps(method)(lambda *given: calls.append(given) or method(*given))
    monkeypatch.setattr(owner, name, counted)
    return calls


class MemoryLog(Progress):
    """Keeps a run's events and warnings."""

    def __init__(self):
        self.events, self.warnings = [], []
        super().__init__(self.warnings.append)

    def log(self, event, **fields):
        self.events.append({"event": event, **fields})

    @property
    def rounds(self):
        return [event for event in self.events if event["event"] == "round"]

    @property
    def steps(self):
        return {each["step"] for each in self.rounds}


def split(workers, *columns):
    """Each Worker's run of rows. `workers` is their number, or the edges of the runs."""
    rows = columns[0].shape[0]
    edges = np.linspace(0, rows, workers + 1).astype(int) if np.ndim(workers) == 0 else workers
    return [tuple(None if c is None else c[a:b] for c in columns) for a, b in pairwise(edges)]


def team_of(workers, *columns):
    return LocalTeam([[own] for own in split(workers, *columns)])


def simulate(X, y, workers=1, weight=None, offset=None, prior=None, **settings):
    """Train on several Workers inside this process. Returns the model and what was reported.

    `prior` is the coefficients, outputs × columns.
    """
    team, log, pull = team_of(workers, X, y, weight, offset), MemoryLog(), None
    settings = Settings(**settings)
    if settings.threads:
        team.use_threads(settings.threads, Threads.ASKED)
    data = loader.from_memory(team, ReadOptions())
    if prior is not None:
        classes = np.unique(y) if settings.loss_function.has_classes else None
        pull = Prior(prior, np.zeros(len(prior)), classes, data.layout.encoding, None)
    with closing(team):
        return training.fit(team, data, settings, log, training.Given(prior=pull)).model, log


def load(paths, workers=1, **options):
    """What the Workers hold after reading files, in their order: (dense X, y, the data set)."""
    team = LocalTeam([None] * workers)
    with spelling.using(callers.COMMAND):
        data = loader.from_files(team, [str(path) for path in paths], ReadOptions(**options))
    batches = [
        b for context in team._contexts for b in context.objects[data.shares.number].rows.batches
    ]
    X = np.vstack([as_dense(batch.X, data.layout.width) for batch in batches])
    return X, np.concatenate([batch.labels for batch in batches]), data
