"""The best linear forecast of the outputs from a short window of the past.

The ARX model makes the outputs' increments a linear function of known moves, of moves before the
window, and of noise. All but the first are taken as Gaussian, so the forecast is the conditional
mean: a Kalman predictor of finite memory. It works on increments alone, so it predicts no change
for a plant at rest, whatever constant load there is. That is what removes the offset.
"""

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ddeepc.models.predictor import Weights
from ddeepc.models.steps import bounded_rows, step_responses
from ddeepc.signals.log import Array

# The typical size, scaled, of the moves that have left the window.
_EARLIER_MOVES = 0.02
_LONGEST_PAST = 200


class Forecaster:
    """Forecasts `rows` rows from `t_ini` past ones. All values are scaled.

    Parameters
    ----------
    weights, lags : the ARX model, whose inputs end with the measured disturbances
    errors : array, shape (outputs, outputs)
        The covariance of its one-step errors.
    settable : int
        How many of its inputs are not disturbances.
    """

    def __init__(
        self, weights: Weights, lags: int, errors: Array, settable: int, t_ini: int, rows: int
    ) -> None:
        p, self.m, self.t_ini = len(errors), settable, t_ini
        past = min(_LONGEST_PAST, 3000 // len(weights.linear) * lags)
        steps, shocks = step_responses(weights, lags, past + t_ini + rows + 1)
        past = int(np.clip(bounded_rows(steps) - t_ini, 2, past))
        self.steps, times = steps[:rows], np.arange(1 - t_ini, rows)

        def increments(response: Array, sources: NDArray[np.intp]) -> Array:
            """The outputs' increments at `times`, for a unit of each source at `sources`."""
            table = np.diff(response, axis=0, prepend=0)[(times[:, None] - sources).clip(0)]
            return table.swapaxes(1, 2).reshape(len(times) * p, -1)

        def covariance(response: Array, first: int, end: int = 0) -> Array:
            table = increments(response, np.arange(first, end))
            return table @ table[: t_ini * p].T

        first, pulse = -t_ini - past, np.zeros((len(steps), p, p))
        pulse[1] = np.eye(p)
        root = np.linalg.cholesky(errors + 1e-14 * np.eye(p))
        self._logged = covariance(np.diff(shocks, axis=0, prepend=0) @ root, first)
        self._logged += _EARLIER_MOVES**2 * covariance(steps, first, 1 - t_ini)
        self._sensor = covariance(pulse, first)
        # A load may enter anywhere. Those at the inputs and a lesser one at the outputs cover it.
        early = np.linalg.norm(steps[max(rows // 20, 1), :, :settable], axis=1)
        self._load = covariance(steps[:, :, :settable], first)
        self._load += covariance(pulse.cumsum(axis=0) * early, first)
        self._known = increments(steps, np.arange(1 - t_ini, 1))

    def free(self, load: float, noise: float) -> Array:
        """Return the outputs' change for each past increment, shape (increments, rows, outputs).

        The increments are those of `control.features`. Beyond the log's own disturbances, the
        forecast expects a random walk of size `load` a step, and sensor noise of size `noise`.
        """
        n, m, (rows, p, driving) = self.t_ini, self.m, self.steps.shape
        covariance = self._logged + load**2 * self._load + noise**2 * self._sensor
        seen = covariance[: n * p]
        seen = seen + 1e-13 * seen.diagonal().max() * np.eye(n * p)
        from_y = scipy.linalg.solve(seen, covariance[n * p :].T, assume_a="sym", check_finite=False)
        from_moves = (self._known[n * p :].T - self._known[: n * p].T @ from_y).reshape(
            n, driving, -1
        )

        def by_difference(gain: Array) -> Array:
            """From weights on each row less the one before, to those on each less the latest."""
            return -np.diff(gain, axis=0, prepend=0).reshape(-1, gain.shape[2])

        parts = from_moves[:-1, :m], from_y.reshape(n, p, -1), from_moves[:, m:]
        changes = np.vstack([by_difference(part) for part in parts]).reshape(-1, rows - 1, p)
        return np.pad(changes.cumsum(axis=1), [(0, 0), (1, 0), (0, 0)])
