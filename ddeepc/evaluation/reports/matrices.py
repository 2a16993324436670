"""The fit report's grids: the model's step responses, and single steps in closed loop."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ddeepc.control.controller import Controller
from ddeepc.evaluation.reports.fit_plots import BLUE, GREY, LIMIT, folded, time_unit
from ddeepc.evaluation.steps import Step
from ddeepc.identification.model import PLAUSIBLE, Model
from ddeepc.identification.responses import main_responses, response_band
from ddeepc.phrases import between, figure, rounded
from ddeepc.signals.log import Array, Log

_STATED, _OWN_ROWS, _ACROSS = "#23863b", 3, 10


def responses_figure(model: Model, log: Log, named: Callable[[str], str]) -> Figure:
    """Draw each output's answer to a step in each input, with the plausible models' spread."""
    driving, paths = (*model.inputs, *model.disturbances), model.dynamics
    sizes = np.array([rounded(0.2 * span, 1) for span in model.u_scale.span])
    every = (*paths.responses, *paths.loads)
    lengths = [
        max(
            (
                1.3 * path.settling if path.settling < math.inf else 3 * path.dead_time + 40
                for path in main_responses([each for each in every if each.output == j])
            ),
            default=40,
        )
        for j in range(len(model.outputs))
    ]
    responses = _responses(model, log, sizes, int(max(lengths)) + 2)
    titles = [
        f"{folded(named(x), len(driving))}\n+{size:g}"
        for x, size in zip(driving, sizes, strict=True)
    ]
    picture, grid = _grid([*map(named, model.outputs)], titles, 1.1, "row")
    word, unit = time_unit(max(lengths) * model.period)
    for (j, i), panel in np.ndenumerate(grid):
        own = responses[:, i, : int(lengths[j]) + 2, j]
        time = np.arange(own.shape[1]) * model.period / unit
        band = response_band(own)
        reach = 2 * np.abs(responses[0, :, : len(time), j]).max()
        panel.fill_between(time, *band.clip(-reach, reach), color=BLUE, alpha=0.25, linewidth=0)
        path = next((each for each in every if (each.output, each.input) == (j, i)), None)
        panel.plot(time, own[0], color=BLUE if path else GREY, linewidth=1.3)
        if path:
            settles = path.settling < math.inf
            gain = figure(path.gain / (1 if settles else model.period), 2) + " /s" * (not settles)
            _remark(panel, gain, own[0, -1] < 0, "#1c2430")
        _stated(panel, model.known.get(model.outputs[j], {}), driving[i], unit)
    picture.supxlabel(f"time ({word})", fontsize=9)
    return picture


def _responses(model: Model, log: Log, sizes: Array, rows: int) -> Array:
    """Return them from the middle of the log: (fits, inputs, rows, outputs), in plant units."""
    middle = model.as_fitted(log)
    point, found = np.r_[middle.y.mean(axis=0), middle.u.mean(axis=0)][None], []
    steps = np.vstack([np.diag(sizes / model.u_scale.span), 0 * sizes])
    for member in model.members(1 + PLAUSIBLE):
        x, u = member.rest_near(point, point - np.inf, point + np.inf)
        driving = (u + steps)[:, None].repeat(rows, axis=1)
        y = member.run(x, driving, driving[:, :0])[0][..., : len(model.outputs)]
        found.append(np.nan_to_num(y[:-1] - y[-1]).clip(-1e6, 1e6) * model.y_scale.span)
    return np.array(found)


def _stated(panel: Axes, known: dict[str, Any], name: str, unit: float) -> None:
    """Shade the stated dead time, and say what else was stated."""
    gain, dead = (known.get(key, {}).get(name) for key in ("gain", "dead_time"))
    words = ["none"] if gain == [0, 0] else ["integrates"] if known.get("integrates") else []
    if gain and gain != [0, 0]:
        words.append(between(*(None if end is None else figure(end, 2) for end in gain)))
    if dead:
        ends = (dead[0] or 0) / unit, panel.get_xlim()[1] if dead[1] is None else dead[1] / unit
        panel.axvspan(*ends, color=_STATED, alpha=0.2)
    if words:
        panel.text(
            0.97,
            0.5,
            f"stated: {', '.join(words)}".replace(", ", ",\n"),
            color=_STATED,
            fontsize=7.5,
            ha="right",
            va="center",
            transform=panel.transAxes,
        )


def _remark(panel: Axes, words: str, above: bool, colour: str) -> None:
    place: dict[str, Any] = {"ha": "right", "va": "top" if above else "bottom"}
    panel.text(
        0.97,
        0.95 if above else 0.04,
        words,
        color=colour,
        fontsize=8,
        transform=panel.transAxes,
        **place,
    )


def steps_figures(controller: Controller, steps: Sequence[Step]) -> list[Figure]:
    """Draw a column for each step, and as many figures as keep the columns legible."""
    parts = np.array_split(np.arange(len(steps)), math.ceil(len(steps) / _ACROSS))
    return [_steps_figure(controller, [steps[k] for k in part]) for part in parts]


def _steps_figure(controller: Controller, steps: Sequence[Step]) -> Figure:
    spec, named = controller.spec, controller.spec.label
    apart = spec.m <= _OWN_ROWS
    rows = [
        *map(named, spec.outputs),
        *(map(named, spec.inputs) if apart else ["inputs, % of range"]),
    ]
    titles = [
        f"{'load on' if step.column in spec.inputs else 'set-point of'}\n"
        f"{folded(named(step.column), len(steps))}\n{rounded(step.size, 2):+g}"
        for step in steps
    ]
    picture, grid = _grid(rows, titles, 0.95, "col", sum(x.column in spec.outputs for x in steps))
    lengths = [
        min(3 * max(step.settling or spec.horizon, 8), step.changes.shape[1]) for step in steps
    ]
    word, unit = time_unit(max(lengths) * spec.period)
    for column, step, length in zip(grid.T, steps, lengths, strict=True):
        time, changes = (
            np.arange(-1, length) * spec.period / unit,
            np.pad(step.changes[:, :length], [(0, 0), (1, 0), (0, 0)]),
        )
        for j, panel in enumerate(column[: spec.p + apart * spec.m]):
            style = "default" if j < spec.p else "steps-post"
            if j < spec.p and spec.tracked[j]:
                panel.plot(
                    time,
                    step.wanted[j] * (time >= 0),
                    "--",
                    color=LIMIT,
                    lw=0.8,
                    drawstyle="steps-post",
                )
            reach = 3 * np.abs(changes[0, :, j]).max()
            panel.plot(
                time, changes[1:, :, j].T.clip(-reach, reach), color=GREY, lw=0.7, drawstyle=style
            )
            panel.plot(time, changes[0, :, j], color=BLUE, lw=1.3, drawstyle=style)
        if not apart:
            lines = column[-1].plot(time, 100 * changes[0, :, spec.p :] / spec.u_scale.span, lw=1)
    picture.supxlabel(f"time ({word})", fontsize=9)
    if not apart:
        names = [*map(named, spec.inputs)]
        across = max(min(8, 100 // (max(map(len, names)) + 6)), 1)
        picture.legend(
            lines, names, loc="outside upper center", ncols=across, frameon=False, fontsize=8
        )
    return picture


def _grid(
    rows: Sequence[str], columns: Sequence[str], height: float, sharex: Any, second: int = 0
) -> tuple[Figure, Any]:
    """Return panels that share a scale along each row, anew from the column `second`."""
    tallest = max(title.count("\n") for title in columns)
    size = (
        min(10, 2 + 2.6 * len(columns)),
        0.7 + 0.15 * tallest + height * len(rows) * (1.3 if len(rows) < 3 else 1),
    )
    picture = Figure(figsize=size, layout="constrained")
    picture.get_layout_engine().set(w_pad=0.02, h_pad=0.02, wspace=0, hspace=0)  # type: ignore[union-attr, call-arg]
    grid = picture.subplots(len(rows), len(columns), sharex=sharex, squeeze=False)
    for (row, column), panel in np.ndenumerate(grid):
        if column not in (0, second):
            panel.sharey(grid[row, second * (column > second)])
            panel.tick_params(labelleft=False)
        panel.axhline(0, color="#d5dae1", linewidth=0.8)
        panel.margins(x=0)
        panel.tick_params(labelsize=7, length=2, pad=1)
        panel.spines[:].set_color("#aab2be")
        panel.xaxis.set_major_locator(MaxNLocator(3, prune="upper"))
        panel.yaxis.set_major_locator(MaxNLocator(3))
    for panel, name in zip(grid[:, 0], rows, strict=True):
        panel.set_ylabel(folded(name, 7), fontsize=8.5, rotation=0, ha="right", va="center")
    for panel, title in zip(grid[0], columns, strict=True):
        panel.set_title(title, fontsize=8.5, pad=3)
    return picture, grid
