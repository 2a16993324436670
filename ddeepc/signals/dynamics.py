"""Dead time, settling time and the horizons that follow from them."""

from dataclasses import dataclass

import numpy as np

from ddeepc.signals.log import Array, Log
from ddeepc.signals.predictor import Predictor, fit_arx, regressors
from ddeepc.signals.scaling import scaled

LONGEST_RESPONSE = 400
_ORDERS = (1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48)


@dataclass(frozen=True)
class Dynamics:
    """How a plant answers its inputs, in samples."""

    model: Predictor
    dead_time: int
    """Samples of no answer, beyond the one that every sampled plant has; the slowest input's."""
    settling: int
    """Samples until a step is 95 % complete; `LONGEST_RESPONSE` if it does not settle."""
    inverse: int
    """Samples for which a response still points the wrong way."""

    @property
    def t_ini(self) -> int:
        """Past rows that a controller needs: they must hold the inputs still on their way."""
        return min(max(10, self.dead_time + 6), 60)

    @property
    def horizon(self) -> int:
        """Planned rows: they must reach past the dead time and an inverse response."""
        return min(max(10, max(self.dead_time, self.inverse) + 8), 60)


def step_response(model: Predictor, steps: int, size: float = 0.1) -> Array:
    """Return scaled responses to a unit step at mid-range, shape (inputs, steps, outputs)."""
    m = len(model.inputs)
    u = 0.5 + size * np.vstack([np.zeros(m), np.eye(m)])
    x = np.full((m + 1, len(model.linear)), 0.5)
    with np.errstate(over="ignore", invalid="ignore"):
        y = model.simulate(x, np.repeat(model.u_scale.undo(u)[:, None], steps, axis=1))
        response = (y[1:] - y[0]) / model.y_scale.span / size
    return np.clip(np.nan_to_num(response), -1e6, 1e6)


def best_arx(log: Log) -> Predictor:
    """Return the linear predictor whose order the Bayesian information criterion prefers."""
    m, p = len(log.inputs), len(log.outputs)
    longest = max(len(part) for part in log.experiments())
    orders = [n for n in _ORDERS if n == 1 or (8 * n * (m + p) <= len(log) and 3 * n < longest)]
    models = [fit_arx(log, n) for n in orders if n == 1 or n * (m + p) <= 400]
    most = models[-1].lags
    z, target = regressors(scaled(log, models[0].u_scale, models[0].y_scale), most)

    def criterion(model: Predictor) -> float:
        n = model.lags
        latest = np.hstack([z[:, (most - n) * m : most * m], z[:, -n * p :]])
        variance = ((latest @ model.linear + model.bias - target) ** 2).mean(axis=0)
        return len(z) * np.log(variance + 1e-9).sum() + model.linear.size * np.log(len(z))

    return min(models, key=criterion)


def estimate_dynamics(log: Log) -> Dynamics:
    """Read dead time and settling time off a linear predictor's step responses."""
    model = best_arx(log)
    response = step_response(model, LONGEST_RESPONSE)
    dead, settling, inverse = [0], [1], [0]
    for paths in response:
        reach = np.abs(paths).max(axis=0)
        for path in paths.T[reach >= 0.3 * reach.max()]:
            early = np.abs(path[: model.lags + 10]).max()
            dead.append(_dead_time(path, early, model.lags))
            away = np.abs(path - path[-1]) > 0.05 * np.abs(path).max()
            last = int(np.flatnonzero(away).max(initial=0)) + 2
            settling.append(last if last < 0.85 * LONGEST_RESPONSE else LONGEST_RESPONSE)
            wrong = path[:60] * np.sign(path[-1]) < -0.05 * early
            inverse.append(int(np.flatnonzero(wrong).max(initial=-1)) + 1)
    return Dynamics(model, max(dead), max(settling), max(inverse))


def _dead_time(path: Array, early: float, lags: int) -> int:
    # A model cannot hold a delay longer than its lags.
    return min(int(np.argmax(np.abs(path) >= 0.04 * early)), lags - 1)
