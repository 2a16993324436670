"""Scenarios made of a plant's steady states, and the one that tuning and promotion use."""

import numpy as np

from ddeepc.control.sums import sum_table
from ddeepc.errors import DeePCError
from ddeepc.evaluation.scenario import Scenario, settle
from ddeepc.signals.log import Array
from ddeepc.signals.scaling import Scale, scale_of
from ddeepc.study.shared.description import Control
from ddeepc.study.shared.experiment import ExperimentData, as_scale
from ddeepc.study.shared.params import Validation

_CANDIDATES = 200


def y_scale(experiment: ExperimentData, control: Control) -> Scale:
    """Return the outputs' scale: that of params.yaml, or else the log's range."""
    log = experiment.log
    if control.y_scale:
        return as_scale(control.y_scale, len(log.outputs))
    return scale_of(log.y, log.outputs)


def input_range(experiment: ExperimentData, control: Control) -> tuple[Array, Array]:
    """Return the part of the excitation range that is within the input limits."""
    scale = experiment.u_scale
    limits = control.u_limits.arrays(len(scale.low))
    return np.clip(scale.low, *limits), np.clip(scale.low + scale.span, *limits)


def steady_states(
    experiment: ExperimentData, control: Control, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw steady states inside the limits and the data.

    Returns
    -------
    u, y : arrays, shapes (count, inputs) and (count, outputs), in the plant's units
    """
    u, y = _candidates(experiment, control, count, rng)
    return u[:count], y[:count]


def _candidates(
    experiment: ExperimentData, control: Control, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw at least `count` such states, and usually many more."""
    log, plant = experiment.log, experiment.plant
    limits = control.y_limits.arrays(len(log.outputs))
    low, high = np.quantile(log.y, [0.05, 0.95], axis=0)
    low, high = np.maximum(limits[0], low), np.minimum(limits[1], high)
    u_low, u_high = input_range(experiment, control)
    u = rng.uniform(u_low, u_high, (_CANDIDATES + 4 * count, len(u_low)))
    with np.errstate(all="ignore"):
        y = plant.measure(settle(plant, experiment.x0, u, samples=500))
    sums = sum_table(control.sum_limits, log.inputs)
    shared = (u @ sums[:, :-2].T >= sums[:, -2]) & (u @ sums[:, :-2].T <= sums[:, -1])
    inside = ((low <= y) & (y <= high)).all(axis=1) & shared.all(axis=1)
    if inside.sum() < count:
        # An integrator settles nowhere, but rests at any logged output under the mean input.
        y = rng.permutation(log.y)
        u = np.tile(np.clip(log.u.mean(axis=0), u_low, u_high), (len(y), 1))
        inside = ((limits[0] <= y) & (y <= limits[1])).all(axis=1)
    if inside.sum() < count:
        raise DeePCError(
            f"The log of {experiment.name} has no {count} rows inside its control.y_limits, so no "
            "set-points can be drawn. Widen them in params.yaml, or log inside them."
        )
    return u[inside], y[inside]


def scenario_of(
    experiment: ExperimentData, control: Control, x0: Array, u_refs: Array, y_refs: Array, hold: int
) -> Scenario:
    """Return the scenario that starts at the state `x0` and holds each set-point `hold` samples.

    `u_refs` and `y_refs` have one row for each set-point, in the plant's units.
    """
    return Scenario(
        x0,
        y_refs,
        u_refs,
        control.u_limits.arrays(u_refs.shape[1]),
        control.y_limits.arrays(y_refs.shape[1]),
        y_scale(experiment, control).span,
        hold,
        warmup=experiment.t_ini,
        untracked=tuple(i for i, weight in enumerate(control.output_weights or ()) if not weight),
        intervals=experiment.model.intervals if experiment.model else 1.0,
    )


def validation_scenario(
    experiment: ExperimentData, control: Control, params: Validation
) -> Scenario:
    """Return the validation scenario, which owes nothing to the scored one."""
    rng = np.random.default_rng([params.seed, 0])
    u, y = _candidates(experiment, control, params.setpoints, rng)
    chosen = _far_apart(y / y_scale(experiment, control).span, params.setpoints)
    return scenario_of(experiment, control, experiment.x0, u[chosen], y[chosen], params.hold)


def _far_apart(points: Array, count: int) -> list[int]:
    """Choose each point as far from the earlier ones as can be (Gonzalez, 1985).

    A few random set-points can miss the region where a nonlinear plant is fastest, and tuning then
    picks settings that oscillate there.
    """
    chosen, distance = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        distance = np.minimum(distance, np.linalg.norm(points - points[chosen[-1]], axis=1))
        chosen.append(int(distance.argmax()))
    return sorted(chosen)
