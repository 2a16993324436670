"""What a controller is asked to do, and under which conditions."""

from dataclasses import dataclass

import numpy as np

from ddeepc.plants import Plant
from ddeepc.signals.log import Array


@dataclass(frozen=True)
class Scenario:
    """Set-points held one after another, in the plant's units."""

    x0: Array
    y_refs: Array
    """One row for each set-point."""
    u_refs: Array
    """The steady-state input of each set-point."""
    u_limits: tuple[Array, Array]
    """The actuator saturates here."""
    y_limits: tuple[Array, Array]
    y_span: Array
    """Errors are divided by this."""
    hold: int = 100
    warmup: int = 10
    """Unscored samples at the first steady-state input, which give the controller its past."""
    untracked: tuple[int, ...] = ()
    """The outputs that have only limits. Their set-points count for nothing."""
    intervals: Array | float = 1.0
    """The rows between each output's samples. In between, its reading holds."""
    early: int = 1
    """The rows by which a controller sees each set-point ahead, as the paper's do."""

    def errors(self, y: Array, y_ref: Array) -> Array:
        """Return the scaled errors of the outputs that have a set-point, on the last axis.

        If none has, they are the outputs' distances beyond their limits.
        """
        if len(self.untracked) == len(self.y_span):
            return np.asarray((y - np.clip(y, *self.y_limits)) / self.y_span)
        return np.delete((y - y_ref) / self.y_span, self.untracked, axis=-1)


@dataclass(frozen=True)
class Conditions:
    """What a run adds to its scenario. The default is the nominal run."""

    trials: int = 1
    spread: float = 0.0
    """Each trial starts at x0 times 1 + spread N(0, 1)."""
    disturbed: bool = False
    input_bias: Array | float = 0.0
    """Added behind the actuator, unmeasured, in the plant's units; one row, or one a set-point."""
    sensor_noise: float = 0.0
    """Standard deviation, as a fraction of `y_span`."""
    seed: int = 0


def settle(plant: Plant, x0: Array, u_refs: Array, samples: int = 1000) -> Array:
    """Return the state that the plant reaches from `x0` under each row of `u_refs`."""
    x = np.tile(x0, (len(u_refs), 1))
    for _ in range(samples):
        x = plant.step(x, u_refs)
    return x
