"""Situations to train a network in, drawn from a log and its nonlinear model.

What the log leaves undetermined comes from the model's members, and the disturbances are the
log's own innovations, replayed. On top of both come load steps, and errors of gain and delay.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ddeepc.control.spec import Spec
from ddeepc.design.operating_points import OperatingPoints
from ddeepc.identification.model import Model
from ddeepc.signals.log import Array, Log
from ddeepc.training.tensors import tensor

_STRETCH = 500  # rows, after which a member's state is found afresh
# Steps of unmeasured disturbances at the inputs have this scaled size, or down to this share of it.
_LOAD, _LEAST_LOAD = 0.3, 0.07
# The margins hold near rest. For large moves, some episodes have the gain off by up to this factor,
# and a share of each input a sample late.
_GAIN = 1.7
# An unstable plant may not come back from an overshoot, and a model underrates what grows beyond
# its log. So there some episodes cross the log, and go this far on.
_UNSTABLE, _BEYOND = 1.01, 1.3
# The chance of each thing that an episode may have: such a crossing, the errors of gain and delay,
# a load step, a small step, and the log's own disturbances.
_ACROSS, _ALTERED, _LOADED, _SMALL, _DISTURBED = 0.25, 0.15, 0.3, 0.6, 0.5


class Episodes(NamedTuple):
    """A batch, in equal groups that each run on one member. Time is the first axis, if any."""

    members: list[int]
    state: Tensor
    """The plant's. The controller starts as after a reset at rest."""
    first_u: Tensor
    references: Tensor
    disturbances: Tensor
    """The measured ones. These and the noise run from the first row to one after the last step."""
    noise: Tensor
    shocks: Tensor
    """Added to the plant's state."""
    gain: Tensor
    late: Tensor
    load: Tensor


class EpisodeSource:
    """Draws episodes that start at rest. `model` is in the scales of `spec`."""

    def __init__(
        self, spec: Spec, model: Model, log: Log, points: OperatingPoints, noise: Array
    ) -> None:
        self.spec, self.members, self.points, self.noise = spec, model.network, points, noise
        self.unstable = model.linear.growth > _UNSTABLE
        self.log = log = model.as_fitted(log)
        edges = np.unique(np.r_[log.starts, 0 : len(log) : _STRETCH, len(log)])
        pieces = [(log.u[None, a:b], log.y[None, a:b]) for a, b in pairwise(edges)]
        spread = np.sqrt(model.covariance.diagonal())
        followed = [
            np.vstack([each.follow(*piece, spread)[0] for piece in pieces]) for each in self.members
        ]
        self.innovations = log.y - np.array(followed)[..., : spec.p]
        self.gains = np.array([each.outer[-spec.p :] for each in self.members])

    def draw(self, members: list[int], each: int, steps: int, rng: np.random.Generator) -> Episodes:
        """Return `each` episodes of `steps` rows for each of these members."""
        spec, log, count = self.spec, self.log, each * len(members)
        m, p, member = spec.m, spec.p, np.repeat(members, each)

        def sometimes(chance: float) -> Array:
            return (rng.random((count, 1)) < chance).astype(float)

        across, last = sometimes(_ACROSS * self.unstable) > 0, len(self.points.rows) - 1
        point, goal = rng.integers(last + 1, size=(2, count))
        point = np.where(across[:, 0], np.where(goal % 2, point // 8, last - point // 8), point)
        goal = np.where(across[:, 0], np.where(goal % 2, last, 0), goal)
        row, state = self.points.rows[point], self.points.states[member, point]
        ahead = np.minimum(row + np.arange(steps + 1)[:, None], len(log) - 1)
        innovations = self.innovations[member, ahead] * sometimes(_DISTURBED)
        # Outputs at which the plant can rest, or steps of down to a fiftieth of the way there.
        far = self.points.states[member, goal, :p]
        size = np.where(
            across,
            rng.uniform(0.8, _BEYOND, (count, 1)),
            0.02 ** (sometimes(_SMALL) * rng.random((count, 1))),
        )
        lower, upper = spec.plan_limits(np.zeros(1, int), np.array([np.inf]))
        altered = np.maximum(sometimes(_ALTERED), across)
        loads = _LOAD * _LEAST_LOAD ** rng.random((count, 1))
        parts = (
            state,
            self.points.inputs[member, point, :m],
            np.clip(state[:, :p] + size * (far - state[:, :p]), lower[m:], upper[m:]),
            log.u[ahead, m:],
            innovations + self.noise * sometimes(_ALTERED) * rng.standard_normal(innovations.shape),
            np.einsum("tep,epn->ten", innovations[:-1], self.gains[member]),
            _GAIN ** (altered * rng.uniform(-1, 1, (count, 1))) * np.ones(m),
            altered * rng.random((count, 1)),
            sometimes(_LOADED) * loads * rng.standard_normal((count, m)),
        )
        return Episodes._make([members, *map(tensor, parts)])
