"""The fit report's figures of a log, and what all its figures share."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, DateFormatter
from matplotlib.figure import Figure

from ddeepc.identification.held_out import HeldOut
from ddeepc.signals.log import Log
from ddeepc.signals.reading.stretches import Coverage

Named = Callable[[str], str]
BLUE, GREY, LIMIT = "#1f6fb2", "#8a94a3", "#c2281d"
_UNITS = ("days", 86_400), ("h", 3600), ("min", 60), ("s", 1)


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
            color=BLUE if is_output else "#566070",
            drawstyle="default" if is_output else "steps-post",
            linewidth=0.9,
        )
        across: dict[str, Any] = {"transform": panel.get_xaxis_transform(), "linewidth": 0.8}
        panel.vlines(x[begins][1:200], 0, 1, color="black", linestyle=":", **across)
        if spans:
            panel.broken_barh(spans, (0, 1), color=LIMIT, alpha=0.25, label="left out", **across)
    return _with_legend(figure) if spans else figure


def prediction_figure(log: Log, held: HeldOut, named: Named) -> Figure:
    rows, steps = held.rows - held.rows[0], np.diff(held.rows)
    # No line crosses rows that were not predicted.
    experiments = np.searchsorted(log.starts, held.rows, side="right")
    gaps = 1 + np.flatnonzero((steps > 2 * np.median(np.r_[steps, 1])) | (np.diff(experiments) > 0))
    measured, predicted = (
        np.insert(x, gaps, np.nan, axis=0) for x in (held.measured, held.predicted)
    )
    rows = np.insert(rows, gaps, rows[gaps])
    figure, axes, unit = _stack([*map(named, log.outputs)], int(rows[-1]), log.period)
    for j, panel in enumerate(axes):
        panel.plot(rows * unit, measured[:, j], color="#1c2430", linewidth=1, label="measured")
        panel.plot(rows * unit, predicted[:, j], color="#d1600a", linewidth=1, label="predicted")
    return _with_legend(figure)


def time_unit(seconds: float) -> tuple[str, float]:
    """Return the unit for a time axis of this length, and its seconds."""
    return next((each for each in _UNITS if seconds > 5 * each[1]), _UNITS[-1])


def folded(name: str, columns: int) -> str:
    """Break a name into at most three lines, for a figure with so many columns."""
    wide = any(unicodedata.east_asian_width(letter) in "WF" for letter in name)
    width, lines = max(110 // columns, 9) // (1 + wide), [""]
    for part in re.findall(f"[^ ._/]{{1,{width - 1}}}[ ._/]?|.", name):
        if len(lines[-1] + part.rstrip()) > width:
            lines.append("")
        lines[-1] += part
    return "\n".join(
        line.strip() for line in (lines if len(lines) < 4 else [f"…{lines[-3]}", *lines[-2:]])
    )


def _stack(names: Sequence[str], rows: int, period: float) -> tuple[Figure, list[Axes], float]:
    """Return a panel for each name over one time axis, and a row's length on that axis."""
    figure = Figure(figsize=(9, 0.7 + 1.35 * len(names)), layout="constrained")
    axes = list(figure.subplots(len(names), sharex=True, squeeze=False)[:, 0])
    for panel, name in zip(axes, names, strict=True):
        panel.set_title(name[:100], loc="left", fontsize=10, pad=3, parse_math=False)
        panel.grid(alpha=0.25)
        panel.margins(x=0)
        panel.ticklabel_format(useOffset=False, style="plain")
    label, seconds = time_unit(rows * period)
    axes[-1].set_xlabel(f"time ({label})")
    return figure, axes, period / seconds


def _with_legend(figure: Figure) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper right", ncols=4, frameon=False)
    return figure
