"""The linear controller that a model and a `Tuning` give: a Kalman filter and a regulator."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ddeepc.control.dead_time import rows_before_response
from ddeepc.control.goals import Goals, relative
from ddeepc.control.predictive import Tracking, spaced
from ddeepc.control.spec import Estimator, Forecast, Spec
from ddeepc.control.targets import NONE, Lasting
from ddeepc.design.sensors import Sensors
from ddeepc.design.steady_state import steady_state
from ddeepc.identification.model import Model
from ddeepc.signals.log import Array

# Moves that no output shows get at least this weight, and glide home in a sixth of the horizon.
_SPARE_WEIGHT, _GLIDE = 0.01, 6.0
# Inputs that moved together in the log leave a combination of them untried, where a real plant may
# do anything. Once its variance is below a third of the usual, a move along it weighs this much
# more for each time that it is smaller still, up to 50.
_UNTRIED, _TRIED, _NEVER_TRIED = 0.05, 1 / 3, 1 / 50
# An output with only a range is outside the loop until it nears a limit. So it costs no margin to
# expect upsets of this many times the variance there, and they are seen in time.
_WATCHFUL = 60.0
# The tuning does not see such an output. So its filter must at least notice a load within the
# horizon over the first of these, and must not believe each reading whole.
_NOTICED, _FAINT, _MOST_OFFSETS = 12, 0.02, 0.1
_STRONG = 0.5  # of the largest response: the quickest such input says when a limit can be met
_UNCLIPPED = 1e6
_QUIET = 6.0  # standard deviations, which noise alone does not reach


class Filter(NamedTuple):
    """The variances of what the estimator expects, over that of the sensors' noise."""

    loads: float
    """Steps of unmeasured disturbances at the inputs."""
    offsets: float
    """The same at the outputs."""
    logged: float
    """The innovations of the disturbances that the log has shown."""


class Tuning(NamedTuple):
    filter: Filter
    moves: tuple[float, ...]
    """The logarithm of each input's move weight, or one for all."""


class Regulator(NamedTuple):
    move_weight: Array
    rest_weight: Array
    terminal: Array
    gain: Array
    """From the increments to the first move, shape (inputs, increments)."""
    stable: bool
    """Whether it would hold the model, given its true state."""


def riccati(a: Array, g: Array, h: Array, doublings: int) -> Array:
    """Return P = a' P (1 + g P)^-1 a + h after 2^doublings steps (Anderson, 1978).

    A bounded number of steps keeps it finite where an integrator cannot be reached.
    """
    for _ in range(doublings):
        by_a, by_g = np.hsplit(np.linalg.solve(np.eye(len(a)) + g @ h, np.hstack([a, g])), 2)
        more = a.T @ h @ by_a
        a, g, h = a @ by_a, g + a @ by_g @ a.T, h + (more + more.T) / 2
        # While a is large, an unstable mode that h hardly touches has yet to show.
        if np.abs(more).max() < 1e-8 * np.abs(h).max() and np.linalg.norm(a) < 1:
            break
    return h


def _stable(transition: Array) -> bool:
    # An integrator that no input reaches stays on the unit circle, give or take rounding.
    return bool(np.abs(np.linalg.eigvals(transition)).max() < 1.002)


