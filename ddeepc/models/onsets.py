"""How a response begins after a long dead time, which a log under feedback does not show.

Its inputs are smooth, so sparse knots fit it as well as any, and they round the onset off. All
resampled fits share those knots. A controller tuned on them alone would rely on the plant ignoring
quick moves, and oscillate on one that does not. The weights here are those of arx.py.
"""

import numpy as np
from numpy.typing import NDArray

from ddeepc.models.arx_regression import Structure
from ddeepc.models.predictor import Weights
from ddeepc.models.steps import step_responses
from ddeepc.signals.log import Array

# A dead time is known to within half the gap between two knots, which is about this share of it.
_TIMING = 0.2
_LONG = 7  # idle lags; before that, knots are too close to round much off
# Rounding has also flattened the steepest part, by up to this factor.
_STEEPER = 2.0


def idle_lags(weights: Array, lags: int) -> NDArray[np.intp]:
    """Return how many of its latest lags each path leaves out, by input and output."""
    return np.asarray((_paths(weights, lags) != 0).argmax(axis=0))


def with_other_onsets(fits: list[Array], structure: Structure) -> list[Array]:
    """Return the fits with their long dead times varied, and every other one begun abruptly."""
    varied = []
    for k, fit in enumerate(fits):
        idle = idle_lags(fit, structure.lags)
        long = idle >= max(structure.dense, _LONG)
        # Steps of the golden ratio spread the errors evenly, however few of the fits are used.
        error = _TIMING * (2 * ((0.618 * k + 0.8) % 1) - 1)
        shaped = _abrupt(fit, structure.lags, long) if k % 2 and long.any() else fit
        varied.append(_delayed(shaped, structure.lags, np.rint(error * idle * long).astype(int)))
    return varied


def _abrupt(weights: Array, lags: int, chosen: NDArray[np.bool_]) -> Array:
    """Return weights whose `chosen` step responses rise from zero in a steep, straight line."""
    steps = step_responses(Weights.of_arx(weights), lags, lags)[0].swapaxes(1, 2)
    change = np.zeros((2 * lags + 1, *steps.shape[1:]))
    for i, j in np.argwhere(chosen):
        sign = np.sign(steps[-1, i, j])
        rising = sign * steps[:, i, j]
        slopes = np.diff(rising[: rising.argmax() + 2])
        # Of the lower half, since an integrator may be steepest anywhere.
        at = int(np.argmax(slopes * (rising[: len(slopes)] <= rising[-1] / 2)))
        tangent = (rising[at] + _STEEPER * slopes[at] * np.arange(-at, 0)).clip(0)
        change[1:at, i, j] = sign * (tangent - rising[:at])[1:]
    # The weights of the inputs are the impulse response, less what the outputs' own lags explain.
    impulses, p = np.diff(change, axis=0, prepend=0), steps.shape[2]
    added = impulses[1:].copy()
    for age, own in enumerate(weights[-lags * p - 1 : -1].reshape(lags, p, p)[::-1]):
        added[age:] -= impulses[: len(added) - age] @ own
    abrupt = weights.copy()
    _paths(abrupt, lags)[:] += np.add.reduceat(added, range(lags))  # the oldest lag takes the rest
    return abrupt


def _delayed(weights: Array, lags: int, delays: NDArray[np.intp]) -> Array:
    """Return weights whose paths answer so many samples later, or sooner, with the same gains."""
    delayed = weights.copy()
    for i, j in np.argwhere(delays):
        path = _paths(delayed, lags)[:, i, j]
        path[:] = np.bincount((np.arange(lags) + delays[i, j]).clip(0, lags - 1), path, lags)
    return delayed


def _paths(weights: Array, lags: int) -> Array:
    """Return a view of the inputs' weights by age, input and output."""
    p = weights.shape[1]
    return weights[: -lags * p - 1].reshape(lags, -1, p)[::-1]
