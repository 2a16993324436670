"""The paper's chemical process: two stirred tanks and a flash separator with a recycle."""

from typing import Any

import numpy as np

from ddeepc.plants.base import Array

FEED, RECYCLE, PURGE = 5.04, 50.4, 0.504  # m3/h; both tanks get the same feed
FLOW_1 = FEED + RECYCLE
FLOW_2 = FLOW_1 + FEED
VOLUME_2 = 0.5  # m3; the other two vessels hold 1
FEED_TEMPERATURE = 300.0  # K
CP = 4.2  # kJ/(kg K)
RHO_CP = 1000 * CP
EULER_STEP, EULER_STEPS = 0.001, 25  # h
NOISE_SIGMA = np.tile([1.0, 1.0, 5.0], 3)[:, None]
NOISE_BOUND = np.tile([0.5, 0.5, 5.0], 3)[:, None]


class ReactorSeparator:
    """States: (xA, xB, T) of each vessel. Inputs: heat in kJ/h. Outputs: temperatures in K."""

    inputs = ("Q1", "Q2", "Q3")
    outputs = ("T1", "T2", "T3")
    period = 3600 * EULER_STEP * EULER_STEPS

    def step(self, x: Array, u: Array, rng: np.random.Generator | None = None) -> Array:
        state, heat = np.ascontiguousarray(x.T), np.ascontiguousarray(u.T) / RHO_CP
        for _ in range(EULER_STEPS):
            if len(x) == 1:  # plain floats are ten times faster than arrays of one
                rate = np.array(_rates(state[:, 0].tolist(), heat[:, 0].tolist()))[:, None]
            else:
                rate = np.array(_rates(state, heat))
            if rng is not None:
                draw = NOISE_SIGMA * rng.standard_normal(state.shape)
                rate += np.clip(draw, -NOISE_BOUND, NOISE_BOUND)
            state = state + EULER_STEP * rate
        return state.T

    def measure(self, x: Array) -> Array:
        return x[:, 2::3]


def _reactions(a: Any, b: Any, temperature: Any) -> tuple[Any, Any, Any]:
    """Return the rates of A -> B and B -> C, and the warming that they cause."""
    first = 2.77e3 * 3600 * np.exp(-5e4 / 8.314 / temperature) * a
    second = 2.6e3 * 3600 * np.exp(-6e4 / 8.314 / temperature) * b
    return first, second, (240 * first + 280 * second) / CP


def _rates(state: Any, heat: Any) -> list[Any]:
    a1, b1, t1, a2, b2, t2, a3, b3, t3 = state
    first_1, second_1, warming_1 = _reactions(a1, b1, t1)
    first_2, second_2, warming_2 = _reactions(a2, b2, t2)
    volatile_a, volatile_c = 3.5 * a3, 0.5 * (1 - a3 - b3)
    total = volatile_a + b3 + volatile_c
    ar, br, cr = volatile_a / total, b3 / total, volatile_c / total
    overhead = RECYCLE + PURGE
    evaporation = overhead * (70600 * ar + 31400 * br + 81360 * cr) / RHO_CP
    return [
        FEED * (1 - a1) + RECYCLE * (ar - a1) - first_1,
        -FEED * b1 + RECYCLE * (br - b1) + first_1 - second_1,
        FEED * (FEED_TEMPERATURE - t1) + RECYCLE * (t3 - t1) + warming_1 + heat[0],
        (FLOW_1 * (a1 - a2) + FEED * (1 - a2)) / VOLUME_2 - first_2,
        (FLOW_1 * (b1 - b2) - FEED * b2) / VOLUME_2 + first_2 - second_2,
        (FLOW_1 * (t1 - t2) + FEED * (FEED_TEMPERATURE - t2) + heat[1]) / VOLUME_2 + warming_2,
        FLOW_2 * (a2 - a3) - overhead * (ar - a3),
        FLOW_2 * (b2 - b3) - overhead * (br - b3),
        FLOW_2 * (t2 - t3) + heat[2] - evaporation,
    ]
