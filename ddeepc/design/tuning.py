"""Choosing the linear controller: the least error that leaves the stated margins.

The cost is the sum of the logarithms of three errors, so that none depends on an upset's size:
after steps of unmeasured disturbances, under the log's own disturbances, and after set-point steps.
Each is found from frequency responses.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ddeepc.control.targets import NONE
from ddeepc.design.linear import Filter, LinearDesign, Tuning
from ddeepc.design.margins import (
    FREQUENCIES,
    STEP,
    Increments,
    Loops,
    Plants,
    Z,
    product,
    resolvent,
)
from ddeepc.errors import DeePCError
from ddeepc.identification.state_space import Spectrum
from ddeepc.signals.log import Array

_WIDTHS = np.gradient(FREQUENCIES) / np.pi
# This weight makes the squared error of a step count its duration nearly as the absolute one does.
_LASTING = _WIDTHS / np.sqrt(FREQUENCIES + 1e-3)
# Beside 1 for an error: a set-point step's moves as a share of the input's range, and the logarithm
# of the moves that noise causes. Both are just enough to stop an input from working for no gain.
_EFFORT, _RESTLESSNESS = 0.02, 0.06
# Nothing stops an input that has no limits. This effort keeps it within so many logged ranges.
_UNLIMITED_EFFORT, _UNLIMITED_REACH = 1.0, 3.0
_FALSE_READING = 0.012  # of its logged range or upset, by which one such may move an output
_NEARLY = 0.85  # of the widest margin that a plant allows, which is asked where that is too little
_BREACH, _FAILED = 10.0, 1e3  # the costs of a unit of missing slack, and of a singular tuning
# The logarithms that are searched first, of the filter's variances and of the move weight.
_VARIANCES, _WEIGHTS = range(-16, 15, 5), (-9.0, -5.0, -1.0, 4.0)
_LEAST_VARIANCES = np.array([1e-12, 1e-7, 0])  # so that every output is freed of offset
_HEAVIEST, _HALVINGS = 24.0, 10  # of the search for a suppressed input's logarithmic weight
_MOST_WEIGHTS = 8  # up to so many inputs get move weights of their own


class Robustness(NamedTuple):
    """What a loop must meet."""

    usual: float
    """Ms on the median plausible plant."""
    worst: float
    """Ms on nine in ten of them."""
    extreme: float
    """Ms with one more sample of delay, or with an inverse response that the log could hide."""
    movement: float
    """The mean move that sensor noise causes, as a share of the input's range."""
    effort: float
    """The cost of a set-point step's moves, over the usual one."""

    @classmethod
    def of(cls, calm: float) -> "Robustness":
        """At calm 1, Ms is the 2 of common practice: a gain margin of 2, and 29 degrees of phase.

        The powers spread calm's range over loops from barely robust to barely acting.
        """
        excess = calm**-0.4
        return cls(1 + excess, 1 + 1.8 * excess, 1 + 4 * excess, 0.019 / calm**0.5, calm)

    def by_share(self) -> list[tuple[float, float]]:
        """Return the shares of the plausible plants that may pass a peak, each with that peak."""
        return [(0.45, self.usual), (0.08, self.worst)]


class Outcome(NamedTuple):
    cost: float
    margins: Array
    """1 / Ms on the model, on the extreme plants, and on the plausible ones."""
    movement: float
    acts: bool
    """Whether it answers a load within some hundreds of rows."""


def power(signal: Spectrum, weights: Array = _WIDTHS) -> Array:
    """Return each row's variance, when each column is driven by a white noise of its own."""
    return np.asarray(weights @ (signal.real**2 + signal.imag**2).sum(axis=-1))


def quantile(values: Array, share: float) -> float:
    """Return a smooth quantile, which the search can differentiate."""
    ranks = (np.arange(len(values)) + 0.5) / len(values)
    weights = np.exp(-(((ranks - share) / (0.03 + 0.1 * share)) ** 2))
    return float(np.sort(values) @ weights / weights.sum())


