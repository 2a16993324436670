"""A plant's results, and what follows from comparing them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ddeepc.control.spec import has_network
from ddeepc.evaluation.reports.paper import ROWS, Published, published_for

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
    scoring: dict[str, Any] = field(default_factory=dict)
    """The conditions of the figures."""
    seeds: dict[str, dict[str, list[float | None]]] = field(default_factory=dict)
    """What sweeps have found: each seed's RMSE, by recipe and conditions, and then by case."""

    @property
    def paper(self) -> Published:
        return published_for(self.scoring.get("scenario", {}))

    @property
    def paper_rows(self) -> list[str]:
        """The rows of the paper's own comparison, if the plant has one of its networks."""
        return [
            row for row in ROWS if row in self.metrics and {"deep_i", "deep_ii"} & {*self.metrics}
        ]

    @property
    def other_rows(self) -> list[str]:
        return [row for row in self.metrics if row not in self.paper_rows]

    @property
    def networks(self) -> list[str]:
        """The constrained controllers of the methods that train a network."""
        trained = self.training["controllers"].items()
        return [name for name, about in trained if has_network(about.get("method", name))]

    @property
    def doubts(self) -> dict[str, list[str]]:
        trained = self.training["controllers"].items()
        return {name: c["reasons"] for name, c in trained if c.get("verdict") == "doubtful"}

    def spread(self, row: str) -> str | None:
        """Say over which range the row's nominal RMSE lay, if a sweep tried just these settings."""
        name = row.removesuffix("_unconstrained")
        recipe = self.training["controllers"].get(name, {}).get("recipe")
        cases = self.seeds.get(f"{recipe} {self.scoring.get('nominal')}", {})
        if not (errors := cases.get("nominal" if row == name else "unconstrained")):
            return None
        ends = sorted(errors, key=lambda rmse: math.inf if rmse is None else rmse)
        return f"{figure_text(ends[0])} to {figure_text(ends[-1])} ({len(ends)})"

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
        baselines = (row for row in scores if row not in (*plant.networks, "oracle"))
        rivals = (row for row in baselines if not row.endswith("_unconstrained"))
        best = min(rivals, key=scores.__getitem__, default="")
        shown = {row: float(f"{score:.4g}") for row, score in scores.items()}  # equal is a draw
        beaten = [row for row in plant.networks if best and shown.get(row, -1) > shown[best]]
        if beaten:
            losers = ", ".join(f"{row} ({scores[row]:.4g})" for row in beaten)
            sentences.append(f"The baseline {best} ({scores[best]:.4g}) beats {losers} {words}.")
    return sentences


def _tries(plant: PlantResults, row: str) -> bool:
    """Tell whether the row goes for a set-point beyond a limit. Staying away is no merit."""
    ours, idle = (plant.metrics[name]["beyond_limits"]["rmse"] for name in (row, "open_loop"))
    return row in plant.networks or (ours or math.inf) < 0.9 * (idle or math.inf)
