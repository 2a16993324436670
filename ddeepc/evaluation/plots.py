"""The study's figures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_STYLES = {
    "open_loop": ("#999999", "-"),
    "deepc": ("#009e73", "-."),
    "deepc_regularized_untuned": ("#56b4e9", "-."),
    "deepc_regularized": ("#009e73", "-"),
    "deep_i_unconstrained": ("#d55e00", "-"),
    "deep_i": ("#0072b2", "--"),
    "deep_ii_unconstrained": ("#e69f00", "-"),
    "deep_ii": ("#cc79a7", "--"),
    "deep_incremental": ("#cc79a7", "-"),
    "deep_rollout_linear": ("#e69f00", "-"),
    "deep_rollout": ("#0072b2", "-"),
    "oracle": ("#d55e00", "--"),
}
_LABELS = {
    "open_loop": "open loop",
    "deepc": "plain DeePC",
    "deepc_regularized_untuned": "regularised DeePC, untuned",
    "deepc_regularized": "regularised DeePC, tuned",
    "deep_i_unconstrained": "deep_i, unconstrained",
    "deep_ii_unconstrained": "deep_ii, unconstrained",
    "deep_rollout_linear": "deep_rollout, no network",
    "oracle": "MPC with the true model",
}


def closed_loop(nominal: Mapping[str, Any], rows: Sequence[str], learned: bool = False) -> Figure:
    """Draw the rows' outputs (left) and commanded inputs (right) in the nominal run.

    `nominal` is the content of nominal.npz, in the plant's units: "y/<row>" and "y_ref" of shape
    (samples, outputs), "u/<row>" of shape (samples, inputs), the limits and the columns' names.
    `learned` says that the outputs are a learned predictor's.
    """
    depth = max(len(nominal["inputs"]), len(nominal["outputs"]))
    figure = Figure(figsize=(10, 1 + 1.7 * depth), layout="constrained")
    grid = figure.subplots(depth, 2, squeeze=False)
    for column, letter, names in zip(grid.T, "yu", ("outputs", "inputs"), strict=True):
        for index, (axes, name) in enumerate(zip(column, nominal[names], strict=False)):
            if letter == "y":
                axes.plot(nominal["y_ref"][:, index], color="black", lw=0.8, label="set-point")
            for row in rows:
                colour, dashes = _STYLES.get(row, (None, "-"))
                values = nominal[f"{letter}/{row}"][:, index].clip(-1e30, 1e30)
                axes.plot(values, color=colour, linestyle=dashes, lw=1.2, label=row)
            view = axes.get_ylim()
            for limit in nominal[f"{letter}_limits"][:, index]:
                if np.isfinite(limit):
                    axes.axhline(limit, color="#b00020", lw=0.8, linestyle=":", label="limit")
            axes.set_ylim(view)
            axes.set_ylabel(str(name), parse_math=False)
            axes.margins(x=0)
        column[len(nominal[names]) - 1].set_xlabel("sample")
        for unused in column[len(nominal[names]) :]:
            unused.set_axis_off()
    grid[0, 0].set_title("outputs of the learned predictor" if learned else "outputs")
    grid[0, 1].set_title("commanded inputs")
    lines = {line.get_label(): line for axes in grid[0] for line in axes.get_lines()}
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=6, frameon=False)
    return figure


def ranking(errors: Mapping[str, Mapping[str, float | None]]) -> Figure:
    """Draw each plant's RMSE by controller, the best on top. None stands for a runaway."""
    columns, tallest = min(len(errors), 3), max(map(len, errors.values()))
    rows = -(-len(errors) // columns)
    figure = Figure(figsize=(11, rows * (0.9 + 0.26 * tallest)), layout="constrained")
    for index, (title, found) in enumerate(errors.items(), 1):
        axes = figure.add_subplot(rows, columns, index)
        order = sorted((np.inf if rmse is None else rmse, row) for row, rmse in found.items())
        # One wild controller must not flatten all other bars.
        edge = 4 * float(np.median([rmse for rmse, _ in order if rmse < np.inf] or [1]))
        colours = {"deep_rollout": "#0072b2", "oracle": "#333333"}
        bars = axes.barh(
            [_LABELS.get(row, row) for _, row in order],
            [min(rmse, edge) for rmse, _ in order],
            color=[colours.get(row, "#b8bec7") for _, row in order],
        )
        texts = [f"{rmse:.3g}" if rmse < np.inf else "ran away" for rmse, _ in order]
        axes.bar_label(bars, texts, padding=3, fontsize=9)
        axes.set(title=title, xticks=[], ylim=(tallest - 0.5, -0.5))
        axes.margins(x=0.35)
        axes.tick_params(length=0, labelsize=9)
        axes.spines[["top", "right", "bottom", "left"]].set_visible(False)
    return figure


def training_curves(curves: Mapping[str, Mapping[str, Sequence[Sequence[float]]]]) -> Figure:
    """Draw each network's training and validation loss, given as (step, value) points by name."""
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    grid = figure.subplots(1, len(curves), squeeze=False)[0]
    for axes, (name, losses) in zip(grid, curves.items(), strict=True):
        for label, points in losses.items():
            steps, values = np.array(points, dtype=float).reshape(-1, 2).T
            axes.plot(steps, values, lw=1.2, marker="." if len(steps) < 10 else "", label=label)
        axes.set(title=name, xlabel="step", yscale="log")
    grid[0].legend(frameon=False)
    return figure
