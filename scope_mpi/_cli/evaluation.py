"""What `evaluate` found, as lines for a person."""

import math
from collections.abc import Iterator
from typing import Any

from scope_mpi._base.text import columns, figure

_MOST_SHOWN = 50
_OTHERS = "by", "against", "difference", "difference_standard_error"


def _numbers(found: dict[str, Any]) -> dict[str, Any]:
    return {name: x for name, x in found.items() if isinstance(x, int | float)}


def _tables(found: dict[str, Any], by: str | None) -> Iterator[list[str]]:
    if each := {key: x for key, x in found.items() if isinstance(x, dict) and key not in _OTHERS}:
        rows = [[str(name), *(x[name] for x in each.values())] for name in each["mean_label"]]
        titles = [key.removesuffix("_by_output") for key in each]
        yield columns(["output" if "rmse" in found else "class", *titles], rows[:_MOST_SHOWN])
        if len(rows) > _MOST_SHOWN:
            yield [f"and {len(rows) - _MOST_SHOWN:,} more, which --json lists"]
    if by:
        groups = found["by"].items()
        rows = [[word or "(missing)", *_numbers(own).values()] for word, own in groups]
        yield columns([by, *_numbers(found)], rows)
    if by and (groups := found.get("actual_against_expected")):
        rows = [[x["value"] or "(missing)", *list(x.values())[1:]] for x in groups]
        yield columns([by, *list(groups[0])[1:]], rows)
    if tenths := found.get("calibration"):
        yield columns(list(tenths[0]), [list(tenth.values()) for tenth in tenths])
    if other := found.get("against"):
        errors = found["difference_standard_error"]
        rows = [
            [name, found[name], other[name], x, errors[name]]
            for name, x in found["difference"].items()
        ]
        yield columns(["metric", "model", "against", "difference", "std. error"], rows)
    if tenths := found.get("double_lift"):
        yield columns(["double lift", *list(tenths[0])[1:]], [list(x.values()) for x in tenths])


def as_text(found: dict[str, Any], by: str | None) -> str:
    lines = []
    for name, x in _numbers(found).items():
        text = f"{x:,}" if isinstance(x, int) else "undefined" if math.isnan(x) else figure(x)
        lines.append(f"{name:<18} {text}")
    return "\n\n".join("\n".join(table) for table in (lines, *_tables(found, by)))
