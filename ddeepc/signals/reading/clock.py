"""A time column as seconds."""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ddeepc.errors import DeePCError
from ddeepc.signals.log import Array
from ddeepc.signals.reading.dates import read_dates
from ddeepc.signals.reading.names import split_unit
from ddeepc.signals.reading.numbers import fits, floats, is_text, tidy
from ddeepc.signals.reading.table import Column, Table

_UNITS = {
    "nanoseconds": (1e-9, "ns|nsecs?|nanos|nanoseconds?"),
    "microseconds": (1e-6, "[uμ]s|[uμ]secs?|micros|microseconds?"),
    "milliseconds": (1e-3, "ms|msecs?|millis|millisec(ond)?s?"),
    "seconds": (1.0, "s|secs?|seconds?|sek(unden)?"),
    "minutes": (60.0, "m|mins?|minutes?|minuten"),
    "hours": (3600.0, "h|hrs?|hours?|stunden"),
    "days": (86400.0, "d|days?|tage"),
}
_DATE = (
    r".*\d:\d\d.*|.*\d[-/.]\d\d?[-/.]\d{1,2}(?:\d\d)?"
    r"|.*\d[-/. ][A-Za-z]{3,}[-/., ]+\d.*|[A-Za-z]{3,}\.? \d.*\d{4}"
)
MIDNIGHT = r"[ T]00:00(:00(\.0+)?)?$"  # what a spreadsheet adds to a date
_COMPACT = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d[T_ ]?[0-2]\d[0-5]\d[0-5]\d(?:\.\d+)?Z?"
# The start of 1970, in days and in seconds.
_SHEET_1970, _MATLAB_1970, _FILE_TIME_1970 = 25_569, 719_529, 11_644_473_600
_USUAL_PERIODS = np.array(
    [0.1, 0.2, 0.25, 0.5, 1, 2, 3, 4, 5, 6, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600]
)


@dataclass(frozen=True)
class Clock:
    column: Column
    seconds: Array
    """Counted from `origin`, which keeps their last digits. NaN for a missing time."""
    origin: float | None
    """In seconds, since 1970 if there is a date. None for times of day alone."""
    written: tuple[float, float] | None = None
    """For a column of numbers: the one at `origin`, and the seconds in a unit of them."""

    def since(self, other: "Clock") -> Array:
        """Return the seconds as `other` counts them."""
        if self.origin is not None and other.origin is not None:
            return self.seconds + (self.origin - other.origin)
        # Without dates, the two are taken to begin within half a day of each other.
        shift = (self.origin or 0) - (other.origin or 0)
        apart = np.nanmin(self.seconds) + shift - np.nanmin(other.seconds)
        return self.seconds + (shift - 86400 * round(apart / 86400))


