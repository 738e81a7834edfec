"""One factor of a term: a column's name, or a call of one of our functions.

Python's `ast` finds a call's arguments. Its tree is only looked at, and never compiled.
"""

import ast
import difflib
import inspect
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

from scope_mpi._data.formulas.text import Span, Text
from scope_mpi._data.schema import DIRECTIONS, MOST_WAYS, spelt
from scope_mpi._options.table_kinds import MOST_BINS

BASIS_SIZE = 20
"""A smooth's, by default. The penalty decides how much of it is used, so more does no harm."""
_BASIS_SIZES, _POWERS = (4, 200), (1, 10)
_NAME = re.compile(r"(?<![\w.])(?!\.?\d)[\w.]+")

USAGES = {
    "log": "log(x)",
    "log1p": "log1p(x)",
    "sqrt": "sqrt(x)",
    "clip": "clip(x, low, high)",
    "poly": "poly(x, 2)",
    "C": 'C(x) or C(x, base="level")',
    "cut": "cut(x, 10) or cut(x, [21, 26])",
    "text": "text(x)",
    "dates": "dates(x)",
    "tags": "tags(x)",
    "offset": "offset(x) or offset(log(x))",
    "s": 's(x, k=20, by=g, monotone="increasing"), with any of the last three',
    "random": "random(g), random(g, x), random(g:h) or random(g/h)",
}
_OF_OTHER_TOOLS = {"I": "poly", "factor": "C", "as.factor": "C", "bs": "s", "ns": "s", "cr": "s"}


@dataclass(frozen=True)
class Factor:
    """Two are equal if they mean the same, wherever they stand."""

    column: str
    function: str = ""
    """The outermost; "" for a bare column, and "amount" for one that has only `steps`."""
    steps: tuple[tuple[Any, ...], ...] = ()
    """As `Feature.steps`."""
    count: int = 0
    """Of powers, of bins, or of a smooth's basis."""
    edges: tuple[float, ...] = ()
    base: str | None = None
    monotone: str | None = None
    groups: tuple[tuple["Factor", ...], ...] = ()
    """A smooth's `by`, or a random effect's groups. Each is a cross of categories."""
    span: Span = field(default=(0, 0), compare=False)

    @property
    def amount(self) -> str:
        """What its number is called, such as log(x)."""
        name = self.column
        for function, *numbers in self.steps:
            name = f"{function}({', '.join([name, *map(spelt, numbers)])})"
        return name


