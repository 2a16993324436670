"""The evaluate stage: every strategy in closed loop, under the same scenario and conditions."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from ddeepc.evaluation.closed_loop import Feedback, OpenLoop, Policy, Run, run
from ddeepc.evaluation.metrics import score, settled_window
from ddeepc.evaluation.scenario import Conditions, Scenario, settle
from ddeepc.evaluation.timing import record
from ddeepc.signals.log import Array
from ddeepc.study.runtime.tasks import call, submit
from ddeepc.study.runtime.terminal import say
from ddeepc.study.shared.conditions import Case, scoring_facts
from ddeepc.study.shared.controllers import Strategy, trained_strategies
from ddeepc.study.shared.experiment import ExperimentData, load_experiment
from ddeepc.study.shared.files import (
    atomic_folder,
    file_digest,
    write_arrays,
    write_csv,
    write_json,
)
from ddeepc.study.shared.params import Evaluation, PlantParams, load_params
from ddeepc.study.shared.paths import PlantPaths
from ddeepc.study.shared.scenarios import input_range, scenario_of, steady_states

Figures = dict[str, float]

_DRAWN_SETPOINTS = 4
# The RMSE of a controller that amplifies noise varies by some 3 % from one draw to the next.
_NOISE_DRAWS = 20
# What is kept of each case's figures.
_KEPT = {
    "input_bias": ("rmse", "offset", "input_violations"),
    "sensor_noise": ("rmse", "input_movement", "input_violations"),
    "beyond_limits": ("rmse", "peak_excess", "settled_excess", "input_violations"),
}


def main(plant: str) -> None:
    params = load_params()
    given = params.plant(plant)
    experiment = load_experiment(plant, given)
    cases = call("set the cases", cases_for, experiment, given, params.evaluation)
    controllers, oracle = trained_strategies(plant), Strategy("oracle")
    trials = {"trials": cases["trials"]}
    singles = {name: case for name, case in cases.items() if name != "trials"}
    # The oracle's trials are the longest task, so they start first, and by themselves.
    longest = submit("oracle, trials", evaluate, oracle, experiment, trials)
    running = {
        each: submit(each.name, evaluate, each, experiment, singles if each is oracle else cases)
        for each in (Strategy("open_loop"), *controllers, oracle)
    }
    # Imported while the workers are busy: MLflow takes seconds, and they have no use for it.
    from ddeepc.study.shared.scores import record_scores

    results = {}
    for each, future in running.items():
        results[each] = future.result() | (longest.result() if each is oracle else {})
        say(f"{each.name}: RMSE {results[each]['nominal'][0]['rmse']:.4f}")
    call("plot and save", save_evaluation, experiment, cases, results)
    call("record", record_scores, plant, {})


def cases_for(
    experiment: ExperimentData, plant: PlantParams, params: Evaluation
) -> dict[str, Case]:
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
    draws = min(params.trials, _NOISE_DRAWS)
    cases = {
        "nominal": Case(nominal),
        "trials": Case(at_rest, Conditions(params.trials, params.spread, True, seed=params.seed)),
        "input_bias": Case(nominal, Conditions(input_bias=bias)),
        "sensor_noise": Case(
            nominal, Conditions(draws, sensor_noise=params.sensor_noise, seed=params.seed)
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


def steady_inputs(experiment: ExperimentData, plant: PlantParams, y_refs: Array) -> Array:
    """Return the inputs within the limits whose steady states come nearest to `y_refs`.

    `y_refs` has shape (set-points, outputs) and the result (set-points, inputs), in the plant's
    units.
    """
    model, scale = experiment.plant, experiment.u_scale
    m, span = len(scale.low), np.ptp(experiment.log.y, axis=0)
    u = np.tile(np.mean(input_range(experiment, plant.control), axis=0), (len(y_refs), 1))
    perturbations = 1e-3 * np.vstack([np.zeros(m), np.eye(m)]) * scale.span
    for _ in range(8):  # Newton's method, all set-points and perturbations in one batch
        y = model.measure(
            settle(model, experiment.x0, (u[:, None] + perturbations).reshape(-1, m), 500)
        )
        error = np.nan_to_num((y.reshape(len(u), m + 1, -1) - y_refs[:, None]) / span)
        slopes = (error[:, 1:] - error[:, :1]) / 1e-3
        move = (error[:, :1] @ np.linalg.pinv(slopes, rcond=1e-6))[:, 0]
        u = np.clip(u - move.clip(-0.5, 0.5) * scale.span, *plant.control.u_limits.arrays(m))
    return u


def evaluate(
    strategy: Strategy, experiment: ExperimentData, cases: dict[str, Case]
) -> dict[str, tuple[Figures, Run]]:
    """Run one strategy in closed loop under each case; return the figures and trajectories."""
    results = {}
    for name, case in cases.items():
        policy = _policy(strategy, experiment, case.scenario)
        # A controller that runs away gets figures that say so, not warnings.
        with np.errstate(all="ignore"):
            done = run(experiment.plant, policy, case.scenario, case.conditions)
            figures = score(done, case.scenario, experiment.u_scale.span)
            if name == "beyond_limits":
                figures |= _excess(done, case.scenario)
        results[name] = {key: figures[key] for key in _KEPT.get(name, figures)}, done
    return results


def nominal_arrays(
    experiment: ExperimentData, scenario: Scenario, runs: dict[str, Run]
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


def save_evaluation(
    experiment: ExperimentData,
    cases: dict[str, Case],
    results: dict[Strategy, dict[str, tuple[Figures, Run]]],
) -> dict[str, dict[str, Figures]]:
    """Write the figures, plots and trajectories; return the figures by strategy and case."""
    from ddeepc.evaluation.plots import closed_loop

    paths, scenario = PlantPaths(experiment.name), cases["nominal"].scenario
    nominal = {strategy.name: result["nominal"][1] for strategy, result in results.items()}
    arrays = nominal_arrays(experiment, scenario, nominal)
    files = {strategy.name: file_digest(strategy.file) for strategy in results if strategy.file}
    scoring = scoring_facts(experiment, cases) | {"files": files}
    write_arrays(paths.nominal, arrays | {"scoring": json.dumps(scoring)})
    trials: dict[str, Any] = {}
    with atomic_folder(paths.tracking) as folder, np.errstate(all="ignore"):
        for strategy, result in results.items():
            done = nominal[strategy.name]
            error = np.sqrt((((done.y[0] - done.y_ref) / scenario.y_span) ** 2).mean(axis=1))
            write_csv(folder / f"{strategy.name}.csv", "sample,error", list(enumerate(error)))
            if strategy.file:
                figure = closed_loop(arrays, [strategy.name], experiment.learned)
                figure.savefig(folder / f"{strategy.name}.png", dpi=80)
                recording = record(result["trials"][1], scenario)
                trials |= {
                    f"{key}/{strategy.name}": value for key, value in vars(recording).items()
                }
    write_arrays(paths.trials, trials)
    metrics = {
        strategy.name: {case: result[case][0] for case in cases}
        for strategy, result in results.items()
    }
    write_json(paths.metrics, metrics)
    return metrics


def _policy(strategy: Strategy, experiment: ExperimentData, scenario: Scenario) -> Policy:
    if strategy.file:
        return Feedback(strategy.load())
    if strategy.name == "open_loop":
        return OpenLoop()
    from ddeepc.evaluation.oracle import Oracle

    return Oracle(experiment.plant, scenario, experiment.u_scale.span)


def _excess(done: Run, scenario: Scenario) -> dict[str, float]:
    """Return how far the true outputs pass their limits, in the plant's units."""
    excess = np.abs(done.y - np.clip(done.y, *scenario.y_limits)).max(axis=(0, 2))
    pushed = excess.reshape(-1, scenario.hold)[1::2]
    # A set-point's last sample already answers the next set-point.
    settled = pushed[:, settled_window(scenario.hold).start : -1]
    return {"peak_excess": float(pushed.max()), "settled_excess": float(settled.max())}
