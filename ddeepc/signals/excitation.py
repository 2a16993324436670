"""Input sequences for experiments."""

import numpy as np

from ddeepc.signals.log import Array


def random_steps(
    low: Array, high: Array, samples: int, hold: int, rng: np.random.Generator
) -> Array:
    """Return `samples` rows of uniform random inputs, each level held for `hold` rows."""
    levels = rng.uniform(low, high, size=(-(-samples // hold), len(low)))
    return np.repeat(levels, hold, axis=0)[:samples]
