"""The stand-in for a plant that a flow of layout 1 or 2 may have stored."""

from dataclasses import dataclass

import numpy as np

from ddeepc.signals.log import Array
from ddeepc.signals.scaling import Scale


@dataclass(frozen=True)
class Predictor:
    """ARX with an optional tanh network for what is not linear.

    In scaled units, with z the latest `lags` rows of u and then of y, both ending at k:

        y[k+1] = z @ linear + bias + tanh(z @ hidden + hidden_bias) @ readout

    It steps like a simulator, in the plant's units, so closed loops can run on it. Its state is
    the last `lags` rows of u, ending at k-1, and of y, ending at k.
    """

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    period: float
    u_scale: Scale
    y_scale: Scale
    lags: int
    linear: Array
    bias: Array
    hidden: Array
    hidden_bias: Array
    readout: Array

    def state(self, u: Array, y: Array) -> Array:
        """Return states from the latest rows, shape (trials, rows, columns); y is one ahead."""
        past = self.u_scale.apply(u[:, -self.lags :]), self.y_scale.apply(y[:, -self.lags :])
        return np.hstack([block.reshape(len(u), -1) for block in past])

    def step(self, x: Array, u: Array, rng: np.random.Generator | None = None) -> Array:
        m, p = len(self.inputs), len(self.outputs)
        split = self.lags * m
        z = np.hstack([x[:, m:split], self.u_scale.apply(u), x[:, split:]])
        y = z @ self.linear + self.bias + np.tanh(z @ self.hidden + self.hidden_bias) @ self.readout
        return np.hstack([z[:, :split], z[:, split + p :], y])

    def measure(self, x: Array) -> Array:
        return self.y_scale.undo(x[:, -len(self.outputs) :])

    def simulate(self, x: Array, u: Array) -> Array:
        """Return the output after each row of `u`, shape (trials, rows, outputs)."""
        outputs = []
        for row in u.swapaxes(0, 1):
            x = self.step(x, row)
            outputs.append(self.measure(x))
        return np.stack(outputs, axis=1)
