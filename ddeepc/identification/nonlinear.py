"""Fitting a `StateSpace` with tanh units, by Levenberg-Marquardt. It starts as the linear model.

The log is cut into stretches whose first states are unknowns too, which is multiple shooting (Bock
and Plitt, 1984). With the observer's gain among the weights, the errors are one-step errors, which
feedback cannot bias and which stay bounded on an unstable plant. With that gain at zero they are a
simulation's, which weigh the slow responses more. All values here are standardised.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ddeepc.identification.halves import in_halves
from ddeepc.identification.knowledge import Known
from ddeepc.identification.linear import FADING, Linear
from ddeepc.identification.state_space import StateSpace
from ddeepc.signals.log import Array, Log

Rows = NDArray[np.intp]
Marks = NDArray[np.bool_]
_UNITS = 10
MOST_WEIGHTS = 700  # an iteration's time grows as their square
_NEGLIGIBLE = 3e-3  # a Hankel singular value, as a share of the largest
# Rows times outputs times weights squared: what one iteration costs.
_EFFORT, _FEWEST_ROWS, _MOST_ROWS = 4e8, 2000, 6000
# The prior's spreads of a unit's and of a linear effect on a state, over that state's usual change.
_BY_UNIT, _BY_LINEAR = 1.5, 30.0
_CONVERGED = 0.01  # of the cost, gained in five iterations


class Shape(NamedTuple):
    """The linear start of every fit to one log.

    Its state is the outputs and those of the reduced linear model. With an `observer`, it also
    has a drifting load for each output.
    """

    linear: StateSpace
    u: Array
    """The inputs, each later by its dead time."""
    y: Array
    dead_times: Rows
    states: Array
    """The linear model's in each row."""
    observer: bool
    causes: Marks
    """For each state, the inputs that may move it."""

    @classmethod
    def of(cls, log: Log, model: Linear, noise: Array, known: Sequence[Known]) -> "Shape":
        acting, (m, p) = np.array([each.acting for each in known]), (len(log.u.T), len(log.y.T))
        soonest = np.min([each.dead_times[:, 0] for each in known], 0, initial=1e9, where=acting)
        early, dead_times = _without_dead_time(model, soonest)
        a, b, c, causes = _reduced(early.state_space(noise), acting, model.growth)
        transition = scipy.linalg.block_diag(np.zeros((p, p)), a, FADING * np.eye(p))
        transition[:p, p:] = np.hstack([c @ a, np.eye(p)])
        driven, n = np.vstack([c @ b, b, np.zeros((p, m))]), len(transition)
        # The observer starts as a Kalman filter for loads of a tenth of the inputs' spread.
        sensors, drifts = np.diag(noise**2), np.diag(np.r_[np.full(n - p, 1e-7), noise**2])
        process = 0.01 * (driven @ driven.T + drifts)
        spread = scipy.linalg.solve_discrete_are(transition.T, np.eye(n, p), process, sensors)
        gain = transition @ spread[:, :p] @ np.linalg.inv(spread[:p, :p] + sensors)
        outer = np.hstack([transition, driven, np.zeros((n, 1)), gain]).T
        plain = StateSpace(
            outer, np.zeros((n + m + 1, 0)), np.eye(p + m + 1, n) * (np.arange(n) < p)
        )
        firsts = np.repeat(log.starts, np.diff([*log.starts, len(log)]))[:, None]
        u = log.u[np.maximum(np.arange(len(log))[:, None] - dead_times, firsts), np.arange(m)]
        pieces = (np.s_[None, first:end] for first, end in pairwise((*log.starts, len(log))))
        states = np.vstack([plain.follow(u[piece], log.y[piece], noise)[0] for piece in pieces])
        units = np.r_[np.ones(p), states[:, p:].std(axis=0) + 1e-9]
        outer = np.r_[units, np.ones(m + 1 + p)][:, None] * outer / units
        causes = np.vstack([acting, causes, np.zeros_like(acting)])
        return cls(plain._replace(outer=outer), u, log.y, dead_times, states / units, True, causes)

    def for_simulation(self) -> "Shape":
        (n, _, p), (outer, inner, start) = self.linear.sizes, self.linear
        outer = np.delete(outer, np.s_[n - p : n], axis=0)[:, :-p]
        outer[-p:] = 0
        linear = StateSpace(outer, inner[p:], start[:, :-p])
        fewer: Any = {"states": self.states[:, :-p], "causes": self.causes[:-p]}
        return self._replace(linear=linear, observer=False, **fewer)

    def links(self) -> tuple[Marks, Marks, Marks]:
        """Say which weights of a `StateSpace` may be other than 0.

        Nothing that an input may move feeds what it may not. So a zero holds exactly.
        """
        _, m, p = self.linear.sizes
        kinds = np.unique(self.causes[:p], axis=0)
        units, inputs = kinds[np.arange(_UNITS) % len(kinds)], np.eye(m + 1, m, dtype=bool)
        sources = np.vstack([self.causes, inputs])

        def feeds(these: Marks, those: Marks) -> Marks:
            return ~(these @ ~those.T)

        outer = feeds(np.vstack([sources, units, np.zeros((p, m), bool)]), self.causes)
        return outer, feeds(sources, units), feeds(np.vstack([sources[:p], inputs]), self.causes)

    @property
    def size(self) -> int:
        return _weights(*self.linear.sizes)


