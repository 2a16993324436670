"""Putting rows on an even grid, and telling separate experiments apart."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.ndimage import median_filter

from ddeepc.errors import DeePCError
from ddeepc.phrases import counted
from ddeepc.signals.log import Array
from ddeepc.signals.rare import SHORT_GAP
from ddeepc.signals.reading.on_change import bridged
from ddeepc.signals.reading.repeats import merge_repeats, usual_step
from ddeepc.signals.reading.series import Series
from ddeepc.signals.reading.table import Column, Indices, Mask, Table, at_rows, check_size
from ddeepc.signals.resampling import held_mean


@dataclass
class Samples:
    """Evenly spaced rows, inputs first, with NaN for what is missing."""

    values: Array
    rows: Indices  # the source's row at or before each
    begins: Mask  # whether an experiment begins here
    period: float
    time: Array | None = None  # of each row, where `rows` does not tell it

    def seconds(self, first: Series) -> Array | None:
        """Return each row's time, if any, on the clock of the first chosen signal."""
        if self.time is not None or first.clock is None:
            return self.time
        return first.clock.seconds[np.searchsorted(first.table.rows, self.rows)]


def untimed(table: Table, values: Array, period: float) -> Samples:
    begins = np.isin(np.arange(len(values)), [0, *table.restarts])
    if begins[1:].any():
        rows = at_rows(table.rows[begins][1:])
        table.note(f"the header comes again, so a new experiment begins at {rows}.")
    return Samples(values, table.rows, begins, period)


def timed(table: Table, clock: Column, time: Array, values: Array, inputs: int) -> Samples:
    """Return `values`, logged at `time`, at the log's own period."""
    rows, known = table.rows, ~np.isnan(time)
    if not known.all():
        lost = rows[~known]
        table.note(f"left out {counted(len(lost), 'row')} without a time ({at_rows(lost)}).")
        time, values, rows = time[known], values[known], rows[known]
    steps = np.diff(time)
    if len(time) < 2:
        raise DeePCError(f"{table.source} has no two rows with a time. Give a longer log.")
    if (steps == 0).mean() > 0.5 and steps.any() and not (steps % 86400).any():
        raise DeePCError(
            f"{table.source}, {clock}: there are many rows a day, but no time of day. "
            "Choose the column that holds it."
        )
    if not steps.any():
        raise DeePCError(
            f"{table.source}, {clock}: the time never changes. Choose another column, "
            "or give no time column and the period between rows."
        )
    if (steps < 0).sum() > 3 * (steps > 0).sum():
        table.note("the newest row comes first, so the rows were reversed.")
        time, values, rows = time[::-1], values[::-1], rows[::-1]
    elif (steps < 0).sum() > max(0.2 * np.count_nonzero(steps), 2):
        raise DeePCError(
            f"{table.source}, {clock}: the time keeps going back ({at_rows(rows[1:][steps < 0])}). "
            "Sort the rows by time, or choose the column that holds it."
        )
    time, values, rows = merge_repeats(table, *_sort_neighbours(table, time, values, rows), inputs)

    steps = np.diff(time)
    usual = usual_step(time)
    longest = max((SHORT_GAP + 1.5) * usual, 3 * np.quantile(steps[steps > 0], 0.9, method="lower"))
    back, pause = steps < 0, steps > longest
    quiet = bridged(time, values, pause, inputs)
    if quiet.any():
        pause &= ~quiet
        table.note(
            f"rows were stored only on change, so the values hold through "
            f"{counted(int(quiet.sum()), 'pause')} (before {at_rows(rows[1:][quiet])})."
        )
    for found, cause in ((back, "the clock restarts"), (pause, "the log pauses")):
        if found.any():
            table.note(
                f"{cause} {counted(int(found.sum()), 'time')}; a new experiment begins at "
                f"{at_rows(rows[1:][found])}."
            )
    logged = Samples(values, rows, np.r_[True, back | pause], usual)
    evened = None if quiet.any() else _evened(table, time, logged)
    return evened or _regridded(table, time, logged, inputs)


