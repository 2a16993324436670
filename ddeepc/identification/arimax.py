"""One output's linear model, by regularised prediction error.

With q a delay of one row, D = 1 - q, and the innovations e white:

    A(q) Dy = sum_i B_i(q) q^(1 + d_i) Du_i + C(q) / F(q) e

A has degree n, and each B_i has n coefficients. F holds any poles that only the disturbances have,
and C has the degree of A F D. The model is in increments, so a
drifting load is part of it, and A may integrate or be unstable. No input can have answered an
innovation, so feedback in the log biases nothing (Ljung, "System Identification", 1999, 13.5).

For given C and F the rest is a linear regression. Each B_i has a normal prior, whose size,
roughness and dead time d_i are those of greatest marginal likelihood (Pillonetto and others,
Automatica 50, 2014). That removes a path which the log does not show. The posterior gives the
plausible models. Every score here is twice a negative log probability.
"""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ddeepc.identification.knowledge import Known
from ddeepc.identification.linear import COMPARED, Arimax, Linear, distances
from ddeepc.identification.regression import (
    HIGHEST_ORDER,
    Increments,
    Path,
    Regression,
    Whitened,
    from_differences,
    inverse,
    kernel_root,
    root,
)
from ddeepc.signals.log import Array

# Lags alone give a smooth B_i; a zero, or the other inputs' poles, need a rough one.
_ROUGHNESS, _ROUGH = np.array([0.01, 1.0, 30.0]), 2.0
_SIZES = np.logspace(0, 12, 25)  # from a path that is as strong as the noise, upwards
# The charge for an order's two weights of A and C. It is a little below Schwarz's, and the second
# order costs half, since few plants are a single lag.
_ORDER = 12.0
_NEAR = 16  # rows by which a higher order may change a dead time at once
_RULED_OUT = 10.0  # odds of 150 to 1
_BARRED = 1e7  # the charge for a fit that is not as is known
_FORGETTING = 0.9995  # C's roots stay within this radius, so that the predictor forgets its start
# The C of slow lags under white noise. The first order may see nothing of such a plant.
_SLOW: Array = np.poly([0.99, 0.97, 0.9]).astype(float)
_BLOCKS = 32  # of rows, which show whether the errors run together or vary in size


class Candidate(NamedTuple):
    fit: Regression
    score: float
    share: int = 1
    """How many dead times it stands for."""


def candidates(data: Increments, output: int, highest: int = HIGHEST_ORDER) -> list[Candidate]:
    """Return the orders and dead times that were tried, each with its best fit; the best first."""
    c, paths = np.array([1, -0.5]), _at(data, (Path(0, 0, 1),) * len(data.u), 0)
    found: list[Candidate] = []
    for order in range(1, highest + 1):
        reach = data.longest if order < 3 else _NEAR
        # The likelihood has more than one peak, so the new root of C starts fast, and then slow.
        guesses: list[Array] = [np.convolve(c, [1, -pole]) for pole in (0.3, 0.9)]
        guesses += [_SLOW] * (order == 2)
        starts = (Whitened(data, output, guess, np.ones(1)) for guess in guesses)
        fits = (_rescanned(Regression(start, paths), reach, False) for start in starts)
        fit = min(map(_settled, fits), key=_score)
        own = [Candidate(fit, _score(fit))]
        own += _shifted(own[0], min(each.score for each in found + own))
        if order == 2:
            own += _wrong_way(own, min(each.score for each in found + own))
        found = sorted(found + own, key=lambda each: each.score)
        fit = min(own, key=lambda each: each.score).fit
        c, paths = fit.signals.c, fit.paths
        if order > found[0].fit.order + 1:
            break
    for start in [*_separated(found[0])]:
        found += [start, *_shifted(start, min(each.score for each in [*found, start]))]
    return sorted(found, key=lambda each: each.score)


