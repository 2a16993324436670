"""The regression behind arimax.py: the posterior of A and B, for given C, F and dead times."""

from collections import Counter
from copy import copy
from functools import cache, cached_property
from typing import NamedTuple

import daqp
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.polynomial import polypow
from numpy.typing import NDArray
from scipy.signal import lfilter

from ddeepc.identification.knowledge import Known
from ddeepc.identification.linear import Arimax
from ddeepc.signals.log import Array, Log

HIGHEST_ORDER = 8
# A longer dead time calls for a longer period. To say so, a small plant is searched further.
LONGEST_DEAD_TIME, _FURTHEST = 120, 480
# Noise of this share of its range is added to each output. No sensor resolves less, and a
# simulator's exact log would otherwise be fitted where it does not matter.
RESOLUTION = 3e-4
_EQUALITY = 5  # DAQP's mark of one
_GIVEN = 2 * HIGHEST_ORDER
_MEMORIES = 1 - np.geomspace(1, 0.015, 5)  # poles, whose lags sum up a past of any length


class Increments:
    """A log's changes from row to row. Each experiment follows enough rest for any dead time."""

    def __init__(self, log: Log) -> None:
        starts, lengths = np.array(log.starts), np.diff([*log.starts, len(log)])
        self.log = log
        most = max(_FURTHEST // log.u.shape[1] // log.y.shape[1], LONGEST_DEAD_TIME)
        self.longest = int(min(most, 0.4 * np.median(np.repeat(lengths, lengths))))
        self.lead = self.longest + HIGHEST_ORDER + 1
        shifts = self.lead * np.arange(1, len(starts) + 1)
        noisy = log.y + np.random.default_rng(1).normal(0, RESOLUTION, log.y.shape)
        changes = np.diff(np.hstack([log.u, noisy]), axis=0, prepend=0)
        changes[starts] = 0
        table = np.zeros((changes.shape[1], len(log) + shifts[-1]))
        self._places = np.arange(len(log)) + np.repeat(shifts, lengths)
        table[:, self._places] = changes.T
        self.u, self.y = np.vsplit(table, [len(log.inputs)])
        # The first rows answer moves from before the log, unless the inputs seldom move at all.
        moves = np.add.reduceat(changes[:, : len(log.inputs)].any(axis=1), starts, dtype=int)
        skipped = np.minimum(np.minimum(lengths // 20, moves), LONGEST_DEAD_TIME)
        spans = np.column_stack([starts + 1 + skipped, starts + lengths])
        kept = np.diff(spans).ravel() > _GIVEN
        self.spans = (spans + shifts[:, None])[kept]
        self.used, self.rows = (
            np.concatenate([np.arange(*span) for span in each])
            for each in (self.spans, spans[kept])
        )
        """Where the regression's rows are in `u` and `y`, and in the log."""
        self.nuisance = self.y[:0]
        """Further regressors, whose weights are of no interest."""
        self.known = Known.nothing(len(log.inputs))
        """Of the output that is fitted."""

    def knowing(self, known: Known) -> "Increments":
        found = copy(self)
        found.known = known
        return found

    def with_input(self, i: int, values: Array) -> "Increments":
        """Return them with other values for input i. The rows stay, so that fits compare."""
        changes, found = np.diff(values, prepend=0), copy(self)
        changes[[*self.log.starts]] = 0
        found.u = self.u.copy()
        found.u[i, self._places] = changes
        return found

    def given_others(self, errors: Array, output: int) -> "Increments":
        """Return them with the past of the other outputs' innovations as a nuisance.

        A disturbance may show in one output before another. Feedback from the first then moves
        the inputs before the second, and they would get the credit.
        """
        own, others, found = errors[output], np.zeros_like(self.y[1:]), copy(self)
        rest = np.delete(errors, output, axis=0)
        others[:, self.used] = rest - np.outer(rest @ own / (own @ own), own)
        found.nuisance = np.vstack([lfilter([1], [1, -pole], others) for pole in _MEMORIES])
        return found


class Whitened:
    """The inputs and one output through F / C, less what each experiment's start can explain."""

    def __init__(self, data: Increments, output: int, c: Array, f: Array) -> None:
        self.data, self.output, self.c, self.f = data, output, c, f
        self.order, self.size = len(c) - len(f) - 1, len(c) + len(f) - 2
        """The degree of A, and the number of weights in C and F."""
        self.u, self.y = lfilter(f, c, data.u), lfilter(f, c, data.y[output])
        lengths = np.diff(data.spans).ravel()
        free = _differences(lfilter([1], c, np.eye(1, lengths.max())[0]), len(c) - 1).T
        # Given each experiment's first rows, the likelihoods of all orders can be compared.
        self._counts = {**Counter(lengths), _GIVEN: -len(lengths)}
        factors = {rows: np.linalg.qr(free[:rows]) for rows in self._counts}
        self._bases = {rows: basis for rows, (basis, _) in factors.items()}
        self._nuisance = np.zeros((lengths.sum(), 0))
        self._nuisance = np.linalg.qr(self._taken(data.nuisance, 1).T).Q
        self.freedom = lengths.sum() - len(lengths) * (len(c) - 1) - len(data.nuisance)
        self.volume = sum(
            2 * self._counts[rows] * np.log(np.abs(upper.diagonal())).sum()
            for rows, (_, upper) in factors.items()
        )
        """The restricted likelihood's charge for the starts, which a slow C would overfit."""

    def volume_slope(self) -> Array:
        """Return the derivative of `volume` by the weights of `past_innovations`."""
        slope = np.zeros(len(self.c) - 1)
        for rows, basis in self._bases.items():
            filtered = _differences(lfilter([1], self.c, basis.T), len(slope))
            slope -= 2 * self._counts[rows] * np.tensordot(filtered[..., :-1], basis[1:].T)
        return np.pad(slope, (0, len(self.f) - 1))

    def lagged(self, i: int, lags: range) -> Array:
        """Return one regressor for each of these lags of input i."""
        shifts = sliding_window_view(self.u[i], len(self.y) - self.data.lead)[::-1]
        return self._taken(shifts[lags.start : lags.stop], self.data.lead)

    @cached_property
    def own_past(self) -> tuple[Array, Array]:
        """The regressors for A, and the target. As differences they are well conditioned."""
        table = _differences(self.y, self.order + 1)
        return -self._taken(table[:-1], 1), self._taken(table[-1:], 0)[0]

    def past_innovations(self, errors: Array) -> Array:
        """Return the regressors for a small change of C, and then of F."""
        spread = np.zeros(len(self.y))
        spread[self.data.used] = errors
        pairs = (1, self.c), (-1, self.f)
        rows = (_differences(lfilter([sign], each, spread), len(each) - 1) for sign, each in pairs)
        return self._taken(np.vstack([*rows]), 1)

    def _taken(self, table: Array, shift: int) -> Array:
        parts = (table[:, start:end] for start, end in self.data.spans - shift)
        bases = (self._bases[end - start] for start, end in self.data.spans)
        taken = np.hstack([x - x @ basis @ basis.T for x, basis in zip(parts, bases, strict=True)])
        return taken - taken @ self._nuisance @ self._nuisance.T if self._nuisance.size else taken


class Path(NamedTuple):
    """The prior of one B_i."""

    dead_time: int
    size: float
    """The variance of its coefficients over the innovations'; 0 for no response at all."""
    roughness: float
    """Their spread about their mean, over that of the mean."""


class Regression:
    """`like` is one on the same `signals`, whose regressors are reused where its paths agree."""

    def __init__(
        self, signals: Whitened, paths: tuple[Path, ...], like: "Regression | None" = None
    ) -> None:
        n, (own, self.target) = signals.order, signals.own_past
        self.signals, self.paths, self.order = signals, paths, n
        self.shown = [i for i, path in enumerate(paths) if path.size]
        keys = [(i, paths[i].dead_time, paths[i].roughness) for i in self.shown]
        known = like._blocks if like else {}
        if like and keys == [*known]:
            self.table: Array = like.table
            self._products: Array = like._products
        else:
            blocks = (known[key] if key in known else self._block(*key) for key in keys)
            self.table = np.vstack([own, *blocks])
            self._products = self.table @ self.table.T
        self._blocks: dict[tuple[int, int, float], Array] = {
            key: self.table[n * k : n * k + n] for k, key in enumerate(keys, 1)
        }
        self.prior = np.repeat([0, *(1 / paths[i].size for i in self.shown)], n)
        self.gram = self._products + np.diag(self.prior)
        self.moments, self.inverse = self.table @ self.target, inverse(self.gram)
        self.weights = self.obeying(self.inverse @ self.moments, self.inverse)
        self.errors = self.target - self.weights @ self.table
        self.loss = float(self.errors @ self.errors + self.prior @ self.weights**2)
        self.variance = self.loss / signals.freedom
        self.deviance = float(len(self.errors) * np.log(self.variance) + signals.volume)

    def _block(self, i: int, dead_time: int, roughness: float) -> Array:
        return kernel_root(self.order, roughness) @ self.signals.lagged(i, self.lags(dead_time))

    def lags(self, dead_time: int) -> range:
        return range(dead_time + 1, dead_time + 1 + self.order)

    @cached_property
    def linearised(self) -> tuple[Array, Array]:
        """The regressors for C and F, and the gram of all the weights with those last."""
        more = self.signals.past_innovations(self.errors)
        cross = more @ self.table.T
        return more, np.block([[self.gram, cross.T], [cross, more @ more.T]])

    def without(self, rows: NDArray[np.bool_]) -> Array:
        """Return the weights that the other rows give."""
        part = self.table[:, rows]
        spread = inverse(self.gram - part @ part.T)
        return self.obeying(spread @ (self.moments - part @ self.target[rows]), spread)

    def lead(self, known: Known) -> Array:
        """Return the map from [weights, 1] to what B_i(1) is divided by for a gain, or a slope.

        A(1) is the first weight. If that is 0, A / D at 1 is the second, or is 1 in first order.
        """
        return self._unit(int(bool(known.integrates)))

    def _unit(self, k: int) -> Array:
        return np.eye(len(self.table) + 1)[k if k < self.order else -1]

    @cached_property
    def _conditions(self) -> tuple[Array, Array]:
        """Return what is known as maps of [weights, 1]: those that are 0, and those at least 0."""
        data, n, first = self.signals.data, self.order, self._unit(0)
        zero, positive = [first] * (data.known.integrates is True), []
        lead = self.lead(data.known)
        if data.known.integrates is False:  # the sum of its lags is second / first - 1
            second = self._unit(1)
            positive += [first, (data.known.lags + 1) * first - second, *[second] * (n > 1)]
        for k, i in enumerate(self.shown, 1):
            (low, high), total = data.known.gains[i], 1.0 * (np.arange(len(first)) // n == k)
            if low == high:
                zero.append(total - low * lead)
                continue
            ends = (1, low), (-1, high)
            positive += [way * (total - end * lead) for way, end in ends if np.isfinite(end)]
        return np.reshape(zero, (-1, len(first))), np.reshape(positive, (-1, len(first)))

    def obeying(self, weights: Array, covariance: Array) -> Array:
        """Return the most probable weights that obey what is known, from a normal posterior."""
        if self.signals.data.known.empty:
            return weights
        found = nearest_obeying(weights, covariance, *self._conditions)
        found[0] *= not self.signals.data.known.integrates
        return found

    def runs_away(self, weights: Array) -> bool:
        """Say whether these weights are unstable, though the output is known not to be."""
        if (integrates := self.signals.data.known.integrates) is None:
            return False
        return bool((np.abs(np.roots(self._poles(weights))) > 1 - 1e-6).sum() > integrates)

    def _poles(self, weights: Array) -> Array:
        n = self.order
        return np.asarray(polypow([1, -1], n) + from_differences(n) @ weights[:n])

    def model(self, weights: Array) -> Arimax:
        n, log, j = self.order, self.signals.data.log, self.signals.output
        a, blocks = self._poles(weights), weights.reshape(-1, n)[1:]
        longest = max((self.paths[i].dead_time for i in self.shown), default=0)
        b = np.zeros((len(self.paths), longest + n + 1))
        for i, block in zip(self.shown, blocks, strict=True):
            b[i, self.lags(self.paths[i].dead_time)] = (
                kernel_root(n, self.paths[i].roughness) @ block
            )
        rows = self.signals.data.rows
        level = sum(each * log.y[rows - k, j].mean() for k, each in enumerate(a))
        level -= b.sum(axis=1) @ log.u[rows].mean(axis=0)
        # As a common factor of A and B, F leaves the responses as they are.
        f = self.signals.f
        b = np.array([np.convolve(row, f) for row in b])
        return Arimax(np.convolve(a, f), b, self.signals.c, float(level * f.sum()))


def nearest_obeying(weights: Array, covariance: Array, zero: Array, positive: Array) -> Array:
    """Return the most probable weights whose maps of [weights, 1] are `zero`, and `positive`."""
    if not len(zero) and (positive @ np.r_[weights, 1] >= 0).all():
        return weights
    rows, spread = np.vstack([zero, positive]), root(covariance)
    effects = rows[:, :-1] @ spread
    sizes = np.linalg.norm(effects, axis=1)
    needed, equal = -rows @ np.r_[weights, 1] / sizes, np.arange(len(rows)) < len(zero)
    scale = np.abs(needed[equal | (needed > 0)]).max() + 1e-300
    bounds = np.where(equal, needed / scale, 1e30), (needed / scale).clip(-1e30)
    cost = np.eye(len(weights)), np.zeros(len(weights))
    sense = (_EQUALITY * equal).astype(np.intc)
    move = daqp.solve(*cost, effects / sizes[:, None], *bounds, sense, primal_tol=1e-10)[0]
    return np.asarray(weights + scale * spread @ move)


def kernel_root(taps: int, roughness: float) -> Array:
    mean = np.full((taps, taps), 1 / taps)
    return mean + roughness * (np.eye(taps) - mean)


@cache
def from_differences(count: int) -> Array:
    """Return the map from weights of q D^k to a polynomial's coefficients."""
    return np.array([np.pad(polypow([1, -1], k), (1, count - 1 - k)) for k in range(count)]).T


def inverse(gram: Array) -> Array:
    """Invert a positive definite matrix of any scaling, even one that rounding made singular."""
    size = np.sqrt(np.abs(gram.diagonal())) + 1e-150
    outer = size[:, None] * size
    return np.linalg.inv(gram / outer + 1e-13 * np.eye(len(size))) / outer


def root(covariance: Array) -> Array:
    """Return the map from white noise to a normal variable with this covariance."""
    size = np.sqrt(np.abs(covariance.diagonal())) + 1e-150
    values, vectors = np.linalg.eigh(covariance / size / size[:, None])
    return size[:, None] * vectors * np.sqrt(values.clip(0))


def _differences(signal: Array, count: int) -> Array:
    rows = np.repeat(signal[None], count, axis=0)
    for k in range(1, count):
        rows[k, ..., 1:] = rows[k - 1, ..., 1:] - rows[k - 1, ..., :-1]
    return rows
