"""The time stage: replay the trials through `step`, in this process and with no other task."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from ddeepc.control.spec import Kind
from ddeepc.errors import DeePCError
from ddeepc.evaluation.timing import Recording, median_call, replay, summarize, time_cvxpy
from ddeepc.signals.hankel import require_excitation
from ddeepc.study.runtime.tasks import call
from ddeepc.study.runtime.terminal import say
from ddeepc.study.shared.controllers import Strategy, deserialize, trained_strategies
from ddeepc.study.shared.description import Control
from ddeepc.study.shared.experiment import ExperimentData, excite, load_experiment
from ddeepc.study.shared.files import read_arrays, write_json
from ddeepc.study.shared.fitting import fit_controller
from ddeepc.study.shared.params import load_params
from ddeepc.study.shared.paths import PlantPaths

# Timing by the Hankel log's length wants no tail figures, and cvxpy is slow on a long log.
_FEW_TRIALS, _FEW_CVXPY_STEPS = 10, 1


def main(plant: str) -> None:
    from ddeepc.study.shared.scores import record_scores

    params, paths = load_params(), PlantPaths(plant)
    given = params.plant(plant)
    experiment = load_experiment(plant, given, horizons=False)
    trials, steps = read_arrays(paths.trials), params.timing.cvxpy_steps
    times: dict[str, Any] = {}
    for strategy in trained_strategies(plant):
        name, recording = strategy.name, recording_of(trials, strategy)
        times[name] = call(name, time_strategy, strategy, recording, steps)
        say(f"{name}: median step {times[name]['median_us']:.1f} us")
        if name == "deepc" and not experiment.learned:
            times["hankel_samples"] = {}
            for size in params.timing.hankel_samples:
                arguments = strategy, experiment, given.control, recording, size, steps
                if figures := call(f"T = {size}", time_hankel_size, *arguments):
                    times["hankel_samples"][size] = figures
    write_json(paths.timing, times)
    call("record", record_scores, plant, times)


def recording_of(arrays: dict[str, Any], strategy: Strategy) -> Recording:
    """Return the strategy's part of trials.npz."""
    return Recording(*(arrays[f"{part.name}/{strategy.name}"] for part in fields(Recording)))


def time_strategy(strategy: Strategy, recording: Recording, cvxpy_steps: int) -> dict[str, float]:
    """Time every step of the trials, cvxpy on a sample, and the bare network, in microseconds."""
    controller = strategy.load()
    microseconds, projected = replay(controller, recording)
    figures = summarize(microseconds, projected)
    if strategy.own:
        return figures
    if controller.spec.kind is Kind.LINEAR:
        return figures | time_cvxpy(controller, recording, np.ones_like(projected), cvxpy_steps)
    from ddeepc.training.networks import bare_forward

    figures["pytorch_us"] = median_call(bare_forward(controller))
    return figures | time_cvxpy(controller, recording, projected, cvxpy_steps)


def time_hankel_size(
    strategy: Strategy,
    experiment: ExperimentData,
    control: Control,
    recording: Recording,
    samples: int,
    cvxpy_steps: int,
) -> dict[str, float]:
    """Time DeePC rebuilt on a Hankel log of `samples` rows; return nothing if that is too short."""
    like = deserialize(strategy.file)
    log = excite(
        experiment.plant, experiment.x0, experiment.u_scale, samples, 1, like.origin["seed"]
    )
    try:
        require_excitation(log, like.t_ini + like.horizon)
    except DeePCError:
        return {}
    resized = replace(experiment, hankel_log=log, t_ini=like.t_ini, horizon=like.horizon)
    controller = fit_controller(resized, control, like.method, False, **like.origin["settings"])
    recording = replace(recording, u=recording.u[:_FEW_TRIALS], y=recording.y[:_FEW_TRIALS])
    microseconds, projected = replay(controller, recording)
    most = min(cvxpy_steps, _FEW_CVXPY_STEPS)
    slow = time_cvxpy(controller, recording, np.ones_like(projected), most)
    figures = summarize(microseconds, projected)
    return {key: figures[key] for key in ("mean_us", "median_us")} | slow