def posterior(
    found: list[Candidate], count: int, rng: np.random.Generator
) -> tuple[Regression, list[Arimax]]:
    """Return the most central fit, and `count` draws of the order, dead times and coefficients."""
    doubt = _doubt(found[0].fit)
    scores = np.array(
        [(each.score + (doubt - 1) * _order_charge(each.fit)) / doubt for each in found]
    )
    odds = np.cumsum([each.share for each in found] * np.exp((scores.min() - scores) / 2))
    fits = [
        found[k].fit for k in np.searchsorted(odds, odds[-1] * (np.arange(count) + 0.5) / count)
    ]
    draws = [_draw(fit, doubt * fit.variance, rng) for fit in fits]
    # Along a ridge the peak is chance, and the middle is nearer to most of what is plausible.
    counts = {fit: len([*same]) for fit, same in groupby(fits)}
    gains = np.array([Linear((fit.model(fit.weights),)).response(COMPARED)[0] for fit in counts])
    central = [*counts][int(np.argmin(distances(gains, gains) @ [*counts.values()]))]
    return central, [draws[k] for k in rng.permutation(count)]


def would_show(fit: Regression, i: int, known: Known) -> bool:
    """Say whether the log would have shown a path from input i, had it the least known gain."""
    lags = fit.signals.lagged(i, fit.lags(fit.paths[i].dead_time)).mean(axis=0)
    own = lags - lags @ fit.table.T @ fit.inverse @ fit.table
    total = known.least[i] * fit.lead(known) @ np.r_[fit.weights, 1]
    return bool(total**2 * (own @ own) > 5 * _RULED_OUT * _doubt(fit) * fit.variance)


def score_with_input(fit: Regression, i: int, values: Array) -> float:
    """Return the score if input i had had these values. Its prior is chosen anew, and C is not."""
    old = fit.signals
    signals = Whitened(old.data.with_input(i, values), old.output, old.c, old.f)
    path, _ = _best_path(Regression(signals, fit.paths), i, _around(fit, i, _NEAR))
    return _score(Regression(signals, (*fit.paths[:i], path, *fit.paths[i + 1 :])))


def _score(fit: Regression) -> float:
    n = fit.order
    volume = np.linalg.slogdet(fit.gram)[1] - np.linalg.slogdet(fit.gram[:n, :n])[1]
    paths = volume - np.log(fit.prior[n:]).sum() + len(fit.shown) * _path_charge(fit)
    rough = sum(fit.paths[i].roughness > _ROUGHNESS[0] for i in fit.shown)
    barred = _BARRED * fit.runs_away(fit.weights)
    return float(fit.deviance + paths + _ROUGH * rough + _order_charge(fit) + barred)


def _order_charge(fit: Regression) -> float:
    return _ORDER * max(len(fit.signals.c) - 2, 1.5)


def _path_charge(fit: Regression) -> float:
    """Return the charge for a path's dead time and size, which were chosen to fit."""
    return float(2 * np.log(fit.signals.data.longest + 1) + 2)


def _with_noise(fit: Regression, change: Array) -> Regression:
    """Return the regression for a changed C and F, whose unstable roots are reflected."""
    signals, found = fit.signals, []
    for old, own in zip(
        (signals.c, signals.f), np.split(change, [len(signals.c) - 1]), strict=True
    ):
        new = old + from_differences(len(own)) @ own if len(own) else old
        size = np.abs(roots := np.roots(new))
        if (size > _FORGETTING).any():
            inside = np.minimum(1 / np.maximum(size, 1), _FORGETTING)
            new = np.poly(roots * np.minimum(inside / np.maximum(size, 1e-9), 1)).real.astype(float)
        found.append(new)
    return Regression(Whitened(signals.data, signals.output, *found), fit.paths)


def _separated(start: Candidate) -> Iterator[Candidate]:
    """Hand poles from A to F while that fits as well. B would only have had to cancel them."""
    best, signals = start, start.fit.signals
    while True:
        fit, trials = best.fit, []
        for pole in np.roots(np.polydiv(fit.model(fit.weights).a, fit.signals.f)[0]):
            pole /= max(abs(pole) / _FORGETTING, 1)
            factor = np.poly([pole, pole.conjugate()] if pole.imag else [pole]).real
            if pole.imag >= 0 and len(factor) <= fit.order:
                noise = Whitened(
                    signals.data, signals.output, fit.signals.c, np.convolve(fit.signals.f, factor)
                )
                trials.append(_rescanned(Regression(noise, fit.paths), _NEAR))
        if not trials:
            return
        fit = _settled(min(trials, key=_score))
        if (score := _score(fit)) > best.score + _RULED_OUT:
            return
        yield (best := Candidate(fit, score))


