"""Running controllers against a simulator, all trials at once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import NDArray

from ddeepc.evaluation.scenario import Conditions, Scenario
from ddeepc.plants import Plant
from ddeepc.signals.log import Array

if TYPE_CHECKING:
    from ddeepc.control.controller import Controller

Flags = NDArray[np.int64]
NOMINAL = Conditions()


@dataclass(frozen=True)
class Run:
    """Trajectories of shape (trials, samples, columns); references have no trial axis."""

    u: Array
    """Commands, before the actuator saturates."""
    y: Array
    """True outputs."""
    measured: Array
    status: Flags
    """The value of each step's `Status`."""
    y_ref: Array
    u_ref: Array
    warmup_u: Array
    warmup_y: Array

    def trial(self, k: int) -> Run:
        own = (name for name in vars(self) if not name.endswith("_ref"))
        return replace(self, **{name: getattr(self, name)[k : k + 1] for name in own})


class Policy(Protocol):
    """Anything that commands all trials of a run."""

    def start(self, u: Array, y: Array) -> None:
        """Take the warm-up rows, shape (trials, rows, columns)."""

    def act(
        self, x: Array, y: Array, y_ref: Array, u_ref: Array, applied: Array
    ) -> tuple[Array, Flags]:
        """Return each trial's command and status. Only the oracle may look at the state `x`."""


def resting_disturbances(controller: Controller) -> Array | None:
    """Return the middle of each disturbance's logged range; None for a controller without any."""
    return controller.spec.d_scale.undo(np.array(0.5)) if controller.disturbances else None


class Feedback:
    """One copy of a controller for each trial. Its measured disturbances rest at mid-range."""

    _d: Array | None = None

    def __init__(self, controller: Controller) -> None:
        self._controller, self._d = controller, resting_disturbances(controller)

    def start(self, u: Array, y: Array) -> None:
        self._copies = [self._controller.copy() for _ in u]
        for copy, past_u, past_y in zip(self._copies, u, y, strict=True):
            copy.reset(past_u, past_y, None if self._d is None else [self._d] * len(past_u))

    def act(
        self, x: Array, y: Array, y_ref: Array, u_ref: Array, applied: Array
    ) -> tuple[Array, Flags]:
        u = [
            copy.step(y[i], y_ref, u_ref, applied[i], self._d)
            for i, copy in enumerate(self._copies)
        ]
        return np.array(u), np.array([copy.status.value for copy in self._copies])


class OpenLoop:
    """Holds each set-point's steady-state input."""

    def start(self, u: Array, y: Array) -> None:
        """It has no use for the past."""

    def act(
        self, x: Array, y: Array, y_ref: Array, u_ref: Array, applied: Array
    ) -> tuple[Array, Flags]:
        return np.tile(u_ref, (len(y), 1)), np.zeros(len(y), dtype=np.int64)


def run(plant: Plant, policy: Policy, scenario: Scenario, conditions: Conditions = NOMINAL) -> Run:
    """Close the loop. The same conditions give every policy the same starts and disturbances."""
    starts, process, sensors = np.random.default_rng(conditions.seed).spawn(3)
    trials = conditions.trials
    x = scenario.x0 * (1 + conditions.spread * starts.standard_normal((trials, len(scenario.x0))))
    y_ref = np.repeat(scenario.y_refs, scenario.hold, axis=0)
    u_ref = np.repeat(scenario.u_refs, scenario.hold, axis=0)
    warmup = scenario.warmup
    shape = trials, warmup + len(y_ref)
    u, y = np.empty((*shape, u_ref.shape[1])), np.empty((*shape, y_ref.shape[1]))
    measured = conditions.sensor_noise * scenario.y_span * sensors.standard_normal(y.shape)
    status = np.zeros(shape, dtype=np.int64)
    u[:, :warmup] = u_ref[0]
    applied, rare = u[:, 0], np.max(scenario.intervals) > 1
    biases = np.broadcast_to(conditions.input_bias, scenario.u_refs.shape)
    for row in range(shape[1]):
        k = row - warmup
        y[:, row] = plant.measure(x)
        measured[:, row] += y[:, row]
        if rare and row:
            waits = row % np.rint(scenario.intervals) > 0
            measured[:, row] = np.where(waits, measured[:, row - 1], measured[:, row])
        if k == 0:
            policy.start(u[:, :warmup], measured[:, :warmup])
        if k >= 0:
            ahead = y_ref[min(k + scenario.early, len(y_ref) - 1)]
            u[:, row], status[:, row] = policy.act(x, measured[:, row], ahead, u_ref[k], applied)
        applied = np.clip(u[:, row], *scenario.u_limits)
        bias = biases[max(k, 0) // scenario.hold]
        x = plant.step(x, applied + bias, process if conditions.disturbed else None)
    scored, past = np.s_[:, warmup:], np.s_[:, :warmup]
    return Run(
        u[scored],
        y[scored],
        measured[scored],
        status[scored],
        y_ref,
        u_ref,
        u[past],
        measured[past],
    )