def _weights(n: int, m: int, p: int) -> int:
    return (n + m + 1) * (n + _UNITS) + n * (_UNITS + p)


def _without_dead_time(model: Linear, soonest: Array) -> tuple[Linear, Rows]:
    """Return the model less each input's least dead time, and those times."""
    begun = np.array(
        [np.where(each.b.any(axis=1), (each.b != 0).argmax(axis=1), 0) for each in model.outputs]
    )
    least = np.where(begun > 0, begun, begun.max(axis=0)).min(axis=0)
    # An estimate may be too long by a row, and by the lags that passed for dead time.
    times = np.maximum(0.8 * least - 2, np.minimum(soonest, least - 1)).clip(0).astype(np.intp)
    shifted = (
        np.array([np.roll(b, -k) for b, k in zip(each.b, times, strict=True)])
        for each in model.outputs
    )
    return Linear(
        tuple(each._replace(b=b) for each, b in zip(model.outputs, shifted, strict=True))
    ), times


def _reduced(full: StateSpace, acting: Marks, growth: float) -> tuple[Array, Array, Array, Marks]:
    """Return A, B, C and the states' causes. Outputs with the same causes share their states."""
    (n, m, p), (kinds, own) = full.sizes, np.unique(acting, axis=0, return_inverse=True)
    room = sum(_weights(2 * p + k, m, p) <= MOST_WEIGHTS for k in range(1, n + 1)) // len(kinds)
    a, b = full.outer[:n].T, full.outer[n : n + m].T
    parts = [
        _balanced(a, b * kind, np.eye(p, n) * (own == k)[:, None], growth, room)
        for k, kind in enumerate(kinds)
    ]
    transitions, driven, seen = zip(*parts, strict=True)
    causes = np.repeat(kinds, [*map(len, driven)], axis=0)
    return scipy.linalg.block_diag(*transitions), np.vstack(driven), np.hstack(seen), causes


def _balanced(a: Array, b: Array, c: Array, growth: float, room: int) -> tuple[Array, Array, Array]:
    """Return the balanced truncation, with a discount that makes it apply to any plant."""
    damped = 0.98 * a / max(growth, 1)
    roots = []
    for power, seen in (damped.T, b.T), (damped, c):
        for _ in range(9):  # each turn doubles the rows
            seen, power = np.linalg.qr(np.vstack([seen, seen @ power])).R, power @ power
        roots.append(seen)
    left, values, right = np.linalg.svd(roots[1] @ roots[0].T)
    kept = np.s_[: max(min((values > _NEGLIGIBLE * values[0]).sum(), room), 1)]
    into = (left[:, kept] / np.sqrt(values[kept] + 1e-30)).T @ roots[1]
    back = roots[0].T @ (right[kept].T / np.sqrt(values[kept] + 1e-30))
    return into @ a @ back, into @ b, c @ back


