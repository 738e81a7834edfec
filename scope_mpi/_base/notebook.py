"""Lines and tables as a notebook shows them. Its own style sheet does the rest."""

from collections.abc import Sequence
from typing import Any

from scope_mpi._base.markup import brief, shown

_MOST_ROWS = 1000
_WORDS = ' style="text-align: left; max-width: 36em; overflow-wrap: anywhere"'
_FIGURES = ' style="white-space: nowrap"'

Table = tuple[Sequence[str], Sequence[Sequence[Any]]]
"""Its titles, and its rows."""


def _table(titles: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    styles = [_WORDS if isinstance(cell, str) else _FIGURES for cell in rows[0]]

    def line(tag: str, cells: Sequence[Any]) -> str:
        pairs = zip(styles, cells, strict=True)
        return "".join(f"<{tag}{style}>{shown(brief(x, 6))}</{tag}>" for style, x in pairs)

    body = "".join(f"<tr>{line('td', row)}</tr>" for row in rows[:_MOST_ROWS])
    more = f"<p>and {len(rows) - _MOST_ROWS:,} more, which <code>rows</code> has</p>"
    return (
        '<div style="max-height: 36em; overflow: auto"><table>'
        f"<thead><tr>{line('th', titles)}</tr></thead><tbody>{body}</tbody></table></div>"
    ) + more * (len(rows) > _MOST_ROWS)


def html(head: Sequence[str], tables: Sequence[Table], notes: Sequence[str]) -> str:
    """The classes keep Jupyter from taking the text between two $ for mathematics."""
    above, below = ("<br>".join(map(shown, lines)) for lines in (head, notes))
    return (
        '<div class="tex2jax_ignore mathjax_ignore" style="overflow-wrap: anywhere">'
        f"<p>{above}</p>{''.join(_table(*each) for each in tables if each[1])}"
        f'<p style="font-size: smaller">{below}</p></div>'
    )
