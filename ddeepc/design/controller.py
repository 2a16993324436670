"""deep_rollout, from a model to a controller."""

from dataclasses import replace

import numpy as np

from ddeepc.control.goals import Goals
from ddeepc.control.spec import Spec
from ddeepc.design.linear import LinearDesign
from ddeepc.design.margins import Plants
from ddeepc.design.operating_points import OperatingPoints
from ddeepc.design.tuning import Robustness, Tuner
from ddeepc.diagnosis.inputs import blurred
from ddeepc.errors import DeePCError
from ddeepc.identification.model import Model
from ddeepc.progress import Progress
from ddeepc.signals.log import Array
from ddeepc.training.monitor import Monitor
from ddeepc.training.problem import Problem
from ddeepc.training.settings import RolloutSettings

# Of an output's range. A simulator's log has no noise, and a resampled one too little.
_LEAST_NOISE = 5e-4
_BLURRED = 4  # times calmer, where a log hides what its plausible models take for known
_FAR = 1e9 + 0j  # there a transfer function is its first impulse response, over z
_RUNS_AWAY = 1.005  # growth in a row
UNSTABLE = 100.0  # stands for the sensitivity peak of a loop that has none


def design_controller(
    problem: Problem, goals: Goals, settings: RolloutSettings, monitor: Monitor
) -> Spec:
    """Tune the linear controller. On a nonlinear model, then train a network to correct it."""
    spec, log, rng = problem.spec, problem.log, np.random.default_rng([problem.seed, 0])
    if targets := goals.stated().get("input_targets"):
        spec = replace(spec, input_targets=tuple(map(targets.get, spec.inputs)))
    spec = replace(spec, prices=goals.prices) if goals.prices.any() else spec
    spec = replace(spec, relays=goals.relays)
    model = problem.model().rescaled(spec.u_scale, spec.y_scale)
    if len(spec.relays) and model.linear.growth > _RUNS_AWAY:
        raise DeePCError(
            "The log shows an unstable plant, which would run away while a relay waits. Leave the "
            "least times out, or state that the output integrates if it does."
        )
    points = OperatingPoints.of(model, log, rng) if model.nonlinear else None
    places, plants = points.linearised(model) if points else (np.zeros(0), model.plausible)
    nominal_plant, plausible = Plants.of([model.linear], spec.m), Plants.of(plants, spec.m)
    extremes = nominal_plant.late()
    if not points:
        extremes = extremes.joined(plausible.with_inverse_responses(_doubtful_rows(model)))
    if model.same_row:
        # The log cannot tell an output that was read late from one that answers at once. Online,
        # the second kind is a row ahead of the model. Every other plant stands for that.
        first = np.array([each.response(np.array([_FAR]))[0][0] * _FAR for each in plants]).real
        plausible.responses[::2] = plausible.early(first[..., : spec.m]).responses[::2]
    design = held = LinearDesign(spec, model, logged := spec.u_scale.apply(log.u), goals)
    if (
        not spec.tracked.any()
    ):  # then the loop to tune is the one that holds outputs at their limits
        limited = np.isfinite(goals.y_limits).any(axis=0)
        cost = replace(spec.cost, q=np.asarray(limited | ~limited.any(), float))
        held = LinearDesign(replace(spec, cost=cost), model, logged, goals)
    noise = np.maximum(model.sensor_noise(), _LEAST_NOISE * spec.seen.span / spec.y_scale.span)
    noise *= np.sqrt(model.intervals)  # as sensors.py explains
    needs = Robustness.of(
        settings.calm * (_BLURRED if blurred(log) or any(model.dead_bands) else 1)
    )
    tuner = Tuner(held, nominal_plant, extremes, plausible, noise, needs)
    tuning = tuner.suppressed(tuner.best(), goals.move_suppression)
    spec = design.controller(tuning, held.estimator(tuning.filter, False), tuner.gate(tuning))
    margins = tuner.outcome(tuning).margins
    nominal, late, others = margins[0], margins[1], margins[tuner.plausible]
    if points and settings.network and spec.tracked.any():
        # PyTorch takes seconds to import.
        from ddeepc.design.episodes import EpisodeSource
        from ddeepc.design.local_margins import LocalMargins
        from ddeepc.design.rollout import with_network

        source = EpisodeSource(replace(spec, sensitivity_peak=UNSTABLE), model, log, points, noise)
        local = LocalMargins(places, tuner, tuning)
        spec, found = with_network(source, local, model.dynamics, problem.seed, settings, monitor)
        others = others if found is None else found
    elif monitor.progress:
        monitor.progress(Progress("controller", 1, 1))
    usual, worst = np.quantile(others, [0.5, 0.1])
    peaks = {
        "asked": needs.usual,
        "usual": _peak(usual),
        "worst": _peak(worst),
        "late": _peak(late),
    }
    tuned = {"filter": tuning.filter._asdict(), "log_move_weights": list(tuning.moves)}
    origin = spec.origin | {"sensitivity_peaks": peaks, "tuning": tuned}
    origin |= {"ties": design.ties} if design.ties else {}
    return replace(spec, sensitivity_peak=_peak(usual if points else nominal), origin=origin)


def _doubtful_rows(model: Model) -> Array:
    """Return by how much each plausible model's dead times exceed the shortest plausible ones."""
    m = len(model.inputs)
    onsets = [[(each.b[:m] != 0).argmax(axis=1) for each in x.outputs] for x in model.plausible]
    return np.asarray(np.subtract(onsets, np.min(onsets, axis=0)), float)


def _peak(margin: Array) -> float:
    return round(1 / max(float(margin), 1 / UNSTABLE), 3)
