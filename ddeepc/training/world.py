"""Closed loops on the learned predictor, made unlike it in the ways that real plants differ."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ddeepc.control.features import features_of, window_size
from ddeepc.control.spec import Spec
from ddeepc.models.dynamics import step_response
from ddeepc.models.predictor import Predictor, simulation_errors
from ddeepc.models.refinement import advance, weights_of
from ddeepc.models.tensors import tensor
from ddeepc.signals.hankel import windows
from ddeepc.signals.log import Array, Log
from ddeepc.signals.scaling import scaled

# Scaled. Sensors are never as clean as a simulator's log.
LEAST_NOISE = 0.004
HASTE_DECAY = 0.7
GRADIENT_BOUND = 0.3


@dataclass(frozen=True)
class Uncertainty:
    """How far the plant may be from the predictor, in scaled units."""

    gain: float
    """Sigma of each input's log-normal gain error."""
    delay: float
    """Up to this share of an input arrives one step late."""
    haste: Array
    """A short-lived extra answer to a change of input, at most: a plant with less lag."""
    noise: Array
    reach: float
    """The share of their range that the outputs can cross in an episode; small for integrators."""
    bias: float = 0.1


def uncertainty_of(predictor: Predictor, log: Log, calm: float, steps: int) -> Uncertainty:
    """Trust a short log less than a long one, and any log less when asked to be calm."""
    doubt = float(np.interp(np.log(len(log)), np.log([600, 6000]), [1.0, 0.0]))
    noise = simulation_errors(predictor, log, 1)[:, 0].std(axis=0)
    response = step_response(predictor, steps // 2)
    reach = float(np.clip(np.abs(response).max(axis=1).sum(axis=0).mean(), 0.02, 1.0))
    slopes = np.diff(response, axis=1, prepend=0)
    steepest = np.take_along_axis(slopes, np.abs(slopes).argmax(axis=1)[:, None], axis=1)[:, 0]
    # A plant that settles within a step or two has no lag to lose.
    most = np.minimum(np.abs(steepest) * (0.1 + 1.5 * doubt), 0.15 * np.abs(response).max(axis=1))
    return Uncertainty(
        gain=min((0.12 + 0.25 * doubt) * calm**0.4, 0.7),
        delay=min((0.15 + 0.6 * doubt) * calm**0.7, 1.0),
        haste=np.sign(steepest) * most * min(calm**0.5, 2.0),
        noise=np.maximum(noise, LEAST_NOISE * reach * calm**0.5),
        reach=reach,
    )


class Episodes(NamedTuple):
    """What is drawn for a batch of rollouts. Time is the first axis where there is one."""

    u: Tensor
    y: Tensor
    """The logged past, flat: u ends at k-1 and y at k."""
    references: Tensor
    noise: Tensor
    past_noise: Tensor
    gain: Tensor
    late: Tensor
    haste: Tensor
    bias: Tensor


class Trace(NamedTuple):
    """Shape (steps, episodes, columns). y[k] is the true output after u[k]."""

    features: Tensor
    u: Tensor
    y: Tensor


class World:
    def __init__(self, spec: Spec, log: Log, predictor: Predictor, doubt: Uncertainty) -> None:
        self.spec, self.doubt, self.lags = spec, doubt, predictor.lags
        self.weights = weights_of(predictor)
        self.depth = max(spec.t_ini, predictor.lags)
        self.u, self.y = windows(scaled(log, spec.u_scale, spec.y_scale), self.depth + 1, 20_000)
        features = features_of(spec)
        entries = np.eye(window_size(spec))
        # u_ref and the zero, which end a window, are not used.
        self.select = tensor(
            (entries[:, features.plus] - entries[:, features.minus])[: -spec.m - 1]
        )
        self.feature_range = tensor(features.low), tensor(features.high)
        lower, upper = spec.plan_limits()
        self.u_range = lower[: spec.m], upper[: spec.m]
        self.y_range = lower[-spec.p :], upper[-spec.p :]
        self.rate = spec.limits.rate / spec.u_scale.span

    def draw(
        self, count: int, steps: int, rng: np.random.Generator, exact: bool = False
    ) -> Episodes:
        """Draw episodes; `exact` ones keep the predictor's gain and delay."""
        m, p, doubt = self.spec.m, self.spec.p, self.doubt

        def sometimes(chance: float) -> Array:
            return (rng.random((count, 1)) < chance).astype(float)

        def reference(origin: Array) -> Array:
            # Mostly logged outputs; also small steps, and targets that may be out of reach.
            size = np.exp(sometimes(0.6) * rng.uniform(np.log(0.003), np.log(3), (count, 1)))
            logged = self.y[rng.integers(len(self.y), size=count), -1]
            aside = sometimes(0.2) * 10 ** rng.uniform(-2, -0.5, (count, 1))
            step = size * (logged - origin) + aside * rng.standard_normal((count, p))
            return np.clip(origin + doubt.reach ** sometimes(0.9) * step, *self.y_range)

        rows = rng.integers(len(self.u), size=count)
        u, y = self.u[rows, :-1], self.y[rows]
        first = reference(y[:, -1])
        change = np.where(
            sometimes(0.35), rng.integers(steps // 4, steps // 2 + 1, (count, 1)), steps
        )
        references = np.where(np.arange(steps)[:, None, None] < change, first, reference(first))
        level = doubt.noise * rng.uniform(0, 1.5, (count, 1))
        past_noise = level[:, None] * rng.standard_normal((count, self.spec.t_ini + 1, p))
        # Part of a gain error is common to all inputs, as when a sensor's gain is off.
        gain = 0.7 * (rng.standard_normal((count, 1)) + rng.standard_normal((count, m)))
        timing = rng.uniform(-1, 1, (count, 1))  # late, or hasty
        parts = (
            u.reshape(count, -1),
            y.reshape(count, -1),
            references,
            level * rng.standard_normal((steps, count, p)),
            past_noise.reshape(count, -1),
            np.exp((not exact) * doubt.gain * gain.clip(-2.5, 2.5)),
            (not exact) * doubt.delay * timing.clip(0),
            (not exact) * (-timing).clip(0),
            sometimes(0.6) * doubt.bias * rng.random((count, 1)) * rng.standard_normal((count, m)),
        )
        return Episodes(*map(tensor, parts))

    def roll(self, policy: Callable[[Tensor], Tensor], e: Episodes, limited: bool = True) -> Trace:
        """Run `policy`, from features to a change of input, through the episodes."""
        m, p, n = self.spec.m, self.spec.p, self.spec.t_ini
        u = e.u[:, -m:]
        seen_u, seen_y = e.u[:, -n * m :], e.y[:, -(n + 1) * p :] + e.past_noise
        true_u, true_y = e.u[:, -self.lags * m :], e.y[:, -self.lags * p :]
        offset = u * (1 - e.gain) + e.bias
        on_time, late = e.gain * (1 - e.late), e.gain * e.late
        low, high = map(tensor, self.u_range)
        rate = tensor(self.rate) if limited and np.isfinite(self.rate).any() else None
        haste, hurry, extra = tensor(self.doubt.haste), e.haste * e.gain, torch.zeros_like(u)
        # An unstable loop's gradient grows without bound backwards in time, and would drown
        # all other episodes. No stable one comes near this.
        bound = GRADIENT_BOUND / len(u)

        def tame(gradient: Tensor) -> Tensor:
            return gradient.clamp(-bound, bound)

        trace = []
        for reference, noise in zip(e.references, e.noise, strict=True):
            window = torch.cat([seen_u, seen_y, reference], 1)
            features = (window @ self.select).clamp(*self.feature_range)
            move = policy(features)
            if move.requires_grad:
                move.register_hook(tame)
            before, u = u, u + (move if rate is None else move.clamp(-rate, rate))
            if limited:
                u = u.clamp(low, high)
            acting = torch.addcmul(torch.addcmul(offset, on_time, u), late, before)
            true_u = torch.cat([true_u[:, m:], acting], 1)
            y = advance(self.weights, torch.cat([true_u, true_y], 1))
            true_y = torch.cat([true_y[:, p:], y], 1)
            extra = torch.add(u - before, extra, alpha=HASTE_DECAY)
            y = torch.addmm(y, hurry * extra, haste)
            seen_u = torch.cat([seen_u[:, m:], u], 1)
            seen_y = torch.cat([seen_y[:, p:], y + noise], 1)
            trace.append((features, u, y))
        return Trace(*(torch.stack(column) for column in zip(*trace, strict=True)))
