"""The figures of the fit report."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, DateFormatter
from matplotlib.figure import Figure

from ddeepc.control.controller import Controller
from ddeepc.evaluation.stress import Outcome
from ddeepc.identification.held_out import HeldOut
from ddeepc.signals.log import Array, Log
from ddeepc.signals.reading.stretches import Coverage

Named = Callable[[str], str]
_COLOURS = "#1f6fb2", "#23863b", "#d1600a", "#8a4fb5"


def data_figure(log: Log, files: Sequence[Coverage], named: Named = str) -> Figure:
    """Draw the signals as they were logged, and shade what was left out."""
    names, axis = (*log.inputs, *log.disturbances, *log.outputs), files[0].axis
    x = np.concatenate([each.axis.values for each in files])
    low, high, used, begins = map(np.concatenate, zip(*(each[1:] for each in files), strict=True))
    order = np.roll(np.arange(len(names)), len(log.outputs))
    figure, axes, _ = _stack([named(names[k]) for k in order], 1, 1)
    label = axis.name
    if (np.diff(x) < 0).any() or len({each.axis.kind for each in files}) > 1:
        x = np.r_[0, np.where(begins[1:], 0, np.abs(np.diff(x))).cumsum()]
        label += ", with the experiments laid end to end"
    elif axis.kind in ("date", "time of day") and np.abs(x).max() < 6e10:
        axes[-1].xaxis.set_major_locator(locator := AutoDateLocator())
        dated = axis.kind == "date"
        axes[-1].xaxis.set_major_formatter(
            ConciseDateFormatter(locator) if dated else DateFormatter("%H:%M:%S")
        )
        x = x / 86_400
    axes[-1].set_xlabel(label[:100], parse_math=False)
    ends = np.where(np.r_[begins[1:], True], x, np.r_[x[1:], 0])
    edges = np.flatnonzero(np.diff(np.r_[True, used, True]))
    spans = [(x[a], ends[b - 1] - x[a]) for a, b in edges.reshape(-1, 2)]
    # A band between each stretch's extremes hides no spike. No line crosses a pause.
    pauses = 2 * np.flatnonzero(begins)
    for panel, k in zip(axes, order, strict=True):
        is_output = k >= len(names) - len(log.outputs)
        panel.plot(
            np.insert(x.repeat(2), pauses, np.nan),
            np.insert(np.c_[low[:, k], high[:, k]].ravel(), pauses, np.nan),
            color=_COLOURS[0] if is_output else "#566070",
            drawstyle="default" if is_output else "steps-post",
            linewidth=0.9,
        )
        across: dict[str, Any] = {"transform": panel.get_xaxis_transform(), "linewidth": 0.8}
        panel.vlines(x[begins][1:200], 0, 1, color="black", linestyle=":", **across)
        if spans:
            panel.broken_barh(
                spans, (0, 1), color="#c2281d", alpha=0.25, label="left out", **across
            )
    return _with_legend(figure) if spans else figure


def prediction_figure(log: Log, held: HeldOut, named: Named) -> Figure:
    measured, predicted = held.measured[-1000:], held.predicted[-1000:]
    rows = held.rows[-1000:] - held.rows[-1000:][0]
    figure, axes, unit = _stack([*map(named, log.outputs)], int(rows[-1]), log.period)
    for j, panel in enumerate(axes):
        panel.plot(rows * unit, measured[:, j], color="#1c2430", linewidth=1, label="measured")
        panel.plot(rows * unit, predicted[:, j], color=_COLOURS[2], linewidth=1, label="predicted")
    return _with_legend(figure)


def loop_figure(controller: Controller, outcomes: Sequence[Outcome], first_colour: int) -> Figure:
    y_ref, p = outcomes[0].run.y_ref, len(controller.outputs)
    names = (*controller.outputs, *controller.inputs)
    figure, axes, unit = _stack([*map(controller.spec.label, names)], len(y_ref), controller.period)
    time = np.arange(len(y_ref)) * unit
    limits: Array = np.hstack([controller.y_limits, controller.u_limits])
    for k, panel in enumerate(axes):
        style = "default" if k < p else "steps-post"
        if names[k] in controller.tracked and k < p:
            panel.step(time, y_ref[:, k], "k--", where="post", linewidth=1, label="set-point")
        for outcome, colour in zip(outcomes, _COLOURS[first_colour:], strict=False):
            values = np.hstack([outcome.run.y[0], outcome.run.u[0]])[:, k]
            panel.plot(time, values, color=colour, drawstyle=style, lw=1.2, label=outcome.name)
        low, high = panel.get_ylim()
        for limit in limits[:, k]:
            if low <= limit <= high:
                panel.axhline(limit, color="#c2281d", linestyle=":", linewidth=1)
    return _with_legend(figure)


def _stack(names: Sequence[str], rows: int, period: float) -> tuple[Figure, list[Axes], float]:
    """Return a panel for each name over one time axis, and a row's length on that axis."""
    figure = Figure(figsize=(9, 0.7 + 1.35 * len(names)), layout="constrained")
    axes = list(figure.subplots(len(names), sharex=True, squeeze=False)[:, 0])
    for panel, name in zip(axes, names, strict=True):
        panel.set_title(name[:100], loc="left", fontsize=10, pad=3, parse_math=False)
        panel.grid(alpha=0.25)
        panel.margins(x=0)
        panel.ticklabel_format(useOffset=False, style="plain")
    duration = rows * period
    label, seconds = (
        ("h", 3600) if duration > 36_000 else ("min", 60) if duration > 900 else ("s", 1)
    )
    axes[-1].set_xlabel(f"time ({label})")
    return figure, axes, period / seconds


def _with_legend(figure: Figure) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper right", ncols=4, frameon=False)
    return figure
