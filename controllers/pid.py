"""A PID controller, as an example of a controller of your own. docs/pipeline.md has the rules."""

import numpy as np
from numpy.typing import NDArray

import ddeepc

Array = NDArray[np.float64]


class PID:
    """Its gains are matrices, which cancel the poles of a second-order fit to the log.

    `speed` is the share of an error that it aims to remove in one sample.
    """

    def __init__(self, speed: float = 0.2) -> None:
        self.speed = speed

    def fit(self, log: ddeepc.Log, u_limits: tuple[Array, Array], rate_limits: Array) -> None:
        self.limits, self.rate = u_limits, rate_limits
        # y[k+1] = a1 y[k] + a2 y[k-1] + b1 u[k] + b2 u[k-1] + a constant
        known = np.hstack([log.y[1:-1], log.y[:-2], log.u[1:-1], log.u[:-2]])
        known -= known.mean(axis=0)
        spread = known.std(axis=0)
        weights = np.linalg.lstsq(known / spread, log.y[2:] - log.y[2:].mean(axis=0))[0].T / spread
        m, p = len(log.inputs), len(log.outputs)
        a1, a2, b1, b2 = np.split(weights, [p, 2 * p, 2 * p + m], axis=1)
        gain = self.speed * np.linalg.pinv(b1 + b2)
        self.kp, self.ki, self.kd = gain @ (a1 + 2 * a2), gain @ (np.eye(p) - a1 - a2), -gain @ a2

    def reset(self, u: Array, y: Array) -> None:
        self.integral, self.last_y = u[-1], y[-1]

    def step(self, y: Array, y_ref: Array, applied: Array) -> Array:
        error = y_ref - y
        # The derivative is of the measurement, so that a set-point step gives no kick.
        wanted = self.integral + (self.kp + self.ki) @ error - self.kd @ (y - self.last_y)
        u = wanted.clip(applied - self.rate, applied + self.rate).clip(*self.limits)
        self.integral = self.integral + (u == wanted) * (self.ki @ error)  # no wind-up
        self.last_y = y
        return u
