"""Real Spark on loopback, and frames for it. It is a plugin: PYTEST_DONT_REWRITE."""

import shutil
import site
import sys
import tarfile
import venv
from pathlib import Path

import numpy as np
import pyspark
import pytest
from pyspark.ml.linalg import Vectors
from pyspark.sql import SparkSession

from tests.processes import Family
from tests.support import PROGRAMS, generate, need

MARKS = [pytest.mark.long, pytest.mark.xdist_group("spark")]
FAMILY = Family()
LOOPBACK = {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
# Short jobs never repay the second JIT, or a collector's threads.
LOOPBACK["JAVA_TOOL_OPTIONS"] = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
CLUSTER = "local-cluster[2,1,1024]"
"""Its executors each unpack their own Python."""
SETTINGS = {
    "spark.ui.enabled": "false",
    "spark.sql.shuffle.partitions": "2",
    "spark.sql.execution.arrow.maxRecordsPerBatch": "70",
}


def home_without_zips(folder):
    """Spark's Pythons then import the installed PySpark. A zip has no bytecode, and each task
    would read its index again."""
    folder.mkdir()
    for name in ("bin", "jars"):
        (folder / name).symlink_to(Path(pyspark.__file__).with_name(name))
    return folder


def packed_python(folder):
    """An environment with its own MPI. It borrows this one's packages, to stay small."""
    root, here = folder / "packed", Path(sys.prefix)
    need((here / "bin/hydra_pmi_proxy").exists(), "MPICH's wheel: pip install mpich")
    venv.create(root, symlinks=True)
    for name in ("bin/mpiexec", "bin/hydra_pmi_proxy", "lib/libmpi.so.12"):
        shutil.copy(here / name, root / name)
    shutil.copytree(here / "lib/mpich", root / "lib/mpich", symlinks=True)
    (packages,) = root.glob("lib/*/site-packages")
    shutil.copy(PROGRAMS / "shipped.py", packages)
    borrowing = f"import site, shipped; site.addsitedir({site.getsitepackages()[0]!r})"
    (packages / "shipped.pth").write_text(borrowing)
    with tarfile.open(folder / "env.tar.gz", "w:gz", compresslevel=1) as archive:
        archive.add(root, ".")
    shutil.rmtree(root)
    return folder / "env.tar.gz"


@pytest.fixture(scope="session")
def spark_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("spark")


@pytest.fixture(scope="session")
def sessions(spark_folder):
    """Gives a session for a master, and keeps it until another one is asked for."""
    need(shutil.which("java"), "Java 17 or later, for Spark")
    env = LOOPBACK | FAMILY.env | {"SPARK_HOME": home_without_zips(spark_folder / "home")}
    env |= {"SPARK_LOCAL_DIRS": spark_folder, "SPARK_WORKER_DIR": spark_folder}

    def session(master):
        if active := SparkSession.getActiveSession():
            if active.sparkContext.master == master:
                return active
            active.stop()
        builder = SparkSession.builder.master(master).config(map=SETTINGS)
        with pytest.MonkeyPatch.context() as patch:
            for name, value in env.items():
                patch.setenv(name, str(value))
            patch.chdir(spark_folder)
            if master == CLUSTER:
                patch.setenv("PYSPARK_PYTHON", "./environment/bin/python")
                builder.config("spark.archives", f"{packed_python(spark_folder)}#environment")
            return builder.getOrCreate()

    yield session
    SparkSession.active().stop()


@pytest.fixture
def master():
    return "local[2]"


@pytest.fixture
def spark(sessions, master):
    return sessions(master)


def frame_of(spark, X, y, partitions=2):
    """Every third vector is dense. Weights run from 1 to 4."""
    vectors = [
        Vectors.sparse(len(x), np.flatnonzero(x), x[x != 0]) if i % 3 else Vectors.dense(x)
        for i, x in enumerate(X)
    ]
    rows = [(i, vectors[i], float(y[i]), 1.0 + i % 4) for i in range(len(y))]
    parallel = spark.sparkContext.parallelize(rows, partitions)
    return spark.createDataFrame(parallel, ["id", "features", "label", "w"]).cache()


def unscaled(**keywords):
    X, y = generate(columns=8, density=0.6, **keywords)
    return X.toarray() * np.geomspace(0.3, 10, 8), y


def column(frame, name):
    return np.array([row[name] for row in frame.orderBy("id").collect()])


def assert_same_columns(ours, theirs, frame, names, atol):
    ours, theirs = (model.transform(frame).orderBy("id").collect() for model in (ours, theirs))
    for name in names:
        np.testing.assert_allclose(*([r[name] for r in rows] for rows in (ours, theirs)), atol=atol)
