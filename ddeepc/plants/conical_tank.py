"""A strongly nonlinear plant: a tank that narrows to its outlet."""

import numpy as np

from ddeepc.plants.base import Array

HEIGHT = 2.0  # m
TOP_RADIUS, OUTLET_RADIUS = 0.5, 0.04  # m
VALVE = 4e-3  # m^3/s through the outlet at a level of 1 m
EULER_STEPS = 20


class ConicalTank:
    """The level in m answers the inflow in l/s, and the outflow follows Torricelli's law.

    At a level of 0.3 m the tank answers some 17 times faster than at 1.7 m, and needs less than
    half the flow, so no one linear controller suits both.
    """

    inputs = ("inflow",)
    outputs = ("level",)
    period = 4.0

    def step(self, x: Array, u: Array, rng: np.random.Generator | None = None) -> Array:
        inflow = 1e-3 * (u if rng is None else u + 0.01 * rng.standard_normal(u.shape))
        for _ in range(EULER_STEPS):
            level = np.clip(x, 0.0, HEIGHT)
            area = np.pi * (OUTLET_RADIUS + (TOP_RADIUS - OUTLET_RADIUS) * level / HEIGHT) ** 2
            x = level + self.period / EULER_STEPS * (inflow - VALVE * np.sqrt(level)) / area
        return x

    def measure(self, x: Array) -> Array:
        return x
