"""One rare output's linear model, from its samples alone. All values are scaled.

    y[t] = sum_i G_i(q) u_i[t - d_i] + drift[t] + noise[t]        at the rows t that have a sample

Each G_i is a weighted sum of up to four orthogonal lags with two poles (Ninness and Gustafsson,
IEEE TAC 42, 1997). The drift is a random walk behind a lag. Given the poles, dead times and noise,
the weights are a Bayesian regression, as in arimax.py. Those few other parameters are sampled by
Metropolis's method, which gives the plausible models however few the samples are. Every score is
twice a negative log probability.
"""

from collections.abc import Iterator
from functools import lru_cache, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs
from scipy.signal import lfilter

from ddeepc.identification.knowledge import Known
from ddeepc.identification.linear import COMPARED, Arimax, Linear, distances
from ddeepc.identification.regression import (
    LONGEST_DEAD_TIME,
    RESOLUTION,
    inverse,
    nearest_obeying,
    root,
)
from ddeepc.signals.log import Array

_HIGHEST_ORDER, _ORDER = 4, 4.0  # the charge for each order, beyond what its weights cost
_FADING = 0.3  # of a lag's prior variance, over that of the one before
_SIZES = np.linspace(-10, 2, 7)  # logarithms of a path's prior variance, over the output's own
_DRIFTS, _SMOOTH = np.linspace(-9, 6, 11), (0.0, 0.5, 0.8, 0.95)
_STEPS, _BLOCKS = 1200, 16
_SMALLEST = 1e-9  # of A(1); below it, rounding would move the poles


class Shape(NamedTuple):
    """All but the weights. A cause's size is None if it has no effect."""

    order: int
    lags: tuple[float, float]
    """The logarithms of the two time constants."""
    dead_times: tuple[int, ...]
    sizes: tuple[float | None, ...]
    drift: float
    """The logarithm of the drift's variance in an interval, over the noise's."""
    smooth: float
    """The pole of its lag, from sample to sample."""

    def with_path(self, i: int, dead_time: int, size: float | None) -> "Shape":
        return self._replace(
            dead_times=(*self.dead_times[:i], dead_time, *self.dead_times[i + 1 :]),
            sizes=(*self.sizes[:i], size, *self.sizes[i + 1 :]),
        )


class Fit(NamedTuple):
    shape: Shape
    score: float
    weights: Array
    spread: Array
    """Their covariance over the `variance`, which is the noise's."""
    variance: float
    table: Array
    target: Array
    """Whitened, as is the `table` of regressors."""


