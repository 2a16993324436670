"""The linear model: ARX of high order, by least squares on the one-step error.

    y[k+1] = sum_i a_i y[k-i] + sum_i b_i u[k-i] + c + e[k+1]

With enough lags the error e is white, so the model describes the disturbances as well as the
plant. Feedback in the log then cannot bias it, since no input can have answered an error that
nothing foretold, and the plant may integrate or be unstable (Ljung, "System Identification",
1999, sections 10.4 and 13.5). All values here are scaled.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ddeepc.models.folds import FOLDS, fold_of
from ddeepc.models.predictor import regressors
from ddeepc.signals.hankel import window_starts
from ddeepc.signals.log import Array, Log

_ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_MOST_REGRESSORS = 640
# An error of this share of an output's range is not worth more lags: no sensor resolves it.
_RESOLUTION = 1e-4
# A longer model must lower the held-out variance by this share. Less than that is chance.
_WORTHWHILE = 0.005
# Twice the log-likelihood that a lag must earn: between Akaike's 2 and Schwarz's log(rows).
_EVIDENCE = 4.0
_BLOCKS, _RESAMPLES = 32, 16


class ArxFit(NamedTuple):
    """Each weight matrix has one row for each entry of a `Predictor`'s z, and then the bias."""

    lags: int
    whole: Array
    folds: list[Array]
    """Each is fitted without one fold of the log."""
    resampled: list[Array]
    """Their spread is what the log leaves undetermined."""


def fit_arx(log: Log, rng: np.random.Generator) -> ArxFit:
    """Choose the lags by cross-validation and each path's dead time by its evidence; then fit."""
    m, p = len(log.inputs), len(log.outputs)
    lags, basis = _structure(log)
    table, rows = _table(log, lags)
    table = np.hstack([table[:, : -p - 1] @ basis, table[:, -p - 1 :]])
    gram = table.T @ table
    variance = _variance(gram, _solve(gram, p, np.full(p, 1e-6), len(rows)), len(rows))
    used = _without_dead_time(gram, basis, lags, m, variance, len(rows))

    def weights(gram: Array) -> Array:
        found = _solve(gram, p, variance, len(rows), used)
        linear = basis @ found[:-1]
        bias = found[-1] - 0.5 * linear.sum(axis=0)
        linear[-p:] += np.eye(p)
        return np.vstack([linear, bias])

    fold = fold_of(rows + lags, len(log))
    folds = [weights(gram - table[fold == f].T @ table[fold == f]) for f in range(FOLDS)]
    # The Bayesian bootstrap (Rubin, 1981), on blocks so that errors that run together stay so.
    blocks = np.array([part.T @ part for part in np.array_split(table, _BLOCKS)])
    shares = _BLOCKS * rng.dirichlet(np.ones(_BLOCKS), _RESAMPLES)
    resampled = [weights(np.tensordot(share, blocks, 1)) for share in shares]
    return ArxFit(lags, weights(gram), folds, resampled)


def _table(log: Log, lags: int) -> tuple[Array, NDArray[np.intp]]:
    """Return rows of [z about mid-range, 1, the outputs' change], and where each z begins."""
    z, target = regressors(log, lags)
    change = target - z[:, -target.shape[1] :]
    return np.hstack([z - 0.5, np.ones((len(z), 1)), change]), window_starts(log, lags + 1)


def _basis(dense: int, lags: int, m: int, p: int) -> Array:
    """Return the map from free weights to those of z.

    The latest `dense` lags are free. Older ones are interpolated between ever sparser knots, which
    gives a slow plant a long memory for few weights.
    """
    sparse = np.geomspace(dense, lags, 1 + int(np.ceil(np.log(lags / dense) / np.log(1.4))))
    knots = np.unique(np.r_[1 : dense + 1, sparse.round()])[::-1]
    ages = np.arange(lags, 0, -1)
    hats = np.array([np.interp(-ages, -knots, unit) for unit in np.eye(len(knots))]).T
    return scipy.linalg.block_diag(np.kron(hats, np.eye(m)), np.kron(hats, np.eye(p)))


def _structure(log: Log) -> tuple[int, Array]:
    m, p = len(log.inputs), len(log.outputs)
    lengths = np.diff([*log.starts, len(log)])
    typical = int(np.median(np.repeat(lengths, lengths)))
    room = max(1, min(typical // 4, _MOST_REGRESSORS // (m + p), _ORDERS[-1]))
    orders = [n for n in _ORDERS if n <= room]
    shapes = [(dense, lags) for lags in orders for dense in {lags, *orders[3:7:2]} if dense <= lags]
    bases = {shape: _basis(*shape, m, p) for shape in shapes}
    bases = {s: b for s, b in bases.items() if s[1] == 1 or 4 * b.shape[1] <= len(log)}
    most = max(lags for _, lags in bases)
    table, rows = _table(log, most)
    fold = fold_of(rows + most, len(log))
    grams = [table[fold == f].T @ table[fold == f] for f in range(FOLDS)]

    def tried(lags: int, basis: Array) -> tuple[float, Array]:
        """Return the logarithm of the held-out variance, and the weights of past outputs."""
        latest = np.r_[(most - lags) * m : most * m, most * (m + p) - lags * p : table.shape[1]]
        reduce = scipy.linalg.block_diag(basis, np.eye(p + 1))
        parts = [reduce.T @ gram[np.ix_(latest, latest)] @ reduce for gram in grams]
        whole = np.sum(parts, axis=0)
        weights = _solve(whole, p, np.full(p, 1e-6), len(rows))
        noise = _variance(whole, weights, len(rows))
        errors = sum(
            _variance(part, _solve(whole - part, p, noise, len(rows)), len(rows)) for part in parts
        )
        return float(np.log(errors + _RESOLUTION**2).mean()), (basis @ weights[:-1])[lags * m :]

    fits = {shape: tried(shape[1], basis) for shape, basis in bases.items()}
    least = min(score for score, _ in fits.values())
    # The simplest of those that are about as good as the best; then the others, by their score.
    ranked = sorted(
        fits,
        key=lambda s: (max(fits[s][0], least + _WORTHWHILE), s[0] < s[1], bases[s].shape[1], s),
    )
    best = next((shape for shape in ranked if not _rings(fits[shape][1])), ranked[0])
    return best[1], bases[best]


def _rings(changes: Array) -> bool:
    """Say whether the model has a fast, growing oscillation, which no logged plant can have had.

    On clean data a model with lags to spare can hide one behind a zero that cancels it.
    """
    size, p = changes.shape
    companion = np.eye(size, k=p)
    companion[-p:] = changes.T + np.eye(p, size, size - p)
    poles = np.linalg.eigvals(companion)
    return bool(((np.abs(poles) > 1.01) & (np.abs(poles - 1) > 0.5)).any())


def _ridge(variance: float, rows: int) -> float:
    """A standard normal prior on each weight, and enough to keep exact data well conditioned."""
    return variance + 1e-11 * rows


def _solve(
    gram: Array, p: int, variance: Array, rows: int, used: NDArray[np.bool_] | None = None
) -> Array:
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


def _variance(gram: Array, weights: Array, rows: int) -> Array:
    mix = np.vstack([-weights, np.eye(weights.shape[1])])
    return np.maximum((mix * (gram @ mix)).sum(axis=0), 0) / rows + 1e-14


def _without_dead_time(
    gram: Array, basis: Array, lags: int, m: int, variance: Array, rows: int
) -> NDArray[np.bool_]:
    """Return which weights each output keeps: of each input, all but the idle latest lags."""
    p = len(variance)
    size, knots = len(gram) - p, basis.shape[1] // (m + p)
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
