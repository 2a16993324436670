"""The report on a controller that was fitted to a user's logs."""

import math

from ddeepc.control.controller import Controller
from ddeepc.diagnosis import Diagnosis
from ddeepc.evaluation.assessment import Assessment
from ddeepc.evaluation.reports import fit_plots
from ddeepc.evaluation.reports.page import embed, render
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
        moves=list(zip(map(label, log.inputs), assessment.moves.tolist(), strict=True)),
        data_plot=embed(fit_plots.data_figure(log, files, label)),
        prediction_plot=held and embed(fit_plots.prediction_figure(log, held, label)),
        nominal_plot=embed(fit_plots.loop_figure(controller, outcomes[:1], 0)),
        altered_plot=embed(fit_plots.loop_figure(controller, outcomes[1:], 1)),
    )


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
