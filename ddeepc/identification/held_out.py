"""How well a model predicts rows that it was not fitted to."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from ddeepc.identification.regression import Regression
from ddeepc.identification.state_space import StateSpace
from ddeepc.signals.log import Array, Log
from ddeepc.signals.scaling import Scale

FOLDS = 4
_MOST_ROWS = 1000


def fold_of(rows: NDArray[np.intp], length: int) -> NDArray[np.intp]:
    """Return the fold of each row. The folds take a log's blocks in turn, up to four each."""
    return rows * FOLDS * min(max(length // 250, 1), 4) // length % FOLDS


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

    @classmethod
    def of(cls, log: Log, fits: list[Regression], steps: int, past: int) -> "HeldOut | None":
        """Predict each fold by the linear fits without it, after at least `past` measured rows.

        Return None if no experiment is long enough.
        """
        rows = fits[0].signals.data.rows
        folds, reach = fold_of(rows, len(log)), steps + past
        at = reach + np.flatnonzero(rows[reach:] - rows[: max(len(rows) - reach, 0)] == reach)
        if not len(at := at[:: len(at) // _MOST_ROWS + 1]):
            return None
        moves = np.diff(log.u, axis=0, prepend=log.u[:1])[rows[at, None] - np.arange(steps + 1)]
        errors, moved = np.zeros((2, len(at), len(fits)))
        for j, fold in np.ndindex(len(fits), FOLDS):
            weights, own = fits[j].without(folds == fold), folds[at] == fold
            model, innovations = fits[j].model(weights), fits[j].target - weights @ fits[j].table
            # A forecast's error is the effect of the innovations that came after it was made.
            errors[own, j] = lfilter(model.after_innovation(steps), [1], innovations)[at[own]]
            moved[own, j] = np.einsum("tki,ik->t", moves[own], model.steps(steps + 1))
        measured = log.y[rows[at]]
        guesses = log.y[rows[at] - steps], log.y.mean(axis=0), measured - errors - moved
        naive = np.min([((guess - measured) ** 2).mean(axis=0) for guess in guesses], axis=0)
        return cls(steps, rows[at], measured, measured - errors, naive)

    def by(self, model: StateSpace, log: Log, fold: int, past: int, noise: Array) -> "HeldOut":
        """Return these predictions with those of one fold made by `model`."""
        own, predicted = fold_of(self.rows, len(log)) == fold, self.predicted.copy()
        index = self.rows[own, None] + np.arange(1 - past - self.steps, 1)
        if own.any():
            states = model.follow(log.u[index], log.y[index[:, :past]], noise)
            predicted[own] = states[:, -1, : predicted.shape[1]]
        return replace(self, predicted=predicted)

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
