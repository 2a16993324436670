"""A linear model's step responses, and the timings that can be read off them."""

import math
from collections.abc import Sequence

import numpy as np

from ddeepc.models.predictor import Weights
from ddeepc.models.responses import Response
from ddeepc.signals.log import Array

# A response that has grown this much is unstable, and its further course is of no use.
_RUNAWAY = 1e3
# A response counts if it stands so many standard errors clear of zero at some time.
_SIGNIFICANT = 4.0


def step_responses(weights: Weights, lags: int, rows: int) -> tuple[Array, Array]:
    """Return the linear part's answers to a unit step of each input, and of each one-step error.

    Their shapes are (rows, outputs, inputs) and (rows, outputs, outputs). Row 0 is measured before
    the step acts, so it is zero.
    """
    p = weights.linear.shape[1]
    inputs, outputs = np.split(weights.linear, [-lags * p])
    driven = np.cumsum(inputs.reshape(lags, -1, p)[::-1], axis=0)
    driven = np.concatenate([driven, np.tile(np.eye(p), (lags, 1, 1))], axis=1)
    y = np.zeros((driven.shape[1], (lags - 1 + rows) * p))
    for k in range(rows - 1):
        after = driven[min(k, lags - 1)] + y[:, k * p : (k + lags) * p] @ outputs
        y[:, (k + lags) * p : (k + lags + 1) * p] = after.clip(-1e30, 1e30)
    steps = y.reshape(len(y), -1, p)[:, lags - 1 :].transpose(1, 2, 0)
    return steps[:, :, :-p], steps[:, :, -p:]


def bounded_rows(steps: Array) -> int:
    """Return how many rows come before the responses run away; all of them if they do not."""
    size = np.abs(steps).max(axis=(1, 2))
    return int(np.argmax(np.r_[size > _RUNAWAY, True]))


def read_responses(steps: Array, others: Sequence[Array], units: Array) -> list[Response]:
    """Describe each scaled step response that stands out from the spread of the `others`.

    `units` holds each path's plant units per scaled unit, shape (outputs, inputs).
    """
    rows = max(bounded_rows(steps), 8)
    spread = 1.48 * np.median(np.abs(np.array(others) - steps), axis=0)[:rows]
    found = []
    for j, i in np.ndindex(*units.shape):
        path = steps[:rows, j, i]
        peak = np.abs(path).max()
        if not ((np.abs(path) > _SIGNIFICANT * spread[:, j, i]) & (np.abs(path) > 1e-3)).any():
            continue
        dead = dead_time(path[:200])
        settles = rows == len(steps) and np.ptp(path[3 * rows // 4 :]) < 0.05 * peak
        if not settles:  # only its beginning is of use, and only that is known well
            path = path[: dead + 41]
        final, peak = path[-1], np.abs(path).max()
        unsettled = np.flatnonzero(np.abs(path - final) > 0.05 * peak).max(initial=0)
        wrong = np.flatnonzero((path * np.sign(final) < -0.04 * peak) & (abs(final) > 0.2 * peak))
        found.append(
            Response(
                input=i,
                output=j,
                gain=float((final if settles else final - path[-2]) * units[j, i]),
                size=float(final),
                dead_time=dead,
                rise=max(int(np.argmax(np.abs(path) >= 0.5 * peak)) - dead, 0),
                settling=float(unsettled + 1) if settles else math.inf,
                inverse=int(wrong.max(initial=0)),
            )
        )
    return found


def dead_time(path: Array) -> int:
    """Return the rows, beyond the first, before a step response gathers a fifth of its speed."""
    speed = np.abs(np.diff(path))
    # A response that runs away keeps gathering speed; then what counts is its first movement.
    fastest = speed[: np.argmax(np.r_[np.abs(path[1:]) > 2, True]) + 1].max()
    return int(np.argmax(speed >= 0.2 * fastest))
