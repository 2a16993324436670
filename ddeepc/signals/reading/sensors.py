"""What a log shows over many rows, and a running plant did not do."""

import numpy as np
from scipy.ndimage import binary_opening, binary_propagation, find_objects, label

from ddeepc.phrases import counted
from ddeepc.signals.log import Array
from ddeepc.signals.reading.table import Column, Mask, Table, at_rows
from ddeepc.signals.reading.timeline import Samples

_SHORTEST_FREEZE, _BESIDE = 20, 10  # rows
_TURNS = {360.0: "360", 2 * np.pi: "2 pi"}


def drop_frozen(table: Table, column: Column, samples: Samples, index: int) -> None:
    """Blank the stretches in which a noisy reading repeats itself exactly.

    A coarse sensor at rest repeats itself too, but also does so just before and after. One at an
    end of its range may be saturated, and then still tells the truth about that side.
    """
    values = samples.values[:, index]
    known = np.flatnonzero(~np.isnan(values))
    y = values[known]
    moves, bends = np.abs(np.diff(y)), np.sign(np.diff(y, 2))
    bends = bends[bends != 0]
    if (bends[1:] != bends[:-1]).sum() <= len(bends) / 2:  # no noise, as in a simulator's log
        return
    firsts = np.flatnonzero(np.r_[True, moves > 0])
    ends, frozen = np.r_[firsts[1:], len(y)], []
    least = max(2.5 * moves[moves > 0].min(), np.quantile(moves[moves > 0], 0.5) / 20)
    for k in np.flatnonzero(ends - firsts >= _SHORTEST_FREEZE):
        first, end = firsts[k], ends[k]
        # A plant that comes to rest does so in ever smaller moves. A freeze is sudden.
        sides = (
            np.s_[first - _BESIDE : first],
            np.s_[first - 4 : first],
            np.s_[end - 1 : end + _BESIDE],
        )
        lively = (np.median(moves[side]) > least for side in sides if len(moves[side]))
        if first >= _BESIDE and all(lively) and y.min() < y[first] < y.max():
            frozen.append(known[first:end])
    if frozen:
        values[np.concatenate([rows[1:] for rows in frozen])] = np.nan
        where = at_rows([samples.rows[rows[0]] for rows in frozen])
        table.note(
            f"{column} is frozen from {where}, for up to {max(map(len, frozen)):,} identical "
            "readings. They count as missing."
        )


def shutdowns(
    table: Table, columns: list[Column], samples: Samples, inputs: int, first_output: int
) -> Mask:
    """Return the rows in which the plant was stopped, with those of stopping and starting again.

    An output then falls far below all that it does at work, and to under half. Either it reads
    zero, or every input rests at 0 or at 100. A log that begins so may be a step test.
    """
    found, whole = np.zeros(len(samples.rows), bool), ~np.isnan(samples.values).any(axis=1)
    if whole.sum() < 5 * _SHORTEST_FREEZE:
        return found
    u = samples.values[:, :inputs]
    low, high = u[whole].min(axis=0), u[whole].max(axis=0)
    near = 0.005 * (high - low)
    parked = ((u - low <= near) & (abs(u) <= near) | (high - u <= near) & (high == 100)).all(axis=1)
    for column, y in zip(columns[first_output:], samples.values.T[first_output:], strict=True):
        idle = parked | (np.abs(y) <= 0.02 * np.abs(y[whole]).max())
        idle = binary_opening(idle, np.ones(_SHORTEST_FREEZE)) if idle.any() else idle
        if not idle.any() or (working := whole & ~idle).sum() < whole.sum() / 4:
            continue
        if not np.ptp(u[working], axis=0).all():  # a test between off and one level
            continue
        size = y * np.sign(np.median(y[working]))
        least, usual, most = np.quantile(size[working], [0.1, 0.5, 0.9])
        off = idle & (size < min(least - 2 * (most - least), usual / 2))
        off = binary_propagation(off, mask=idle | (size < least - (most - least) / 2))
        stops = [rows for (rows,) in find_objects(label(off)[0]) if rows.start and most > least]
        for rows in stops:
            found[rows] = True
        if stops:
            count = counted(sum(rows.stop - rows.start for rows in stops), "sample")
            table.note(
                f"left out {count} from {at_rows([samples.rows[rows.start] for rows in stops])}, "
                f"where the plant seems to be shut down: {column} falls far below its usual values."
            )
    return found


def unwrap(table: Table, column: Column, samples: Samples, index: int) -> None:
    """Let an angle run on past a whole turn."""
    known = np.flatnonzero(~np.isnan(samples.values[:, index]))
    y: Array = samples.values[known, index]
    moves = np.abs(np.diff(y))
    for turn, words in _TURNS.items():
        wraps = moves > 0.75 * turn
        fills = len(y) > 1 and 0.9 * turn < np.ptp(y) <= turn * (1 + 1e-3)
        centred = fills and min(abs(y.min() + y.max() - k * turn) for k in (0, 1)) < 0.1 * turn
        # A switch between two levels has no other moves of any size.
        if centred and wraps.any() and moves[~wraps].max(initial=0) < 0.25 * turn:
            unwrapped = np.unwrap(y, period=turn)
            if np.ptp(unwrapped) > 0.1 * turn:
                samples.values[known, index] = unwrapped
                table.note(
                    f"{column} wraps at {words} ({at_rows(samples.rows[known[1:][wraps]])}), so it "
                    "was unwrapped. Give the controller its readings and set-points unwrapped too."
                )
