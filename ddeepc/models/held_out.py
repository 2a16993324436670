"""How well a model predicts rows that it was not fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ddeepc.models.ensemble import Ensemble
from ddeepc.models.folds import block_rows, fold_of
from ddeepc.signals.hankel import window_starts
from ddeepc.signals.log import Array, Log
from ddeepc.signals.scaling import Scale


@dataclass(frozen=True)
class HeldOut:
    """Predictions `steps` rows ahead from the inputs alone."""

    steps: int
    rows: NDArray[np.intp]
    measured: Array
    predicted: Array
    naive: Array
    """Each output's mean squared error under the best guess that ignores the inputs' moves:
    that it stays put, returns to its mean, or does what the model says for unmoved inputs."""

    def unscaled(self, scale: Scale) -> "HeldOut":
        measured, predicted = scale.undo(self.measured), scale.undo(self.predicted)
        return HeldOut(self.steps, self.rows, measured, predicted, self.naive * scale.span**2)

    @property
    def rmse(self) -> Array:
        return np.sqrt(np.mean((self.predicted - self.measured) ** 2, axis=0))

    @property
    def explained(self) -> Array:
        """The share of the naive guess's squared error that the model removes, from 0 to 1."""
        return np.clip(1 - self.rmse**2 / np.maximum(self.naive, 1e-300), 0.0, 1.0)


def held_out(log: Log, folds: Sequence[Ensemble], steps: int) -> HeldOut | None:
    """Predict each fold of the scaled log by the model that was fitted without it.

    Return None if no experiment is long enough.
    """
    parts = []
    for fold, model in enumerate(folds):
        at, u, y = fold_windows(log, fold, model.memory, steps)
        if len(at):
            still = u.copy()
            still[:, model.memory - 1 :] = u[:, model.memory - 2, None]
            first = y[:, : model.memory]
            parts.append((at, *(model.forecast(given, first)[:, -1] for given in (u, still))))
    if not parts:
        return None
    at, predicted, unmoved = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.argsort(at)
    guesses = log.y[at - steps], log.y.mean(axis=0), unmoved
    naive = np.min([((guess - log.y[at]) ** 2).mean(axis=0) for guess in guesses], axis=0)
    return HeldOut(steps, at[order], log.y[at[order]], predicted[order], naive)


def fold_windows(
    log: Log, fold: int, past: int, steps: int, most: int = 250
) -> tuple[NDArray[np.intp], Array, Array]:
    """Return windows whose last `steps` rows lie in the fold: that last row's place, u and y.

    Of more steps than a block of the fold can hold, as a long dead time needs, the last ones do.
    """
    length = past + steps
    longest = np.diff([*log.starts, len(log)]).max()
    starts = window_starts(log, length) if length <= longest else np.zeros(0, dtype=np.intp)
    first = max(past, length - int(0.75 * block_rows(len(log))))
    inside = (fold_of(np.add.outer(starts, [first, length - 1]), len(log)) == fold).all(axis=1)
    starts = starts[inside][:: max(1, -(-inside.sum() // most))]
    index = starts[:, None] + np.arange(length)
    return index[:, -1], log.u[index], log.y[index]