class LinearDesign:
    """Makes linear controllers for a `spec` that lacks its forecast.

    The `model` and the `logged` inputs are in its scales.
    """

    def __init__(self, spec: Spec, model: Model, logged: Array, goals: Goals) -> None:
        self.upsets = goals.upsets / spec.y_scale.span
        self.working = spec.u_scale.apply(goals.working_ranges).clip(-NONE, NONE)
        self.plant, self.covariance = model.linear.in_increments(), model.covariance
        (m, p), rows = (spec.m, spec.p), max(model.horizon, spec.horizon)
        transition, driven = self.plant[:2]
        seen = [np.zeros((p, len(transition))), np.eye(p, len(transition))]
        while len(seen) < rows:
            seen.append(seen[-1] @ transition)
        self._free, self._steps = np.transpose(seen, (2, 0, 1)), np.array(seen) @ driven
        steps, self._knots = self._steps[:, :, :m], spaced(rows - 1)
        self._tracking = Tracking(self._free, steps, self._knots, spec.cost.q, (transition, driven))
        # What counts is the way in which a response goes furthest, even if it then turns back.
        until = np.minimum(np.arange(rows)[:, None, None], np.abs(steps).argmax(axis=0))
        furthest = np.take_along_axis(steps, until, 0)
        waits, sizes = rows_before_response(furthest), np.abs(furthest[-1])
        strong = sizes >= _STRONG * sizes.max(axis=1, keepdims=True)
        skipped = waits.min(axis=1, where=strong, initial=rows // 2)
        self.spec = replace(spec, limits=replace(spec.limits, skipped_rows=skipped))
        soon = rows // _NOTICED + 1
        reach = np.abs(steps).max(axis=2)[
            np.minimum(skipped + soon, rows - 1).astype(int), range(p)
        ]
        self._noticed = 2 / (soon * reach.clip(_FAINT)) ** 2  # the variance that gives that speed
        self._rest = np.median(logged, axis=0)
        variances, directions = np.linalg.eigh(np.atleast_2d(np.corrcoef(logged.T)))
        novelty = 1 / variances.clip(_NEVER_TRIED, _TRIED) - 1 / _TRIED
        self._caution = _UNTRIED * directions * novelty @ directions.T
        self._untried = directions.T[_UNTRIED * novelty > _SPARE_WEIGHT]
        lasting = Lasting.of(self._free, steps, (transition, driven))
        self.steady, self.ties = steady_state(model, lasting, spec.cost.q)
        late, gains = steps[rows // 2 :, spec.tracked].mean(axis=0), self.steady.gains[spec.tracked]
        self.freedoms = int(np.linalg.matrix_rank(gains, rtol=1e-9)) if len(gains) else 0
        """How many combinations of the set-points can be met."""
        spare = np.linalg.svd(late)[2][self.freedoms :] if len(late) else np.eye(m)
        self._spare = spare.T @ spare
        floats = self.steady.gains[(lasting.rows >= rows) & ~spec.tracked] @ self._spare
        self._balancing = np.linalg.pinv(floats) @ floats
        self._intervals, self.sensors = model.intervals, Sensors.of(model.intervals)
        self._quiet = _QUIET * model.sample_errors()
        self.regulator, self.estimator = cache(self._regulator), cache(self._estimator)

    def _regulator(self, moves: tuple[float, ...]) -> Regulator:
        (a, driven, _, _), m, q = self.plant, self.spec.m, self.spec.cost.q
        glide = max(np.exp(np.mean(moves)), _SPARE_WEIGHT) * self._spare
        weight, b = np.exp(moves) * np.eye(m) + self._caution + glide, driven[:, :m]
        errors = np.diag(np.pad(q, (0, len(a) - len(q))))
        terminal = riccati(a, b @ np.linalg.solve(weight, b.T), errors, 10)
        # Flows that balance a level always move together, which must not slow its balancing.
        resting = glide + self._balancing @ self._caution @ self._balancing
        weights = weight, resting * (_GLIDE / len(self._steps)) ** 2, terminal
        gain = self._tracking.condensed(*weights).gain[:, :m].T
        return Regulator(*weights, gain, _stable(a + a @ b @ gain[:, : len(a)]))

    def _estimator(self, expected: Filter, rare: bool = False) -> Estimator:
        """With `rare`, it reads through the `sensors`, and its gain also covers their states."""
        (a, driven, own, owners), p = self.plant, self.spec.p
        shown = self.covariance / self.covariance.diagonal().mean()
        c, b, sensors = np.eye(p, len(a)), driven[:, : self.spec.m], np.diag(shown.diagonal())
        # A real upset seldom enters just where an input does. So half of it is each output's own.
        alone, offsets = np.full(p, expected.loads), np.full(p, expected.offsets)
        ranged, sized = ~self.spec.tracked, b * relative(self.upsets)[owners, None]
        alone[ranged] = np.maximum(_WATCHFUL * alone, self._noticed * sensors.diagonal())[ranged]
        offsets[ranged] = min(expected.offsets, _MOST_OFFSETS)
        shares = (expected.loads + (owners[:, None] == owners) * alone[owners]) / 2
        logged = expected.logged * shown
        process = own @ logged @ own.T + sized @ sized.T * shares + c.T @ (offsets * sensors) @ c
        measured, both = logged + sensors, own @ logged
        if rare:
            _, into, _, through = self.sensors
            process = np.block(
                [[process, both @ into.T], [into @ both.T, into @ measured @ into.T]]
            )
            both = np.vstack([both, into @ measured]) @ through.T
            more = np.diag((self._intervals - 1) * measured.diagonal())
            measured, (a, c) = through @ measured @ through.T + more, self.sensors.behind(a)
        inverse = np.linalg.inv(measured)
        spread = riccati(
            (a - both @ inverse @ c).T, c.T @ inverse @ c, process - both @ inverse @ both.T, 16
        )
        innovations = c @ spread @ c.T + measured
        gain = np.linalg.solve(innovations, (a @ spread @ c.T + both).T).T
        if not _stable(a - gain @ c):
            raise np.linalg.LinAlgError("Rounding has spoiled the filter.")
        innovations /= innovations.diagonal().mean()
        return Estimator(a, driven, gain, innovations, np.full(p, NONE), self._quiet)

    def controller(self, tuning: Tuning, estimator: Estimator, gate: Array) -> Spec:
        move_weight, rest_weight, terminal, *_ = self.regulator(tuning.moves)
        model, (low, high) = (self._free, self._steps, self._knots.astype(float)), self.working
        forecast = Forecast(*model, move_weight, rest_weight, self._rest, low, high, 0.0)
        if (rare := self._intervals > 1).any():  # their samples are judged whole, not clipped
            estimator = replace(estimator, intervals=self._intervals)
        estimator = replace(estimator, gate=np.where(rare, _UNCLIPPED, gate))
        spec = replace(self.spec, forecast=forecast, untried=self._untried, steady=self.steady)
        return replace(spec, estimator=estimator, terminal=terminal)
