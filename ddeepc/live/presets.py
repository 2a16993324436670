"""The plants that `ddeepc simulate` serves, each at rest and away from its set-point."""

import math
from dataclasses import dataclass

import numpy as np

from ddeepc.plants import GeneNetwork, Heater, Plant, ReactorSeparator
from ddeepc.signals.log import Array

SETTLING_STEPS = 400


@dataclass(frozen=True)
class Preset:
    """A plant and how it starts. Values are in the plant's units, one for each input or state."""

    plant: Plant
    x_near: tuple[float, ...]
    """A state from which the plant settles."""
    u_start: tuple[float, ...]
    u_target: tuple[float, ...]
    """The first set-points are the steady state of this input."""
    u_range: tuple[float, float] = (0.0, math.inf)
    noise: float = 0.0
    """Standard deviation of the sensors."""

    def rest(self, u: tuple[float, ...]) -> Array:
        """Return the steady state under the inputs `u`, of shape (1, states)."""
        x = np.array([self.x_near])
        for _ in range(SETTLING_STEPS):
            x = self.plant.step(x, np.array([u]))
        return x


# The study's plants go from the paper's first set-point to its second.
PRESETS = {
    "heater": Preset(Heater(), Heater.cold, (0.0, 0.0), (36.195, 30.255), (0.0, 100.0), noise=0.05),
    "grn": Preset(
        GeneNetwork(),
        (22.47, 17.29, 11.65, 59.93, 46.10, 31.06),
        (0.7189, 0.5536, 0.3725),
        (0.5070, 0.4620, 0.4989),
    ),
    "reactor_separator": Preset(
        ReactorSeparator(),
        (0.1436, 0.6568, 488.4, 0.1644, 0.6375, 481.1, 0.0510, 0.6167, 483.3),
        (2.87743e6, 1.14562e6, 2.95015e6),
        (2.98560e6, 1.09962e6, 2.97473e6),
    ),
}