def _sort_neighbours(
    table: Table, time: Array, values: Array, rows: Indices
) -> tuple[Array, Array, Indices]:
    """Sort rows that arrived a little late. A longer step back is a restart."""
    steps = np.diff(time)
    restart = steps < -3.5 * usual_step(time)
    late = (steps < 0) & ~restart
    if not late.any():
        return time, values, rows
    table.note(f"sorted {counted(int(late.sum()), 'row')} by time ({at_rows(rows[1:][late])}).")
    order = np.lexsort((time, np.r_[0, np.cumsum(restart)]))
    return time[order], values[order], rows[order]


def _evened(table: Table, time: Array, logged: Samples) -> Samples | None:
    """Give each row its own place on the grid, unless the times are more than jitter off it."""
    inside = ~logged.begins[1:]
    steps = np.where(inside, np.diff(time) / logged.period, 1.0)
    # A late row is followed by an early one; after a lost row, all the rest stay late.
    lateness = median_filter(np.r_[0, np.cumsum(steps - 1)], 5, mode="nearest")
    strides = np.where(steps > 1.5, np.maximum(np.round(np.diff(lateness)), 0) + 1, 1)
    mean = steps[inside].sum() / strides[inside].sum()
    jitter = np.where(inside, steps / mean - strides, 0)
    drift = median_filter(np.r_[0, np.cumsum(jitter)], 5, mode="nearest")
    span = min(50, len(drift) - 1)
    if jitter.std() > 0.4 or np.abs(drift[span:] - drift[:-span]).max() > 2:
        return None

    worst = np.abs(jitter).max()
    error = 1e-7 + 2 * worst * logged.begins.sum() / inside.sum()
    error += 5e-7 / (logged.period * inside.sum())  # an epoch value's last bit
    period = round_period(mean * logged.period, min(max(error, 2e-3 * (worst > 1e-3)), 0.02))
    if worst > 0.01:
        table.note(f"evened out timing jitter of up to {worst:.0%} of the period, {period:g} s.")
    places = np.r_[0, np.cumsum(strides)].astype(np.int64)
    size = int(places[-1]) + 1
    if size == len(time):
        return Samples(logged.values, logged.rows, logged.begins, period)
    check_size(size, f"{table.source}, with its gaps filled,")
    table.note(
        f"the time skips {counted(size - len(time), 'sample')} "
        f"(before {at_rows(logged.rows[1:][strides > 1])})."
    )
    values, begins = np.full((size, logged.values.shape[1]), np.nan), np.zeros(size, bool)
    values[places], begins[places] = logged.values, logged.begins
    return Samples(values, np.repeat(logged.rows, np.diff(places, append=size)), begins, period)


def _regridded(table: Table, time: Array, logged: Samples, inputs: int) -> Samples:
    """Sample rows that came at uneven times, taking each value to hold until the next."""
    period = round_period(logged.period, 0.05)
    check_size(
        np.diff(time)[~logged.begins[1:]].sum() / period, f"{table.source}, on an even grid,"
    )
    table.note(
        f"the rows are unevenly spaced, so they were sampled every {period:g} s, "
        "each value holding until the next."
    )
    parts, sources = [], []
    for first, end in pairwise([*np.flatnonzero(logged.begins), len(time)]):
        at = np.round((time[first:end] - time[first]) / period, 6)
        edges = np.arange(int(at[-1]) + 2, dtype=float)
        latest = first + np.searchsorted(at, edges[:-1], side="right") - 1
        u = held_mean(at, logged.values[first:end, :inputs], edges)
        parts.append(np.hstack([u, logged.values[latest, inputs:]]))
        sources.append(logged.rows[latest])
    begins = np.concatenate([np.arange(len(part)) == 0 for part in parts])
    return Samples(np.vstack(parts), np.concatenate(sources), begins, period)


def round_period(value: float, tolerance: float) -> float:
    """Return the number with the fewest digits within a relative `tolerance` of `value`."""
    candidates = (float(f"{value:.{digits}e}") for digits in range(17))
    return next(near for near in candidates if abs(near - value) <= tolerance * value)
