"""Stretches of time, named as a file writes its times, and a record of which were used."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ddeepc.errors import DeePCError
from ddeepc.signals.log import Array
from ddeepc.signals.reading.clock import Clock
from ddeepc.signals.reading.table import Indices, Mask

_DAY, _POINTS = 86_400, 4000
_TIME_OF_DAY = re.compile(r"(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")


class Axis(NamedTuple):
    """Each sample's time as its file writes it, or its row in a file without times."""

    values: Array
    kind: str
    """"row", "number", "time of day" or "date". The last two count seconds on the wall's clock."""
    name: str
    offset: float = 0.0
    """From UTC, at the first row."""

    @classmethod
    def of(cls, clock: Clock | None, seconds: Array | None, rows: Indices) -> "Axis":
        if clock is None or seconds is None:
            return cls(rows.astype(float), "row", "row")
        name = clock.column.name or "time"
        if clock.written:
            return cls(clock.written[0] + seconds / clock.written[1], "number", name)
        if clock.origin is None or pa.types.is_duration(clock.column.cells.type):
            return cls(seconds + (clock.origin or 0), "time of day", name)
        offset = _utc_offset(clock.column.cells)
        return cls(seconds + clock.origin + offset, "date", name, offset)

    def within(self, stretch: "Stretch") -> Mask:
        """Say which samples are in the stretch. Times of day without a date mean every day."""
        ends = [end for end in stretch if end]
        if self.kind in ("date", "time of day") and all(map(_TIME_OF_DAY.fullmatch, ends)):
            first, last = (
                _seconds(end) if end else usual
                for end, usual in zip(stretch, (0, _DAY), strict=True)
            )
            if max(first, last) <= _DAY:
                after, before = self.values % _DAY >= first, self.values % _DAY <= last
                return after & before if first <= last else after | before
        first, last = (
            self._value(end, stretch) if end else usual
            for end, usual in zip(stretch, (-np.inf, np.inf), strict=True)
        )
        if first > last:
            raise DeePCError(f"The stretch {stretch} ends before it begins. Swap its ends.")
        near = 1e-13 * np.abs(self.values).max()
        return (self.values >= first - near) & (self.values <= last + near)

    def _value(self, end: str, stretch: "Stretch") -> float:
        with suppress(ValueError, OverflowError):
            if self.kind == "date" and re.match(r"\d{4}-\d\d-\d\d", end):
                moment = pd.Timestamp(end)
                return float(moment.timestamp() + (self.offset if moment.tzinfo else 0))
            if self.kind == "time of day" and _TIME_OF_DAY.fullmatch(end):
                return _seconds(end)
            if self.kind in ("row", "number") and not np.isnan(float(end)):
                return float(end)
        raise DeePCError(
            f"{end!r} in the stretch {stretch} is no {self.kind} like the file's. "
            f"Write it as in {self.span()}."
        )

    def span(self) -> "Stretch":
        def written(value: float) -> str:
            if self.kind in ("row", "number"):
                return f"{value:.15g}"
            moment = str(np.datetime64(int(np.clip(value, -6e10, 2e11)), "s"))
            return moment if self.kind == "date" else moment[-8:]

        return Stretch(written(self.values.min()), written(self.values.max()))


class Stretch(NamedTuple):
    """Both ends belong to it. An empty one is the log's own."""

    first: str
    last: str

    def __str__(self) -> str:
        return f"{self.first}..{self.last}"


def stretches_of(given: Any) -> list[Stretch]:
    """Return the argument `exclude`: texts such as "100..250", or pairs."""
    found = []
    single = isinstance(given, str) or not isinstance(given, Iterable)
    for one in [] if given is None else [given] if single else given:
        ends = one.split("..") if isinstance(one, str) else one if isinstance(one, Iterable) else ()
        texts = ["" if end is None else str(end).strip() for end in ends]
        if len(texts) != 2 or not any(texts):
            raise DeePCError(
                f"{one!r} is no stretch of time. Write FROM..TO, as in 100..250, 08:00..09:30 or "
                "2024-03-01T08:00..2024-03-02T06:00."
            )
        found.append(Stretch(*texts))
    return found


class Coverage(NamedTuple):
    """A file's chosen signals before mending, as bands of rows that are few enough to draw."""

    axis: Axis
    low: Array
    high: Array
    used: Mask
    begins: Mask
    """Whether the clock paused or restarted before the band."""

    @classmethod
    def of(cls, axis: Axis, values: Array, used: Mask, begins: Mask) -> "Coverage":
        edges = begins | (np.diff(used, prepend=used[0]) != 0)
        edges[:: len(used) // _POINTS + 1] = edges[-1] = True
        firsts = np.flatnonzero(edges)
        low, high = (ends.reduceat(values, firsts) for ends in (np.fmin, np.fmax))
        thinned = axis._replace(values=axis.values[firsts])
        return cls(thinned, low, high, used[firsts], begins[firsts])


def _seconds(time: str) -> float:
    return sum(float(part) * 60 ** (2 - k) for k, part in enumerate(time.split(":")))


def _utc_offset(cells: pa.Array) -> float:
    first = ""
    with suppress(OverflowError):  # a time beyond the calendar has no zone
        first = next((cell for cell in cells.drop_null()[:100].to_pylist() if cell), "")
    found = re.search(r":\d\d(?:[.,]\d+)? ?(?:UTC|GMT)?([-+])(\d\d):?(\d\d)?$", str(first).strip())
    return int(f"{found[1]}1") * (3600.0 * int(found[2]) + 60 * int(found[3] or 0)) if found else 0
