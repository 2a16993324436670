"""Putting signals that have their own times on one grid."""

from collections.abc import Sequence

import numpy as np

from ddeepc.errors import DeePCError
from ddeepc.phrases import counted
from ddeepc.signals.log import Array
from ddeepc.signals.reading.clock import Clock
from ddeepc.signals.reading.events import (
    PACED,
    Events,
    joined,
    lifetime,
    period_of,
    runs_of,
    tidied,
)
from ddeepc.signals.reading.on_change import LONGEST_SILENCE
from ddeepc.signals.reading.series import Series
from ddeepc.signals.reading.table import Column, Indices, Table, check_size
from ddeepc.signals.reading.timeline import Samples
from ddeepc.signals.resampling import held_mean

SAME_SCAN = 0.1  # of a period: the time stamps of one scan differ by less
_LEAD = 50  # periods of rest that are kept before the end of a long silence


def aligned(table: Table, signals: Sequence[Sequence[Series]], inputs: int, base: Clock) -> Samples:
    """Return the signals at the pace of the fastest output, each value holding until the next.

    An input is its mean over the period that follows, and an output its latest value, so that no
    effect comes before its cause.
    """
    columns = [pieces[0].column for pieces in signals]
    runs = [runs_of(pieces, base, i < inputs) for i, pieces in enumerate(signals)]
    if len(set(map(len, runs))) > 1:
        table.note("the clock goes back in some signals only, so the values were sorted by time.")
        runs = [[tidied(table, joined(own), i < inputs)] for i, own in enumerate(runs)]
    elif runs[0][1:]:
        table.note(f"the clock restarts {counted(len(runs[0]) - 1, 'time')}, as new experiments.")
    longest = [max(own, key=lambda events: len(events.time)) for own in runs]
    period, leader = min((period_of(longest[i]), i) for i in range(inputs, len(signals)))
    if np.isinf(period):
        raise DeePCError(f"{table.source}: {columns[leader]} has only one value. Log for longer.")
    stretches = [
        (run, *stretch)
        for run in zip(*runs, strict=True)
        for stretch in _stretches(run, inputs, period)
    ]
    if not stretches:
        raise _no_overlap(table, columns, longest)
    check_size(
        sum(end - start for _, start, end in stretches) / period, f"{table.source}, on one grid,"
    )
    table.note(
        f"the signals have their own times, so all were sampled every {period:g} s, the pace of "
        f"{columns[leader]}, over the time that they share. Each value holds until the next."
    )
    if held := [str(c) for c, events in zip(columns, longest, strict=True) if events.on_change]:
        table.note(
            f"took {', '.join(held[:3])}{', ...' * (len(held) > 3)} as stored only on change."
        )
    if len(stretches) > len(runs[0]):
        pauses = counted(len(stretches) - len(runs[0]), "time")
        table.note(f"all signals fall silent {pauses}; a new experiment begins after each.")
    parts = [_sampled(run, inputs, leader, start, end, period) for run, start, end in stretches]
    values, rows, time = (np.concatenate(each) for each in zip(*parts, strict=True))
    begins = np.concatenate([np.arange(len(grid)) == 0 for *_, grid in parts])
    return Samples(values, rows, begins, period, time)


def _stretches(run: Sequence[Events], inputs: int, period: float) -> list[tuple[float, float]]:
    """Return the time that the signals share, cut where all of them fall silent for long."""
    start = max(events.time[0] for events in run)
    for events in run[:inputs]:
        # A step that opens the log needs a row before it, in which the plant is taken to rest.
        if len(events.time) > 1 and events.time[1] == start and np.ptp(events.values[:2]) > 0:
            start -= period
    everything = np.unique(np.concatenate([events.time for events in run]))
    end = everything[-1]
    for i, events in enumerate(run):
        if np.isfinite(lifetime(events, i < inputs, period)):
            end = min(end, events.time[-1] + max(events.pace[0] - period, 0))
        elif i >= inputs:  # its sensor may have died
            end = min(end, events.time[-1] + 3 * np.diff(events.time).max(initial=period))
    steps = np.diff(everything)
    longest = LONGEST_SILENCE * period
    if len(steps) > 100:
        longest = min(longest, max(20 * np.quantile(steps, 0.99), 4 * _LEAD * period))
    stretches = []
    for at in np.flatnonzero(steps > longest):
        silent, resumed = everything[at : at + 2]
        if start < resumed <= end:
            stretches.append((start, silent))
            rested = all(_rests(events, resumed) for events in run[inputs:])
            start = resumed - _LEAD * period * rested
    return [(a, b) for a, b in [*stretches, (start, end)] if b - a > period / 2]


def _rests(events: Events, time: float) -> bool:
    """Say whether an output went on from where it was, after a silence that ended at `time`."""
    at = int(np.searchsorted(events.time, time))
    return events.on_change and 0 < at < len(events.time) and not events.jumps[at - 1]


def _grid(leader: Events, start: float, end: float, period: float) -> Array:
    """Follow the leader's own time stamps if it keeps a pace, so that no value of it is lost."""
    near = SAME_SCAN * period
    own = leader.time[slice(*np.searchsorted(leader.time, [start - near, end + near]))]
    if leader.pace[1] < PACED or not len(own):
        return start + period * np.arange(int((end - start) / period + 1e-6) + 1)
    places, first = np.unique(
        np.r_[0, np.cumsum(np.round(np.diff(own) / period))], return_index=True
    )
    before, after = (int(max(gap, 0) / period + 1e-6) for gap in (own[0] - start, end - own[-1]))
    index = np.arange(-before, places[-1] + after + 1)
    return np.interp(index, places, own[first]) + period * (index - index.clip(0, places[-1]))


def _sampled(
    run: Sequence[Events], inputs: int, leader: int, start: float, end: float, period: float
) -> tuple[Array, Indices, Array]:
    """Return the values, the leader's rows in its file, and the times."""
    grid = _grid(run[leader], start, end, period)
    edges, near, columns = np.r_[grid, grid[-1] + period], SAME_SCAN * period, []
    for i, whole in enumerate(run):
        first, last = np.searchsorted(whole.time, edges[[0, -1]] + near)
        events = whole[max(first - 1, 0) : max(last, 1)]
        latest = np.maximum(np.searchsorted(events.time, grid + near, side="right") - 1, 0)
        if i < inputs:
            nearest = edges[np.minimum(np.searchsorted(edges, events.time - near), len(grid))]
            time = np.where(nearest <= events.time + near, nearest, events.time)
            column = held_mean(np.r_[grid[0], time[1:]], events.values[:, None], edges)[:, 0]
        else:
            column = events.values[latest]
        holds = lifetime(whole, i < inputs, period, leads=i == leader)
        if i == leader:
            rows = events.rows[latest]
        columns.append(np.where(grid - events.time[latest] > holds, np.nan, column))
    return np.column_stack(columns), rows, grid


def _no_overlap(table: Table, columns: list[Column], signals: list[Events]) -> DeePCError:
    late = int(np.argmax([events.time[0] for events in signals]))
    early = int(np.argmin([events.time[-1] for events in signals]))
    apart = signals[late].time[0] - signals[early].time[-1]
    return DeePCError(
        f"{table.source}: {columns[late]} begins {apart:,.0f} s after {columns[early]} ends, so "
        "they share no time. Export the same stretch of each, on the same clock. If dates such as "
        "01/02 were taken in the wrong order, say which comes first (--dayfirst, --no-dayfirst)."
    )
