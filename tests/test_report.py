import json
from html.parser import HTMLParser
from pathlib import Path

import pytest

import scope_mpi
from scope_mpi import _report
from scope_mpi._report import logs
from tests.support import generate, read_log, refused, scope, write


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [x for name, x in attrs if name.endswith(("href", "src")) and x[0] != "#"]

    def handle_data(self, data):
        self.texts.append(data.strip())


def test_a_page_has_every_plot_loads_nothing_and_keeps_text_as_text():
    (X, y), name, label = generate(), "<script>$\\x{&.jsonl", "<img src=x onerror=alert(1)>"
    words = [label if positive else "b" for positive in y]
    one = scope_mpi.train(X, words, class_weight={label: 2}, log=name)
    scope_mpi.train(X, y, l2=[1, 1e-2, 0], l1=[0, 1e-3], cv=2, log="path.jsonl")
    scope("report", name, "path.jsonl", "--out", "r.html", ranks=2)
    page = Page("r.html")
    assert page.tags.count("svg") == 9 and not page.links and not {"script", "img"} & {*page.tags}
    assert {name, f"{one.objective:.10g}", "Validation curve", "kept", "tol"} <= {*page.texts}
    assert any(label in text for text in page.texts)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_log_opens_and_a_new_one_names_its_steps(version):
    scope("report", Path(__file__).parent / f"stored/log-{version}.jsonl", "--out", "r.html")
    texts = [text for text in Page("r.html").texts if text]
    assert "converged" in texts and ("Step" in texts) == (version > 1)


def test_the_page_says_which_rounds_each_step_made():
    X, y = generate(rows=3000, columns=400)
    model = scope_mpi.train(X.cumsum(axis=1), y, l2=1e-6, threads=1, log="log")
    steps = [record["step"] for record in read_log("log") if record.get("round")]
    local = steps.count("local")
    assert local > 1 and steps == ["local"] * local + ["newton"] * (model.rounds - local)
    scope("report", "log", "--out", "r.html")
    texts = " ".join(text for text in Page("r.html").texts if text)
    assert f"local {local} 1–{local} " in texts
    assert f"newton {model.rounds - local} {local + 1}–{model.rounds} " in texts


@pytest.mark.long
def test_a_log_that_is_cut_anywhere_is_a_run_that_goes_on():
    scope_mpi.train(*generate(), log="whole")
    data = Path("whole").read_bytes()
    for cut in range(len(data)):
        Path("cut").write_bytes(data[:cut])
        assert len(logs.read("cut").rounds) == data[:cut].count(b'"bytes"') - (
            b'"bytes"' in data[:cut].rpartition(b"}")[2]
        )
    for cut in (0, data.index(b"\n") + 9, len(data) - 20):
        Path("cut").write_bytes(data[:cut])
        _report.write(["cut"], "r.html")
        assert "still running, or killed" in Page("r.html").texts


def test_rounds_and_seconds_go_on_across_a_resume():
    with pytest.warns(scope_mpi.ConvergenceWarning):
        scope_mpi.train(*generate(columns=200), max_rounds=2, l2=1e-4, checkpoint="c", log="log")
    model = scope_mpi.train(*generate(columns=200), l2=1e-4, checkpoint="c", log="log")
    run = logs.read("log")
    assert [r.number for r in run.rounds] == [0, 1, 2, *range(2, model.rounds + 1)]
    assert [r.seconds for r in run.rounds] == sorted(r.seconds for r in run.rounds)
    assert [r.gap for r in run.rounds] == [r["gap"] for r in read_log("log") if "round" in r]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 1:2", "line 1 is not from a log"),
        ('{"event": "start"} / {"event": "round", "round": "x"}', "line 2 is not from a log"),
        (json.dumps({"event": "start", "format_version": 99}), "upgrade"),
    ],
)
def test_what_is_no_log_is_refused(text, cause):
    assert cause in refused("report", write("log", text), "--out", "r.html")
    assert not Path("r.html").exists()
