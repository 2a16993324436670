"""Rows that share a time, or nearly: duplicates, steps, bursts, or a coarse clock."""

import numpy as np

from ddeepc.phrases import counted
from ddeepc.signals.log import Array
from ddeepc.signals.reading.table import Indices, Mask, Table, at_rows

_WITHIN_BURST = 0.02  # seconds; a little over one tick of Windows' clock
_BURSTS_APART = 20  # times a burst's own length
_LARGEST_BURST = 10  # rows, if they have the very same time
_TICKS = (0.1, 1, 10, 60, 100, 1000, 3600, 86400)


def usual_step(time: Array) -> float:
    steps = np.diff(time)
    return float(np.quantile(steps[steps > 0], 0.5, method="lower"))


def merge_repeats(
    table: Table, time: Array, values: Array, rows: Indices, inputs: int
) -> tuple[Array, Array, Indices]:
    """Leave one row for each time. The first `inputs` columns are inputs."""
    repeat = np.diff(time) == 0
    moved = np.abs(np.diff(values, axis=0)) > 0
    pushed = moved[:, :inputs].any(axis=1)
    # Inputs that move only between rows of the same time were logged before and after each step.
    steps = (pushed & repeat).any() and not (pushed & ~repeat).any()
    differ = repeat.mean() > 0.15 and moved[repeat].any(axis=1).mean() > 0.05 and not steps
    if (burst := bursts(time, differ)).any():
        firsts = np.flatnonzero(np.r_[True, ~burst])
        table.note(
            f"the rows come in {counted(len(firsts), 'burst')} ({at_rows(rows[1:][burst])}). "
            "Each became one row, with the last inputs and the mean outputs."
        )
        known = ~np.isnan(values[:, inputs:])
        total = np.add.reduceat(np.where(known, values[:, inputs:], 0), firsts)
        with np.errstate(invalid="ignore"):
            mean = total / np.add.reduceat(known, firsts, dtype=float)
        return time[firsts], np.hstack([_latest(values[:, :inputs], firsts), mean]), rows[firsts]
    if not repeat.any():
        return time, values, rows
    firsts = np.flatnonzero(np.r_[True, ~repeat])
    if differ and len(firsts) > 2:
        table.note(
            f"the clock is coarser than the sampling ({at_rows(rows[1:][repeat])}), "
            "so rows with the same time were spread evenly."
        )
        return _spread(time, firsts), values, rows
    if (pushed & repeat).any():
        table.note(f"took two rows at one time as a step ({at_rows(rows[1:][pushed & repeat])}).")
    if (plain := repeat & ~pushed).any():
        table.note(
            f"merged {counted(int(plain.sum()), 'row')} with the time of the row before, keeping "
            f"the later values ({at_rows(rows[1:][plain])})."
        )
    merged = _latest(values, firsts)
    stepped = np.logical_or.reduceat(np.r_[False, pushed & repeat], firsts)
    before = values[firsts, inputs:]  # outputs are measured before the step acts
    merged[:, inputs:] = np.where(stepped[:, None] & ~np.isnan(before), before, merged[:, inputs:])
    if not stepped.any() or len(firsts) < 2:
        return time[firsts], merged, rows[firsts]
    # A step that opens an experiment needs a row before it, or it would leave no trace.
    step = usual_step(time)
    since = np.diff(time[firsts], prepend=np.inf)
    at = np.flatnonzero(stepped & (since < 0))
    return (
        np.insert(time[firsts], at, time[firsts[at]] - step),
        np.insert(merged, at, values[firsts[at]], axis=0),
        np.insert(rows[firsts], at, rows[firsts[at]]),
    )


def bursts(time: Array, differ: bool) -> Mask:
    """Return which steps lie within a burst. `differ` says that rows of one time are no copies."""
    steps = np.diff(time)
    none = np.zeros(len(steps), bool)
    inside = (steps >= 0) & (steps <= _WITHIN_BURST)
    if inside.mean() < 0.3 or (~inside).sum() < 4:
        return none
    firsts = np.flatnonzero(np.r_[True, ~inside])
    lasts = np.r_[firsts[1:], len(time)] - 1
    spacing = np.median(np.abs(np.diff(time[firsts])))
    length = np.quantile(time[lasts] - time[firsts], 0.9)
    if length == 0:
        # Equal times are a coarse clock's if it counts whole ticks, or a buffer's if they are many.
        ticks = np.isclose(spacing, _TICKS, rtol=1e-4).any()
        return (
            inside if differ and not ticks and np.median(lasts - firsts) < _LARGEST_BURST else none
        )
    return inside if spacing > _BURSTS_APART * length and np.median(lasts - firsts) < 50 else none


def _latest(values: Array, firsts: Indices) -> Array:
    """Return each column's last known value in each group of rows."""
    filled = np.where(np.isnan(values), 0, np.arange(len(values))[:, None])
    latest = np.maximum(np.maximum.reduceat(filled, firsts), firsts[:, None])
    return np.take_along_axis(values, latest, axis=0)


def _spread(time: Array, firsts: Indices) -> Array:
    sizes = np.diff(firsts, append=len(time))
    tick = usual_step(time)
    joined = np.abs(np.diff(time[firsts]) / tick - 1) < 0.5
    opening, closing = np.r_[True, ~joined], np.r_[~joined, True]
    # The first and last tick of a stretch hold only some of their rows.
    inner = sizes[~opening & ~closing]
    step = tick / np.maximum(
        inner.mean() if len(inner) else sizes.max(), sizes * (opening | closing)
    )
    step = np.where(opening | closing, step, tick / sizes)
    start = time[firsts] + np.where(opening & ~closing, tick - sizes * step, 0)
    group = np.repeat(np.arange(len(firsts)), sizes)
    return start[group] + (np.arange(len(time)) - firsts[group]) * step[group]
