"""The paper's gene regulatory network: three genes that repress each other in a ring."""

from dataclasses import dataclass

import numpy as np

from ddeepc.plants.base import Array


@dataclass(frozen=True)
class GeneNetwork:
    """States: three mRNA and three protein concentrations. Inputs: light signals.

    `delta` bounds the uniform disturbance on each state; the paper sets it to zero.
    """

    delta: float = 0.0
    inputs = ("u1", "u2", "u3")
    outputs = ("p1", "p2", "p3")
    period = 60.0

    def step(self, x: Array, u: Array, rng: np.random.Generator | None = None) -> Array:
        mrna, protein = x[:, :3], x[:, 3:]
        repressor = protein[:, [2, 0, 1]]
        # The paper prints u, but its steady states follow only from 5 u.
        transcription = 1.6 / (1 + repressor**2) + 5 * u
        x = x + np.hstack([transcription - 0.16 * mrna, 0.16 * mrna - 0.06 * protein])
        return x if rng is None else x + rng.uniform(-self.delta, self.delta, x.shape)

    def measure(self, x: Array) -> Array:
        return x[:, 3:]