def _refined(fit: Regression) -> Regression:
    """Improve C by Levenberg-Marquardt steps. Each is followed by the exact regression."""
    damping, own = 1e-3, np.s_[-fit.signals.size :]
    for _ in range(20):
        more, gram = fit.linearised
        pull = more @ fit.errors - fit.variance / 2 * fit.signals.volume_slope()
        for _ in range(4):
            damped = gram.copy()
            damped[own, own] += damping * np.diag(gram.diagonal()[own])
            trial = _with_noise(fit, inverse(damped)[own, own] @ pull)
            if (gain := fit.deviance - trial.deviance) > 0:
                fit, damping = trial, damping / 10
                break
            damping *= 20
        if not gain > 0.5:
            break
    return fit


def _best_path(fit: Regression, i: int, dead_times: range) -> tuple[Path, float]:
    """Return input i's most probable prior, and how much it scores below no path at all."""
    n, first = fit.order, fit.order * (1 + np.searchsorted(fit.shown, i))
    others = np.delete(np.arange(len(fit.table)), np.s_[first : first + n * (i in fit.shown)])
    lags = fit.signals.lagged(i, range(dead_times[0] + 1, dead_times[-1] + n + 1))
    # The other weights are fitted again for each choice: a Schur complement.
    rest, moments = inverse(fit.gram[np.ix_(others, others)]), fit.moments[others]
    cross = (lags @ fit.table.T)[:, others]
    pull = lags @ fit.target - cross @ rest @ moments
    gram = -cross @ rest @ cross.T
    for k in range(n):  # only this band is needed
        rows = np.arange(len(lags) - k)
        gram[rows + k, rows] = gram[rows, rows + k] = gram[rows, rows + k] + np.vecdot(
            lags[k:], lags[: len(rows)]
        )
    loss = max(fit.target @ fit.target - moments @ rest @ moments, fit.loss / 2)
    taps = np.arange(len(dead_times))[:, None] + np.arange(n)
    roots = np.array([kernel_root(n, each) for each in _ROUGHNESS])[:, None]
    values, vectors = np.linalg.eigh(roots @ gram[taps[:, :, None], taps[:, None]] @ roots)
    largest = np.abs(values).max(axis=(1, 2), keepdims=True) + 1e-200
    values, sizes = np.maximum(values, 1e-13 * largest), _SIZES[:, None, None, None] / largest
    along = (pull[taps][:, None] @ roots @ vectors)[:, :, 0]
    weights = along * sizes / (1 + sizes * values)
    explained = (along * weights).sum(axis=3) / loss
    if sign := fit.signals.data.known.signs[i]:
        explained *= sign * (weights * vectors.sum(axis=2)).sum(axis=3) > 0
    scores = fit.signals.freedom * np.log(np.maximum(1 - explained, 1e-12))
    scores += np.log1p(sizes * values).sum(axis=3) + _ROUGH * (_ROUGHNESS[0] < _ROUGHNESS)[:, None]
    size, shape, late = np.unravel_index(scores.argmin(), scores.shape)
    return Path(dead_times[late], sizes[size, shape, 0, 0], _ROUGHNESS[shape]), -scores.min()


def _around(fit: Regression, i: int, reach: int) -> range:
    first, last = (_at(fit.signals.data, fit.paths, way)[i].dead_time for way in (-reach, reach))
    return range(first, last + 1)


def _at(data: Increments, paths: tuple[Path, ...], shift: int) -> tuple[Path, ...]:
    """Return the paths so many rows later, as far as the log and what is known allow."""
    return tuple(
        path._replace(dead_time=int(min(max(path.dead_time + shift, low), high, data.longest)))
        for path, (low, high) in zip(paths, data.known.dead_times.tolist(), strict=True)
    )


