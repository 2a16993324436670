"""Telling a sensor's glitch from what the plant did."""

import numpy as np

from ddeepc.phrases import counted
from ddeepc.signals.log import Array
from ddeepc.signals.reading.table import Column, Indices, Mask, Table, at_rows
from ddeepc.signals.reading.timeline import Samples

_STANDS_OUT = 6  # times the moves that the signal makes anyway
_NEARBY = 10  # samples on each side
_DEAD_TIME = 60  # samples within which an input may explain a jump
_WIDEST = 2


def mend_spikes(table: Table, column: Column, samples: Samples, index: int, inputs: int) -> None:
    """Replace the isolated spikes of one output in place."""
    known, y, moves, joined, usual = _moves(samples, index)
    if not usual:
        return
    spiky, answers = np.zeros((2, len(y)), bool)
    for width in range(1, _WIDEST + 1):
        at, heights = _excursions(y, moves, joined, width, usual)
        if len(at):
            pushes = np.abs(np.diff(samples.values[known, :inputs], axis=0)) * joined[:, None]
            glitch = heights > 4 * _explained(np.nan_to_num(pushes), moves, joined, at, usual)
            spiky[at[glitch, None] + np.arange(width)] = True
            answers[at[~glitch]] = True
    if answers.any():
        table.note(
            f"in {column}, kept {counted(int(answers.sum()), 'spike')} that a move of the inputs "
            f"may have caused ({at_rows(samples.rows[known[answers]])})."
        )
    if not spiky.any():
        return
    rows = samples.rows[known[spiky]]
    if spiky.sum() > max(0.02 * len(y), 2 * _WIDEST):
        table.note(
            f"{column} has {counted(len(rows), 'spike')} ({at_rows(rows)}): too many to be "
            "glitches for certain, so they were kept."
        )
        return
    mended = np.interp(known[spiky], known[~spiky], y[~spiky])
    samples.values[known[spiky], index] = mended
    table.note(
        f"in {column}, replaced {counted(len(rows), 'isolated spike')} by interpolation "
        f"({at_rows(rows)}; {y[spiky][0]:g} became {mended[0]:g})."
    )


def drop_dropouts(table: Table, column: Column, samples: Samples, index: int) -> None:
    """Blank a measured disturbance's spikes to exactly zero. Its other spikes may well be real."""
    known, y, moves, joined, usual = _moves(samples, index)
    lost = np.zeros(len(y), bool)
    for width in range(1, _WIDEST + 1) if usual else ():
        rows = _excursions(y, moves, joined, width, usual)[0][:, None] + np.arange(width)
        lost[rows[~y[rows].any(axis=1)]] = True
    if lost.any():
        samples.values[known[lost], index] = np.nan
        table.note(f"{column} drops out to 0 ({at_rows(samples.rows[known[lost]])}).")


def _moves(samples: Samples, index: int) -> tuple[Indices, Array, Array, Mask, float]:
    """Return the known rows, their values, the moves, which of those count, and a usual one."""
    known = np.flatnonzero(~np.isnan(samples.values[:, index]))
    y = samples.values[known, index]
    joined = np.diff(np.cumsum(samples.begins)[known]) == 0
    moves, usual = np.abs(np.diff(y)) * joined, 0.0
    if len(known) >= 2 * _NEARBY and moves.any():
        # The median of the moves that are not zero is a quantised signal's step.
        usual = float(max(np.quantile(moves, 0.95), np.median(moves[moves > 0])))
    return known, y, moves, joined, usual


def _excursions(
    y: Array, moves: Array, joined: Mask, width: int, usual: float
) -> tuple[Indices, Array]:
    """Return where `y` jumps far away for `width` samples and comes right back, and how far."""
    heights = np.minimum(moves[:-width], moves[width:])
    at = np.flatnonzero(heights > _STANDS_OUT * usual) + 1
    heights = heights[at - 1]
    sides = np.r_[-1 - _NEARBY : -1, width : width + _NEARBY]
    around = np.pad(moves, 2 * _NEARBY, constant_values=usual)[at[:, None] + sides + 2 * _NEARBY]
    # The third largest, since a second spike nearby makes two moves.
    local = np.maximum(np.sort(around, axis=1)[:, -3], usual)
    returns = np.abs(y[at + width] - y[at - 1]) <= np.minimum((2 + width) * local, heights / 3)
    found = returns & (heights > _STANDS_OUT * local) & joined[at]
    return at[found], heights[found]


def _explained(pushes: Array, moves: Array, joined: Mask, at: Indices, usual: float) -> Array:
    """Return how large a jump into each of `at` the inputs' recent moves would account for.

    A fast plant answers a short pulse with a spike. It then answers the input's other moves too,
    after the same delay, which a regression of the sizes of the moves shows.
    """
    energy, hardest = (pushes**2).sum(axis=0), pushes.max(axis=0)
    lags = range(min(_DEAD_TIME, len(moves)))
    # Where the plant plainly answers at one delay, a rare, hard push may cause a jump of any size.
    ordinary = np.minimum(moves, usual)
    echoes = np.array([ordinary[lag:] @ pushes[: len(moves) - lag] for lag in lags])
    sharp = echoes > 1.2 * np.median(echoes, axis=0)
    rare = np.array([np.quantile(one[one > 0], 0.97) if one.any() else 0 for one in pushes.T])
    rare[(pushes > 0).sum(axis=0) < 100] = np.inf
    largest = np.zeros(len(at))
    for lag in lags:
        cause = np.maximum(at - 1 - lag, 0)
        unseen = (at - 1 - lag < 0) | ~joined[cause]  # an input may have moved as the log began
        push = pushes[cause] * ~unseen[:, None]
        # A jump is no evidence for itself, unless the input hardly moves at other times.
        own = push * (energy > 1.5 * push**2)
        answers = moves[lag:] @ pushes[: len(moves) - lag] - own * moves[at - 1, None]
        gains = answers / np.maximum(energy - own**2, np.finfo(float).tiny)
        reach = gains * hardest * ((push > 0) | unseen[:, None])
        largest = np.maximum(largest, reach.max(axis=1))
        largest[(sharp[lag] & (push > rare)).any(axis=1)] = np.inf
    return largest
