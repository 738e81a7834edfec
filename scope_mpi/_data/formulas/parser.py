"""From a formula to its terms. formulaic does the algebra of +, -, *, : and /.

It never sees a name or a call. Each is read by `factors.py`, and one letter stands in its place.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Token

from scope_mpi._base.errors import InputError
from scope_mpi._data.formulas.factors import Factor, FactorReader
from scope_mpi._data.formulas.text import Span, Text
from scope_mpi._data.schema import MOST_WAYS, Names

MOST_TERMS = 20_000
_FIRST_LETTER = 0x4E00  # over `MOST_TERMS` ideographs follow it, and each is a word to a parser
_MARKED = re.compile("(?s)\n\n(.*)⧛(.*)⧚")  # how formulaic shows a place
_SPENT = "C", "cut", "text", "dates", "tags", "s", "offset"
"""A column in one of these is not in `.` too."""

Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Formula:
    text: Text
    labels: Sequence[Factor]
    terms: Sequence[Term]
    """In the order that they are written. An offset is not among them."""
    absorbed: Sequence[Term]
    offset: Factor | None
    has_intercept: bool


def _tokens(text: Text) -> Iterable[tuple[Token, Span]]:
    opened = []
    for bracket in re.finditer(r"[()\[\]{}%\\]|\|", text.masked):
        if bracket[0] in "([":
            opened.append(bracket)
        elif bracket[0] in "{}%\\":
            text.refuse(bracket.span(), "this sign has no meaning; a name with it needs backticks")
        elif bracket[0] == "|" and opened:
            text.refuse(bracket.span(), "a random effect is written random(g), or random(g, x)")
        elif bracket[0] != "|" and not (opened and opened.pop()[0] + bracket[0] in ("()", "[]")):
            text.refuse(bracket.span(), "this bracket closes none")
    for bracket in opened:
        text.refuse(bracket.span(), "this bracket is not closed")
    return ((x, (x.source_start or 0, (x.source_end or 0) + 1)) for x in tokenize(text.masked))


class _Parser:
    def __init__(self, written: str, find: Callable[[bool, str, Span], str]) -> None:
        self.text, self._find = Text(written), find
        self._letters: dict[Factor, str] = {}
        self._factors: dict[str, Factor] = {}

    def _letter(self, factor: Factor) -> str:
        if len(self._letters) == MOST_TERMS:
            self.text.refuse(factor.span, f"there may be up to {MOST_TERMS:,} terms")
        letter = self._letters.setdefault(factor, chr(_FIRST_LETTER + len(self._letters)))
        self._factors.setdefault(letter, factor)
        return letter

    def _lettered(self) -> str:
        """The formula with a letter, and spaces, for each factor. So all keeps its place."""
        text, signs = self.text, list(self.text.masked)
        if (count := text.masked.count("~")) != 1:
            place = text.masked.rfind("~") if count else 0
            text.refuse((place, place + 1), "one ~ is expected, as in y ~ a + b")
        for second in list(re.finditer(r"\|", text.masked))[1:]:
            text.refuse(second.span(), "there may be one |, with the absorbed effects after it")
        for token, (start, stop) in _tokens(text):
            if token.kind is Token.Kind.VALUE and token.token != ".":
                is_power = text.masked[:start].rstrip().endswith(("^", "**"))
                if token.token not in (("2", "3") if is_power else ("0", "1")):
                    cause = "a power here is 2 or 3" if is_power else "a term can't be a number"
                    text.refuse((start, stop), f"{cause}; a name that is one needs backticks")
            elif token.kind in (Token.Kind.NAME, Token.Kind.PYTHON):
                if power := re.match(r"\s*(\^|\*\*)\s*\d*", text.masked[stop:]):
                    is_absorbed = "|" in text.masked[:start]
                    cure = "a cross, write a:b" if is_absorbed else "powers, write poly(x, 2)"
                    text.refuse((start, stop + power.end()), f"for {cure}")
                is_label = start < text.masked.index("~")
                reader = FactorReader(text, partial(self._find, is_label))
                signs[start:stop] = self._letter(reader.read((start, stop))).ljust(stop - start)
        return "".join(signs)

    def _unused(self, columns: Iterable[str]) -> list[str]:
        """What `.` stands for."""
        bar = self.text.masked.find("|") % (len(self.text.masked) + 1)
        tilde, factors = self.text.masked.index("~"), list(self._letters)
        spent = {x.column for x in factors if x.function in _SPENT or not tilde < x.span[0] < bar}
        spent |= {x.column for own in factors for group in own.groups for x in group}
        return [self._letter(Factor(column)) for column in columns if column not in spent]

    def _check_size(self, tree: Any, dot: int) -> None:
        """Before the products are multiplied out. `dot` is how many terms `.` has."""
        nodes, sizes = [tree], dict[int, int]()
        for node in nodes:
            nodes += node.args if isinstance(node, ASTNode) else ()
        for node in reversed(nodes):
            size = 1
            if isinstance(node, ASTNode):
                parts, sign = [sizes[id(x)] for x in node.args], node.operator.symbol
                size = sum(parts) if parts else dot
                size += parts[0] * parts[1] if sign in ("*", ":", "/") else 0
                if sign in ("^", "**"):
                    size = parts[0] ** (2 if getattr(node.args[1], "token", "") == "2" else 3)
            if (size := sizes.setdefault(id(node), size)) > 2 * MOST_TERMS:
                self.text.refuse((0, 1), f"there may be up to {MOST_TERMS:,} terms")

    def sides(self, columns: Callable[[], Iterable[str]]) -> list[list[Term]]:
        """The left one, the right one, and what is absorbed. The intercept is an empty term."""
        lettered, parser = self._lettered(), DefaultFormulaParser()
        unused = self._unused(columns()) if "." in lettered else []
        context = {"__formulaic_variables_available__": unused}
        try:
            self._check_size(parser.get_ast(lettered, context=context), len(unused))
            found = parser.get_terms(lettered, context=context)
        except InputError:
            raise
        except (FormulaicError, TypeError, ValueError) as error:
            marked = _MARKED.search(re.sub("\x1b\\[[0-9;]*m", "", str(error)))
            start, length = (len(marked[1]), len(marked[2])) if marked else (0, len(lettered))
            is_gap = str(error).startswith("Missing operator")
            cause = "a + is missing; a name with spaces needs backticks" if is_gap else ""
            self.text.refuse((start, start + length), cause or "this can't be read")
        left, right = (found.lhs, found.rhs) if "lhs" in found else ((), found.root)
        if isinstance(left, tuple) and left:
            self.text.refuse((0, lettered.index("~")), "absorbed effects go at the end")
        return [
            [
                tuple(self._factors[x.expr] for x in term.factors if x.expr in self._factors)
                for term in side
            ]
            for side in (left, *(right if isinstance(right, tuple) else (right, ())))
        ]


def _check(text: Text, labels: list[Term], terms: list[Term], absorbed: list[Term]) -> None:
    for term in labels:
        allowed = ("",) if labels[1:] else ("", "amount")
        if len(term) != 1 or term[0].function not in allowed:
            cause = "the left side is a column, a function of one such as log(y), or several"
            text.refuse((0, text.masked.index("~")), f"{cause} columns")
    taken = {term[0].column for term in labels}
    for term in (*terms, *absorbed):
        if len(term) > MOST_WAYS:
            text.refuse(term[-1].span, f"a term may cross up to {MOST_WAYS} columns")
        for factor in (x for own in term for x in (own, *sum(own.groups, ()))):
            if factor.column in taken and factor.function != "offset":
                text.refuse(factor.span, f"{factor.column!r} is the label, and can't be a term")
        for factor in term if term[1:] else ():
            if factor.function in ("s", "random", "offset", "text"):
                cure = {"s": "; write s(x, by=g)", "random": "; write random(g, x) or random(g:h)"}
                cause = f"{factor.function} can't be crossed{cure.get(factor.function, '')}"
                text.refuse(factor.span, cause)
    for factor in (x for term in absorbed for x in term if x.function not in ("", "C", "cut")):
        text.refuse(factor.span, "only categories, and their crosses, can be absorbed")


def parse(
    written: str, names: Names, parts: Names, has_labels: bool, columns: Callable[[], Iterable[str]]
) -> Formula:
    """`names` are the table's, `parts` those of the parts of times, and `columns` those for `.`.

    If the table `has_labels` beside it, the left side stands for them, whatever it calls them.
    """

    def find(is_label: bool, name: str, span: Span) -> str:
        try:
            if names.get(name) is None and is_label and has_labels:
                return name
            is_part = names.get(name) is None and parts.get(name) is not None
            return (parts if is_part else names).spelt(name, "which is named here")
        except InputError as error:
            parser.text.refuse(span, str(error))

    parser = _Parser(written, find)
    labels, terms, absorbed = parser.sides(columns)
    _check(parser.text, labels, terms, absorbed)
    offsets = [term[0] for term in terms if term and term[0].function == "offset"]
    for second in offsets[1:]:
        parser.text.refuse(second.span, "there may be one offset; add the columns up first")
    return Formula(
        parser.text,
        [term[0] for term in labels],
        [term for term in terms if term and term[0].function != "offset"],
        [term for term in absorbed if term],
        offsets[0] if offsets else None,
        () in terms,
    )