def _rescanned(fit: Regression, reach: int, prune: bool = True) -> Regression:
    """Choose each input's prior in turn, with a dead time within `reach` of its present one."""
    known = fit.signals.data.known
    for i in np.flatnonzero(known.acting).tolist():
        old, (new, gain) = fit.paths[i], _best_path(fit, i, _around(fit, i, reach))
        if known.least[i]:  # the prior must allow for a path that the log hardly shows
            total = known.least[i] * fit.lead(known) @ np.r_[fit.weights, 1]
            new = new._replace(size=max(new.size, total**2 / fit.order / fit.variance))
        elif prune and gain < _path_charge(fit):
            new = old._replace(size=0)
        if new[::2] != old[::2] or not new.size / 5 <= old.size <= 5 * new.size:
            fit = Regression(fit.signals, (*fit.paths[:i], new, *fit.paths[i + 1 :]), fit)
    return fit


def _settled(fit: Regression, reach: int = 4) -> Regression:
    """Improve C and the priors in turn."""
    for _ in range(4):
        if (fit := _rescanned(refined := _refined(fit), reach)) is refined:
            break
    return fit


def _shifted(start: Candidate, least: float) -> Iterator[Candidate]:
    """A lag can pass for dead time. Follow that ridge each way, until it is ruled out."""
    for way in -1, 1:
        (fit, score, step), shift = start, 0
        while fit.shown:
            shift, before = shift + step, score
            paths = _at(fit.signals.data, fit.paths, way * step)
            if all(paths[i] == fit.paths[i] for i in fit.shown):
                break
            fit = _settled(Regression(fit.signals, paths), 0)
            yield Candidate(fit, score := _score(fit), step)
            least, step = min(least, score), 1 + shift // 4
            if score > max(least + _RULED_OUT, before):
                break


def _wrong_way(found: list[Candidate], least: float) -> list[Candidate]:
    """An inverse response can pass for dead time too, but has a peak of its own, off that ridge."""
    fit = min(found, key=lambda each: each.score).fit
    early = _at(fit.signals.data, fit.paths, -_NEAR)
    paths = (each._replace(roughness=_ROUGHNESS[-1]) for each in early)
    seen = {_dead_times(each.fit) for each in found}
    if _dead_times(fit := Regression(fit.signals, tuple(paths))) in seen:
        return []
    start = Candidate(fit := _settled(fit, 0), _score(fit))
    if start.score > least + 3 * _RULED_OUT:
        return []
    return [each for each in (start, *_shifted(start, least)) if _dead_times(each.fit) not in seen]


def _dead_times(fit: Regression) -> tuple[int, ...]:
    return tuple(fit.paths[i].dead_time for i in fit.shown)


def _doubt(fit: Regression) -> float:
    """Return the sandwich estimate of the weights' variance, over that for white errors.

    A plant that is not linear leaves more doubt than the size of the errors says.
    """
    more, gram = fit.linearised
    parts = np.array_split(np.vstack([fit.table, more]) * fit.errors, _BLOCKS, axis=1)
    slopes = np.array([part.sum(axis=1) for part in parts])
    return max(float((slopes @ inverse(gram) * slopes).sum()) / fit.variance / len(gram), 1.0)


def _draw(fit: Regression, variance: float, rng: np.random.Generator) -> Arimax:
    """Draw C from Laplace's approximation, as far as that holds. Then draw A and B, given C."""
    own = np.s_[-fit.signals.size :]
    push = rng.normal(size=fit.signals.size)
    change = root(variance * inverse(fit.linearised[1])[own, own]) @ push
    for share in 1, 0.5, 0.25, 0:
        other = _with_noise(fit, share * change)
        if other.loss - fit.loss < variance * (push @ push + 4):
            break
    spread = root(variance * other.inverse)
    drawn = other.obeying(other.weights + spread @ rng.normal(size=len(spread)), other.inverse)
    return fit.model(fit.weights) if other.runs_away(drawn) else other.model(drawn)
