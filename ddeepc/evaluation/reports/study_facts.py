"""The paper's figures, a plant's results, and what follows from comparing them.

The paper: Xuewen Zhang, Kaixiang Zhang, Zhaojian Li and Xunyuan Yin, "Deep DeePC: Data-enabled
predictive control with low or no online optimization using deep learning".
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Published:
    rmse: dict[str, float]
    caveat: str
    short_caveat: str
    step_us: dict[str, float] = field(default_factory=dict)
    projection_us: dict[str, float] = field(default_factory=dict)
    event_rate: dict[str, float] = field(default_factory=dict)
    hankel_us: dict[str, float] = field(default_factory=dict)
    """Conventional DeePC's step, by the length T of the Hankel log."""


PAPER = {
    "grn": Published(
        rmse={
            "open_loop": 0.17217,
            "deepc": 0.17218,
            "deep_i_unconstrained": 0.14062,
            "deep_i": 0.14182,
        },
        caveat=(
            "The paper does not give its output scale. Ours, 27 to 57, is inferred: it comes close "
            "to the paper's open-loop RMSE. The input enters the mRNA equation five times as "
            "strongly as printed, since only that gives the paper's steady states."
        ),
        short_caveat="The paper's output scale is not published; ours is inferred.",
    ),
    "reactor_separator": Published(
        rmse={
            "open_loop": 0.07537,
            "deepc": 0.07550,
            "deep_i_unconstrained": 0.04194,
            "deep_i": 0.04622,
            "deep_ii_unconstrained": 0.04309,
            "deep_ii": 0.06079,
        },
        caveat=(
            "Not quite like for like. Our input limits are those in the paper's table of bounds, "
            "but its authors' code limits the inputs to the narrower excitation range. With those "
            "limits, a trial of constrained Deep DeePC-I scored 0.0455, close to the paper's "
            "figure: a lead of ours may come from the wider limits."
        ),
        short_caveat=(
            "The paper's code uses narrower input limits than its table and we do; with those, "
            "a trial of deep_i scored 0.0455."
        ),
        step_us={"deepc": 48_770, "deep_i_unconstrained": 150, "deep_i": 3_340},
        projection_us={"deep_i": 15_980},
        event_rate={"deep_i": 0.1984},
        hankel_us={"200": 48_770, "400": 141_460, "600": 302_720},
    ),
}

_BASELINES = (
    "open_loop",
    "deepc",
    "deepc_regularized_untuned",
    "deepc_regularized",
    "spc",
    "gamma_ddpc",
    "deep_rollout_linear",
)
_NETWORKS = "deep_i", "deep_ii", "deep_incremental", "deep_rollout"
# The figure by which each case is judged, and how to say so.
_CONTESTS = {
    "nominal": ("rmse", "in nominal RMSE"),
    "trials": ("rmse", "in RMSE over the trials"),
    "input_bias": ("offset", "in offset under an input bias"),
    "sensor_noise": ("rmse", "in RMSE under sensor noise"),
    "beyond_limits": ("peak_excess", "in peak excess beyond an output limit"),
}


@dataclass(frozen=True)
class PlantResults:
    """What the pipeline wrote for one plant. A figure of None means that the loop ran away."""

    name: str
    training: dict[str, Any]
    metrics: dict[str, dict[str, dict[str, Any]]]
    """By row, case and figure."""
    timing: dict[str, dict[str, Any]]
    nominal: dict[str, Any]

    @property
    def title(self) -> str:
        return self.name + " (scored on a learned predictor)" * self.training["learned"]

    def input_violations(self, row: str) -> float:
        """Return the row's commands outside the input limits, over all cases."""
        return sum(case.get("input_violations", 0) for case in self.metrics[row].values())


def figure_text(value: float | None) -> str:
    if value is None:
        return "ran away"
    return f"{value:.4f}" if value < 1000 else f"{value:.1e}"


def conclusion(plant: PlantResults) -> str:
    """Say how the default controller did in the nominal run, or else the best one."""
    errors = {row: cases["nominal"]["rmse"] for row, cases in plant.metrics.items()}
    settled = {row: rmse for row, rmse in errors.items() if rmse is not None}
    learned = [row for row in plant.training["controllers"] if row in settled]
    if not learned:
        return f"On {plant.title}, every controller ran away."
    ours = "deep_rollout" if "deep_rollout" in learned else min(learned, key=settled.__getitem__)
    rivals = {
        "oracle": "the MPC that knows the true model",
        "deepc_regularized": "tuned DeePC",
        "open_loop": "open loop",
    }
    parts = []
    for row, words in rivals.items():
        if row != ours and settled.get(row):
            excess = 100 * (settled[ours] / settled[row] - 1)
            relation = f"{abs(excess):.0f}\N{NO-BREAK SPACE}% {'above' if excess > 0 else 'below'}"
            parts.append(f"{relation if abs(excess) >= 1 else 'level with'} {words}")
    *first, last = parts or [figure_text(settled[ours])]
    listed = f"{', '.join(first)} and {last}" if first else last
    median = plant.timing.get(ours, {}).get("median_us")
    speed = f" A step takes {median:.1f}\N{NO-BREAK SPACE}µs." if median else ""
    return f"On {plant.title}, the tracking error of {ours} is {listed}.{speed}"


def baseline_wins(plant: PlantResults, cases: Sequence[str] = tuple(_CONTESTS)) -> list[str]:
    """Return a sentence for each case in which the best baseline beats a constrained network."""
    sentences = []
    for case in cases:
        key, words = _CONTESTS[case]
        scores = {
            row: math.inf if figures[case][key] is None else figures[case][key]
            for row, figures in plant.metrics.items()
            if case in figures and (case != "beyond_limits" or _tries(plant, row))
        }
        best = min((row for row in _BASELINES if row in scores), key=scores.__getitem__, default="")
        shown = {row: float(f"{score:.4g}") for row, score in scores.items()}  # equal is a draw
        beaten = [row for row in _NETWORKS if best and shown.get(row, -1) > shown[best]]
        if beaten:
            losers = ", ".join(f"{row} ({scores[row]:.4g})" for row in beaten)
            sentences.append(f"The baseline {best} ({scores[best]:.4g}) beats {losers} {words}.")
    return sentences


def _tries(plant: PlantResults, row: str) -> bool:
    """Tell whether the row goes for a set-point beyond a limit. Staying away is no merit."""
    ours, idle = (plant.metrics[name]["beyond_limits"]["rmse"] for name in (row, "open_loop"))
    return row in _NETWORKS or (ours or math.inf) < 0.9 * (idle or math.inf)