class FactorReader:
    """`find` gives a column as the table spells it. A method `_call_NAME` reads each function."""

    def __init__(self, text: Text, find: Callable[[str, Span], str]) -> None:
        self._text, self._find, self._start = text, find, 0

    def read(self, span: Span) -> Factor:
        """Names are masked, since one may be a keyword of Python's, or have a point in it."""
        code = _NAME.sub(lambda name: "x" * len(name[0]), self._text.masked[span[0] : span[1]])
        code, self._start = re.sub(r"[^!-~]", " ", code).replace(":", "@"), span[0]
        if "(" not in code:
            return self._column(span)
        try:
            return self._factor(ast.parse(code, mode="eval").body)
        except SyntaxError as error:
            place = min(span[0] + max((error.offset or 1) - 1, 0), span[1] - 1)
            self._text.refuse((place, place + 1), "this can't be read")
        except (RecursionError, MemoryError):
            self._text.refuse(span, "this is nested too deeply")

    def _span(self, node: Any) -> Span:
        return self._start + node.col_offset, self._start + node.end_col_offset

    def _refuse(self, node: Any, cause: str) -> NoReturn:
        self._text.refuse(self._span(node), cause)

    def _column(self, span: Span) -> Factor:
        if self._text.is_string(span):
            self._text.refuse(span, "a column's name goes in backticks, `so`, and not in quotes")
        return Factor(self._find(self._text.word(span), span), span=span)

    def _factor(self, node: ast.expr) -> Factor:
        if isinstance(node, ast.Name):
            return self._column(self._span(node))
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
            self._refuse(node, "a column is expected here. A formula does no arithmetic")
        if (name := self._text.word(self._span(node.func))) not in USAGES:
            close = _OF_OTHER_TOOLS.get(name) or difflib.get_close_matches(name, USAGES, 1)[:1]
            hint = f"did you mean {USAGES[''.join(close)]}?" if close else ""
            hint = hint or f"there are {', '.join(USAGES)}"
            self._refuse(node.func, f"{name!r} is not a function of formulas; {hint}")
        method, keywords = getattr(self, f"_call_{name}"), {}
        for each in node.keywords:
            start = self._span(each)[0]
            keywords[self._text.word((start, start + len(each.arg or "")))] = each.value
        try:
            inspect.signature(method).bind(*node.args, **keywords)
        except TypeError:
            self._refuse(node, f"these are not the arguments of {name}; write {USAGES[name]}")
        if len(keywords) < len(node.keywords):
            self._refuse(node, "an argument is given twice")
        return replace(method(*node.args, **keywords), span=self._span(node))

    def _of_kind(self, node: ast.expr, functions: tuple[str, ...], wanted: str) -> Factor:
        if (found := self._factor(node)).function not in functions:
            self._refuse(node, f"{wanted} is expected here")
        return found

    def _bare(self, node: ast.expr) -> Factor:
        return self._of_kind(node, ("",), "a column")

    def _amount(self, node: ast.expr, *step: Any) -> Factor:
        found = self._of_kind(node, ("", "amount"), "a column of numbers, or a function of one,")
        return replace(found, function="amount", steps=found.steps + (step,) * bool(step))

    def _number(self, node: ast.expr) -> float:
        try:
            number = float(self._text.written[slice(*self._span(node))].replace(" ", ""))
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            self._refuse(node, "a number is expected here")
        return number

    def _whole(self, node: ast.expr, least: int, most: int) -> int:
        if not ((number := self._number(node)).is_integer() and least <= number <= most):
            self._refuse(node, f"a whole number from {least} to {most:,} is expected here")
        return int(number)

    def _word(self, node: ast.expr) -> str:
        return self._text.word(self._span(node))

    def _category(self, node: ast.expr) -> Factor:
        found = self._of_kind(node, ("", "C", "cut"), "a category")
        return replace(found, function=found.function or "C")

    def _groups(self, node: ast.expr) -> tuple[tuple[Factor, ...], ...]:
        """`g/h` is h within g, and so stands for g and g:h."""
        if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.MatMult | ast.Div)):
            return ((self._category(node),),)
        *outer, last = self._groups(node.left)
        if len(last) == MOST_WAYS:
            self._refuse(node, f"a term may cross up to {MOST_WAYS} columns")
        inner = (*last, self._category(node.right))
        return (*outer, last, inner) if isinstance(node.op, ast.Div) else (*outer, inner)

    def _call_log(self, x: ast.expr) -> Factor:
        return self._amount(x, "log")

    def _call_log1p(self, x: ast.expr) -> Factor:
        return self._amount(x, "log1p")

    def _call_sqrt(self, x: ast.expr) -> Factor:
        return self._amount(x, "sqrt")

    def _call_clip(self, x: ast.expr, low: ast.expr, high: ast.expr) -> Factor:
        if not self._number(low) < self._number(high):
            self._refuse(high, "the upper end must be above the lower")
        return self._amount(x, "clip", self._number(low), self._number(high))

    def _call_poly(self, x: ast.expr, k: ast.expr) -> Factor:
        return replace(self._amount(x), function="poly", count=self._whole(k, *_POWERS))

    def _call_C(self, x: ast.expr, base: ast.expr | None = None) -> Factor:
        return replace(self._category(x), base=self._word(base) if base else None)

    def _call_cut(self, x: ast.expr, bins: ast.expr) -> Factor:
        found = replace(self._amount(x), function="cut")
        if not isinstance(bins, ast.List):
            return replace(found, count=self._whole(bins, 2, MOST_BINS))
        edges = [self._number(edge) + 0.0 for edge in bins.elts]
        if not 0 < len(edges) < MOST_BINS or edges != sorted(set(edges)):
            self._refuse(bins, f"1 to {MOST_BINS - 1} edges are expected here, in rising order")
        return replace(found, edges=tuple(edges))

    def _call_text(self, x: ast.expr) -> Factor:
        return replace(self._bare(x), function="text")

    def _call_dates(self, x: ast.expr) -> Factor:
        return replace(self._bare(x), function="dates")

    def _call_tags(self, x: ast.expr) -> Factor:
        return replace(self._bare(x), function="tags")

    def _call_offset(self, x: ast.expr) -> Factor:
        return replace(self._amount(x), function="offset")

    def _call_s(
        self,
        x: ast.expr,
        *,
        k: ast.expr | None = None,
        by: ast.expr | None = None,
        monotone: ast.expr | None = None,
    ) -> Factor:
        if monotone and self._word(monotone) not in DIRECTIONS:
            self._refuse(monotone, '"increasing" or "decreasing" is expected here')
        return replace(
            self._amount(x),
            function="s",
            count=self._whole(k, *_BASIS_SIZES) if k else BASIS_SIZE,
            groups=((self._category(by),),) if by else (),
            monotone=self._word(monotone) if monotone else None,
        )

    def _call_random(self, g: ast.expr, x: ast.expr | None = None) -> Factor:
        """Its column is the slope's, and "" for an intercept."""
        slope = self._amount(x) if x else Factor("")
        return replace(slope, function="random", groups=self._groups(g))
