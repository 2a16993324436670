"""Rare outputs as the tuning sees them: read in every row, but late and with more noise.

A sample in every N rows says as much as N readings of N times the variance. It is on average half
an interval old, and is taken to come as late again. The estimator knows of that delay. All-pass
stages stand for it, since no filter can undo them; up to `_STAGES` rows they are exact.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ddeepc.identification.state_space import Spectrum
from ddeepc.signals.log import Array

_STAGES = 5


class Sensors(NamedTuple):
    """The readings are `by_state` s + `by_output` y, and s[k+1] = `transition` s + `driven` y."""

    transition: Array
    driven: Array
    by_state: Array
    by_output: Array

    @classmethod
    def of(cls, intervals: Array) -> "Sensors":
        parts = zip(*(_delay(rows * (rows > 1)) for rows in intervals), strict=True)
        return cls(*(scipy.linalg.block_diag(*each) for each in parts))

    def behind(self, transition: Array) -> tuple[Array, Array]:
        """Return the transition of a plant with these sensors, and the map to their readings."""
        (stages, p), n = self.driven.shape, len(transition)
        outputs = np.eye(p, n)
        whole = np.block(
            [[transition, np.zeros((n, stages))], [self.driven @ outputs, self.transition]]
        )
        return whole, np.c_[self.by_output @ outputs, self.by_state]

    def response(self, z: Spectrum) -> Spectrum:
        inner = z[:, None, None] * np.eye(len(self.transition)) - self.transition
        return np.asarray(self.by_state @ np.linalg.inv(inner) @ self.driven + self.by_output)


def _delay(rows: float) -> tuple[Array, Array, Array, Array]:
    """Return a chain of stages (q - a) / (1 - a q), each of which delays by (1 + a) / (1 - a)."""
    count = min(int(rows), _STAGES)
    a = (rows - count) / (rows + count) if count else 0.0
    # Each stage's input and then the last one's output, by [states, the first input].
    flows = [np.eye(count + 1)[-1]]
    for state in np.eye(count, count + 1):
        flows.append((1 - a * a) * state - a * flows[-1])
    table = np.array(flows) + a * np.eye(count + 1) * (np.arange(count + 1) < count)
    return table[:-1, :-1], table[:-1, -1:], table[-1:, :-1], table[-1:, -1:]
