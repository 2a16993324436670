"""How well a model predicts rows that it was not fitted to."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ddeepc.errors import DeePCError
from ddeepc.models.dynamics import best_arx
from ddeepc.signals.hankel import window_starts
from ddeepc.signals.log import Array, Log, join, rows

_FOLDS = 4


@dataclass(frozen=True)
class HeldOut:
    """Predictions `steps` rows ahead from the inputs alone, in the plant's units."""

    steps: int
    rows: NDArray[np.intp]
    measured: Array
    predicted: Array
    naive: Array
    """Each output's mean squared error under the best guess that ignores the inputs' moves:
    that it stays put, returns to its mean, or does what the model says for unmoved inputs."""

    @property
    def rmse(self) -> Array:
        return np.sqrt(np.mean((self.predicted - self.measured) ** 2, axis=0))

    @property
    def explained(self) -> Array:
        """The share of the naive guess's squared error that the model removes, from 0 to 1."""
        return np.clip(1 - self.rmse**2 / np.maximum(self.naive, 1e-300), 0.0, 1.0)


def held_out(log: Log, steps: int) -> HeldOut | None:
    """Predict each quarter of the log with a linear model chosen and fitted on the other three.

    Return None if no quarter can be spared.
    """
    folds = []
    for first, end in pairwise(np.linspace(0, len(log), _FOLDS + 1, dtype=int).tolist()):
        try:
            folds.append(_predict(log, first, end, steps))
        except DeePCError:  # an input moves in this quarter alone, or no window fits
            continue
    if not folds:
        return None
    at, predicted, blind, mean = (np.concatenate(parts) for parts in zip(*folds, strict=True))
    guesses = np.stack([log.y[at - steps], mean, blind])
    naive = ((guesses - log.y[at]) ** 2).mean(axis=1).min(axis=0)
    return HeldOut(steps, at, log.y[at], predicted, naive)


def _predict(log: Log, first: int, end: int, steps: int) -> tuple[np.ndarray, ...]:
    others = join([rows(log, a, b) for a, b in ((0, first), (end, len(log))) if a < b])
    model = best_arx(others)
    n = model.lags
    # A prediction may start before the quarter; the row that it is scored on lies inside.
    begin = max(0, first - n - steps)
    starts = begin + window_starts(rows(log, begin, end), n + 1 + steps, most=2000)
    index = starts[:, None] + np.arange(n + steps)
    u = log.u[index]
    state = model.state(u[:, :n], log.y[index[:, : n + 1]])
    bounds = model.y_scale.undo(np.array([[-5.0], [6.0]]))
    with np.errstate(over="ignore", invalid="ignore"):
        predicted, blind = (
            np.clip(np.nan_to_num(model.simulate(state, future)[:, -1]), *bounds)
            for future in (u[:, n:], u[:, n - 1 : n].repeat(steps, axis=1))
        )
    return starts + n + steps, predicted, blind, np.tile(others.y.mean(axis=0), (len(starts), 1))
