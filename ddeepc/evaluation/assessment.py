"""The verdict on a controller: what its log determines, and how it does on the log's model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ddeepc.control.controller import Controller, unchecked
from ddeepc.control.spec import Verdict
from ddeepc.diagnosis import Diagnosis, Finding
from ddeepc.diagnosis.findings import verdict_of, worst_first
from ddeepc.evaluation.stress import Outcome, findings_of, restlessness, stress
from ddeepc.signals.log import Array, Log

_OTHER_FITS = 3
_GENTLE = 0.25  # of an input's limits; from less, its trusted range stops short of them
_GOOD = "The log determines the plant's responses, and the loop settles on the fits that it allows."


@dataclass(frozen=True)
class Assessment:
    controller: Controller
    """The one that was assessed, with its verdict."""
    findings: tuple[Finding, ...]
    outcomes: list[Outcome]
    """Of the closed loops on the model and its altered forms; none without a model."""
    moves: Array | None
    """Each input's typical change per step under the log's noise."""


def assess(controller: Controller, diagnosis: Diagnosis) -> Assessment:
    """Try the controller on the diagnosis's model, and sum up all findings in a verdict."""
    log, model = diagnosis.log, diagnosis.model
    found, moves = [*diagnosis.findings, *_setup(controller, diagnosis)], None
    outcomes: list[Outcome] = []
    if model:
        # A nonlinear fit that training found wild beyond the log is no fair test either.
        model = (
            replace(model, network=None) if controller.origin.get("tuned_on") == "both" else model
        )
        best, others = model.predictor(), model.other_predictors()[:_OTHER_FITS]
        tried = unchecked(controller.copy())  # holds would make an oscillation look calmer
        outcomes, uncertain = stress(tried, best, log, model.dynamics, others)
        noise = float(model.sensor_noise(log).mean())
        moves = restlessness(tried, best, noise, outcomes[0].run)
        found = [
            *findings_of(outcomes, uncertain, controller),
            *found,
            *_restless(controller, log, moves),
            *(_gentle(controller, log) if model.feedback and controller.spec.forecast else ()),
        ]
    findings = worst_first(found)
    reasons = [finding.message for finding in findings if finding.severity != "note"]
    word = "good" if verdict_of(findings) == "good" else "doubtful"
    judged = Controller(replace(controller.spec, verdict=Verdict(word, tuple(reasons or [_GOOD]))))
    return Assessment(judged, findings, outcomes, moves)


def _restless(controller: Controller, log: Log, moves: Array) -> Iterator[Finding]:
    remedy = "Raise calm, or give" if controller.method == "deep_rollout" else "Give"
    for name, move, column in zip(log.inputs, moves, log.u.T, strict=True):
        if move > 0.2 * (column.max() - column.min()):
            yield Finding(
                "restless",
                "note",
                f"Noise like the log's moves {name} by about {move:.3g} every step. "
                f"{remedy} it a rate limit, to spare the actuator.",
            )


def _gentle(controller: Controller, log: Log) -> Iterator[Finding]:
    low, high = controller.u_limits
    logged = np.ptp(log.u, axis=0) / (high - low)
    # A scale that the user gave is trusted like the logged range.
    scales = controller.spec.u_scale.span / (high - low)
    for name, used, scale in zip(log.inputs, logged, scales, strict=True):
        if 0 < max(used, scale) < _GENTLE:
            yield Finding(
                "gentle_log",
                "note",
                f"In the log, {name} covers only {100 * used:.2g} % of its limits. The controller "
                "keeps near those moves, so it may be slower than a well-tuned PID. If the plant "
                f"allows it, log again with some short, large pulses added to {name}.",
            )


def _setup(controller: Controller, diagnosis: Diagnosis) -> Iterator[Finding]:
    log = diagnosis.log
    for name, low, high, column in zip(log.inputs, *controller.u_limits, log.u.T, strict=True):
        if math.isinf(low) and math.isinf(high):
            message = f"{name} has no limits, so the controller may command any value."
            yield Finding("no_limits", "note", message)
        elif low >= column.max() or high <= column.min():
            message = (
                f"The limits of {name} lie outside all that was logged ({column.min():g} to "
                f"{column.max():g}). Check their unit, or log the plant within them."
            )
            yield Finding("limits_outside_data", "doubtful", message)
    if log.disturbances and not controller.disturbances:
        message = (
            f"{controller.method} cannot use measured disturbances, so it ignores "
            f"{', '.join(log.disturbances)}. deep_rollout uses them."
        )
        yield Finding("disturbances_ignored", "note", message)
    dead = diagnosis.dynamics.dead_time if diagnosis.dynamics else 0
    # deep_rollout looks far enough ahead however short a plan it shows.
    if min(controller.t_ini, math.inf if controller.spec.forecast else controller.horizon) <= dead:
        message = f"t_ini and horizon should both exceed the dead time of {dead} samples."
        yield Finding("horizon_too_short", "doubtful", message)
