"""The least squares behind arx.py. A gram is that of a `table_of`, or of its `reduced` form."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ddeepc.models.predictor import regressors
from ddeepc.signals.hankel import window_starts
from ddeepc.signals.log import Array, Log

# Twice the log-likelihood that a lag must earn: between Akaike's 2 and Schwarz's log(rows).
_EVIDENCE = 4.0


class Structure(NamedTuple):
    """The latest `dense` lags have free weights. Older ones are interpolated between ever sparser
    knots, which gives a slow plant a long memory for few weights.
    """

    dense: int
    lags: int

    def basis(self, m: int, p: int) -> Array:
        """Return the map from free weights to those of z."""
        dense, lags = self
        sparse = np.geomspace(dense, lags, 1 + int(np.ceil(np.log(lags / dense) / np.log(1.4))))
        knots = np.unique(np.r_[1 : dense + 1, sparse.round()])[::-1]
        ages = np.arange(lags, 0, -1)
        hats = np.array([np.interp(-ages, -knots, unit) for unit in np.eye(len(knots))]).T
        return scipy.linalg.block_diag(np.kron(hats, np.eye(m)), np.kron(hats, np.eye(p)))


def table_of(log: Log, lags: int) -> tuple[Array, NDArray[np.intp]]:
    """Return rows of [z about mid-range, 1, the outputs' change], and where each z begins."""
    z, target = regressors(log, lags)
    change = target - z[:, -target.shape[1] :]
    return np.hstack([z - 0.5, np.ones((len(z), 1)), change]), window_starts(log, lags + 1)


def reduced(table: Array, basis: Array) -> Array:
    """Return the table with one column for each free weight in place of z."""
    return np.hstack([table[:, : len(basis)] @ basis, table[:, len(basis) :]])


def expanded(found: Array, basis: Array) -> Array:
    """Return a solution as weights of z, and then the bias."""
    linear, p = basis @ found[:-1], found.shape[1]
    bias = found[-1] - 0.5 * linear.sum(axis=0)
    linear[-p:] += np.eye(p)
    return np.vstack([linear, bias])


def solve(
    gram: Array, p: int, variance: Array, rows: int, used: NDArray[np.bool_] | None = None
) -> Array:
    """Return each output's free weights and bias, of which only those `used` may be nonzero."""
    size = len(gram) - p
    if used is None:
        ridge = _ridge(variance.min(), rows) * np.eye(size)
        return np.asarray(np.linalg.solve(gram[:size, :size] + ridge, gram[:size, size:]), float)
    weights = np.zeros((size, p))
    for j in range(p):
        own = np.flatnonzero(used[:, j])
        ridge = _ridge(variance[j], rows) * np.eye(len(own))
        weights[own, j] = np.linalg.solve(gram[np.ix_(own, own)] + ridge, gram[own, size + j])
    return weights


def variance_of(gram: Array, weights: Array, rows: int) -> Array:
    mix = np.vstack([-weights, np.eye(weights.shape[1])])
    return np.maximum((mix * (gram @ mix)).sum(axis=0), 0) / rows + 1e-14


def without_dead_time(gram: Array, m: int, variance: Array, rows: int) -> NDArray[np.bool_]:
    """Return which weights each output keeps: of each input, all but the idle latest lags."""
    p = len(variance)
    size = len(gram) - p
    knots = size // (m + p)  # the bias is the rest
    used = np.ones((size, p), dtype=bool)
    for j, i in np.ndindex(p, m):
        path = np.arange(i, knots * m, m)
        order = np.r_[np.setdiff1d(np.flatnonzero(used[:, j]), path), path]
        ridge = _ridge(float(variance[j]), rows) * np.eye(len(order))
        factor = np.linalg.cholesky(gram[np.ix_(order, order)] + ridge)
        # With the path's columns last, these are the gains of adding them one by one.
        gains = scipy.linalg.solve_triangular(factor, gram[order, size + j], lower=True) ** 2
        loss = np.cumsum(gains[: -knots - 1 : -1] / variance[j] - _EVIDENCE)
        # A path always keeps its oldest lags, so that the resampled fits show how weak it is.
        idle = int(np.argmin(np.r_[0, loss[: (3 * knots) // 4]]))
        used[path[knots - idle :], j] = False
    return used


def _ridge(variance: float, rows: int) -> float:
    """A standard normal prior on each weight, and enough to keep exact data well conditioned."""
    return variance + 1e-11 * rows
