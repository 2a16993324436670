"""The evaluate stage's tasks: every row under the same scenario and conditions."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddeepc.evaluation.closed_loop import NOMINAL, Feedback, OpenLoop, Policy, Run, run
from ddeepc.evaluation.metrics import score
from ddeepc.evaluation.scenario import Conditions, Scenario, settle
from ddeepc.signals.log import Array
from ddeepc.study.experiment import Experiment
from ddeepc.study.params import Evaluation, PlantParams
from ddeepc.study.rows import Row
from ddeepc.study.training import thaw
from ddeepc.study.validation import input_range, scenario_of, steady_states

_DRAWN_SETPOINTS = 4
# What is kept of each case's figures.
_KEPT = {
    "input_bias": ("rmse", "offset", "input_violations"),
    "sensor_noise": ("rmse", "input_movement", "input_violations"),
    "beyond_limits": ("rmse", "peak_excess", "settled_excess", "input_violations"),
}


@dataclass(frozen=True)
class Case:
    scenario: Scenario
    conditions: Conditions = NOMINAL


def cases_for(experiment: Experiment, plant: PlantParams, params: Evaluation) -> dict[str, Case]:
    """Return the nominal run, the trials and the stress tests."""
    given, control = plant.scenario, plant.control
    if given.y_refs:
        y = np.array(given.y_refs)
        u = np.array(given.u_refs) if given.u_refs else steady_inputs(experiment, plant, y)
    else:
        rng = np.random.default_rng([params.seed, 1])
        u, y = steady_states(experiment, control, _DRAWN_SETPOINTS, rng)
    x0 = np.array(given.x0 or experiment.x0)
    nominal = scenario_of(experiment, control, x0, u, y, given.hold)
    at_rest = replace(nominal, x0=settle(experiment.plant, x0, u[:1])[0])
    bias = params.input_bias * experiment.u_scale.span
    cases = {
        "nominal": Case(nominal),
        "trials": Case(at_rest, Conditions(params.trials, params.spread, True, seed=params.seed)),
        "input_bias": Case(nominal, Conditions(input_bias=bias)),
        "sensor_noise": Case(
            nominal, Conditions(sensor_noise=params.sensor_noise, seed=params.seed)
        ),
    }
    if given.beyond_limits:
        # Each is approached from the first set-point, with the nearest one's input as u_ref.
        beyond = np.array(given.beyond_limits)
        nearest = (((beyond[:, None] - y) / nominal.y_span) ** 2).sum(axis=2).argmin(axis=1)
        y_refs, u_refs = np.tile(y[0], (2 * len(beyond), 1)), np.tile(u[0], (2 * len(beyond), 1))
        y_refs[1::2], u_refs[1::2] = beyond, u[nearest]
        cases["beyond_limits"] = Case(replace(at_rest, y_refs=y_refs, u_refs=u_refs))
    return cases


def steady_inputs(experiment: Experiment, plant: PlantParams, y_refs: Array) -> Array:
    """Return the inputs within the limits whose steady states come nearest to `y_refs`."""
    model, scale = experiment.plant, experiment.u_scale
    m, span = len(scale.low), np.ptp(experiment.log.y, axis=0)
    u = np.tile(np.mean(input_range(experiment, plant.control), axis=0), (len(y_refs), 1))
    nudges = 1e-3 * np.vstack([np.zeros(m), np.eye(m)]) * scale.span
    for _ in range(8):  # Newton's method, all set-points and nudges in one batch
        y = model.measure(settle(model, experiment.x0, (u[:, None] + nudges).reshape(-1, m), 500))
        error = np.nan_to_num((y.reshape(len(u), m + 1, -1) - y_refs[:, None]) / span)
        slopes = (error[:, 1:] - error[:, :1]) / 1e-3
        move = (error[:, :1] @ np.linalg.pinv(slopes, rcond=1e-6))[:, 0]
        u = np.clip(u - move.clip(-0.5, 0.5) * scale.span, *plant.control.u_limits.arrays(m))
    return u


def evaluate(
    row: Row, experiment: Experiment, cases: dict[str, Case]
) -> dict[str, tuple[dict[str, float], Run]]:
    """Run one row in closed loop under each case; return each one's figures and trajectories."""
    results = {}
    for name, case in cases.items():
        policy = _policy(row, experiment, case.scenario)
        # A controller that runs away gets figures that say so, not warnings.
        with np.errstate(all="ignore"):
            done = run(experiment.plant, policy, case.scenario, case.conditions)
            figures = score(done, case.scenario, experiment.u_scale.span)
            if name == "beyond_limits":
                figures |= _excess(done, case.scenario)
        results[name] = {key: figures[key] for key in _KEPT.get(name, figures)}, done
    return results


def nominal_arrays(
    experiment: Experiment, scenario: Scenario, runs: dict[str, Run]
) -> dict[str, Any]:
    """Return what the report needs to draw the nominal runs."""
    first = next(iter(runs.values()))
    return {
        "inputs": experiment.log.inputs,
        "outputs": experiment.log.outputs,
        "y_ref": first.y_ref,
        "u_limits": np.array(scenario.u_limits),
        "y_limits": np.array(scenario.y_limits),
        **{f"u/{name}": done.u[0] for name, done in runs.items()},
        **{f"y/{name}": done.y[0] for name, done in runs.items()},
    }


def _policy(row: Row, experiment: Experiment, scenario: Scenario) -> Policy:
    if row.file:
        return Feedback(thaw(row.file).copy(constrained=row.constrained))
    if row.name == "open_loop":
        return OpenLoop()
    from ddeepc.evaluation.oracle import Oracle

    return Oracle(experiment.plant, scenario, experiment.u_scale.span)


def _excess(done: Run, scenario: Scenario) -> dict[str, float]:
    """Return how far the true outputs pass their limits, in the plant's units."""
    excess = np.abs(done.y - np.clip(done.y, *scenario.y_limits)).max(axis=(0, 2))
    pushed = excess.reshape(-1, scenario.hold)[1::2]
    # A set-point's last sample already answers the next set-point.
    settled = pushed[:, int(0.85 * scenario.hold) : -1]
    return {"peak_excess": float(pushed.max()), "settled_excess": float(settled.max())}
