"""The HTML of pages and of a notebook's tables. It has no script, and loads nothing."""

import math
from collections.abc import Iterable
from html import escape
from typing import Any

from scope_mpi._base import outputs
from scope_mpi._base.text import printable

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>TITLE</title><style>
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff; margin: 0 auto;
       max-width: 1120px; padding: 8px 20px 40px }
h2 { margin-top: 1.8em } h2, p, figcaption { overflow-wrap: anywhere }
.plots { display: grid; gap: 20px;
         grid-template-columns: repeat(auto-fill, minmax(min(420px, 100%), 1fr)) }
figure { margin: 12px 0 } figcaption { font-weight: 600 } svg { width: 100%; height: auto }
figure p { color: #555; font-size: 13px; margin: 2px 0 }
.table { overflow: auto; max-height: 80vh }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: 3px 22px 3px 0; border-bottom: 1px solid #e4e4e4;
         max-width: 22em; overflow-wrap: break-word }
th { position: sticky; top: 0; background: #fff }
i { display: inline-block; width: .8em; height: .8em; border-radius: 50%; margin-right: .4em }
</style></head><body><h1>TITLE</h1>
"""


class Markup(str):
    """Text that is HTML already."""


def kind(name: str, title: str) -> outputs.Kind:
    start = rb"(?s)<!DOCTYPE html>\n.{0,400}<title>%s</title>" % title.encode()
    return outputs.Kind(name, outputs.starts_with(start))


def page(title: str, parts: Iterable[str]) -> str:
    return "\n".join([_HEAD.replace("TITLE", title), *parts, "</body></html>\n"])


def shown(value: Any) -> str:
    if isinstance(value, Markup):
        return value
    if isinstance(value, list):
        return ", ".join(map(shown, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "–" if math.isnan(value) else f"{value:.10g}"
    if value is None or isinstance(value, int):
        return "–" if value is None else f"{value:,}"
    return escape(printable(str(value)))


def brief(value: Any, digits: int = 3) -> Any:
    return float(f"{value:.{digits}g}") if isinstance(value, float) else value


def table(header: list[Any], rows: Iterable[list[Any]]) -> str:
    lines = (
        "<tr>" + "".join(f"<{tag}>{shown(cell)}</{tag}>" for cell in cells) + "</tr>\n"
        for tag, cells in [("th", header), *(("td", row) for row in rows)]
    )
    return f'<div class="table"><table>{"".join(lines)}</table></div>'


def figures(plotted: dict[str, str]) -> str:
    """By their captions, which are HTML."""
    each = (f"<figure><figcaption>{t}</figcaption>{svg}</figure>" for t, svg in plotted.items())
    return f'<div class="plots">{"".join(each)}</div>'


def dotted(colour: str, text: str) -> Markup:
    return Markup(f'<i style="background: {colour}"></i>{shown(text)}')
