"""A `Comparison` as a table, a picture and a page."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ddeepc.control.controller import Controller
from ddeepc.evaluation.replay import Comparison
from ddeepc.evaluation.reports.fit_plots import BLUE, GREY, LIMIT, folded, time_unit
from ddeepc.evaluation.reports.page import embed, render
from ddeepc.files import StrPath
from ddeepc.phrases import figure

_WIDEST = 8  # the ratios that the picture shows


def comparison_table(found: Comparison, controller: Controller) -> list[list[str]]:
    """Return a heading and then a row for each figure that is not zero under both."""
    rows = [["", found.rival.removeprefix("the "), "this controller", "90 % interval", "ratio"]]
    for measure, column, *values in found.figures:
        name = controller.spec.label(column)
        if measure == "beyond limits":
            title, texts = (
                f"time that {name} is beyond its limits",
                [f"{100 * x:.1f} %" for x in values],
            )
        elif measure != "cost":
            texts = [figure(x, 2) for x in values]
            own = "error" if column in controller.tracked else "excess"
            title = f"mean {own if measure == 'error' else 'move'} of {name}"
        else:
            title, texts = "mean cost", [figure(x, 4) for x in values]
        ratio = figure(values[1] / values[0], 2) if values[0] > 0 and measure != "cost" else ""
        if any(values):
            rows.append([title, *texts[:2], " to ".join(texts[2:]), ratio])
    return rows


def comparison_figure(found: Comparison, controller: Controller) -> Figure:
    """Draw the errors' ratios, and under them the stretch with the other control's worst errors."""
    spec, (ours, theirs, y_ref) = controller.spec, found.traces
    depth, bars = max(spec.m, spec.p), 0.55 + 0.22 * spec.p
    picture = Figure(
        figsize=(10, 0.5 + bars + (1.5 if depth < 3 else 1) * depth), layout="constrained"
    )
    heights = bars, picture.get_figheight() - bars
    top, bottom = picture.subfigures(2, height_ratios=heights, squeeze=False)[:, 0]
    _ratios(top.subplots(), found, controller)

    errors = np.nan_to_num(np.abs(theirs[0, :, : spec.p] - y_ref) / spec.y_scale.span)
    length = min(max(5 * spec.horizon, 300), len(y_ref))
    worst = np.convolve(
        errors[:, spec.tracked].sum(axis=1) + (theirs[0, :, 0] > -np.inf) * 1e-9,
        np.ones(length),
        "valid",
    )
    shown = np.s_[(first := int(worst.argmax())) : first + length]
    word, unit = time_unit((first + length) * spec.period)
    time = np.arange(len(y_ref))[shown] * spec.period / unit
    limits = np.hstack([controller.y_limits, controller.u_limits])
    for k, (panel, name) in enumerate(_panels(bottom, controller, f"time in the log ({word})")):
        low, middle, high = np.quantile(ours[:, shown, k], [0.05, 0.5, 0.95], axis=0)
        panel.plot(
            time, np.median(theirs[:, shown, k], axis=0), color=GREY, lw=1, label=found.rival
        )
        panel.plot(time, middle, color=BLUE, lw=1, label="this controller")
        if name in controller.tracked:
            panel.step(time, y_ref[shown, k], "k--", where="post", lw=0.7, label="set-point")
        panel.set_ylim(panel.get_ylim())
        panel.fill_between(time, low, high, color=BLUE, alpha=0.25, linewidth=0)
        for limit in limits[np.isfinite(limits[:, k]), k]:
            panel.axhline(limit, color=LIMIT, linestyle=":", linewidth=1)
    bottom.legend(
        *bottom.axes[0].get_legend_handles_labels(),
        loc="outside upper right",
        ncols=3,
        frameon=False,
        fontsize=9,
    )
    return picture


def _ratios(panel: Any, found: Comparison, controller: Controller) -> None:
    places = np.arange(len(found.outputs))
    ratio, low, high = np.log2(np.clip([found.ratio, found.low, found.high], 1 / _WIDEST, _WIDEST))
    panel.axvline(0, color=GREY)
    panel.hlines(places, low, high, color=BLUE, linewidth=3, alpha=0.5)
    panel.plot(ratio, places, "o", color=BLUE, clip_on=False)
    names = (f"{folded(controller.spec.label(y), 2)}: {found.verdicts[y]}" for y in found.outputs)
    panel.set_yticks(places, [*names])
    panel.set_xticks(range(-3, 4), ["1/8", "1/4", "1/2", "the same", "2", "4", "8"])
    panel.set(xlim=(-3.1, 3.1), ylim=(len(places) - 0.4, -0.6))
    panel.set_title(f"This controller's error, over that of {found.rival}", fontsize=10, loc="left")
    panel.tick_params(labelsize=9)


def _panels(figure: Any, controller: Controller, label: str) -> Iterator[tuple[Any, str]]:
    """Yield each output's panel on the left, and then each input's on the right."""
    sides = controller.outputs, controller.inputs
    grid = figure.subplots(max(map(len, sides)), 2, sharex=True, squeeze=False)
    for column, names in zip(grid.T, sides, strict=True):
        for unused in column[len(names) :]:
            unused.set_axis_off()
        column[len(names) - 1].set_xlabel(label, fontsize=9)
        column[len(names) - 1].tick_params(labelbottom=True)
        for panel, name in zip(column, names, strict=False):
            panel.set_title(folded(controller.spec.label(name), 2), loc="left", fontsize=9, pad=4)
            panel.margins(x=0)
            panel.tick_params(labelsize=8)
            panel.ticklabel_format(useOffset=False)
            yield panel, name


def comparison_part(found: Comparison, controller: Controller) -> dict[str, Any]:
    """Return what the macro `comparison` shows."""
    picture = embed(comparison_figure(found, controller))
    return {"found": found, "rows": comparison_table(found, controller), "picture": picture}


def write_comparison(found: Comparison, controller: Controller, path: StrPath) -> None:
    render("compare.html.j2", path, compared=comparison_part(found, controller))
