"""What is said of a column whose kind was guessed, and the columns that can't be guessed."""

import shlex

from scope_mpi._base.errors import InputError
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.schema import NUMBER
from scope_mpi._data.source import Notes
from scope_mpi._data.types import looks
from scope_mpi._data.types.evidence import Evidence
from scope_mpi._options.spelling import given, is_command, of


class Doubts:
    """A column gets one note, and a later one replaces an earlier. `inspect` refuses nothing."""

    def __init__(self, options: ReadOptions, notes: Notes) -> None:
        self._notes, self._only_describes = notes, options.missing == "count"
        self.left_out: list[str] = []
        """A sentence for each such column."""

    def _say(self, name: str, what: str) -> str:
        said = self._notes.warnings[f"kind {name}"] = f"the column {name!r} {what}"
        return said

    def _refuse(self, name: str, what: str) -> None:
        said = self._say(name, what)
        if not self._only_describes:
            raise InputError(said)

    def of_empty(self, name: str, seen: Evidence) -> None:
        if seen.has_rows and not seen.is_filled and not self._only_describes:
            tell, where = (
                (self._say, " in its first rows") if seen.is_unread else (self._refuse, "")
            )
            tell(name, f"has no values{where}; name it in {of('ignore')}")

    def of_numbers(self, name: str, seen: Evidence) -> None:
        if seen.is_string and seen.numbers and seen.kind == NUMBER:
            self._say(
                name,
                f"has strings such as {min(seen.numbers)!r:.40}, which are read as numbers. "
                f"If they are codes, name it in {of('categorical')}",
            )

    def of_categories(self, name: str, seen: Evidence) -> None:
        if seen.is_coded or looks.names_an_id(name):
            return
        if seen.kind == NUMBER and (padded := looks.padded(seen.numbers)):
            self._say(
                name,
                f"is taken for categories, since it has codes such as {padded!r:.40}. "
                f"If they are amounts, name it in {of('numeric')}",
            )
        elif seen.words and 4 * sum(seen.numbers.values()) > sum(seen.words.values()):
            example = min(seen.words)
            self._say(
                name,
                f"has numbers, but more words, such as {example!r:.40}; it is taken for categories",
            )

    def of_tags(self, name: str, example: str) -> None:
        self._say(
            name,
            f"is taken for tags, since it has cells such as {example!r:.40}. "
            f"If each is one category, name it in {of('categorical')}",
        )

    def of_merged(self, name: str, one: str, other: str) -> None:
        self._say(
            name,
            f"is taken for categories, since its strings {one!r} and {other!r} would be one "
            "number. If it holds numbers, store it as numbers",
        )

    def of_addresses(self, name: str) -> None:
        """It shows none of them, since messages end up in logs."""
        cure = f"To learn from it, and store them in the model, name it in {of('categorical')}"
        self.left_out.append(self._say(name, f"is left out, as it has e-mail addresses. {cure}"))

    def of_ids(self, name: str, seen: Evidence) -> None:
        other = of("numeric" if seen.kind == NUMBER else "text")
        cure = f"To learn from it, name it in {of('categorical')} or {other}"
        cause = "nearly every row has a value of its own"
        self.left_out.append(self._say(name, f"is left out, as {cause}. {cure}"))

    def of_amounts(self, name: str, example: str, unit: str) -> None:
        self._refuse(
            name,
            f"has amounts with the unit {unit!r}, such as {example!r}. Write them as bare numbers "
            f"in one unit; or name it in {of('categorical')} or {of('ignore')}",
        )

    def of_dates(self, name: str, example: str, patterns: list[str], other: str | None) -> None:
        """`other` is the pattern that the table's other dates have."""
        ways = " or ".join(
            given("date_format", shlex.quote(x) if is_command() else x) for x in patterns
        )
        if other and other not in patterns:
            cause, cure = f"that do not fit the others' form, {other}", "Write them as 2024-01-31"
        elif len(patterns) == 1:
            cause, cure = "that lack their century", f"Give {ways}, for 1969 to 2068"
        else:
            cause, cure = "that can be read in more than one way", f"Give {ways}"
        self._refuse(
            name,
            f"has dates such as {example!r:.40}, {cause}. {cure}; "
            f"or name it in {of('categorical')} or {of('ignore')}",
        )

    def of_digits(self, name: str, example: str, pattern: str) -> None:
        self._refuse(
            name,
            f"has numbers such as {example}, which may be Unix times or the digits of dates. "
            f"For dates, give {given('date_format', pattern)}; "
            "Unix times are beyond doubt in milliseconds",
        )
