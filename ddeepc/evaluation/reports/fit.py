"""The report on a controller that was fitted to a user's logs."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from ddeepc.control.controller import Controller
from ddeepc.control.goals import OPTIONS
from ddeepc.control.sums import sum_name
from ddeepc.diagnosis import Diagnosis
from ddeepc.errors import DeePCError
from ddeepc.evaluation.assessment import Assessment
from ddeepc.evaluation.replay import Comparison, compare
from ddeepc.evaluation.reports import fit_plots, matrices
from ddeepc.evaluation.reports.page import embed, render
from ddeepc.evaluation.reports.replay import comparison_part
from ddeepc.evaluation.steps import Margins, Step, single_steps
from ddeepc.evaluation.stress import Rest, calmer
from ddeepc.files import StrPath
from ddeepc.phrases import between, counted, duration, figure, span
from ddeepc.signals.log import Log
from ddeepc.signals.reading.stretches import Coverage

_HEADINGS = {
    "u_limits": "Limits",
    "y_limits": "Limits",
    "rate_limits": "Largest move",
    "output_weights": "Weight",
    "acceptable_errors": "Acceptable error",
    "upsets": "Upset",
    "input_targets": "Target",
    "working_ranges": "Working range",
    "move_suppression": "Move suppression",
    "least_on": "Least on, s",
    "least_off": "Least off, s",
    "ranks": "Rank",
    "prices": "Price",
}


def write_fit_report(
    assessment: Assessment,
    diagnosis: Diagnosis,
    files: list[Coverage],
    following: dict[str, str],
    path: StrPath,
) -> None:
    """Write one HTML file. `following` has the `words` and the `command` of the next step."""
    log, model, held = diagnosis.log, diagnosis.model, diagnosis.prediction
    controller, label = assessment.controller, assessment.controller.spec.label
    assert model and assessment.moves is not None
    steps, margins = single_steps(controller, model, log)
    margins = margins if assessment.outcomes[0].behaviour == "settles" else {}
    found = None
    if log.set_points:
        with suppress(DeePCError):  # they are incomplete, or their loops were in manual
            found = compare(controller, log)
    names = [*map(label, controller.outputs)]
    render(
        "fit.html.j2",
        path,
        title=", ".join(names) if len("".join(names)) < 60 else counted(len(names), "output"),
        findings=assessment.findings,
        controller=controller,
        label=label,
        facts=diagnosis.facts(),
        expected=_expected(controller, steps, margins, found),
        next=following,
        experiment=controller.verdict != "good" and diagnosis.experiment.describe(log.inputs),
        compared=found and comparison_part(found, controller),
        calmer=calmer(controller),
        inputs=[
            [
                label(step.column),
                *_margin_cells(margins.get(step.column), log.period),
                step.settling and duration(step.settling * log.period),
                move,
            ]
            for step, move in zip(steps[-len(log.inputs) :], assessment.moves.tolist(), strict=True)
        ],
        goals=[*_goals(log, controller)],
        outcomes=assessment.outcomes,
        rest=assessment.rest and _rest(controller, assessment.rest),
        steps_plots=map(embed, matrices.steps_figures(controller, steps)),
        responses_plot=embed(matrices.responses_figure(model, log, label)),
        data_plot=embed(fit_plots.data_figure(log, files, label)),
        prediction_plot=held and embed(fit_plots.prediction_figure(log, held, label)),
    )


def _expected(
    controller: Controller, steps: list[Step], margins: dict[str, Margins], found: Comparison | None
) -> Iterator[str]:
    stepped = len(controller.tracked)
    for words, own in (
        ("On the model, a set-point step is followed", steps[:stepped]),
        ("A load is removed", steps[stepped:]),
    ):
        times = [step.settling * controller.period for step in own if step.settling is not None]
        if times and stepped:
            ends = dict.fromkeys(map(duration, (min(times), max(times))))
            but = ", except for some that never are" * (len(times) < len(own))
            yield f"{words} to within 10 % in {' to '.join(ends)}{but}."
    if not stepped:
        yield "No output has a set-point, so the controller only keeps limits and follows prices."
    if margins and math.isfinite(
        (least := Margins(*map(min, zip(*margins.values(), strict=True)))).delay
    ):
        yield (
            f"The loop stays stable if one input's gain is up to {figure(min(least.gain, 50), 2)} "
            f"times the model's, or if it acts {duration(least.delay * controller.period)} later."
        )
    if found:
        yield found.summary


def _margin_cells(margins: Margins | None, period: float) -> list[str | None]:
    if not margins:
        return [None, None]
    gain, fall, delay = margins
    factors = [
        figure(gain, 2) if gain < math.inf else "over 50",
        *[f"1/{figure(fall, 2)}"] * (fall < math.inf),
    ]
    return [" or ".join(factors), duration(delay * period) if delay < math.inf else "any"]


def _goals(log: Log, controller: Controller) -> Iterator[list[list[Any]]]:
    """Yield a table for the outputs and one for the inputs. Its first row is the heading."""
    spec, control = controller.spec, controller.origin["description"]["control"]
    typed = controller.origin["description"]["data"]
    for side, values, always in (
        ("outputs", log.y, {"y_limits", "output_weights"}),
        ("inputs", log.u, {"u_limits"}),
    ):
        own = [key for key in _HEADINGS if OPTIONS[key].columns in (side, "both")]
        keys = [
            key
            for key in own
            if key in always or control.get(key, {}).keys() & {*map(str, typed[side])}
        ]
        rows: list[list[Any]] = [[side[:-1].title(), "Logged", *(_HEADINGS[key] for key in keys)]]
        for name, given, column in zip(getattr(log, side), typed[side], values.T, strict=True):
            label = spec.label(name)
            cells = (
                _goal(
                    control.get(key, {}).get(str(given), 1 if key == "output_weights" else None),
                    key,
                )
                for key in keys
            )
            both = label if name.endswith(label) or label.startswith(name) else f"{label}: {name}"
            rows.append([both, " to ".join(span(column.min(), column.max())), *cells])
        yield rows
    if len(spec.limits.sums):
        ends = ([x if math.isfinite(x) else None for x in row[-2:]] for row in spec.limits.sums)
        names = (sum_name(row, spec.inputs) for row in spec.limits.sums)
        yield [
            ["Sum", "Limits"],
            *([name, _goal(own, "")] for name, own in zip(names, ends, strict=True)),
        ]


def _goal(value: Any, key: str) -> str | None:
    if isinstance(value, list):
        return between(*(None if end is None else f"{end:g}" for end in value))
    if (key, value) == ("output_weights", 0):
        return "range only"
    return None if value is None else f"{value:g}"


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
