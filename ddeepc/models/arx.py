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

from ddeepc.models.arx_regression import (
    Structure,
    expanded,
    reduced,
    solve,
    table_of,
    variance_of,
    without_dead_time,
)
from ddeepc.models.folds import FOLDS, fold_of
from ddeepc.models.onsets import idle_lags, with_other_onsets
from ddeepc.signals.log import Array, Log

_ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_MOST_REGRESSORS = 640
# An error of this share of an output's range is not worth more lags: no sensor resolves it.
_RESOLUTION = 1e-4
# A longer model must lower the held-out variance by this share. Less than that is chance.
_WORTHWHILE = 0.005
# Under feedback old lags tell where a nonlinear plant is working, and so imitate what is not
# linear. They gain a little by that, and pass for a slow mode that the plant does not have.
_WORTHWHILE_IF_IMITATING = 0.02
# Under feedback the inputs are smooth, and a model whose lags end soon after the dead time fits
# nearly as well with a response that comes too early. So the lags should span this many dead times.
_DEAD_TIMES = 3
_BLOCKS, _RESAMPLES = 32, 16


class ArxFit(NamedTuple):
    """Each weight matrix has one row for each entry of a `Predictor`'s z, and then the bias."""

    lags: int
    whole: Array
    folds: list[Array]
    """Each is fitted without one fold of the log."""
    resampled: list[Array]
    """Their spread is what the log leaves undetermined."""


def fit_arx(
    log: Log, rng: np.random.Generator, steered: int = 0, *, nonlinear: bool = False
) -> ArxFit:
    """Choose the lags by cross-validation and each path's dead time by its evidence; then fit.

    The first `steered` inputs were set under feedback. The plant may be known to be `nonlinear`.
    """
    # The Bayesian bootstrap (Rubin, 1981), on blocks so that errors that run together stay so.
    shares = _BLOCKS * rng.dirichlet(np.ones(_BLOCKS), _RESAMPLES)
    worthwhile = _WORTHWHILE_IF_IMITATING if steered and nonlinear else _WORTHWHILE
    ranked = _ranked_structures(log, worthwhile)
    cramped: list[ArxFit] = []
    for structure, excess in ranked:
        if cramped and excess > worthwhile + _WORTHWHILE:
            break
        fit = _fit(log, structure, shares, bool(steered))
        if _rings(fit.whole, fit.lags):
            continue
        if not steered:
            return fit
        slowest = idle_lags(fit.whole, fit.lags)[:steered].min(axis=0).max()
        if fit.lags >= _DEAD_TIMES * (slowest + 1):
            return fit
        cramped.append(fit)
    if cramped:
        return max(cramped, key=lambda each: each.lags)
    return _fit(log, ranked[0][0], shares, bool(steered))


def _fit(log: Log, structure: Structure, shares: Array, feedback: bool) -> ArxFit:
    m, p, lags = len(log.inputs), len(log.outputs), structure.lags
    (table, rows), basis = table_of(log, lags), structure.basis(m, p)
    table, count = reduced(table, basis), len(rows)
    gram = table.T @ table
    variance = variance_of(gram, solve(gram, p, np.full(p, 1e-6), count), count)
    used = without_dead_time(gram, m, variance, count)

    def weights(gram: Array) -> Array:
        return expanded(solve(gram, p, variance, count, used), basis)

    fold = fold_of(rows + lags, len(log))
    folds = [weights(gram - table[fold == f].T @ table[fold == f]) for f in range(FOLDS)]
    whole = weights(gram)
    blocks = np.array([part.T @ part for part in np.array_split(table, _BLOCKS)])
    resampled = [weights(np.tensordot(share, blocks, 1)) for share in shares]
    if feedback:
        sound = [whole if _rings(each, lags) else each for each in resampled]
        resampled = with_other_onsets(sound, structure)
    return ArxFit(lags, whole, folds, resampled)


def _ranked_structures(log: Log, worthwhile: float) -> list[tuple[Structure, float]]:
    """Return each structure, and the share by which its held-out variance exceeds the least.

    The simplest of those that are about as good as the best comes first, and the worst last.
    """
    m, p = len(log.inputs), len(log.outputs)
    lengths = np.diff([*log.starts, len(log)])
    typical = int(np.median(np.repeat(lengths, lengths)))
    room = max(1, min(typical // 4, _MOST_REGRESSORS // (m + p), _ORDERS[-1]))
    orders = [n for n in _ORDERS if n <= room]
    shapes = [Structure(dense, lags) for lags in orders for dense in {lags, *orders[3:7:2]}]
    bases = {shape: shape.basis(m, p) for shape in shapes if shape.dense <= shape.lags}
    bases = {s: b for s, b in bases.items() if s.lags == 1 or 4 * b.shape[1] <= len(log)}
    most = max(lags for _, lags in bases)
    table, rows = table_of(log, most)
    fold = fold_of(rows + most, len(log))
    grams = [table[fold == f].T @ table[fold == f] for f in range(FOLDS)]

    def tried(lags: int, basis: Array) -> float:
        """Return the logarithm of the held-out variance."""
        latest = np.r_[(most - lags) * m : most * m, most * (m + p) - lags * p : table.shape[1]]
        reduce = scipy.linalg.block_diag(basis, np.eye(p + 1))
        parts = [reduce.T @ gram[np.ix_(latest, latest)] @ reduce for gram in grams]
        whole = np.sum(parts, axis=0)
        weights = solve(whole, p, np.full(p, 1e-6), len(rows))
        noise = variance_of(whole, weights, len(rows))
        errors = sum(
            variance_of(part, solve(whole - part, p, noise, len(rows)), len(rows)) for part in parts
        )
        return float(np.log(errors + _RESOLUTION**2).mean())

    scores = {shape: tried(shape.lags, basis) for shape, basis in bases.items()}
    excess = {shape: score - min(scores.values()) for shape, score in scores.items()}
    return sorted(
        excess.items(),
        key=lambda pair: (
            max(pair[1], worthwhile),
            pair[0].dense < pair[0].lags,
            bases[pair[0]].shape[1],
            pair[0],
        ),
    )


def _rings(weights: Array, lags: int) -> bool:
    """Say whether the model has a fast, growing oscillation, which no logged plant can have had.

    On clean data a model with lags to spare can hide one behind a zero that cancels it. Under
    feedback it can hide one behind the controller.
    """
    p = weights.shape[1]
    companion = np.eye(lags * p, k=p)
    companion[-p:] = weights[-lags * p - 1 : -1].T
    poles = np.linalg.eigvals(companion)
    return bool(((np.abs(poles) > 1.01) & (np.abs(poles - 1) > 0.5)).any())
