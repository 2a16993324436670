"""Outputs that are not measured in every row, such as an analyser's or a laboratory's."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ddeepc.errors import DeePCError
from ddeepc.signals.log import Array, Log, changed, take

Mask = NDArray[np.bool_]
SHORT_GAP = 5  # the most samples in a row that are filled in
_RARE = 1.25  # rows from sample to sample, on average and without the longest tenth
_FEWEST_RUNS = 8


def filled(log: Log) -> Log:
    """Return the log with no NaN. A rare output holds its last sample, and `measured` says when.

    Any other output is interpolated over a short gap, and a long one begins a new experiment.
    """
    y, measured, kept = log.y.copy(), dict(log.measured), np.ones(len(log), bool)
    for name, column in zip(log.outputs, y.T, strict=True):
        known = np.isfinite(column) & (measured.get(name, 1) != 0)
        if not known.any():
            raise DeePCError(f"{name} has no value in the log. Leave it out, or give its samples.")
        if name not in measured and known.all():
            if (new := held_samples(column, log.u)) is not None:
                measured[name] = new.astype(float)
            continue
        rows, steps = np.flatnonzero(known), np.diff(np.flatnonzero(known))
        if (
            name in measured
            or len(rows) < 2
            or steps[steps <= np.quantile(steps, 0.9)].mean() > _RARE
        ):
            measured[name] = known.astype(float)
            column[:] = column[_latest(known, log.starts)]
            continue
        column[:] = np.interp(np.arange(len(log)), rows, column[rows])
        for before, after in zip(np.r_[-1, rows], np.r_[rows, len(log)], strict=True):
            if after - before > 1:
                broken = before < 0 or any(before < x <= after for x in (*log.starts, len(log)))
                kept[before + 1 : after] &= after - before <= SHORT_GAP + 1 and not broken
    if measured.keys() == log.measured.keys() and np.array_equal(y, log.y):
        return log
    if not kept.any():
        raise DeePCError("No row of the log has all the outputs. Give a log in which they overlap.")
    return take(changed(log, y=y, measured=measured), np.flatnonzero(kept))


def blanked(log: Log) -> Log:
    """Return the log with NaN wherever a rare output was not measured."""
    y = log.y.copy()
    for name, marks in log.measured.items():
        y[marks == 0, log.outputs.index(name)] = np.nan
    return changed(log, y=y, measured={}) if log.measured else log


def dated(log: Log) -> Log:
    """Move each result back to its own time, if one of the `others` is that output's age."""
    ages = {name: log.others[key] for name in log.outputs if (key := f"{name}.age") in log.others}
    if not ages:
        return log
    y, starts = log.y.copy(), np.array(log.starts)
    for name, age in ages.items():
        column = y[:, log.outputs.index(name)]
        rows = np.flatnonzero(np.isfinite(column) & (np.diff(column, prepend=np.nan) != 0))
        due = rows - np.rint(age[rows].clip(0) / log.period).astype(int)
        kept, values = due >= starts[np.searchsorted(starts, rows, "right") - 1], column[rows]
        column[:] = np.nan
        column[due[kept]] = values[kept]
    others = {key: x for key, x in log.others.items() if key not in (f"{y}.age" for y in ages)}
    notes = (f"Moved each value of {name} back by {name}.age, in seconds." for name in ages)
    return changed(log, y=y, others=others, notes=[*log.notes, *notes])


def intervals(log: Log) -> dict[str, float]:
    """Return the usual rows from one sample to the next, for each rare output of a filled log."""
    found = {}
    for name, marks in log.measured.items():
        if marks.all():
            continue
        steps = (
            np.diff(np.flatnonzero(marks)) if np.count_nonzero(marks) > 1 else np.array([len(log)])
        )
        found[name] = max(round(float(steps[steps <= 3 * np.median(steps)].mean()), 2), _RARE)
    return found


def held_samples(values: Array, u: Array) -> Mask | None:
    """Return the rows with a new sample, if the others merely repeat the last one.

    A coarse or compressed signal repeats itself too. But it does so for any number of rows, one
    included, and then changes by one digit or one dead band.
    """
    new = np.r_[False, np.diff(values) != 0]
    rows = np.flatnonzero(new)
    runs, sizes = np.diff(rows), np.abs(np.diff(values))[rows - 1]
    if len(runs) < _FEWEST_RUNS or np.mean(runs == 1) > 0.05:
        return None
    usual, least = np.median(runs), np.mean(sizes < 1.5 * np.quantile(sizes, 0.01))
    # Two samples in a row may be equal.
    on_time = np.abs(runs - usual * np.round(runs / usual).clip(1)) <= max(1, 0.1 * usual)
    regular = on_time.mean() >= 0.8 and least < 0.8
    roughly = np.mean(runs < usual / 2.5) < 0.1 and least < 0.1
    # Without noise or lag, an output changes just when an input has done so.
    moves = np.flatnonzero(np.diff(u, axis=0).any(axis=1)) + 1
    since = rows - np.r_[-len(u), moves][np.searchsorted(moves, rows)]
    follows = len(moves) < 1.5 * len(rows) and np.mean(since == np.median(since)) > 0.9
    return new if (regular or roughly) and not (follows and np.median(since) < usual / 2) else None


def _latest(known: Mask, starts: tuple[int, ...]) -> NDArray[np.intp]:
    """Return for each row the last known one. Before its experiment's first, that is the next."""
    rows = np.flatnonzero(known)
    latest = np.searchsorted(rows, np.arange(len(known)), side="right") - 1
    for first, end in pairwise((*starts, len(known))):
        latest[first:end] = latest[first:end].clip(np.searchsorted(rows, first))
    return np.asarray(rows[latest.clip(max=len(rows) - 1)])
