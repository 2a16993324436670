"""A model in state space, with tanh units for what is not linear. All values are scaled.

With z = [x[k], u[k], 1] and the innovation e[k] = y[k] - x[k][:outputs]:

    x[k+1] = [z, tanh(z inner), e[k]] outer

The units act on the state, so they can stand for a nonlinearity anywhere within the plant.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddeepc.identification._sensitivity import fill
from ddeepc.signals.log import Array

Spectrum = NDArray[np.complexfloating[Any, Any]]
SPREAD = 0.1  # of a state about its guess, before any measurement
_NONE = np.zeros(0)


class StateSpace(NamedTuple):
    """Signals have the shape (stretches, rows, columns)."""

    outer: Array
    inner: Array
    start: Array
    """The map from one row's [y, u, 1] to a guess of its state."""

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of states, inputs and outputs."""
        n, m = self.outer.shape[1], len(self.inner) - self.outer.shape[1] - 1
        return n, m, len(self.start) - m - 1

    def step(self, x: Array, u: Array) -> Array:
        z = np.concatenate([x, u, np.ones_like(x[..., :1])], axis=-1)
        features = np.concatenate([z, np.tanh(z @ self.inner)], axis=-1)
        return features @ self.outer[: features.shape[-1]]

    def slopes(self, x: Array, u: Array) -> Array:
        """Return the next state's derivatives by [x, u], shape (..., states, states + inputs)."""
        size = len(self.inner)
        units = np.tanh(np.concatenate([x, u], axis=-1) @ self.inner[:-1] + self.inner[-1])
        readout = self.outer[size : size + units.shape[-1]].T * (1 - units**2)[..., None, :]
        return self.outer[: size - 1].T + readout @ self.inner[:-1].T

    def run(
        self, first: Array, u: Array, y: Array, weight: Array = _NONE, fitted: int = 0
    ) -> tuple[Array, Array]:
        """Return the state in each row of `u`, corrected by as many rows as `y` has.

        With a `weight` for each output's value, also return their weighted derivatives: by the
        `first` state, and if `fitted` is above 0, by that many rows of `outer` and by `inner`.
        """
        (n, m, p), (count, rows, _) = self.sizes, u.shape
        width = (n + (fitted and fitted * n + self.inner.size)) * bool(weight.size)
        states, jacobian = np.empty((count, rows, n)), np.empty((count, rows * p, width))
        states[:, 0] = first
        sizes = count, rows, y.shape[1], n, m, p, self.inner.shape[1], fitted, width
        fill(sizes, *map(np.ascontiguousarray, (*self[:2], u, y, weight)), states, jacobian)
        return states, jacobian

    def guess(self, u: Array, y: Array) -> Array:
        return np.concatenate([y, u], axis=-1) @ self.start[:-1] + self.start[-1]

    def follow(self, u: Array, y: Array, noise: Array) -> Array:
        """Return the states for `u`, from the start that best explains the first rows, `y`."""
        known, p, guess = y.shape[1], y.shape[2], self.guess(u[:, 0], y[:, 0])
        weight, prior = np.broadcast_to(1 / noise, y.shape), np.eye(guess.shape[1]) / SPREAD**2
        first, move, least = guess.copy(), 0 * guess, np.full(len(u), np.inf)
        for _ in range(6 if self.inner.size else 2):  # Gauss-Newton, with halved steps if need be
            trial = first + move
            states, jacobian = self.run(trial, u[:, :known], y, weight)
            errors, away = ((y - states[..., :p]) * weight).reshape(len(u), 1, -1), guess - trial
            cost = (errors**2).sum(axis=(1, 2)) + (away @ prior * away).sum(axis=1)
            pull = (errors @ jacobian).mT + (away @ prior)[:, :, None]
            steps = np.linalg.solve(
                jacobian.mT @ jacobian * (1 + 1e-12 * (prior > 0)) + prior, pull
            )
            better = cost < least
            first[better], least[better] = trial[better], cost[better]
            move = np.where(better[:, None], steps[:, :, 0], move / 4)
        return self.run(first, u, y)[0]

    def rest_near(self, wanted: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the steady states and inputs whose [y, u] are nearest to each row of `wanted`."""
        n, m, p = self.sizes
        shown, nearness = np.r_[:p, n : n + m], np.r_[np.ones(p), np.full(m, 0.3)]
        point = np.hstack([self.guess(wanted[:, p:], wanted[:, :p]), wanted[:, p:]])
        held, aim = low == high, wanted.clip(low, high)
        for stiffness in np.geomspace(10, 1e5, 12):  # a slow plant drifts only a little in a step
            x, u, ends = point[:, :n], point[:, n:], point[:, shown].clip(low, high)
            beyond = ends != point[:, shown]
            held, aim = held | beyond, np.where(beyond, ends, aim)
            slopes = stiffness * (self.slopes(x, u) - np.eye(n, n + m))
            gram = slopes.mT @ slopes + 1e-4 * np.eye(n + m)
            pull = (stiffness * (x - self.step(x, u)))[:, None] @ slopes
            weights = np.where(held, 1e4, nearness**2)
            gram[:, shown, shown] += weights
            pull[:, 0, shown] += weights * (aim - point[:, shown])
            move = np.linalg.solve(gram, pull.mT)[:, :, 0]
            point = point + move / np.maximum(
                np.abs(move[:, shown]).max(axis=1, keepdims=True) / 0.3, 1
            )
        return point[:, :n], point[:, n:]

    def rescaled(self, u: Array, y: Array) -> "StateSpace":
        """Return the model on other scales. An old value is `u[0]` times the new, plus `u[1]`."""
        n, _, p = self.sizes
        times, plus = np.hstack([y, np.tile([[1.0], [0.0]], n - p)])

        def taking(table: Array, columns: Array) -> Array:
            linear, bias, rest = np.vsplit(table, [columns.shape[1], columns.shape[1] + 1])
            return np.vstack([columns[0][:, None] * linear, bias + columns[1] @ linear, rest])

        def giving(table: Array, bias: int) -> Array:
            return (table - np.outer(np.eye(len(table))[bias], plus)) / times

        columns = np.hstack([[times, plus], u])
        outer = giving(taking(self.outer, columns), len(self.inner) - 1)
        outer[-p:] *= y[0][:, None]
        start = giving(taking(self.start, np.hstack([y, u])), -1)
        return StateSpace(outer, taking(self.inner, columns), start)

    def delayed(self, dead_times: NDArray[np.intp]) -> "StateSpace":
        """Return the model with its inputs so many rows late. They wait in further states."""
        (n, m, p), more = self.sizes, int(dead_times.sum())
        waiting, ends = np.repeat(np.arange(m), dead_times), n + np.cumsum(dead_times)
        acting = np.where(dead_times > 0, ends - 1, n + more + np.arange(m))
        rows = np.r_[:n, acting, n + more + m : len(self.outer) + more]
        outer = np.zeros((len(self.outer) + more, n + more))
        inner = np.zeros((len(self.inner) + more, self.inner.shape[1]))
        outer[rows, :n], inner[rows[: len(self.inner)]] = self.outer, self.inner
        entering = np.diff(waiting, prepend=-1) > 0
        own = np.arange(n, n + more)
        outer[np.where(entering, n + more + waiting, own - 1), own] = 1
        return StateSpace(outer, inner, np.hstack([self.start, np.eye(p + m + 1)[:, p + waiting]]))


class Linearisation(NamedTuple):
    """Of a `StateSpace` at one point. It answers as a `Linear` does."""

    slopes: Array
    outputs: int

    def response(self, z: Spectrum) -> tuple[Spectrum, Spectrum]:
        transition, driven = np.hsplit(self.slopes, [len(self.slopes)])
        gains = np.linalg.solve(z[:, None, None] * np.eye(len(driven)) - transition, driven[None])
        below = (1 - np.linalg.eigvals(transition) / z[:, None]).prod(axis=1)
        return np.asarray(gains[:, : self.outputs], complex), below
