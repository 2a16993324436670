"""A model in the place of a plant, so that closed loops can run on it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ddeepc.identification.state_space import StateSpace
from ddeepc.signals.log import Array
from ddeepc.signals.scaling import Scale

_LATEST = 50  # rows that set the state
_FREE = -np.inf, np.inf
_BOUND = 1e3  # scaled; a loop that runs away can still be drawn
_NOISE = 0.003  # scaled; how closely the state then follows them


@dataclass(frozen=True)
class Simulator:
    """Steps as a `Plant` does, in the plant's units. Measured disturbances rest at mid-range."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    period: float
    u_scale: Scale
    y_scale: Scale
    weights: StateSpace

    def _driving(self, u: Array) -> Array:
        resting = np.full((*u.shape[:-1], self.weights.sizes[1] - len(self.inputs)), 0.5)
        return np.concatenate([self.u_scale.apply(u), resting], axis=-1)

    def rest_near(
        self, u: Array, y: Array, u_ends: Any = _FREE, y_ends: Any = _FREE
    ) -> tuple[Array, Array, Array]:
        """Return the steady states nearest to the rows of `u` and `y`, and their own u and y.

        Each of the ends is a pair of the lowest and the highest values allowed.
        """
        wanted, low, high = (
            np.hstack([self.y_scale.apply(0 * y + of_y), self._driving(0 * u + of_u)])
            for of_u, of_y in zip((u, *u_ends), (y, *y_ends), strict=True)
        )
        x, driving = self.weights.rest_near(wanted, low, high)
        return x, self.u_scale.undo(driving[:, : len(self.inputs)]), self.measure(x)

    def state(self, u: Array, y: Array) -> Array:
        """Return states from the latest rows, shape (trials, rows, columns); y is one ahead."""
        rows = min(u.shape[1], y.shape[1] - 1, _LATEST)
        driving = self._driving(np.concatenate([u[:, u.shape[1] - rows :], u[:, -1:]], axis=1))
        measured = self.y_scale.apply(y[:, -rows - 1 :])
        return self.weights.follow(driving, measured, np.full(y.shape[2], _NOISE))[:, -1]

    def step(self, x: Array, u: Array, rng: np.random.Generator | None = None) -> Array:
        return np.minimum(np.maximum(self.weights.step(x, self._driving(u)), -_BOUND), _BOUND)

    def measure(self, x: Array) -> Array:
        return self.y_scale.undo(x[:, : len(self.outputs)])

    def simulate(self, x: Array, u: Array) -> Array:
        """Return the output after each row of `u`, shape (trials, rows, outputs)."""
        driving = self._driving(np.concatenate([u, u[:, -1:]], axis=1))
        states = self.weights.run(x, driving, driving[:, :0])[0]
        return self.y_scale.undo(states[:, 1:, : len(self.outputs)])
