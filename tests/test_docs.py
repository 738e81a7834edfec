"""The commands and the code that the manual shows, page by page, as a reader would run them."""

import os
import re
import sys
from pathlib import Path

import pytest

from tests.support import ROOT, finish, generate, mpiexec, need, orders, scope, start, write_libsvm

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
# .ci/run installs and runs make; test_slurm.py and test_spark_running.py have the clusters.
ELSEWHERE = re.compile(r"^(make|pip|python3 -m venv|\.venv/bin/pip|sbatch|spark-submit) .*", re.M)


def blocks(page):
    found = re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.M | re.S)
    return [
        (kind, ELSEWHERE.sub("", code)) for kind, code in found if ELSEWHERE.sub("", code).strip()
    ]


@pytest.mark.parametrize("page", [*filter(blocks, PAGES)], ids=lambda page: page.name)
@pytest.mark.long
def test_a_page_runs(page):
    Path("docs").symlink_to(ROOT / "docs")
    folders = [Path(sys.executable).parent, Path(mpiexec()).parent, os.environ["PATH"]]
    env = {"PATH": os.pathsep.join(map(str, folders))}
    if page.name == "README.md":
        finish(start([sys.executable, "docs/examples/digits.py", "."]))
    if page.name in ("tables.md", "tagging.md"):
        need(Path("/usr/share/wordnet").is_dir(), "WordNet: apt-get install wordnet-base")
    for kind, code in blocks(page):
        command = [sys.executable, "-c", code] if kind == "python" else ["bash", "-ec", code]
        finish(start(command, 3 if "COMM_WORLD" in code else None, env), timeout=400)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        titles = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else []
        anchors = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
        assert target.exists() and (not anchor or anchor in anchors), (path, anchor)


@pytest.mark.long
def test_each_helps_examples_run():
    for name in ("train.svm", "test.svm"):
        write_libsvm(name, *generate())
    orders().drop(columns=["note", "when"]).to_csv("orders.csv", index=False)
    whole = scope("--help").stdout
    for text in (
        whole,
        *(scope(x, "--help").stdout for x in re.findall(r"^    (\w+)", whole, re.M)),
    ):
        examples = re.findall(r"^  (?:mpiexec -n (\d+) )?scope-mpi (.*)", text, re.M)
        assert examples, text
        for ranks, words in examples:
            scope(*words.split(), ranks=ranks)
