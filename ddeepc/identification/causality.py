"""Which way causes run in a log: do the inputs answer the outputs, or show in their own row?"""

from typing import NamedTuple

import numpy as np

from ddeepc.signals.hankel import windows
from ddeepc.signals.log import Array, Log, changed, longest_experiment

_INPUT_LAGS, _OUTPUT_LAGS, _STEP_ROWS = 24, 6, 200
# The share of the unforeseen variance that a link must explain, beyond what chance explains.
_FEEDBACK, _SAME_ROW = 0.01, 0.05


class Causes(NamedTuple):
    feedback: bool
    """Whether the inputs answered the outputs."""
    same_row: bool
    """Whether y[k] already shows u[k]."""
    row_by_row: bool = False
    """Whether the rows are the controller's own samples, so that nothing happened between them."""


def residual(columns: Array, target: Array) -> Array:
    """Return what a regression on `columns` and a constant leaves of `target`."""
    centred = columns - columns.mean(axis=0)
    centred /= np.where(centred.any(axis=0), centred.std(axis=0) + 1e-300, 1.0)
    target = target - target.mean(axis=0)
    return target - centred @ np.linalg.lstsq(centred, target, rcond=1e-9)[0]


def causes(log: Log, settable: int) -> Causes:
    """Return which way they run in a scaled log, whose first `settable` inputs are ours."""
    if any(mode.mean() > 0.5 for mode in log.automatic.values()) or _has_feedback(log, settable):
        return Causes(True, False, _is_row_by_row(log, settable))
    if not _has_same_row_link(log):
        return Causes(False, False)
    # A controller's link has the opposite sign of what follows, or dies away as its integral acts.
    steps = _same_row_steps(log)
    follows = (steps[0] * (steps[1:11].mean(axis=0) - steps[0] / 2)).sum() > 0
    grows = (steps[0] * (steps[_STEP_ROWS // 2 :].mean(axis=0) - 1.05 * steps[0])).sum() > 0
    stepped = np.mean(np.diff(log.u[:, :settable], axis=0) == 0) > 0.5
    own = bool(follows and (grows or stepped))
    return Causes(not own, own)


def _has_feedback(log: Log, settable: int) -> bool:
    """Say whether earlier outputs foretell a move of one of the first `settable` scaled inputs.

    This is Granger's test of causality.
    """
    u, y = _recent(log, _INPUT_LAGS)
    own = u[:, :-1].reshape(len(u), -1)
    both = np.hstack([own, y[:, :-1][:, -_OUTPUT_LAGS:].reshape(len(u), -1)])
    for move in (u[:, -1] - u[:, -2]).T[:settable]:
        if further_share(own, both, move) > _FEEDBACK:
            return True
        # Test steps, set-point changes and time on a limit would drown a controller's steady work.
        rows = move != 0
        if rows.sum() > 4 * both.shape[1]:
            for _ in range(2):
                left = np.abs(residual(both[rows], move[rows]))
                rows[rows] = left <= np.quantile(left, 0.9)
            if further_share(own[rows], both[rows], move[rows]) > _FEEDBACK:
                return True
    return False


def _is_row_by_row(log: Log, settable: int) -> bool:
    """Say whether most moves of each input follow almost exactly from the logged rows."""
    u, y = _recent(log, 3)
    known = np.hstack([u[:, :-1].reshape(len(u), -1), y.reshape(len(u), -1)])
    for move in (u[:, -1] - u[:, -2]).T[:settable]:
        rows = move != 0
        for _ in range(4):  # test steps and set-point changes stand out
            if rows.sum() < 4 * known.shape[1]:
                return False
            left = np.abs(residual(known[rows], move[rows]))
            rows[rows] = left <= np.quantile(left, 0.8)
        if np.median(left) > 0.02 * np.median(np.abs(move[rows])):
            return False
    return True


def _has_same_row_link(log: Log) -> bool:
    """Say whether u[k] helps to explain y[k]. That alone does not tell which is the cause."""
    u, y = _recent(log, _OUTPUT_LAGS - 2)
    past = np.hstack([u[:, :-1].reshape(len(u), -1), y[:, :-1].reshape(len(u), -1)])
    return further_share(past, np.hstack([past, u[:, -1]]), y[:, -1]) > _SAME_ROW


def _same_row_steps(log: Log) -> Array:
    """Return the step responses, (rows, outputs, inputs), of a long regression of y[k] on u[k]."""
    u, y = (part - part.mean(axis=0) for part in _recent(log, _INPUT_LAGS // 2))
    (count, rows, m), p = u.shape, y.shape[2]
    table = np.hstack([u.reshape(count, -1), y[:, :-1].reshape(count, -1)])
    by_u, by_y = np.vsplit(np.linalg.lstsq(table, y[:, -1], rcond=1e-9)[0], [rows * m])
    driven = by_u.reshape(rows, m, p)[::-1].cumsum(axis=0)
    steps = np.zeros((m, rows - 1 + _STEP_ROWS, p))
    for k in range(_STEP_ROWS):
        own = steps[:, k : k + rows - 1].reshape(m, -1) @ by_y
        steps[:, k + rows - 1] = (own + driven[min(k, rows - 1)]).clip(-1e6, 1e6)
    return steps[:, rows - 1 :].transpose(1, 2, 0)


def _recent(log: Log, lags: int) -> tuple[Array, Array]:
    m, p = len(log.inputs), len(log.outputs)
    longest = longest_experiment(log)
    room = min(longest // 4, len(log) // (10 * (m + p)), 200 // m)
    return windows(log, int(np.clip(room, 1, lags)) + 1, 6000)


def further_share(fewer: Array, more: Array, target: Array) -> float:
    """Return the share of variance that the further columns explain, less what chance might."""
    before, after = (residual(columns, target).var(axis=0) + 1e-10 for columns in (fewer, more))
    return float(np.max(1 - after / before)) - 8 * (more.shape[1] - fewer.shape[1]) / len(target)


def advanced(log: Log) -> Log:
    """Return the log with each input one row earlier, so that y[k] follows it as usual."""
    return changed(log, u=advanced_rows(log.u, log.starts))


def advanced_rows(u: Array, starts: tuple[int, ...] = (0,)) -> Array:
    index = np.arange(1, len(u) + 1)
    index[np.array(starts) - 1] -= 1  # an experiment's last input is held
    return u[index]
