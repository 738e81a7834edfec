"""A formula's text, and messages that point at a place in it."""

import re
from typing import NoReturn

from scope_mpi._base.errors import InputError
from scope_mpi._options.spelling import of

Span = tuple[int, int]
"""A first character, and the one after the last."""

_QUOTED = re.compile(r"""`[^`]+`|"[^"]*"|'[^']*'""")
_SHOWN = 40  # characters on each side of a mistake


class Text:
    def __init__(self, written: str) -> None:
        self.written = written
        self.masked = _QUOTED.sub(lambda found: "q" * len(found[0]), written)
        """As long, with a plain word in place of all that is quoted, which no parser then sees."""
        if stray := re.search("[`\"']", self.masked):
            self.refuse(stray.span(), "this quote is not closed")

    def refuse(self, span: Span, cause: str) -> NoReturn:
        start, stop = span[0], min(span[1], span[0] + 2 * _SHOWN)
        before = self.written[max(start - _SHOWN, 0) : start]
        shown = before + self.written[start : stop + _SHOWN]
        line = "".join(sign if sign.isprintable() else " " for sign in shown)
        marks = " " * len(before) + "^" * max(stop - start, 1)
        raise InputError(f"in {of('formula')}, {cause}\n  {line}\n  {marks}")

    def is_string(self, span: Span) -> bool:
        return self.written[span[0]] in "\"'"

    def word(self, span: Span) -> str:
        """A name or a string, without its quotes."""
        found = self.written[span[0] : span[1]]
        return found[1:-1] if _QUOTED.fullmatch(found) else found
