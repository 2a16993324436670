"""A time column as seconds."""

import re
import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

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
_COMPACT = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d[T_ ]?[0-2]\d[0-5]\d[0-5]\d(?:\.\d+)?Z?"
_USUAL_PERIODS = np.array(
    [0.1, 0.2, 0.25, 0.5, 1, 2, 3, 4, 5, 6, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600]
)


def read_moments(table: Table, column: Column, dayfirst: bool | None) -> Array | None:
    """Return dates or times of day as seconds, or None if the column holds plain numbers."""
    cells = column.cells
    if pa.types.is_timestamp(cells.type) or pa.types.is_duration(cells.type):
        ticks = cells.cast(pa.int64())
        origin = next(iter(ticks.drop_null()[:1].to_pylist()), None)
        if origin is not None:
            per_second = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[cells.type.unit]
            return floats(pc.subtract(ticks, origin)) / per_second
    if not is_text(cells) and not pa.types.is_integer(cells.type):
        return None
    sample = tidy(cells.take(np.arange(0, len(cells), len(cells) // 200 + 1)))
    half = fits(sample, r".*\d.*").sum() / 2
    if fits(sample, _COMPACT).sum() > half:
        spelled = pc.replace_substring_regex(
            tidy(cells), r"^(\d{4})(\d\d)(\d\d)[T_ ]?(\d\d)(\d\d)(\d\d)", r"\1-\2-\3 \4:\5:\6"
        )
        return read_dates(table, column, spelled, dayfirst)
    if fits(sample, _DATE).sum() > half:
        return read_dates(table, column, tidy(cells), dayfirst)
    return None


def in_seconds(table: Table, column: Column, values: Array) -> Array:
    """Return a column of numbers in seconds from its first, by the unit that it shows."""
    known = values[~np.isnan(values)]
    elapsed = values - known[0]
    unit, reason = _stated_unit(column), "as the file says"
    if unit is None:
        middle = np.median(known)
        for name in ("milliseconds", "microseconds", "nanoseconds"):
            if 6e8 < middle * _UNITS[name][0] < 4.2e9:  # the years 1989 to 2103
                unit, reason = name, "since 1970, to judge by its size"
        if unit is None and _counts_days(column, known):
            table.note(f"read {column} as a spreadsheet's dates, in days. Periods are in seconds.")
            return np.round(elapsed * 86400, 3)
        if (
            unit is None
            and 40_000 < known[0] < 50_000
            and np.array_equal(known[:2] - known[0], [0, 1])
        ):
            table.note(f"read {column} as seconds. If it counts days, add (days) to its name.")
    if unit is None and (label := column.unit or split_unit(column.name)[1]):
        table.note(f"read {column} as seconds, since {label[:30]!r} is no known unit of time.")
    if unit is None or unit == "seconds":
        return elapsed
    table.note(f"read {column} in {unit}, {reason}. Periods are in seconds.")
    return elapsed * _UNITS[unit][0]


def _stated_unit(column: Column) -> str | None:
    name, bracketed = split_unit(column.name)
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name))
    # Outside brackets, a lone m or d may stand for anything.
    last = [word for word in words[-1:] if word.lower() not in ("m", "d")]
    if re.search(r"(?i)\bof\b", " ".join(words)):  # time of day, second of hour
        last = words[:1]
    for label in (column.unit, bracketed, *last):
        label = unicodedata.normalize("NFKC", label).strip("()[]{}. ").lower().removeprefix("in ")
        for unit, (_, spellings) in _UNITS.items():
            if re.fullmatch(f"(?:{spellings})(?: since .*)?", label):
                return unit
    return None


def _counts_days(column: Column, values: Array) -> bool:
    """Say whether `values` are the day numbers of a spreadsheet or of MATLAB."""
    middle, steps = np.median(values), np.abs(np.diff(values))
    if not (30_000 < middle < 60_000 or 720_000 < middle < 760_000) or not steps.any():
        return False
    step = np.quantile(steps[steps > 0], 0.5, method="lower")
    seconds = steps[np.abs(steps - step) < step / 2].mean() * 86400
    usual = np.abs(seconds / _USUAL_PERIODS - 1).min() < 0.01
    return bool(usual or re.search(r"(?i)\bdat(e|um)", column.name))
