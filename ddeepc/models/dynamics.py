"""Dead time, settling time and the horizons that follow from them."""

from dataclasses import dataclass

import numpy as np

from ddeepc.models.predictor import Predictor, fit_arx, regressors
from ddeepc.models.responses import Response, fit_responses, main_responses
from ddeepc.signals.excerpt import excerpt
from ddeepc.signals.log import Array, Log
from ddeepc.signals.scaling import scale_of, scaled

LONGEST_RESPONSE = 400
_ROWS = 16_000
_ORDERS = (1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64)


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
    responses: tuple[Response, ...] = ()
    """Each pair of input and output that the log shows to be linked."""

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


def best_arx(log: Log, least: int = 1) -> Predictor:
    """Return the linear predictor whose order the Bayesian information criterion prefers.

    It has at least `least` lags, if the log is long enough to fit that many.
    """
    log = excerpt(log, _ROWS, _ROWS // 4)
    m, p = len(log.inputs), len(log.outputs)
    longest = np.diff([*log.starts, len(log)]).max()
    room = min(len(log) // (8 * (m + p)), (longest - 1) // 3, 400 // (m + p))
    least = max(1, min(least, len(log) // (3 * (m + p)), longest // 2))
    orders = [least, *(n for n in (*_ORDERS, least + 4, least + 8) if least < n <= room)]
    most = max(orders)
    scales = scale_of(log.u, log.inputs), scale_of(log.y, log.outputs)
    z, target = regressors(scaled(log, *scales), most, _ROWS)
    z, target = z - z.mean(axis=0), target - target.mean(axis=0)
    gram, cross = z.T @ z / len(z) + 1e-8 * np.eye(z.shape[1]), z.T @ target / len(z)

    def criterion(n: int) -> float:
        latest = np.r_[(most - n) * m : most * m, -n * p : 0]
        weights = np.linalg.solve(gram[np.ix_(latest, latest)], cross[latest])
        variance = np.maximum(target.var(axis=0) - (weights * cross[latest]).sum(axis=0), 0)
        return len(z) * np.log(variance + 1e-9).sum() + weights.size * np.log(len(z))

    return fit_arx(log, int(min(orders, key=criterion)), scales=scales)


def estimate_dynamics(log: Log) -> Dynamics:
    """Read dead time and settling time off low-order step responses fitted to the log."""
    log = excerpt(log, _ROWS, _ROWS // 4)
    responses = fit_responses(log)
    main = main_responses(responses)
    dead = max((path.dead_time for path in main), default=0)
    settling = max((path.settling for path in main), default=1)
    inverse = max((path.inverse for path in main), default=0)
    model = best_arx(log, least=dead + 2 if dead else 1)
    return Dynamics(model, dead, int(min(settling, LONGEST_RESPONSE)), inverse, tuple(responses))
