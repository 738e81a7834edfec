"""Numbers as people and spreadsheets write them."""

import re

_DRESSED = re.compile(
    r"""(?:'|=?")? (?P<bracket>\()? (?P<sign>[-+−]?) (?:[$€£¥]\s?)? (?P<late_sign>[-−]?)
    (?P<body>[0-9.,](?:[0-9.,\s'’]*[0-9.,])?) (?:[eE](?P<power>[-+]?[0-9]{1,9}))?
    (?:\s?(?P<unit>[%$€£¥]))? (?(bracket)\)) "?""",
    re.VERBOSE,
)
_BODIES = {
    mark: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}(?:([{other}\s'’])\d{{2,3}})*[{other}\s'’]\d{{3}})(?:[{mark}](\d*))?"
    )
    for mark, other in (".,", ",.")
}
FLAGS = {"true": 1.0, "false": 0.0}


def readings(word: str) -> dict[str, float]:
    """The word's value under each decimal mark that makes it a number."""
    if (flag := FLAGS.get(word.lower())) is not None:
        return {".": flag, ",": flag}
    found, parts = {}, _DRESSED.fullmatch(word) if len(word) < 1000 else None
    if parts is None:
        return {}
    signs = [sign for sign in parts.group("bracket", "sign", "late_sign") if sign]
    power = int(parts["power"] or 0) - 2 * (parts["unit"] == "%")
    for mark, pattern in _BODIES.items() if len(signs) < 2 else ():
        body = pattern.fullmatch(parts["body"])
        if body and (body[1] or body[3]):
            size = float(f"{re.sub(r'[^0-9]', '', body[1])}.{body[3] or ''}e{power}")
            found[mark] = size if signs in ([], ["+"]) else -size
    return found


def decimal_mark(words: list[str]) -> str | None:
    """The mark, if some words need it and none needs the other."""
    marks = {mark for found in map(readings, words) if len(found) == 1 for mark in found}
    return marks.pop() if len(marks) == 1 else None
