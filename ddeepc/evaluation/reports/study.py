"""The study's report: the paper's figures and tables, with ours beside them."""

from collections.abc import Mapping
from typing import Any

from ddeepc.control.spec import METHODS
from ddeepc.evaluation.plots import closed_loop, ranking, training_curves
from ddeepc.evaluation.reports.comparison import (
    filled_columns,
    number,
    our_comparison,
    papers_comparison,
    percent,
)
from ddeepc.evaluation.reports.page import embed, render
from ddeepc.evaluation.reports.paper import Published
from ddeepc.evaluation.reports.study_facts import (
    PlantResults,
    baseline_wins,
    conclusion,
    figure_text,
)
from ddeepc.files import StrPath

Table = dict[str, Any]
# A figure is drawn if the plant has its last row.
_FIGURES = {
    "Trained on rollouts": ["oracle", "deepc_regularized", "deep_rollout_linear", "deep_rollout"],
    "Deep DeePC-I": ["open_loop", "deepc", "deep_i_unconstrained", "deep_i"],
    "Deep DeePC-II": ["deepc", "deep_ii_unconstrained", "deep_ii"],
    "Deep DeePC in increments": ["oracle", "deepc_regularized", "deep_incremental"],
}
_WITHOUT_NETWORKS = {"DeePC": ["open_loop", "oracle", "deepc", "deepc_regularized"]}


def write_study(results: list[PlantResults], evaluation: Mapping[str, Any], path: StrPath) -> None:
    """Write one self-contained page. `evaluation` is that part of params.yaml."""
    errors = {
        plant.title: {row: cases["nominal"]["rmse"] for row, cases in plant.metrics.items()}
        for plant in results
    }
    opening = {"conclusions": map(conclusion, results), "overview": embed(ranking(errors))}
    sections = [_section(plant) for plant in results]
    render("study.html.j2", path, plants=sections, **opening, **evaluation)


def _section(plant: PlantResults) -> dict[str, Any]:
    paper, controllers = plant.paper, plant.training["controllers"]
    curves = {name: c["curves"] for name, c in controllers.items() if any(c["curves"].values())}
    figures = {title: rows for title, rows in _FIGURES.items() if rows[-1] in plant.metrics}
    figures = figures or dict(_WITHOUT_NETWORKS)
    added = {name: c["method"] for name, c in controllers.items() if _is_added(name, c)}
    figures |= {f"{name} ({method})": ["oracle", method, name] for name, method in added.items()}
    learned = plant.training["learned"]
    return {
        "title": plant.title,
        "about": plant.training,
        "caveat": paper.caveat,
        "doubts": plant.doubts,
        "scored_on": plant.scoring.get("params", {}).get("scored_on"),
        "papers": _table(papers_comparison(plant)),
        "ours": _table(our_comparison(plant)),
        "wins": baseline_wins(plant),
        "nominal": _nominal(plant),
        "trials": _trials(plant),
        "stress": _stress(plant),
        "times": _times(plant, paper),
        "sweep": _sweep(plant, paper),
        "tuned": {name: c["tuning"] for name, c in controllers.items() if c["tuning"]},
        "restarts": [name for name in curves if controllers[name]["settings"].get("select")],
        "curves": curves and embed(training_curves(curves)),
        "figures": {
            title: embed(
                closed_loop(plant.nominal, [r for r in rows if r in plant.metrics], learned)
            )
            for title, rows in figures.items()
        },
    }


def _is_added(name: str, about: Mapping[str, Any]) -> bool:
    """Tell whether the workspace has added it, as a variant or as a class of its own."""
    return "method" in about and name.removesuffix("_untuned") not in METHODS


def _table(rows: list[dict[str, Any]]) -> Table:
    """Return a header and rows, without the columns that are empty throughout."""
    header = filled_columns(rows)
    return {"header": header, "rows": [[row[key] for key in header] for row in rows]}


def _nominal(plant: PlantResults) -> Table:
    oracle = plant.metrics["oracle"]["nominal"]["rmse"]
    rows = []
    for name, cases in plant.metrics.items():
        ours = cases["nominal"]
        ratio = ours["rmse"] / oracle if ours["rmse"] and oracle else None
        rows.append(
            {
                "controller": name,
                "RMSE": figure_text(ours["rmse"]),
                "over the oracle's": number(ratio, 3),
                "offset": figure_text(ours["offset"]),
                "input violations": number(ours["input_violations"]),
                "outputs beyond limits": percent(ours["output_violation_rate"]),
                "event rate": percent(ours["event_rate"]) if name in plant.timing else None,
            }
        )
    return _table(rows)


def _trials(plant: PlantResults) -> Table:
    rows = []
    for name, cases in plant.metrics.items():
        ours = cases["trials"]
        rows.append(
            {
                "controller": name,
                "RMSE": figure_text(ours["rmse"]),
                "worst trial": figure_text(ours["rmse_worst"]),
                "offset": figure_text(ours["offset"]),
                "input violations": number(ours["input_violations"]),
                "outputs beyond limits": percent(ours["output_violation_rate"]),
                "event rate": percent(ours["event_rate"]) if name in plant.timing else None,
            }
        )
    return _table(rows)


def _stress(plant: PlantResults) -> Table:
    rows = []
    for name, cases in plant.metrics.items():
        beyond = cases.get("beyond_limits")
        rows.append(
            {
                "controller": name,
                "bias: offset": figure_text(cases["input_bias"]["offset"]),
                "noise: RMSE": figure_text(cases["sensor_noise"]["rmse"]),
                "noise: input movement": figure_text(cases["sensor_noise"]["input_movement"]),
                "no noise: input movement": figure_text(cases["nominal"]["input_movement"]),
                "beyond a limit: RMSE": beyond and figure_text(beyond["rmse"]),
                "beyond a limit: peak": beyond and figure_text(beyond["peak_excess"]),
                "beyond a limit: settled": beyond and figure_text(beyond["settled_excess"]),
            }
        )
    return _table(rows)


def _cvxpy(times: Mapping[str, float]) -> str | None:
    steps = number(times.get("cvxpy_steps"))
    return number(times.get("cvxpy_us"), 0, f"\N{NO-BREAK SPACE}({steps})")


def _times(plant: PlantResults, paper: Published) -> Table:
    return _table(
        [
            {
                "controller": name,
                "mean": number(times["mean_us"], 1),
                "median": number(times["median_us"], 1),
                "p99": number(times["p99_us"], 1),
                "worst": number(times["worst_us"]),
                "with the QP": number(times.get("projection_us"), 1),
                "paper's QP": number(paper.projection_us.get(name)),
                "cvxpy (steps)": _cvxpy(times),
                "bare PyTorch": number(times.get("pytorch_us"), 1),
            }
            for name, times in plant.timing.items()
            if name in plant.metrics
        ]
    )


def _sweep(plant: PlantResults, paper: Published) -> Table:
    return _table(
        [
            {
                "T": size,
                "median": number(times["median_us"], 1),
                "mean": number(times["mean_us"], 1),
                "cvxpy (steps)": _cvxpy(times),
                "paper's mean": number(paper.hankel_us.get(size)),
            }
            for size, times in plant.timing.get("hankel_samples", {}).items()
        ]
    )
