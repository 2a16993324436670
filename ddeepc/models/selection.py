"""Choosing a nonlinear model's order and criterion, and whether to have one at all."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddeepc.models.causality import residual
from ddeepc.models.dynamics import Dynamics
from ddeepc.models.ensemble import Ensemble
from ddeepc.models.folds import FOLDS, block_rows
from ddeepc.models.held_out import fold_windows
from ddeepc.models.narx import Narx
from ddeepc.models.predictor import Weights, regressors
from ddeepc.models.responses import main_responses
from ddeepc.signals.log import Array, Log

# The held-out error must fall to this share of the linear model's. Less gain than that is within
# what chance and the choice among candidates give.
_CLEARLY_BETTER = 0.9
# On a short log a single fit that lacks a fold is much worse than the median of seven to the whole
# log, which is what is kept. There it is enough that the single fits keep level.
_LEVEL = 1.1
# Under feedback, a shape with lags to spare can hide an unstable mode behind the controller, where
# no short forecast shows it. So the larger shape must remove this much more of the linear error.
_RISK = 0.05
_TEST_UNITS = 30
_FEWEST_ROWS = 400
# Below this, one fold says little, and a fit misses the rows that it leaves out.
_SHORT_LOG = 2500
_MOST_WEIGHTS, _MANY_WEIGHTS = 900, 250


class Selected(NamedTuple):
    ensemble: Ensemble
    folds: list[Ensemble]
    """Each is fitted without one fold."""


class _Fit(NamedTuple):
    shape: Narx
    steps: int
    """Of each simulated stretch."""
    theta: Array
    anchor: Array

    def alone(self) -> Ensemble:
        return Ensemble(self.shape.lags, (self.shape.weights(self.theta),), self.steps > 1)


def select_nonlinear(
    log: Log,
    arx: Array,
    linear_folds: list[Ensemble],
    dynamics: Dynamics,
    feedback: bool,
    rng: np.random.Generator,
    told: Callable[[int, int], None],
) -> Selected | None:
    """Return nonlinear fits to the scaled log, if they beat the linear ones on held-out rows.

    Under feedback, later inputs answer the very disturbances that a simulation lacks, which
    biases a fit of its error. Such a log is fitted on the one-step error alone.
    """
    lengths = np.diff([*log.starts, len(log)])
    typical = int(np.median(np.repeat(lengths, lengths)))
    room = int(min(typical / 2, 0.75 * block_rows(len(log))))
    ahead = min(
        dynamics.dead_time + 5 if feedback else int(np.clip(dynamics.settling, 10, 60)), room
    )
    shapes = _shapes(log, dynamics, room, linear_folds[0].lags if feedback else 0)
    if not shapes or not _looks_nonlinear(
        log, Weights.of_arx(arx), linear_folds[0].lags, shapes[0], rng
    ):
        return None
    # Short stretches find the way. Long ones then expose slow modes that a free start would hide.
    stretch = int(np.clip(1.3 * dynamics.settling, 32, 128))

    def one_step(shape: Narx, fold: int) -> _Fit:
        anchor = shape.start(rng)
        data = shape.stretches(log, 1, fold, rng)
        return _Fit(shape, 1, shape.fit(anchor, anchor, data, 60 if feedback else 20), anchor)

    def simulated(start: _Fit, fold: int | None, lengths: tuple[int, ...] = (1, 4)) -> _Fit:
        shape, _, theta, anchor = start
        for steps in stretch * np.array(lengths):
            theta = shape.fit(theta, anchor, shape.stretches(log, steps, fold, rng), 15)
        return _Fit(shape, int(steps), theta, anchor)

    def like(other: _Fit, fold: int) -> _Fit:
        start = one_step(other.shape, fold)
        return simulated(start, fold) if other.steps > 1 else start

    def ratio(model: Ensemble, fold: int) -> float:
        past = max(model.memory, linear_folds[fold].memory)
        _, u, y = fold_windows(log, fold, past, ahead, most=250 if model.smooths else 1000)
        if not len(u):
            return np.inf
        ours, linear = (
            np.sqrt(((each.forecast(u, y[:, :past]) - y[:, past:]) ** 2).mean(axis=1)).mean(axis=0)
            for each in (model, linear_folds[fold])
        )
        # Errors that no sensor resolves are no reason to choose.
        return float(np.exp(np.log((ours + 1e-4) / (linear + 1e-4)).mean()))

    short = len(log) < _SHORT_LOG
    work = len(shapes) + FOLDS - 1
    # Each candidate is tried on the first fold, or of a short log on all.
    tried: list[list[_Fit]] = []
    for done, shape in enumerate(shapes):
        told(done, work)
        tried.append([one_step(shape, fold) for fold in range(FOLDS if short else 1)])
        if not feedback:
            tried.append([simulated(each, fold) for fold, each in enumerate(tried[-1])])
    ratios = [[ratio(each.alone(), fold) for fold, each in enumerate(fits)] for fits in tried]
    best = int(np.argmin(np.median(ratios, axis=1) + feedback * _RISK * np.arange(len(ratios))))
    fits, scores = tried[best], ratios[best]
    needed = _LEVEL if short and fits[0].steps > 1 else _CLEARLY_BETTER
    if not np.median(scores) < needed + 0.05:  # one fold may be unlucky
        return None
    for fold in range(len(fits), FOLDS):
        told(len(shapes) + fold - 1, work)
        fits.append(like(fits[0], fold))
        scores.append(ratio(fits[-1].alone(), fold))
    if not np.median(scores) < needed:
        return None
    folds = [each.alone() for each in fits]
    fits = [fits[fold] for fold in np.argsort(scores)]
    if short and fits[0].steps > 1:
        fits += [simulated(one_step(fits[0].shape, fold), fold, (1,)) for fold in range(FOLDS - 1)]
    if fits[0].steps > 1:
        fits = [simulated(each, None, (4,)) for each in fits]
    members = tuple(each.shape.weights(each.theta) for each in fits)
    return Selected(replace(folds[0], members=members), folds)


def _looks_nonlinear(
    log: Log, arx: Weights, lags: int, shape: Narx, rng: np.random.Generator
) -> bool:
    """Say whether random tanh units explain some of the linear model's errors.

    This is White's neural network test (1989). It spares a linear plant the slow fits.
    """
    deepest, m = max(lags, shape.lags), len(log.inputs)
    z, after = regressors(log, deepest, 6000)

    def latest(count: int) -> Array:
        return np.hstack(
            [z[:, (deepest - count) * m : deepest * m], z[:, -count * after.shape[1] :]]
        )

    points = latest(shape.lags) @ shape.to_hidden[:-1] + shape.to_hidden[-1]
    units = np.tanh(
        points @ rng.normal(0, 2 / np.sqrt(points.shape[1]), (points.shape[1], _TEST_UNITS))
    )
    errors = residual(points, after - arx(latest(lags)))
    left = residual(np.hstack([points, units]), errors)
    # For a linear plant this has a chi-squared distribution with as many degrees as units.
    statistic = len(z) * (1 - (left.var(axis=0) + 1e-12) / (errors.var(axis=0) + 1e-12))
    return bool(statistic.max() > _TEST_UNITS + 4 * np.sqrt(2 * _TEST_UNITS))


def _shapes(log: Log, dynamics: Dynamics, room: int, noise_lags: int) -> list[Narx]:
    """Return a shape of low and one of higher order, as far as the log and the time allow."""
    dead_times = np.zeros((2, len(log.inputs)))
    for i in range(len(log.inputs)):
        own = [path for path in (*dynamics.responses, *dynamics.loads) if path.input == i]
        least = min((path.dead_time for path in own), default=0)
        most = max((path.dead_time for path in main_responses(own)), default=0)
        dead_times[:, i] = max(least - 3, 0), most  # an estimate may be some rows too long
    if len(log) < _FEWEST_ROWS or dead_times.max() + 5 > room:
        return []
    low, high = (Narx.for_log(log, order, dead_times) for order in (2, 5))
    if high.size > _MANY_WEIGHTS:
        high = Narx.for_log(log, 3, dead_times)
    if 5 < noise_lags <= 32:  # the one-step error needs these lags to tell noise from movement
        high = Narx.for_log(log, noise_lags, 0 * dead_times)
    return [shape for shape, most in ((low, _MOST_WEIGHTS), (high, 400)) if shape.size <= most]