def read_moments(
    table: Table, column: Column, dayfirst: bool | None, date: Column | None = None
) -> Clock | None:
    """Read dates or times of day, or return None if the column holds plain numbers.

    `date` is the column beside times of day that holds their dates.
    """
    cells = column.cells
    if pa.types.is_timestamp(cells.type) or pa.types.is_duration(cells.type):
        ticks = cells.cast(pa.int64())
        origin = next(iter(ticks.drop_null()[:1].to_pylist()), None)
        if origin is not None:
            per_second = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[cells.type.unit]
            return Clock(
                column, floats(pc.subtract(ticks, origin)) / per_second, origin / per_second
            )
    if date is not None:
        days, times = pc.replace_substring_regex(tidy(date.cells), MIDNIGHT, ""), tidy(cells)
        both = pc.binary_join_element_wise(days, times, pa.scalar(" ", times.type))
        # A date that is unclear, or not in every row, leaves the times of day to go by.
        with suppress(DeePCError):
            if np.array_equal(fits(days, ""), fits(times, "")):
                both = pc.utf8_trim_whitespace(both)
                return Clock(column, *read_dates(table, column, both, dayfirst))
    if not is_text(cells) and not pa.types.is_integer(cells.type):
        return None
    sample = tidy(cells.take(np.arange(0, len(cells), len(cells) // 200 + 1)))
    half = fits(sample, r".*\d.*").sum() / 2
    if fits(sample, _COMPACT).sum() > half:
        spelled = pc.replace_substring_regex(
            tidy(cells), r"^(\d{4})(\d\d)(\d\d)[T_ ]?(\d\d)(\d\d)(\d\d)", r"\1-\2-\3 \4:\5:\6"
        )
        return Clock(column, *read_dates(table, column, spelled, dayfirst))
    if fits(sample, _DATE).sum() > half:
        return Clock(column, *read_dates(table, column, tidy(cells), dayfirst))
    return None


def in_seconds(table: Table, column: Column, values: Array) -> Clock:
    """Read a column of numbers as times, by the unit that it shows."""
    known = values[~np.isnan(values)]
    elapsed, first, middle = values - known[0], float(known[0]), np.median(known)
    if 1.22e17 < middle < 1.6e17:
        table.note(f"read {column} as Windows file times. Periods are in seconds.")
        return Clock(column, np.round(elapsed * 1e-7, 5), first * 1e-7 - _FILE_TIME_1970)
    if column.name == "Time_ms" and 3e10 < middle < 6e10:
        table.note(f"read {column} in millionths of a day, as WinCC writes it.")
        return Clock(column, np.round(elapsed * 0.0864, 3), (first * 1e-6 - _SHEET_1970) * 86400)
    unit, reason = _stated_unit(column), "as the file says"
    if unit is None:
        for name in ("milliseconds", "microseconds", "nanoseconds"):
            if 6e8 < middle * _UNITS[name][0] < 4.2e9:  # the years 1989 to 2103
                unit, reason = name, "since 1970, to judge by its size"
        if unit is None and _counts_days(column, known):
            table.note(f"read {column} as a spreadsheet's dates, in days. Periods are in seconds.")
            days = first - (_SHEET_1970 if middle < 60_000 else _MATLAB_1970)
            return Clock(column, np.round(elapsed * 86400, 3), days * 86400)
        if (
            unit is None
            and 40_000 < known[0] < 50_000
            and np.array_equal(known[:2] - known[0], [0, 1])
        ):
            table.note(f"read {column} as seconds. If it counts days, add (days) to its name.")
    if unit is None and (label := column.unit or split_unit(column.name)[1]):
        table.note(f"read {column} as seconds, since {label[:30]!r} is no known unit of time.")
    if unit is None or unit == "seconds":
        return Clock(column, elapsed, first)
    table.note(f"read {column} in {unit}, {reason}. Periods are in seconds.")
    return Clock(column, elapsed * _UNITS[unit][0], first * _UNITS[unit][0])


def _stated_unit(column: Column) -> str | None:
    name, bracketed = split_unit(column.name)
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name))
    # Outside brackets, a lone m or d may stand for anything.
    last = [word for word in words[-1:] if word.lower() not in ("m", "d")]
    if re.search(r"(?i)\bof\b", " ".join(words)):  # time of day, second of hour
        last = words[:1]
    for label in (column.unit, bracketed, *last):
        if unit := _unit_named(label):
            return unit
    return None


def _unit_named(label: str) -> str | None:
    label = unicodedata.normalize("NFKC", label).strip("()[]{}. ").lower().removeprefix("in ")
    fitting = (k for k, (_, x) in _UNITS.items() if re.fullmatch(f"(?:{x})(?: since .*)?", label))
    return next(fitting, None)


def seconds_in(label: str) -> float:
    """Return how long the unit of time with this label is. An unknown one is a second."""
    return _UNITS[_unit_named(label) or "seconds"][0]


def _counts_days(column: Column, values: Array) -> bool:
    """Say whether `values` are the day numbers of a spreadsheet or of MATLAB."""
    middle, steps = np.median(values), np.abs(np.diff(values))
    if not (30_000 < middle < 60_000 or 720_000 < middle < 760_000) or not steps.any():
        return False
    step = np.quantile(steps[steps > 0], 0.5, method="lower")
    seconds = steps[np.abs(steps - step) < step / 2].mean() * 86400
    usual = np.abs(seconds / _USUAL_PERIODS - 1).min() < 0.01
    return bool(usual or re.search(r"(?i)\bdat(e|um)", column.name))
