"""The report on a controller that was fitted to a user's logs."""

import math
from typing import Any

from ddeepc.control.controller import Controller
from ddeepc.control.sums import sum_name
from ddeepc.diagnosis import Diagnosis
from ddeepc.evaluation.assessment import Assessment
from ddeepc.evaluation.reports import fit_plots
from ddeepc.evaluation.reports.page import embed, render
from ddeepc.evaluation.stress import Rest
from ddeepc.files import StrPath
from ddeepc.signals.log import Log
from ddeepc.signals.reading.stretches import Coverage


def write_fit_report(
    assessment: Assessment, diagnosis: Diagnosis, files: list[Coverage], path: StrPath
) -> None:
    """Write the report as one HTML file. The diagnosis must have a model."""
    log, held = diagnosis.log, diagnosis.prediction
    controller, outcomes = assessment.controller, assessment.outcomes
    label = controller.spec.label
    assert assessment.moves is not None
    render(
        "fit.html.j2",
        path,
        findings=assessment.findings,
        controller=controller,
        label=label,
        facts=diagnosis.as_dict(),
        experiment=diagnosis.experiment.describe(log.inputs),
        columns=_columns(log, controller),
        outcomes=outcomes,
        rest=assessment.rest and _rest(controller, assessment.rest),
        moves=list(zip(map(label, log.inputs), assessment.moves.tolist(), strict=True)),
        data_plot=embed(fit_plots.data_figure(log, files, label)),
        prediction_plot=held and embed(fit_plots.prediction_figure(log, held, label)),
        nominal_plot=embed(fit_plots.loop_figure(controller, outcomes[:1], 0)),
        altered_plot=embed(fit_plots.loop_figure(controller, outcomes[1:], 1)),
    )


def _rest(controller: Controller, rest: Rest) -> list[list[Any]]:
    """Return a table row for each column and sum, and one for the cost if there are prices."""
    spec, (start, end, active) = controller.spec, rest
    names, sums = [*spec.inputs, *spec.outputs], spec.limits.sums
    rows: list[list[Any]] = [
        [spec.label(name), f"{a:.4g}", f"{b:.4g}", active.get(name)]
        for name, a, b in zip(names, start, end, strict=True)
    ]
    for row in sums:
        values = (f"{row[:-2] @ each[: spec.m]:.4g}" for each in (start, end))
        rows.append([name := sum_name(row, spec.inputs), *values, active.get(name)])
    if controller.prices:
        rows.append(["the cost", *(f"{spec.prices @ each:.4g}" for each in (start, end)), None])
    return rows if controller.prices or len(sums) or active else []


def _columns(log: Log, controller: Controller) -> list[list[str | None]]:
    """Return a table row for each column: role, logged range, limits and rate limit."""

    def both(name: str) -> str:
        label = controller.spec.label(name)
        return label if label.startswith(name) else f"{label}: {name}"

    rates = [*controller.rate_limits, *[math.inf] * len(log.outputs)]
    rows: list[list[str | None]] = []
    for role, names, values, (low, high) in (
        ("input", log.inputs, log.u, controller.u_limits),
        ("output", log.outputs, log.y, controller.y_limits),
    ):
        for i, name in enumerate(names):
            numbers = values[:, i].min(), values[:, i].max(), low[i], high[i], rates[len(rows)]
            rows.append(
                [both(name), role, *(f"{x:g}" if math.isfinite(x) else None for x in numbers)]
            )
    for name, column in zip(log.disturbances, log.d.T, strict=True):
        rows.append(
            [both(name), "disturbance", f"{column.min():g}", f"{column.max():g}", None, None, None]
        )
    return rows
