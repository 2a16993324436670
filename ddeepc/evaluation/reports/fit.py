"""The report on a controller that was fitted to a user's logs."""

import math
from dataclasses import dataclass

from ddeepc.control.controller import Controller
from ddeepc.diagnosis import Diagnosis, Finding, Verdict
from ddeepc.diagnosis.findings import verdict_of, worst_first
from ddeepc.evaluation.reports import fit_plots
from ddeepc.evaluation.reports.page import embed, render
from ddeepc.evaluation.reports.stress import findings_of, restlessness, stress
from ddeepc.files import StrPath
from ddeepc.models.predictor import Predictor
from ddeepc.signals.log import Array, Log


@dataclass(frozen=True)
class Judgement:
    """The verdict on a controller, and the findings on its data and its loops behind that."""

    verdict: Verdict
    findings: tuple[Finding, ...]


def write_fit_report(
    log: Log, controller: Controller, predictor: Predictor, diagnosis: Diagnosis, path: StrPath
) -> Judgement:
    """Try the controller on `predictor`, write the report as one HTML file, and judge it."""
    outcomes = stress(controller, predictor, log, diagnosis.dynamics)
    moves = restlessness(controller, predictor, log, outcomes[0].run)
    findings = worst_first(
        [
            *findings_of(outcomes, controller),
            *diagnosis.findings,
            *_restless(log, moves),
            *_setup(controller, diagnosis),
        ]
    )
    judgement = Judgement(verdict_of(findings), findings)
    held = diagnosis.prediction
    render(
        "fit.html.j2",
        path,
        judgement=judgement,
        controller=controller,
        facts=diagnosis.as_dict(),
        experiment=diagnosis.experiment.describe(log.inputs),
        columns=_columns(log, controller),
        outcomes=outcomes,
        moves=list(zip(log.inputs, moves.tolist(), strict=True)),
        data_plot=embed(fit_plots.data_figure(log)),
        prediction_plot=held and embed(fit_plots.prediction_figure(log, held)),
        nominal_plot=embed(fit_plots.loop_figure(controller, outcomes[:1], 0)),
        altered_plot=embed(fit_plots.loop_figure(controller, outcomes[1:], 1)),
    )
    return judgement


def _restless(log: Log, moves: Array) -> list[Finding]:
    return [
        Finding(
            "restless",
            "note",
            f"Noise like the log's moves {name} by about {move:.3g} every step. "
            "Raise calm, or give it a rate limit, to spare the actuator.",
        )
        for name, move, column in zip(log.inputs, moves, log.u.T, strict=True)
        if move > 0.2 * (column.max() - column.min())
    ]


def _setup(controller: Controller, diagnosis: Diagnosis) -> list[Finding]:
    found, log = [], diagnosis.log
    for name, low, high, column in zip(log.inputs, *controller.u_limits, log.u.T, strict=True):
        if math.isinf(low) and math.isinf(high):
            message = f"{name} has no limits, so the controller may command any value."
            found.append(Finding("no_limits", "note", message))
        elif low >= column.max() or high <= column.min():
            message = (
                f"The limits of {name} lie outside all that was logged ({column.min():g} to "
                f"{column.max():g}). Check their unit, or log the plant within them."
            )
            found.append(Finding("limits_outside_data", "doubtful", message))
    dead = diagnosis.dynamics.dead_time if diagnosis.dynamics else 0
    if min(controller.t_ini, controller.horizon) <= dead:
        message = f"t_ini and horizon should both exceed the dead time of {dead} samples."
        found.append(Finding("horizon_too_short", "doubtful", message))
    return found


def _columns(log: Log, controller: Controller) -> list[list[str | None]]:
    """Return a table row for each column: role, logged range, limits and rate limit."""
    rates = [*controller.rate_limits, *[math.inf] * len(log.outputs)]
    rows: list[list[str | None]] = []
    for role, names, values, (low, high) in (
        ("input", log.inputs, log.u, controller.u_limits),
        ("output", log.outputs, log.y, controller.y_limits),
    ):
        for i, name in enumerate(names):
            numbers = values[:, i].min(), values[:, i].max(), low[i], high[i], rates[len(rows)]
            rows.append([name, role, *(f"{x:g}" if math.isfinite(x) else None for x in numbers)])
    return rows
