"""What `inspect` found, as lines for a person."""

from collections.abc import Iterator
from typing import Any

from scope_mpi._base.memory import size
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.schema import listed
from scope_mpi._data.source import by_column
from scope_mpi._run.progress import plural

_MOST = 12  # classes or features that are shown


def _features(found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for kind, title in (
        ("number", "numbers"),
        ("vector", "vectors"),
        ("category", "categories"),
        ("text", "text"),
        ("smooth", "smooths"),
    ):
        shown = [
            repr(f["name"]) + ("" if kind == "number" else f" ({f['columns'] or 'hashed'})")
            for f in found["features"] or ()
            if f["kind"] == kind
        ]
        if shown:
            more = f" and {len(shown) - 2 * _MOST:,} more" * (len(shown) > 2 * _MOST)
            yield title, ", ".join(shown[: 2 * _MOST]) + more


def _labels(found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    classes, ends = found["classes"], found["label_range"]
    if found["outputs"] > 1:
        yield "outputs", f"{found['outputs']:,}, since a row has several labels or targets"
    if classes:
        common = sorted(sorted(classes, key=classes.get, reverse=True)[:_MOST])
        shares = [f"{x!r}: {classes[x]:,} ({classes[x] / found['rows']:.1%})" for x in common]
        more = f" and {len(classes) - _MOST:,} more" * (len(classes) > _MOST)
        yield "classes", ", ".join(shares) + more
    if ends and not (classes and len(classes) <= _MOST):
        yield "labels", f"from {ends[0]:g} to {ends[1]:g}"
    if not (classes or ends):
        yield "labels", "none, or too many words to be classes"


def _lines(found: dict[str, Any], options: ReadOptions) -> Iterator[tuple[str, str]]:
    skipped, memory = found["skipped_rows"], found["memory"]
    yield "rows", f"{found['rows']:,}" + f", and {skipped:,} skipped" * bool(skipped)
    yield "columns", f"{found['columns']:,}"
    yield "non-zeros", f"{found['non_zeros']:,} ({found['non_zeros'] / found['rows']:.1f} a row)"
    if found["index_base"] is not None:
        yield "index base", str(found["index_base"])
    yield from _features(found)
    yield from _labels(found)
    cure = "; train will need --missing" * bool(found["missing"] and not options.missing)
    yield "missing values", (by_column(found["missing"]) or "none") + cure
    if constant := found["constant_columns"]:
        empty, names = found["empty_columns"], listed(found["constant_names"], 5)
        yield "constant columns", f"{constant:,}, of which {empty:,} are empty: {names}"
    else:
        yield "constant columns", "none" if constant == 0 else "not counted"
    if scales := found["scales"]:
        yield "scales", "from {smallest:.3g} to {largest:.3g}, median {median:.3g}".format(**scales)
    yield (
        "memory",
        (
            f"{size(memory['master_bytes'])} for the Master, and {size(memory['worker_bytes'])} "
            f"for each of {plural(memory['workers'], 'Worker')}"
        ),
    )


def as_text(found: dict[str, Any], options: ReadOptions) -> str:
    return "\n".join(f"{title:<17} {text}" for title, text in _lines(found, options))
