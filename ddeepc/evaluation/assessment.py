"""The verdict on a controller: what its log determines, and how it does on the log's model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ddeepc.control.controller import Controller, unchecked
from ddeepc.control.spec import Verdict
from ddeepc.diagnosis import Diagnosis, Finding
from ddeepc.diagnosis.findings import verdict_of, worst_first
from ddeepc.diagnosis.inputs import blurred
from ddeepc.evaluation.stress import (
    Outcome,
    Rest,
    calmer,
    findings_of,
    rest_of,
    restlessness,
    stress,
)
from ddeepc.identification.dynamics import Dynamics
from ddeepc.identification.ensemble import upsets_in
from ddeepc.identification.storage import to_json
from ddeepc.phrases import figure
from ddeepc.signals.log import Array, Log

_OTHER_FITS = 3
# A sensitivity peak's excess over 1, as a share of that which was asked for. Above the first, a
# loop is fragile. Below the second, doubt about the plant has cost much of its speed.
_FRAGILE, _TIMID = 2.4, 0.65
_GOOD = "The log determines the plant's responses, and the loop settles on the fits that it allows."


@dataclass(frozen=True)
class Assessment:
    controller: Controller
    """The one that was assessed, with its verdict and the model."""
    findings: tuple[Finding, ...]
    outcomes: list[Outcome]
    """Of the closed loops on the model and its altered forms; none without a model."""
    moves: Array | None
    """Each input's typical change per step under the log's noise."""
    rest: Rest | None
    """Where it takes the model from the middle of the log."""


def assess(controller: Controller, diagnosis: Diagnosis) -> Assessment:
    """Try the controller on the diagnosis's model, and sum up all findings in a verdict."""
    log, model = diagnosis.log, diagnosis.model
    found, moves = [*diagnosis.findings, *_setup(controller, diagnosis)], None
    outcomes: list[Outcome] = []
    rest = None
    if model:
        # The margins have already been taken on all the plausible linear models.
        by_margins = controller.sensitivity_peak is not None and not model.nonlinear
        best, *others = model.simulators(1 if by_margins else 1 + _OTHER_FITS)
        tried = unchecked(controller.copy())  # holds would make an oscillation look calmer
        rest = rest_of(tried, best, log) if controller.spec.forecast else None
        outcomes, uncertain = stress(tried, best, log, model.dynamics, others)
        noise = float(model.sensor_noise().mean())
        moves = restlessness(tried, best, noise, outcomes[0].run)
        found = [
            *findings_of(outcomes, uncertain, controller),
            *found,
            *_restless(controller, log, moves),
            *_margins(controller, model.nonlinear),
        ]
    findings = worst_first(found)
    reasons = [finding.message for finding in findings if finding.severity != "note"]
    word = "good" if verdict_of(findings) == "good" else "doubtful"
    kept = to_json(replace(model, held_out=None, upsets=upsets_in(model, log))) if model else b""
    verdict = Verdict(word, tuple(reasons or [_GOOD]))
    judged = Controller(replace(controller.spec, verdict=verdict, model=kept))
    return Assessment(judged, findings, outcomes, moves, rest)


def _restless(controller: Controller, log: Log, moves: Array) -> Iterator[Finding]:
    remedy = f"Fit again with {calmer(controller)}, or give" if controller.spec.forecast else "Give"
    for name, move, column in zip(log.inputs, moves, log.u.T, strict=True):
        if move > 0.2 * (column.max() - column.min()):
            yield Finding(
                "restless",
                "note",
                f"Noise like the log's moves {name} by about {figure(move, 2)} every step. "
                f"{remedy} it a rate limit, to spare the actuator.",
            )


def _margins(controller: Controller, nonlinear: bool) -> Iterator[Finding]:
    if not (peaks := controller.origin.get("sensitivity_peaks")) or not controller.sensitivity_peak:
        return
    asked, own = peaks["asked"], controller.sensitivity_peak
    usual, worst, excess = (
        (peak - 1) / (asked - 1) for peak in (peaks["usual"], peaks["worst"], own)
    )
    remedy = "Log for longer, with larger or sharper moves of each input."
    if usual > _FRAGILE and excess > _FRAGILE:
        yield Finding(
            "fragile",
            "doubtful",
            f"No tuning gives this plant the usual margins: its sensitivity peak is "
            f"{figure(own, 2)}, against {asked:.2g}. A shorter period, or less dead time, would "
            "allow more.",
        )
    elif worst > _FRAGILE and nonlinear:
        yield Finding(
            "fragile",
            "note",
            "At some of the logged operating points the loop has little margin. If it oscillates "
            f"there, fit again with {calmer(controller)}.",
        )
    elif worst > _FRAGILE:
        message = "On some models that fit the log as well, the loop has little margin or none."
        yield Finding("undetermined", "doubtful", f"{message} {remedy}")
    elif excess < _TIMID and worst > 1.5 and not nonlinear:
        message = "The log leaves so much doubt about the plant that the loop had to be made slow."
        yield Finding("undetermined", "doubtful", f"{message} {remedy}")


def _independence(controller: Controller, dynamics: Dynamics) -> Iterator[Finding]:
    for name, others in (ties := controller.origin.get("ties", {})).items():
        yield Finding(
            "outputs_tied",
            "note",
            f"The log does not establish that the inputs can move {name} apart from "
            f"{' and '.join(others)} for good, so the controller does not try. Where they "
            "conflict, a set-point gives way.",
        )
    gains = np.zeros((len(controller.outputs), len(controller.inputs)))
    for path in dynamics.responses:
        gains[path.output, path.input] = path.size
    gains = gains[np.isin(controller.outputs, controller.tracked)]
    if len(gains) > gains.shape[1]:
        reason = "There are more outputs with a set-point ({}) than inputs ({})".format(
            *gains.shape
        )
    elif len(gains) and not ties and gains.any(axis=1).all() and np.linalg.cond(gains) > 20:
        reason = "The inputs move the outputs in nearly the same proportions"
    else:
        return
    yield Finding(
        "outputs_tied",
        "note",
        f"{reason}, so not every set of set-points can be reached. "
        "The controller then seeks a compromise, which the outputs' weights decide.",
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
    if diagnosis.dynamics:
        yield from _independence(controller, diagnosis.dynamics)
    shares = (controller.spec.untried**2).sum(axis=0)
    if names := [log.inputs[i] for i in np.flatnonzero(shares > shares.max(initial=0) / 4)]:
        message = (
            f"In the log, {', '.join(names)} mostly moved in step with other inputs, so the "
            "controller is slow to move them apart. Steps of their own would make it faster."
        )
        yield Finding("untried_moves", "note", message)
    if controller.spec.forecast and (names := blurred(log)):
        message = (
            f"{', '.join(names)} was stored coarsely and no input moves sharply, so the log blurs "
            "the start of each response. The controller is calmer for that. A log with steps added "
            "to the commands, or without compression, would make it faster."
        )
        yield Finding("coarse_log", "note", message)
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
