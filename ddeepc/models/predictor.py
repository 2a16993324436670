"""A one-step model of a plant, learned from its logs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddeepc.signals.hankel import windows
from ddeepc.signals.log import Array, Log
from ddeepc.signals.scaling import Scale


class Weights(NamedTuple):
    """Those of a `Predictor`."""

    linear: Array
    bias: Array
    hidden: Array
    hidden_bias: Array
    readout: Array

    @classmethod
    def of_arx(cls, weights: Array) -> "Weights":
        """Return a linear model's, from a matrix whose last row is the bias."""
        size, p = weights[:-1].shape
        return cls(weights[:-1], weights[-1], np.zeros((size, 0)), np.zeros(0), np.zeros((0, p)))

    def __call__(self, z: Array) -> Array:
        network = np.tanh(z @ self.hidden + self.hidden_bias) @ self.readout
        return z @ self.linear + self.bias + network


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


def regressors(log: Log, lags: int, most: int = 50_000) -> tuple[Array, Array]:
    """Return the rows z of `Predictor`, and the output that followed each."""
    u, y = windows(log, lags + 1, most)
    return np.hstack([u[:, :-1].reshape(len(u), -1), y[:, :-1].reshape(len(y), -1)]), y[:, -1]