@dataclass(frozen=True)
class Fit:
    """One member of the ensemble, on its way."""

    shape: Shape
    cuts: Rows
    """The first and the end row of each of its stretches."""
    weights: StateSpace
    anchor: StateSpace
    """The prior's centre. Fits from random ones differ wherever the log says nothing (Pearce,
    Leibfried and Brintrup, AISTATS 2020)."""
    states: Array
    error: float = np.inf
    """The geometric mean of the outputs' root mean square errors."""

    @classmethod
    def begin(
        cls, shape: Shape, starts: tuple[int, ...], length: int, rng: np.random.Generator
    ) -> "Fit":
        """Cut the log into stretches of at most `length` rows; of a long one, take some."""
        outer, inner, start = shape.linear
        cuts: list[tuple[int, int]] = []
        for first, end in pairwise((*starts, len(shape.y))):
            cuts += pairwise(np.linspace(first, end, -((first - end) // length) + 1, dtype=int))
        rows = np.clip(_EFFORT / shape.y.shape[1] / shape.size**2, _FEWEST_ROWS, _MOST_ROWS)
        chosen = rng.permutation(cuts)
        chosen = chosen[: np.searchsorted(np.diff(chosen).cumsum(), rows) + 1]
        units = rng.normal(size=(len(inner), _UNITS))
        units[:-1] /= np.sqrt(len(inner))
        n, _, p = shape.linear.sizes
        units[n - p : n] *= not shape.observer
        units *= shape.links()[1]
        weights = StateSpace(np.insert(outer, [len(inner)] * _UNITS, 0, axis=0), units, start)
        return cls(shape, chosen, weights, weights, shape.states)

    @property
    def effort(self) -> int:
        return int(np.diff(self.cuts).sum()) * self.shape.y.shape[1] * self.shape.size**2

    def model(self) -> StateSpace:
        rows = np.concatenate([np.arange(*cut) for cut in self.cuts])
        known = np.c_[self.shape.y[rows], self.shape.u[rows], np.ones(len(rows))]
        pairs = zip(self.shape.links()[2].T, self.states[rows].T, strict=True)
        start = np.transpose([np.linalg.lstsq(known * own, x, 1e-6)[0] * own for own, x in pairs])
        start[:, -self.shape.y.shape[1] :] *= not self.shape.observer  # a load is zero at first
        return self.weights._replace(start=start).delayed(self.shape.dead_times)

    def improved(self, counted: Marks, parts: int, iterations: int) -> "Fit":
        """Return the weights of greatest posterior density, with each stretch cut into `parts`."""
        edges = np.linspace(self.cuts[:, 0], self.cuts[:, 1], parts + 1, dtype=int)
        firsts, ends = edges[:-1].reshape(-1, 1), edges[1:].reshape(-1, 1)
        index = firsts + np.arange((ends - firsts).max())
        inside, index = index < ends, np.minimum(index, np.maximum(ends - 1, firsts))
        u, y, used = self.shape.u[index], self.shape.y[index], (inside & counted[index])[..., None]
        p, readings = y.shape[2], y[:, : y.shape[1] * self.shape.observer]
        unknowns = _Unknowns(self)

        def errors(states: Array) -> Array:
            return (y - states[..., :p]) * used

        def cost(theta: Array, states: Array, weight: Array) -> float:
            return float(((errors(states) * weight) ** 2).sum() + theta @ theta)

        theta, damping, gains = unknowns.first, 0.3, []
        states = unknowns.weights(theta).run(self.states[index[:, 0]], u, readings)[0]
        for _ in range(iterations):
            weight = used * _inverse_noise(errors(states), used.sum())
            signals = u, readings, errors(states) * weight, weight
            gram, pull, shift = _normal_equations(
                unknowns.weights(theta), states, *signals, unknowns.rows
            )
            gram, pull, shift = (
                gram[np.ix_(unknowns.free, unknowns.free)],
                pull[unknowns.free],
                shift[..., np.r_[unknowns.free, -1]],
            )
            hessian = gram * unknowns.spread * unknowns.spread[:, None] + np.eye(len(theta))
            metric = unknowns.metric * np.median(hessian.diagonal() / unknowns.metric)
            before = cost(theta, states, weight)
            for _ in range(8):
                move = np.linalg.solve(
                    hessian + np.diag(damping * metric), pull * unknowns.spread - theta
                )
                first = states[:, 0] + shift @ np.r_[-move * unknowns.spread, 1 / (1 + damping)]
                trial = unknowns.weights(theta + move).run(first, u, readings)[0]
                if (after := cost(theta + move, trial, weight)) < before:
                    theta, states, damping = theta + move, trial, damping / 4
                    break
                damping *= 5
            else:
                break
            gains.append(1 - after / before)
            if len(gains) > 5 and sum(gains[-5:]) < _CONVERGED:
                break
        visited = self.states.copy()
        visited[index[inside]] = states[inside]
        error = np.exp(np.log((errors(states) ** 2).sum(axis=(0, 1)) / used.sum()).mean() / 2)
        return replace(self, weights=unknowns.weights(theta), states=visited, error=error)


class _Unknowns:
    """The weights that a fit may change, in coordinates where their prior is standard normal."""

    def __init__(self, fit: Fit) -> None:
        (n, _, p), (outer, inner, _) = fit.weights.sizes, fit.weights
        self._like, self.rows = fit.weights, len(outer) - p * (not fit.shape.observer)
        kinds = np.full(outer.shape, _BY_LINEAR), np.full(inner.shape, _BY_UNIT)
        kinds[0][len(inner) : -p] = _BY_UNIT
        # Only innovations move a drifting load, and a simulation has neither.
        kinds[0][np.s_[:-p, -p:] if fit.shape.observer else np.s_[-p:]] = 0
        for kind, allowed in zip(kinds, fit.shape.links(), strict=False):
            kind *= allowed
        self._base = np.r_[fit.anchor.outer.ravel(), fit.anchor.inner.ravel()]
        change = np.diff(fit.shape.states, axis=0).std(axis=0) + 1e-9
        spread = np.r_[(kinds[0] * change).ravel(), kinds[1].ravel() / _BY_UNIT]
        self._at = np.flatnonzero(spread)
        self.free = np.where(
            self._at < outer.size, self._at, self._at - (len(outer) - self.rows) * n
        )
        """Their places among the derivatives of `StateSpace.run`."""
        self.spread = spread[self._at]
        self.metric = np.r_[kinds[0].ravel(), kinds[1].ravel()][self._at] ** 2
        """Damping measures a step by its effect, and not by the prior."""
        self.first = (np.r_[outer.ravel(), inner.ravel()] - self._base)[self._at] / self.spread

    def weights(self, theta: Array) -> StateSpace:
        values, (outer, inner, start) = self._base.copy(), self._like
        values[self._at] += theta * self.spread
        return StateSpace(
            values[: outer.size].reshape(outer.shape),
            values[outer.size :].reshape(inner.shape),
            start,
        )


def _normal_equations(
    weights: StateSpace,
    states: Array,
    u: Array,
    readings: Array,
    errors: Array,
    weight: Array,
    fitted: int,
) -> tuple[Array, Array, Array]:
    """Return J'J and J'e, with each stretch's start solved for: a Schur complement.

    The third result maps [-the weights' move, 1] to the starts' moves.
    """
    n, errors = states.shape[2], errors.reshape(len(u), 1, -1)

    def share(_: int, part: slice) -> tuple[Array, Array, Array]:
        jacobian = weights.run(states[part, 0], u[part], readings[part], weight[part], fitted)[1]
        flat, pulls = jacobian.reshape(-1, jacobian.shape[2]), errors[part] @ jacobian
        own, cross = np.split(jacobian[..., :n].mT @ jacobian, [n], axis=2)
        cross = np.concatenate([cross, pulls[..., :n].mT], axis=2)
        shift = np.asarray(np.linalg.solve(own * (1 + 1e-10 * np.eye(n)) + np.eye(n), cross), float)
        taken = cross.reshape(-1, cross.shape[2]).T @ shift.reshape(-1, cross.shape[2])
        return (
            (flat.T @ flat)[n:, n:] - taken[:-1, :-1],
            pulls.sum(axis=(0, 1))[n:] - taken[:-1, -1],
            shift,
        )

    grams, pulls, shifts = zip(*in_halves(share, len(u)), strict=True)
    return np.sum(grams, axis=0), np.sum(pulls, axis=0), np.concatenate(shifts)


def _inverse_noise(errors: Array, rows: int) -> Array:
    """Return 1 over each output's standard error. Errors that run together count as fewer."""
    power = (errors**2).sum(axis=(0, 1)) + 1e-10 * len(errors)
    alike = (errors[:, 1:] * errors[:, :-1]).sum(axis=(0, 1)) / power
    return np.asarray(np.sqrt(np.clip((1 - alike) / (1 + alike), 0.02, 1) * rows / power))
