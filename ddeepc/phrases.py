"""Counts, times, estimates, names and commands as people write them."""

import os
import re
import shlex
from collections.abc import Iterable, Sequence

import numpy as np

# A unit is used from so many of it on.
_UNITS = (86_400, "days", 4), (3600, "h", 2), (60, "min", 3)


def counted(number: int, noun: str) -> str:
    """Return '1 row' or '2,000 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def rounded(value: float, digits: int = 3) -> float:
    """Round to significant digits, so that an estimate claims no more than it knows."""
    return float(f"{value:.{digits}g}")


def figure(value: float, digits: int = 3) -> str:
    """Write an estimate to significant digits, with an exponent only if it is extreme.

    >>> figure(164_321.0), figure(0.012345, 2), figure(2e-9)
    ('164000', '0.012', '2e-09')
    """
    return f"{rounded(value, digits):.9g}"


def span(low: float, high: float) -> tuple[str, str]:
    """Write the ends of a range to about a hundredth of its width.

    >>> span(201.687, 395.161), span(7.0012, 7.0049)
    (('202', '395'), ('7.0012', '7.0049'))
    """
    if not high - low > 1e-12 * abs(low):
        return f"{low:g}", f"{high:g}"
    places = 2 - int(np.floor(np.log10(high - low)))
    return f"{round(low, places) + 0:.15g}", f"{round(high, places) + 0:.15g}"


def duration(seconds: float) -> str:
    """Write an estimated time.

    >>> duration(164_000), duration(90), duration(0.25), duration(2e7)
    ('46 h', '90 s', '0.25 s', '230 days')
    """
    size, name, _ = next((unit for unit in _UNITS if seconds >= unit[0] * unit[2]), (1, "s", 0))
    return f"{figure(seconds / size, 2)} {name}"


def period_of(seconds: float) -> str:
    """Write a period exactly, in the longest unit that divides it.

    >>> period_of(900), period_of(3600), period_of(90), period_of(60)
    ('15 min', '1 h', '90 s', '60 s')
    """
    whole = (unit for unit in _UNITS[1:] if seconds > 60 and seconds % unit[0] == 0)
    size, name, _ = next(whole, (1, "s", 0))
    return f"{seconds / size:g} {name}"


def between(low: str | None, high: str | None) -> str:
    """Write a range, of which one end may be open.

    >>> between("0", "5"), between(None, "5")
    ('0 to 5', '≤ 5')
    """
    return f"≤ {high}" if low is None else f"≥ {low}" if high is None else f"{low} to {high}"


def short_names(names: Sequence[str]) -> list[str]:
    """Drop the leading parts that all long tags share.

    >>> short_names(["SITE1.CDU2.COLUMN_C201.TI2101.PV", "SITE1.CDU2.COLUMN_C201.FC2102.OP"])
    ['TI2101.PV', 'FC2102.OP']
    """
    long = [name for name in names if len(name) > 20]
    shared = re.match(r"(.*[./\\:]).*(\n\1.*)+$", "\n".join(long))
    short = [name.removeprefix(shared[1]) if shared else name for name in names]
    return short if all(short) and len(set(short)) == len(short) else [*names]


def command_line(words: Iterable[object]) -> str:
    """Quote the words for this system's shell. On Windows, that is cmd."""
    if os.name != "nt":
        return shlex.join(map(str, words))
    return " ".join(
        word if re.fullmatch(r"[\w./\\:=+-]+", word) else '"{}"'.format(word.replace('"', '""'))
        for word in map(str, words)
    )
