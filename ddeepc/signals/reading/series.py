"""One signal of one file, as numbers with their times."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ddeepc.errors import DeePCError
from ddeepc.phrases import counted
from ddeepc.signals.log import Array
from ddeepc.signals.reading.clock import Clock, in_seconds, read_moments
from ddeepc.signals.reading.numbers import drop_fillers, drop_unpointed, is_blank, read_numbers
from ddeepc.signals.reading.quality import marked_bad
from ddeepc.signals.reading.request import Request
from ddeepc.signals.reading.roles import Roles
from ddeepc.signals.reading.table import Column, Mask, Table, at_rows

# Signals that were not asked for are read only to be compared with those that were. Of a large
# file, a random share of their rows is enough for that.
_OTHER_CELLS, _FEWEST_OTHER_ROWS = 150_000, 2000


@dataclass
class Series:
    table: Table
    column: Column
    values: Array
    blank: Mask
    """Rows in which nothing was logged. Any other NaN reports a bad value."""
    clock: Clock | None


@dataclass
class Part:
    """What one sheet holds."""

    table: Table
    chosen: dict[int, Series] = field(default_factory=dict)
    """By the place among the request's signals."""
    others: dict[str, Series] = field(default_factory=dict)
    thinned: bool = False
    """Whether `others` have only some of their rows."""
    lacking: DeePCError | None = None
    """Names the first signal that is not here."""
    wide: bool = True
    unread: list[str] = field(default_factory=list)
    """Why some of the other signals could not be read."""


class Cells(NamedTuple):
    """Where in a table a signal is."""

    table: Table
    column: Column
    qualities: list[int]


def share_of_others(request: Request, rows: int, columns: int) -> float:
    if not request.signals:
        return 1.0
    return max(_OTHER_CELLS / max(columns, 1), _FEWEST_OTHER_ROWS) / max(rows, 1)


def clock_columns(roles: Roles, clock: int | None) -> list[int]:
    """Return the positions that `read_clock` needs."""
    parts = [] if clock is None else [clock, roles.date_of(clock), roles.milliseconds_of(clock)]
    return [part for part in parts if part is not None]


def read_clock(table: Table, roles: Roles, position: int, request: Request) -> Clock:
    column, date = table.at(position), roles.date_of(position)
    clock = read_moments(table, column, request.dayfirst, None if date is None else table.at(date))
    if clock is None:
        beside = [(table, other) for other in table.columns if other is not column]
        numbers = _numbers((table, column), beside, request.decimal)
        clock, known = in_seconds(table, column, numbers), ~np.isnan(numbers)
        unit = np.ptp(clock.seconds[known]) / (np.ptp(numbers[known]) or 1)
        return replace(clock, written=(float(numbers[known][0]), float(unit or 1)))
    if (fraction := roles.milliseconds_of(position)) is not None:
        milliseconds = read_numbers([(table, table.at(fraction))], request.decimal)[0]
        return replace(clock, seconds=clock.seconds + milliseconds / 1000)
    return clock


def read_series(found: list[Cells], decimal: str | None, long: bool) -> list[Series]:
    """Return the signals, still without their clocks."""
    numbers = read_numbers([(table, column) for table, column, _ in found], decimal)
    series = []
    for (table, column, qualities), values in zip(found, numbers, strict=True):
        drop_fillers(table, column, values)
        drop_unpointed(table, column, values)
        for quality in map(table.at, qualities):
            bad = marked_bad(quality, sure=long) & ~np.isnan(values)
            if bad.any():
                values[bad] = np.nan
                text = f"{quality} marks {counted(int(bad.sum()), 'value')} of {column} as bad"
                if np.isnan(values).all():
                    raise DeePCError(f"{table.source}: {text}, which is all. Choose another.")
                table.note(f"{text} ({at_rows(table.rows[bad])}), so they count as missing.")
        series.append(Series(table, column, values, is_blank(column.cells), None))
    return series


def _numbers(
    column: tuple[Table, Column], beside: list[tuple[Table, Column]], decimal: str | None
) -> Array:
    """Read one column. If its decimal mark is unclear, another column may show it."""
    try:
        return read_numbers([column], decimal)[0]
    except DeePCError:
        for table, other in beside:
            with suppress(DeePCError):
                return read_numbers([column, (replace(table, notes=[]), other)], decimal)[0]
        raise