class Tuner:
    """`noise` is that of the sensors, scaled."""

    def __init__(
        self,
        design: LinearDesign,
        model: Plants,
        extremes: Plants,
        plausible: Plants,
        noise: Array,
        needs: Robustness,
    ) -> None:
        self.design, self.noise, self.needs, spec = design, noise, needs, design.spec
        self.plants = model.joined(extremes, plausible)
        self.plausible = np.s_[1 + len(extremes.responses) :]
        ends = spec.u_scale.apply(np.array([spec.limits.u_low, spec.limits.u_high]))
        reach = np.ptp(np.where(np.abs(design.working) < NONE, design.working, ends), axis=0)
        self.reach = np.where(np.isfinite(reach), reach, _UNLIMITED_REACH)
        self._effort = needs.effort * np.where(
            np.isfinite(reach), _EFFORT / self.reach, _UNLIMITED_EFFORT
        )
        whole, read = design.sensors.behind(design.plant.transition)
        shared, n, late = resolvent(whole), len(design.plant.transition), None
        innovations = np.eye(spec.p) + shared[:, : spec.p, :n] @ design.plant.by_innovation
        if rare := len(whole) > n:
            shared, late = np.hstack([shared, read @ shared]), design.sensors.response(Z)
        self.increments = cache(
            lambda each: Increments.of(design.estimator(each, rare), spec.m, shared, late)
        )
        self._logged = innovations @ np.linalg.cholesky(design.covariance)
        # With more set-points than freedoms, only some lasting errors can be removed at all.
        lasting = model.responses[0, 0, spec.tracked].real
        self._reachable = np.eye(spec.p)
        if len(lasting) > design.freedoms:
            ways = np.linalg.svd(lasting)[0][:, : design.freedoms]
            self._reachable[np.ix_(spec.tracked, spec.tracked)] = ways @ ways.T
        self._tried: dict[Tuning, Outcome] = {}

        # An unstable plant, or one far from the model, may allow less than is needed.
        coarse = [
            self.outcome(_tuning(0, size, weight)) for size in _VARIANCES for weight in _WEIGHTS
        ]
        enough = min(_NEARLY * max(each.margins[0] for each in coarse), 1 / needs.usual)
        sound = [each for each in coarse if each.margins[0] >= enough] or coarse
        widest = np.max([each.margins for each in [x for x in sound if x.acts] or sound], axis=0)
        self._possible = widest - (1 - _NEARLY) * np.abs(widest)
        self._movement = max(needs.movement, min(each.movement for each in sound) / _NEARLY)

    def loops(self, tuning: Tuning) -> Loops:
        gain = self.design.regulator(tuning.moves).gain
        return Loops(gain, self.increments(tuning.filter), self.plants)

    def outcome(self, tuning: Tuning) -> Outcome:
        if tuning not in self._tried:
            self._tried[tuning] = Outcome(_FAILED, np.full(len(self.plants[0]), -1.0), 1.0, False)
            # Extreme weights can make a matrix singular. Such a tuning is no candidate.
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                if np.isfinite(np.hstack(found := self._judged(tuning))).all():
                    self._tried[tuning] = found
        return self._tried[tuning]

    def _judged(self, tuning: Tuning) -> Outcome:
        spec, regulator = self.design.spec, self.design.regulator(tuning.moves)
        loops, plant, some = (
            self.loops(tuning),
            self.plants.responses[0],
            np.s_[self.plausible.start :: 3],
        )
        by_reading = loops.closed[0] @ loops.feedback
        passed = np.eye(spec.p) + plant @ by_reading
        shared, own = (
            plant @ loops.sensitivity[0],
            passed @ self._reachable * np.linalg.norm(plant, axis=2)[:, None],
        )
        steps = self._reachable[:, spec.tracked] * STEP
        moves = product(loops.closed[some], regulator.gain[:, -spec.m - spec.p : -spec.m] @ steps)
        missed = product(self.plants.responses[some], moves) - steps
        effort = np.sqrt(power(self._effort[:, None] * moves).mean(axis=1, keepdims=True))
        errors = (
            np.sqrt(power(shared, _LASTING) + power(own, _LASTING)),
            np.sqrt(power(passed @ self._logged)),
            np.sqrt(power(missed, _LASTING)) + effort,
        )
        # A mean of logarithms, since the outputs' weights are the regulator's business.
        cost = sum(np.log(each[..., spec.tracked] + 1e-15).mean() for each in errors)
        movement = np.sqrt(2 / np.pi * power(by_reading * self.noise)) / self.reach + 1e-9
        slowly = loops.sensitivity[0, np.searchsorted(FREQUENCIES, 3e-3)]
        return Outcome(
            float(cost + _RESTLESSNESS * np.log(movement).mean()),
            loops.margins if regulator.stable else -np.abs(loops.margins),
            float(movement.max()),
            bool(np.abs(slowly.diagonal()).min() < 0.5),
        )

    def slack(self, tuning: Tuning) -> Array:
        """Return how far each part of `Robustness` is met; negative where it is not."""
        _, margins, movement, _ = self.outcome(tuning)

        def room(peak: float) -> Array:
            return 4 * (margins - np.minimum(1 / peak, self._possible))  # like a logarithm's

        plausible = (
            quantile(room(peak)[self.plausible], share) for share, peak in self.needs.by_share()
        )
        extreme = room(self.needs.extreme)[1 : self.plausible.start]
        return np.array([*plausible, *extreme, np.log(self._movement / movement)])

    def merit(self, tuning: Tuning) -> float:
        return self.outcome(tuning).cost - _BREACH * float(self.slack(tuning).clip(max=0).sum())

    def best(self) -> Tuning:
        """Find the margins' edge for each kind of disturbance alone. Then mix the kinds, by SQP."""
        (weight,) = min((self._edge(0, each) for each in _WEIGHTS), key=self.merit).moves
        edges = np.maximum(
            [self._edge(kind, weight).filter[kind] for kind in range(3)], [0, 1e-3, 1e-4]
        )

        def tuning(x: Array) -> Tuning:
            return Tuning(
                Filter(*(edges * x[:3] + _LEAST_VARIANCES).tolist()), tuple((4 * x[3:]).tolist())
            )

        def search(ranges: Callable[[float], list[tuple[float, float]]]) -> None:
            start = min(self._tried, key=self.merit)
            bounds = ranges(start.moves[0] / 4)
            mixture = ((start.filter - _LEAST_VARIANCES) / edges).clip(0, 100)
            minimize(
                lambda x: self.outcome(tuning(x)).cost,
                np.r_[mixture, np.full(len(bounds), start.moves[0] / 4)],
                method="SLSQP",
                bounds=[(0, 100)] * 3 + bounds,
                constraints={"type": "ineq", "fun": lambda x: self.slack(tuning(x))},
                options={"ftol": 5e-3, "eps": 0.02, "maxiter": 10},
            )

        search(lambda _: [(-3.5, 4)])
        # Near the common weight, since the limits may need an input that the set-points do not.
        if 1 < (m := self.design.spec.m) <= _MOST_WEIGHTS:
            search(lambda common: [(common - 1, common + 1)] * m)
        if self.outcome(best := min(self._tried, key=self.merit)).cost == _FAILED:
            raise DeePCError(
                "No controller can hold the model learned from this log. "
                "`ddeepc check` says what the log lacks."
            )
        return best

    def suppressed(self, tuning: Tuning, factors: Array) -> Tuning:
        """Raise the move weights until each input's moves are so many times smaller."""
        if not (slowed := factors > 1).any():
            return tuning
        own, wanted = np.resize(tuning.moves, len(factors)), self._moves(tuning) / factors
        low, high = own, own + _HEAVIEST * slowed
        for _ in range(_HALVINGS):
            tuning = tuning._replace(moves=tuple((middle := (low + high) / 2).tolist()))
            enough = self._moves(tuning) <= wanted
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return tuning

    def _moves(self, tuning: Tuning) -> Array:
        """Return the size of each input's moves under the sensors' noise."""
        loops = self.loops(tuning)
        return np.sqrt(power(loops.closed[0] @ loops.feedback * self.noise))

    def _edge(self, kind: int, weight: float) -> Tuning:
        """Return the best variance of one kind, after halving the step in which the margins end."""
        sizes: list[float] = [*_VARIANCES]
        for _ in range(3):
            met = [self.slack(_tuning(kind, size, weight)).min() > 0 for size in sizes]
            if (beyond := len(met) - int(np.argmax(met[::-1]))) < len(met):
                sizes.insert(beyond, (sizes[beyond - 1] + sizes[beyond]) / 2)
        return min((_tuning(kind, size, weight) for size in sizes), key=self.merit)

    def gate(self, tuning: Tuning) -> Array:
        """Return for each output the error of one reading that moves no output by much."""
        loops, spec = self.loops(tuning), self.design.spec
        echo = product(self.plants.responses, product(loops.closed, loops.feedback))[self.plausible]
        # The mean magnitude over frequency bounds the impulse response.
        largest = np.median(np.tensordot(np.abs(echo), _WIDTHS, (1, 0)), axis=0)
        shares = largest / np.fmax(spec.seen.span / spec.y_scale.span, self.design.upsets)[:, None]
        return np.maximum(_FALSE_READING / (shares.max(axis=0) + 1e-6), self.noise)


def _tuning(kind: int, size: float, weight: float) -> Tuning:
    """Return a tuning whose filter expects one kind of disturbance."""
    return Tuning(Filter(*(np.exp(size) * np.eye(3)[kind] + _LEAST_VARIANCES).tolist()), (weight,))
