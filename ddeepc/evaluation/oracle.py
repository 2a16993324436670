"""The oracle: nonlinear MPC with the true model and the full state. A yardstick, no controller."""

from collections.abc import Callable

import daqp
import numpy as np

from ddeepc.control.status import Status
from ddeepc.evaluation.closed_loop import Flags
from ddeepc.evaluation.scenario import Scenario
from ddeepc.plants import Plant
from ddeepc.signals.log import Array

HORIZON = 15
INPUT_WEIGHT = 1e-6
_SOFT = 8  # DAQP's mark of a soft constraint


class Oracle:
    """Has the controllers' limits and one-step preview, and a negligible input weight.

    Each sample takes one step of multiple-shooting SQP from the last solution, shifted.
    """

    def __init__(self, plant: Plant, scenario: Scenario, u_span: Array) -> None:
        self._plant, self._scenario, self._u_span = plant, scenario, u_span

    def start(self, u: Array, y: Array) -> None:
        self._u = np.repeat(u[:, -1:], HORIZON, axis=1)
        self._x: Array | None = None

    def act(
        self, x: Array, y: Array, y_ref: Array, u_ref: Array, applied: Array
    ) -> tuple[Array, Flags]:
        scenario, u, span = self._scenario, self._u, self._u_span
        (trials, n), m = x.shape, len(span)
        knots = np.repeat(x[:, None], HORIZON, axis=1) if self._x is None else self._x
        knots[:, 0] = x
        after, a, b, measured, c = self._linearise(knots, u)

        # Each later state is free[j] + forced[j] @ (the scaled change of the input plan).
        free, forced = after.copy(), np.zeros((trials, HORIZON, n, HORIZON * m))
        for j in range(HORIZON):
            if j:
                free[:, j] += np.einsum("tab,tb->ta", a[:, j], free[:, j - 1] - knots[:, j])
                forced[:, j] = a[:, j] @ forced[:, j - 1]
            forced[:, j, :, j * m : (j + 1) * m] = b[:, j] * span
        outputs = measured + np.einsum("tjab,tjb->tja", c, free - after)
        response = (c @ forced / scenario.y_span[:, None]).reshape(trials, -1, HORIZON * m)

        def to(u_value: Array, y_value: Array) -> Array:
            gaps = (u_value - u) / span, (y_value - outputs) / scenario.y_span
            return np.hstack([gap.reshape(trials, -1) for gap in gaps]).clip(-1e30, 1e30)

        lower, upper = map(to, scenario.u_limits, scenario.y_limits)
        u_gap, y_gap = np.split(to(u_ref, y_ref), [HORIZON * m], axis=1)
        tracked = (
            response * ~np.isin(np.arange(y_gap.shape[1]) % len(y_ref), scenario.untracked)[:, None]
        )
        hessian = tracked.mT @ tracked + INPUT_WEIGHT * np.eye(HORIZON * m)
        gradient = -np.einsum("tab,ta->tb", tracked, y_gap) - INPUT_WEIGHT * u_gap
        sense = np.repeat(np.array([0, _SOFT], np.intc), [HORIZON * m, response.shape[1]])
        change, status = np.zeros_like(u_gap), np.zeros(trials, dtype=np.int64)
        for t in range(trials):
            problem = hessian[t], gradient[t], response[t], upper[t], lower[t], sense.copy()
            solution, _, flag, _ = daqp.solve(*problem)
            if flag > 0:
                change[t] = solution
            else:
                status[t] = Status.UNFINISHED.value
        u = np.clip(u + change.reshape(u.shape) * span, *scenario.u_limits)
        self._x = free + np.einsum("tjab,tb->tja", forced, change)
        self._u = np.concatenate([u[:, 1:], u[:, -1:]], axis=1)
        return u[:, 0], status

    def _linearise(self, x: Array, u: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Return next states, their derivatives by x and u, next outputs and theirs by state."""
        n = x.shape[2]
        share = max(1e-6, getattr(self._plant, "resolution", 0.0) ** 0.5)

        def differentiate(
            function: Callable[[Array], Array], point: Array, size: Array
        ) -> tuple[Array, Array]:
            count = point.shape[2]
            nudge = share * size[..., None, :]
            nudged = point[..., None, :] + np.eye(count + 1, count) * nudge
            values = function(nudged.reshape(-1, count)).reshape(*nudged.shape[:3], -1)
            base = values[..., -1, :]
            return base, (values[..., :-1, :] - base[..., None, :]).mT / nudge

        size = np.concatenate([1 + np.abs(x), np.broadcast_to(self._u_span, u.shape)], axis=2)
        after, jacobian = differentiate(
            lambda z: self._plant.step(z[:, :n], z[:, n:]), np.concatenate([x, u], axis=2), size
        )
        measured, c = differentiate(self._plant.measure, after, 1 + np.abs(after))
        return after, jacobian[..., :n], jacobian[..., n:], measured, c
