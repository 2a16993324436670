"""Several fits of one model. Their median predicts, and their spread is its uncertainty."""

from dataclasses import dataclass

import numpy as np

from ddeepc.models import narx
from ddeepc.models.predictor import Weights
from ddeepc.signals.log import Array

# Rows that fix the state of a model that has no account of the noise.
_SMOOTHED_ROWS = 30


@dataclass(frozen=True)
class Ensemble:
    """All values are scaled."""

    lags: int
    members: tuple[Weights, ...]
    smooths: bool = False
    """Whether the members were fitted on simulations, and so take their past to be noise-free."""

    @property
    def memory(self) -> int:
        """How many measured rows a forecast makes use of."""
        return max(self.lags, 2) + _SMOOTHED_ROWS * self.smooths

    def forecast(self, u: Array, first: Array) -> Array:
        """Return the outputs that follow the measured rows `first`, at least `lags` of them.

        Each array has shape (windows, rows, columns), and `u` covers both sets of rows.
        """
        known, lags = first.shape[1], self.lags
        used, runs = slice(max(known - self.memory, 0), known), []
        for weights in self.members:
            past = first[:, used]
            if self.smooths and past.shape[1] > lags:
                past = narx.smoothed(weights, u[:, used], past, lags)
            runs.append(narx.simulate(weights, u[:, known - lags :], past[:, -lags:])[:, lags:])
        return np.median(runs, axis=0)
