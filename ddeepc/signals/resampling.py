"""Changing a log's period without letting an effect come before its cause."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from ddeepc.errors import DeePCError
from ddeepc.phrases import counted, period_of
from ddeepc.signals.log import BESIDE, Array, Log, changed
from ddeepc.signals.rare import blanked, filled, intervals

SAME_PERIOD = 5e-3  # two clocks differ by this much; resampling would only blur the log
_STEP_TEST = 2  # moves at most
_STILL_RARE = 1.5  # new rows between samples


def resample(log: Log, period: float) -> Log:
    """Return `log` at a longer period.

    The new ``u[k]`` is the mean input from instant k until the next. The new ``y[k]`` is the mean
    of the samples in the half period up to instant k, which filters noise, delays by a quarter
    of a period, and never shows what ``u[k]`` did. Disturbances are treated as inputs are. A
    sample of an output that stays rare goes to the first new row at or after it.

    Examples
    --------
    >>> slow = resample(Log([0, 0, 1, 3, 5, 5], [0, 0, 0, 1, 2, 4]), period=2)
    >>> slow.u.ravel().tolist(), slow.y.ravel().tolist()
    ([0.0, 2.0, 5.0], [0.0, 0.0, 1.5])
    """
    period = checked_period(period)
    ratio = period / log.period
    if period == log.period:
        return log
    if ratio < 0.9:
        raise DeePCError(
            f"The period {period:g} s is shorter than the log's own, {log.period:g} s, and what "
            f"happened between its rows is unknown. Give a period of at least {log.period:g} "
            "(in seconds), or log faster."
        )
    notes = list(log.notes)
    if abs(ratio - 1) <= SAME_PERIOD:
        return changed(log, period=period)
    log = filled(log)
    rare = [name for name, rows in intervals(log).items() if rows >= _STILL_RARE * ratio]
    # Each of those is taken as it last was, and so is the count of its samples.
    own = [log.y[:, log.outputs.index(name)] for name in rare]
    held = np.column_stack([log.y, *own, *((log.measured[name] != 0).cumsum() for name in rare)])
    beside: dict[str, Any] = {kind: getattr(log, kind) for kind in BESIDE} | {"measured": {}}
    driving = np.column_stack([log.u, log.d, *(x for own in beside.values() for x in own.values())])
    bounds = list(pairwise((*log.starts, len(log))))
    parts = [
        _resampled(driving[a:b], held[a:b], ratio, len(log.inputs), len(log.outputs))
        for a, b in bounds
        if b - a >= 2 * ratio - 1e-6
    ]
    if not parts:
        longest = max(b - a for a, b in bounds) * log.period
        raise DeePCError(
            f"The period {period:g} s is too long for a log whose longest experiment lasts "
            f"{longest:g} s. Give a shorter period, in seconds."
        )
    notes.append(f"Resampled from a period of {period_of(log.period)} to {period_of(period)}.")
    if short := len(bounds) - len(parts):
        notes.append(f"Left out {counted(short, 'experiment')} shorter than two such periods.")
    us, ys = zip(*parts, strict=True)
    starts = np.cumsum([0, *map(len, us[:-1])]).tolist()
    u, d, rest = np.hsplit(np.vstack(us), np.cumsum([log.u.shape[1], log.d.shape[1]]))
    columns = iter(rest.T)
    beside = {kind: {name: next(columns) for name in own} for kind, own in beside.items()}
    y, values, counts = np.hsplit(np.vstack(ys), np.cumsum([len(log.outputs), len(rare)]))
    for name, latest, count in zip(rare, values.T, counts.T, strict=True):
        y[:, log.outputs.index(name)] = latest
        beside["measured"][name] = np.diff(count, prepend=0) > 0
    return blanked(changed(log, u=u, y=y, d=d, period=period, starts=starts, notes=notes, **beside))


def checked_period(period: float, name: str = "period") -> float:
    try:
        seconds = float(period)
    except (TypeError, ValueError):
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise DeePCError(f"{name} is {period!r}. Give a positive number of seconds.")
    return seconds


def held_mean(time: Array, values: Array, edges: Array) -> Array:
    """Return the mean between each two `edges` of `values` that hold until the next `time`."""
    cuts = np.union1d(time[time < edges[-1]], edges)
    held = values[np.searchsorted(time, cuts[:-1], side="right") - 1]
    firsts = np.searchsorted(cuts, edges)
    # Summing departures from each interval's first value keeps a constant exact.
    base = held[firsts[:-1]]
    held -= np.repeat(base, np.diff(firsts), axis=0)
    held *= np.diff(cuts)[:, None]
    return base + np.add.reduceat(held, firsts[:-1]) / np.diff(edges)[:, None]


def _resampled(u: Array, y: Array, ratio: float, inputs: int, outputs: int) -> tuple[Array, Array]:
    """The columns of `y` after the `outputs` are not averaged."""
    moves = np.flatnonzero(np.diff(u[:, :inputs], axis=0).any(axis=1))
    if 0 < len(moves) <= _STEP_TEST and moves[0] + 1 < ratio <= len(u) / 10:
        # A step test began at rest. The mean of its first period would hide most of the step.
        rest = [(math.ceil(ratio) - moves[0] - 1, 0), (0, 0)]
        u, y = np.pad(u, rest, "edge"), np.pad(y, rest, "edge")
    time = np.arange(len(u), dtype=float)
    edges = np.round(np.arange(int(len(u) / ratio + 1e-6) + 1) * ratio, 6)
    latest = edges[:-1].astype(np.int64)
    width = int(ratio / 2 + 1e-6) + 1
    total = np.zeros_like(y[latest])
    for back in range(1, width):
        total[1:] += y[latest[1:] - back] - y[latest[1:]]
    total[:, outputs:] = 0
    return held_mean(time, u, edges), y[latest] + total / width
