"""Durations, as people and Slurm write them."""

import re

_UNITS = {"": 1, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def parse_duration(text: str) -> float | None:
    """The seconds in 90, 90s, 1.5h, 1h30m, MM:SS, HH:MM:SS or D-HH[:MM[:SS]]; else None."""
    text = text.strip().lower()
    if clock := re.fullmatch(r"(\d+)-(\d+)(?::(\d+))?(?::(\d+))?", text) or re.fullmatch(
        r"()(?:(\d+):)?(\d+):(\d+)", text
    ):
        parts = zip(clock.groups(), (86400, 3600, 60, 1), strict=True)
        return float(sum(int(number or 0) * unit for number, unit in parts))
    number = r"\d+(?:\.\d*)?|\.\d+"
    if not re.fullmatch(rf"{number}|(?:(?:{number}) ?(?:sec|min|[smhd]) ?)+", text):
        return None
    return sum(float(x) * _UNITS[unit] for x, unit in re.findall(rf"({number}) ?([a-z]*)", text))
