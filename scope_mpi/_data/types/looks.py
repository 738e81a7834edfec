"""What a column's name, and the distinct words in its first rows, look like. It needs no pyarrow.

No answer depends on the order of the words, which differs with the number of ranks.
"""

import math
import re
from collections import Counter
from collections.abc import Collection
from datetime import datetime

from scope_mpi._data.cells import times

_NAME_PART = re.compile(r"^ID(?=[a-z]{2})|[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[^\W\d_]+")
_SAYS_ID = re.compile(r"(g|u|uu)?id|.*code|id(no|nr|num|number)|zip|fips|sku|rownames")
# A name such as schoolid has no mark between its parts, and "acid" and "paid" end as it does.
_THING_AND_ID = re.compile(
    r".*(account|article|author|brand|business|campaign|case|category|class|client|company|country"
    r"|cust|customer|device|district|employee|family|firm|group|hospital|household|invoice|item"
    r"|member|merchant|movie|passenger|patient|person|player|policy|prod|product|record|region|row"
    r"|school|seller|shop|site|state|station|store|student|subject|team|town|transaction|user"
    r"|vendor)(id|key|no|nr|number)|(ad|app|order|session|visit)id"
)
_SAYS_AMOUNT = {"n", "count", "sum", "total", "mean", "avg", "min", "max", "by", "per", "of"}
_SAYS_FLAG = {"is", "has"}

_ADDRESS = re.compile(r"[\w.+%'-]{1,64}@[\w-]{1,63}(?:\.[\w-]{1,63})*\.[^\W\d_]{2,}")
_ADDRESSES = 0.1  # of the distinct words; fewer are strays in a column of something else

_WORD = re.compile(r"[^\W\d_]\S+")
_FEWEST_SENTENCES, _FEWEST_REPEATED = 8, 30
# Names of products and places have capitals, so a phrase with those must be longer to count.
_SHORTEST_PROSE, _SHORTEST_REPEATED, _SHORTEST_TITLE = 3, 5, 6  # words, on average
MOSTLY_DISTINCT, _OFTEN_DISTINCT = 0.5, 0.05  # of the cells

_AMOUNT = re.compile(r"[-+−]?\d[\d.,]*( ?)((?:[^\W\d]|°)[^\s\d]{0,11}[23]?(?: ft| m)?)")
_NO_UNITS = {"st", "nd", "rd", "th", "am", "pm", "q1", "q2", "q3", "q4"}
_MOST_UNITS = 3  # as in g, kg and lb; more are the letters of a code
_FEWEST_AMOUNTS = 12  # that repeat; fewer, such as 36 months and 60 months, are good levels

_MAY_BE_DATE = re.compile(
    r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d|\d{1,4}[- ][A-Za-z]{3}|[A-Za-z]{3,9}[- ]\d"
)
_ISO_DAY = re.compile(r"\d{4}[-/]\d\d?[-/]\d")
_ISO_MONTH = re.compile(r"(\d{4})[-/](0[1-9]|1[0-2])")
_DAYS = (
    *(sign.join(order) for sign in "/.-" for order in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))),
    *("%Y.%m.%d", "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
    *("%d/%m/%y", "%m/%d/%y", "%d-%b-%y", "%Y %b", "%b %Y", "%B %Y", "%b-%Y"),
)
_CLOCKS = "", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"
_TRIED = 10  # words, on which every pattern is tried


def names_an_id(name: str) -> bool:
    """As do userId, shop_id, IDpol and zipcode; but not paid, has_id or lines_of_code."""
    parts = [part.lower() for part in _NAME_PART.findall(name)]
    if not parts or parts[0] in _SAYS_FLAG or not _SAYS_AMOUNT.isdisjoint(parts):
        return False
    is_said = parts[0] == "id" or _SAYS_ID.fullmatch(parts[-1])
    return bool(is_said or _THING_AND_ID.fullmatch("".join(parts)))


def are_whole(numbers: Collection[str]) -> bool:
    return bool(numbers) and all(word.removeprefix("-").isdecimal() for word in numbers)


def padded(numbers: Collection[str]) -> str | None:
    """One such as 007."""
    return min((word for word in numbers if word[0] == "0" and word[1:2].isdecimal()), default=None)


def are_addresses(words: Collection[str]) -> bool:
    count = sum("@" in word and _ADDRESS.search(word) is not None for word in words)
    return count > 0 and count >= _ADDRESSES * len(words)


def are_sentences(words: Collection[str], distinct: float) -> bool:
    """`distinct` is the column's distinct values over its filled cells."""
    if len(words) < _FEWEST_SENTENCES or distinct <= _OFTEN_DISTINCT:
        return False
    bare = (_ADDRESS.sub("", cell) if "@" in cell else cell for cell in words)
    capitals = Counter(word[0].isupper() for cell in bare for word in _WORD.findall(cell[:1000]))
    length, is_prose = capitals.total() / len(words), capitals[False] >= capitals[True]
    if distinct > MOSTLY_DISTINCT:
        return length >= (_SHORTEST_PROSE if is_prose else _SHORTEST_TITLE)
    return is_prose and length >= _SHORTEST_REPEATED and len(words) >= _FEWEST_REPEATED


def amount(words: Collection[str], distinct: float) -> tuple[str, str] | None:
    """One of them and its unit, if they are amounts such as 71.3 kg."""
    found = [x for x in map(_AMOUNT.fullmatch, words) if x and x[2].lower() not in _NO_UNITS]
    units = Counter(x[2] for x in found)
    if 2 * len(found) <= len(words) or len({unit.lower() for unit in units}) > _MOST_UNITS:
        return None
    is_measured = any(x[1] or not x[0].removesuffix(x[2]).isdecimal() for x in found)
    are_letters = len(units) > 1 and all(len(unit) == 1 for unit in units)
    if are_letters and not is_measured and units.keys() != {"K", "M"}:  # flats 12A and 12B
        return None
    is_rarely_repeated = is_measured and len(found) > 2 and distinct > MOSTLY_DISTINCT
    if len(found) < _FEWEST_AMOUNTS and not is_rarely_repeated:
        return None
    unit = min(units, key=lambda unit: (-units[unit], unit))
    return min(x[0] for x in found if x[2] == unit), unit


def are_times(words: Collection[str], pattern: str | None) -> bool:
    """Whether most are ISO's times, or fit the pattern. 2001-02 and 2002-03 are seasons."""
    months = list(map(_ISO_MONTH.fullmatch, words))
    if words and all(months):
        return any(x and (int(x[1]) + 1) % 100 != int(x[2]) for x in months)
    own = [word for word in words if pattern or _ISO_DAY.match(word)]
    return 2 * sum(not math.isnan(times.of_word(word, pattern)) for word in own) > len(words)


def _fits(word: str, pattern: str) -> bool:
    try:
        return bool(datetime.strptime(word, pattern))
    except ValueError:
        return False


def date_formats(words: Collection[str]) -> list[str]:
    """The patterns that fit the most words, if that is over half. Several may fit as many."""
    likely = sorted(filter(_MAY_BE_DATE.match, words))
    if 2 * len(likely) <= len(words):
        return []
    tried = likely[:: len(likely) // _TRIED + 1]
    patterns = (day + clock for day in _DAYS for clock in _CLOCKS)
    fitting = [pattern for pattern in patterns if any(_fits(word, pattern) for word in tried)]
    counts = {pattern: sum(_fits(word, pattern) for word in likely) for pattern in fitting}
    most = max(counts.values(), default=0)
    return [pattern for pattern, count in counts.items() if count == most > len(words) / 2]