class Samples:
    """`causes` has a column for each input, and then for whatever else foretells the output.

    The values `y` were measured at `rows`, usually `interval` rows apart.
    """

    def __init__(
        self,
        causes: Array,
        starts: tuple[int, ...],
        rows: NDArray[np.intp],
        y: Array,
        interval: float,
        known: Known,
    ) -> None:
        self.rows, self.interval, self.known = rows, interval, known
        self._given = causes, starts, rows, y, interval
        self.y = y + np.random.default_rng(1).normal(0, RESOLUTION, len(y))
        self._bounds = [*pairwise((*starts, len(causes)))]
        self._own = np.searchsorted(starts, rows, side="right") - 1
        self._first, self._causes = np.array(starts)[self._own], causes
        longest = max(end - first for first, end in self._bounds)
        most = int(min(np.clip(interval, LONGEST_DEAD_TIME, 2 * LONGEST_DEAD_TIME), 0.25 * longest))
        others = causes.shape[1] - len(known.gains)
        self._waits = np.r_[known.dead_times, np.tile([0, np.inf], (others, 1))].clip(max=most)
        self._acting = np.flatnonzero(np.r_[known.acting, [True] * others]).tolist()
        self._needed = np.r_[known.least > 0, [False] * others]
        slowest = min(longest / 2, known.lags / 2) if known.integrates is False else 4 * longest
        self._lags = np.log(fastest := max(0.5, interval / 20)), np.log(max(slowest, 2 * fastest))
        self._charge = 2 * np.log(most + 1) + 2
        self._units = self.y.var() / (causes.var(axis=0) + 1e-30)
        self._filtered, self._whitener = (
            lru_cache(4 * len(self._acting))(self._filter),
            lru_cache(4)(self._noise),
        )
        self._whitened = lru_cache(4 * len(self._acting))(self._block)

    def knowing(self, known: Known) -> "Samples":
        return Samples(*self._given, known)

    def posterior(self, count: int, rng: np.random.Generator) -> tuple[Fit, list[Fit]]:
        """Return the most central fit, and `count` draws of the shape and the weights."""
        fit = min(map(self._climbed, self._starts()), key=lambda each: each.score)
        best, doubt, chain = fit, _doubt(fit), []
        for step in range(1, _STEPS + 1):
            trial = self.fit(self._neighbour(fit.shape, rng))
            if trial.score < fit.score + 2 * doubt * rng.exponential():
                fit = trial
            best = min(best, fit, key=lambda each: each.score)
            if step > _STEPS // 4 and (_STEPS - step) % (3 * _STEPS // 4 // count) == 0:
                chain.append(fit)
        chain = chain[-count:]
        gains = np.array(
            [Linear((self.model(x)[0],)).response(COMPARED)[0] for x in (best, *chain)]
        )
        central = (best, *chain)[int(np.argmin(distances(gains, gains[1:]).sum(axis=1)))]
        draws = []
        for each in chain:
            push = root(doubt * each.variance * each.spread) @ rng.normal(size=len(each.weights))
            draws.append(
                each._replace(weights=self._obeying(each.shape, each.weights + push, each.spread))
            )
        return central, draws

    def fit(self, shape: Shape) -> Fit:
        poles, shown, noise = self._poles(shape), _shown(shape), (shape.drift, shape.smooth)
        blocks = [self._whitened(i, poles, shape.dead_times[i], noise) for i in shown]
        target, volume = self._whiten(self.y[:, None], noise)[:, 0], self._whitener(*noise)[2]
        table = np.hstack([*blocks, self._whiten(self._free(poles), noise)])
        # The priors are in the plant's terms, so a few passes must find the noise's variance.
        fading = _FADING ** np.arange(shape.order)
        sizes = [
            np.exp(shape.sizes[i] or 0) * self._units[i] * fading * self._reach(poles)
            for i in shown
        ]
        prior = np.concatenate(
            [*sizes, np.full(table.shape[1] - len(shown) * shape.order, self.y.var())]
        )
        products, moments, variance = table.T @ table, table.T @ target, 0.01 * np.mean(target**2)
        for _ in range(3):
            ridge = variance / prior
            spread = inverse(gram := products + np.diag(ridge))
            weights = self._obeying(shape, spread @ moments, spread)
            loss = np.sum((target - table @ weights) ** 2)
            variance = loss / max(len(target) - np.vdot(spread, products), 1) + 1e-30
        score = (loss + ridge @ weights**2) / variance + len(target) * np.log(variance) + volume
        score += (
            np.linalg.slogdet(gram / ridge)[1] + _ORDER * shape.order + self._charge * len(shown)
        )
        barred = np.prod([1 - pole for pole in poles if pole < 1]) < _SMALLEST
        return Fit(
            shape, np.inf if barred else float(score), weights, spread, variance, table, target
        )

    def model(self, fit: Fit) -> tuple[Arimax, Array, float]:
        """Return the fit as if every row had a sample.

        With it come the numerators of the other causes, and the innovations' variance.
        """
        shape, poles = fit.shape, self._poles(fit.shape)
        a = _product([[1, -pole] for pole in poles])
        b = np.zeros(
            (len(shape.sizes), max([0, *(shape.dead_times[i] for i in _shown(shape))]) + len(a))
        )
        for k, i in enumerate(_shown(shape)):
            for n, above in enumerate(_numerators(poles)):
                rest = _product([above, *([1, -pole] for pole in poles[n + 1 :])])
                b[i, shape.dead_times[i] :][: len(a)] += fit.weights[k * shape.order + n] * rest
        # C is the spectral factor of the drift and the noise together.
        f = np.trim_zeros(np.array([1, -(shape.smooth ** (1 / self.interval))]), "b")
        drift = np.exp(shape.drift) / self.interval * (f.sum() / (1 - shape.smooth)) ** 2
        spectrum = np.convolve(changes := np.convolve(f, [1, -1]), changes[::-1])
        spectrum[len(f)] += max(drift, 1e-13)
        c = np.poly(sorted(np.roots(spectrum), key=abs)[: len(f)]).real
        variance = fit.variance * spectrum[len(f)] / (c @ c)
        b, m = np.array([np.convolve(row, f) for row in b]), len(self.known.gains)
        level = a.sum() * f.sum() * self.y.mean() - b[:m].sum(axis=1) @ self._causes[:, :m].mean(
            axis=0
        )
        return Arimax(np.convolve(a, f), b[:m], np.convolve(c, a), float(level)), b[m:], variance

    def held_out(self, fit: Fit, folds: NDArray[np.intp], ahead: int) -> tuple[Array, float]:
        """Predict each sample from the inputs, by the weights that the other folds give.

        The prediction starts from the sample that is `ahead` samples earlier, or from the mean if
        that is better. Also return the squared error of the same guesses without the inputs.
        """
        poles, m = self._poles(fit.shape), len(self.known.gains)
        inputs = [self._at(i, poles, fit.shape.dead_times[i]) for i in _shown(fit.shape) if i < m]
        table, used = np.hstack([np.zeros((len(self.y), 0)), *inputs]), self._whitener(0, 0)[3]
        earlier = np.maximum(np.arange(len(self.y)) - ahead, np.searchsorted(self._own, self._own))
        errors, gram = np.zeros((2, len(self.y))), inverse(fit.spread)
        for fold in np.unique(folds):
            own = folds[used] == fold
            part, spread = fit.table[own], inverse(gram - fit.table[own].T @ fit.table[own])
            weights = spread @ (fit.table.T @ fit.target - part.T @ fit.target[own])
            left = self.y - table @ self._obeying(fit.shape, weights, spread)[: table.shape[1]]
            errors[:, folds == fold] = np.array([left - left[earlier], left - left.mean()])[
                :, folds == fold
            ]
        naive = min(np.mean((self.y - self.y[earlier]) ** 2), self.y.var())
        return self.y - min(errors, key=np.linalg.norm), float(naive)

    def _poles(self, shape: Shape) -> tuple[float, ...]:
        pair = np.exp(-np.exp(np.negative(shape.lags))).tolist()
        poles = (*pair, *pair)[: shape.order]
        return (*(pair[1], *pair)[: shape.order - 1], 1.0) if self.known.integrates else poles

    def _reach(self, poles: tuple[float, ...]) -> Array:
        """Return each lag's factor on the prior. One that never settles needs a larger weight."""
        rows = 1 / (1 - np.minimum(poles, 1 - 1e-9)) * np.less(poles, 1)
        return np.where(
            np.equal(poles, 1), (10 * self.interval) ** -2.0, (1 + rows / 20 / self.interval) ** 2
        )

    def _filter(self, i: int, poles: tuple[float, ...]) -> Array:
        """Return each lag's response to cause i, which rested before each experiment."""
        parts = []
        for first, end in self._bounds:
            passed, own = self._causes[first:end, i] - self._causes[first, i], []
            for pole in poles:
                own.append(lfilter([0, 1 - pole if pole < 1 else 1], [1, -pole], passed))
                passed = lfilter([-pole, 1], [1, -pole], passed)
            parts.append(np.column_stack(own))
        return np.vstack(parts)

    def _at(self, i: int, poles: tuple[float, ...], dead_time: int) -> Array:
        return self._filtered(i, poles)[np.maximum(self.rows - dead_time, self._first)]

    def _free(self, poles: tuple[float, ...]) -> Array:
        """Return what each experiment's unknown start may add, by its slowest pole."""
        pole, since = max(poles), self.rows - self._first
        fading = pole**since if pole < 1 else since / (10 * self.interval)
        return fading[:, None] * (self._own[:, None] == np.unique(self._own)[:_BLOCKS])

    def _block(
        self, i: int, poles: tuple[float, ...], dead_time: int, noise: tuple[float, float]
    ) -> Array:
        return self._whiten(self._at(i, poles, dead_time), noise)

    def _noise(self, drift: float, smooth: float) -> tuple[Array, Array, float, NDArray[np.intp]]:
        """Return the taps that leave a moving average, its factor, its volume and its samples."""
        used = 2 + np.flatnonzero(self._own[2:] == self._own[:-2])
        taps = np.convolve([1, -1], [1, -smooth])
        bands = np.outer(np.correlate(taps, taps, "full")[2:], np.ones(len(used)))
        for k in 1, 2:
            bands[k, :-k] *= used[k:] - used[:-k] == k
        bands[0] += np.exp(drift) * (self.rows[used] - self.rows[used - 1]) / self.interval
        factor = cholesky_banded(bands, lower=True)
        return taps, factor, 2 * float(np.log(factor[0]).sum()), used

    def _whiten(self, columns: Array, noise: tuple[float, float]) -> Array:
        taps, factor, _, used = self._whitener(*noise)
        changes = sum(tap * columns[used - k] for k, tap in enumerate(taps))
        return np.asarray(dtbtrs(factor, changes, "L")[0])

    def _obeying(self, shape: Shape, weights: Array, spread: Array) -> Array:
        if not np.isfinite(self.known.gains).any():
            return weights
        zero, positive, places = [], [], np.arange(len(weights) + 1)
        for k, i in enumerate(x for x in _shown(shape) if x < len(self.known.gains)):
            last = (k + 1) * shape.order - 1
            total = 1.0 * (places == last if self.known.integrates else places // shape.order == k)
            (low, high), one = self.known.gains[i], places == len(weights)
            if low == high:
                zero.append(total - low * one)
                continue
            ends = (1, low), (-1, high)
            positive += [way * (total - end * one) for way, end in ends if np.isfinite(end)]
        rows = (np.reshape(each, (-1, len(places))) for each in (zero, positive))
        return nearest_obeying(weights, spread, *rows)

    def _starts(self) -> Iterator[Shape]:
        """Yield the best first-order shape with one dead time for all, and a second-order one."""
        sizes = tuple(-2.0 if i in self._acting else None for i in range(len(self._waits)))
        shapes = (
            Shape(
                1,
                (lag, lag - 1),
                tuple(np.clip(dead, *self._waits.T).astype(int).tolist()),
                sizes,
                0.0,
                0.0,
            )
            for lag in np.linspace(*self._lags, 12).tolist()
            for dead in _spaced(0, self._waits.max())[::2]
        )
        first = min(shapes, key=lambda each: self.fit(each).score)
        for order in 1, 3:
            yield first._replace(
                order=order, lags=(first.lags[0], max(first.lags[1], self._lags[0]))
            )

    def _climbed(self, shape: Shape) -> Fit:
        """Improve one parameter at a time."""
        best = self.fit(shape)

        def take(shapes: Iterator[Shape]) -> Shape:
            nonlocal best
            best = min(best, *map(self.fit, [best.shape, *shapes]), key=lambda each: each.score)
            return best.shape

        for sweep in range(4):
            before = best.score
            for i in self._acting:
                (low, high), now = self._waits[i], shape.dead_times[i]
                near = now + np.array([-3, -2, -1, 1, 2, 3]) * (1 + now // 16)
                waits = np.unique(
                    np.r_[_spaced(low, high) if sweep < 2 else [], near].clip(low, high)
                )
                size = -4.0 if shape.sizes[i] is None else shape.sizes[i]
                shape = take(shape.with_path(i, int(dead), size) for dead in waits)
                sizes = *_SIZES.tolist(), *[None] * int(sweep > 0 and not self._needed[i])
                shape = take(shape.with_path(i, shape.dead_times[i], each) for each in sizes)
            shape = take(
                shape._replace(drift=x, smooth=z)
                for x in _DRIFTS
                for z in _SMOOTH[:: 1 + sweep % 2]
            )
            for step in 1.0, 0.3, 0.1, 0.03:
                ways = step * np.array([[1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]])
                shape = take(shape._replace(lags=self._within(shape.lags + way)) for way in ways)
            if sweep:
                shape = take(shape._replace(order=n + 1) for n in range(_HIGHEST_ORDER))
                if best.score > before - 1:
                    break
        return best

    def _neighbour(self, shape: Shape, rng: np.random.Generator) -> Shape:
        """Return a symmetric proposal. A lag can pass for dead time, so some trade the two."""
        kind, i, step = rng.integers(8), int(rng.choice(self._acting)), rng.normal()
        size, scale = shape.sizes[i], np.exp(rng.uniform(-4, 0))
        rows = int(np.sign(step) * np.ceil(abs(step) * scale * self.interval))
        if kind < 2:
            return shape._replace(lags=self._within(shape.lags + scale * rng.normal(size=2)))
        if kind == 2:
            waits = np.clip(np.add(shape.dead_times, rows), *self._waits.T).astype(int)
            lags, which = np.exp(shape.lags), min(shape.order - 1, 1)
            lags[which] = max(lags[which] - rows, 1e-3)
            return shape._replace(dead_times=tuple(waits.tolist()), lags=self._within(np.log(lags)))
        if kind == 3:
            order = int(np.clip(shape.order + np.sign(step), 1, _HIGHEST_ORDER))
            return shape._replace(order=order)
        if kind == 4:
            drift = float(np.clip(shape.drift + step, _DRIFTS[0], _DRIFTS[-1]))
            return shape._replace(drift=drift, smooth=float(rng.choice([shape.smooth, *_SMOOTH])))
        if size is None:
            return shape.with_path(i, int(rng.choice(_spaced(*self._waits[i]))), rng.uniform(-8, 0))
        if kind == 5 and not self._needed[i]:
            return shape.with_path(i, shape.dead_times[i], None)
        dead = int(np.clip(shape.dead_times[i] + rows, *self._waits[i]))
        return shape.with_path(i, dead, float(np.clip(size + rng.normal(), _SIZES[0], _SIZES[-1])))

    def _within(self, lags: Array) -> tuple[float, float]:
        first, second = np.clip(lags, *self._lags).tolist()
        return first, second


def _shown(shape: Shape) -> list[int]:
    return [i for i, size in enumerate(shape.sizes) if size is not None]


def _spaced(low: float, high: float) -> NDArray[np.intp]:
    return np.unique(np.round(low + np.geomspace(1, high - low + 1, 14) - 1)).astype(np.intp)


def _product(polynomials: list) -> Array:
    return np.asarray(reduce(np.convolve, polynomials), float)


def _numerators(poles: tuple[float, ...]) -> Iterator[Array]:
    """Yield each lag's. It follows an all-pass stage for each earlier pole."""
    for n, pole in enumerate(poles):
        yield _product([[0, 1 - pole if pole < 1 else 1], *([-x, 1] for x in poles[:n])])


def _doubt(fit: Fit) -> float:
    """Return the sandwich estimate of the weights' variance, over that for white errors."""
    errors = fit.target - fit.table @ fit.weights
    parts = np.array_split(fit.table * errors[:, None], _BLOCKS)
    slopes = np.array([part.sum(axis=0) for part in parts])
    fitted = np.vdot(fit.spread, fit.table.T @ fit.table)
    return max(float((slopes @ fit.spread * slopes).sum() / fit.variance / max(fitted, 1)), 1.0)
