"""A PID controller, as an example of a controller of your own. docs/pipeline.md has the rules."""

import numpy as np
from numpy.typing import NDArray

import ddeepc

Array = NDArray[np.float64]


class PID:
    """Its gain is a matrix, which inverts the inputs' effect over one sample of the log.

    `speed` is the share of an error that it aims to remove in one sample. The integral and
    derivative times are in samples.
    """

    def __init__(self, speed: float = 0.2, integral: float = 10.0, derivative: float = 0.0) -> None:
        self.speed, self.integral, self.derivative = speed, integral, derivative

    def fit(self, log: ddeepc.Log, u_limits: tuple[Array, Array], rate_limits: Array) -> None:
        self.limits, self.rate = u_limits, rate_limits
        # y[k+1] = b u[k] + a y[k] + a constant
        known = np.hstack([log.u[:-1], log.y[:-1]])
        spread = known.std(axis=0)
        weights = np.linalg.lstsq((known - known.mean(axis=0)) / spread, log.y[1:])[0].T / spread
        self.gain = self.speed * np.linalg.pinv(weights[:, : len(log.inputs)])

    def reset(self, u: Array, y: Array) -> None:
        self.bias, self.last_y = u[-1], y[-1]

    def step(self, y: Array, y_ref: Array, applied: Array) -> Array:
        # The bias follows the applied input with a lag. That integrates, and cannot wind up.
        self.bias = self.bias + (applied - self.bias) / self.integral
        # The derivative is of the measurement, so that a set-point step gives no kick.
        u = self.bias + self.gain @ (y_ref - y - self.derivative * (y - self.last_y))
        self.last_y = y
        return u.clip(applied - self.rate, applied + self.rate).clip(*self.limits)
