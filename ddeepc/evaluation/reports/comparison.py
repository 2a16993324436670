"""The two tables with which the study's report and its printed summary open."""

from ddeepc.evaluation.reports.study_facts import PlantResults, figure_text

Row = dict[str, str | None]
"""Text by column; None where there is nothing to say."""
SEEDS = "over seeds"


def number(value: float | None, decimals: int = 0, unit: str = "") -> str | None:
    return None if value is None else f"{value:,.{decimals}f}{unit}"


def percent(share: float | None) -> str | None:
    return None if share is None else number(100 * share, 1, "\N{NO-BREAK SPACE}%")


def filled_columns(rows: list[Row]) -> list[str]:
    return [key for key in (rows[0] if rows else []) if any(row[key] is not None for row in rows)]


def papers_comparison(plant: PlantResults) -> list[Row]:
    """Open loop, DeePC and variants I and II, each figure beside the paper's."""
    paper = plant.paper
    # The paper's event rate is that of its trials, whose starts differ by this much.
    rates = paper.event_rate if plant.scoring.get("spread") == 0.03 else {}
    rows = []
    for name in plant.paper_rows:
        cases, times = plant.metrics[name], plant.timing.get(name, {})
        projects = name in plant.networks
        rows.append(
            {
                "controller": name,
                "RMSE": figure_text(cases["nominal"]["rmse"]),
                "paper's RMSE": number(paper.rmse.get(name), 4),
                SEEDS: plant.spread(name),
                "step µs": number(times.get("mean_us"), 1),
                "paper's µs": number(paper.step_us.get(name)),
                "event rate": percent(cases["trials"]["event_rate"]) if projects else None,
                "paper's rate": percent(rates.get(name)),
            }
        )
    return rows


def our_comparison(plant: PlantResults, names: list[str] | None = None) -> list[Row]:
    """The rows with these `names`, by default all that the paper's comparison leaves."""
    return [
        {
            "controller": name,
            "RMSE": figure_text(plant.metrics[name]["nominal"]["rmse"]),
            SEEDS: plant.spread(name),
            "trials' RMSE": figure_text(plant.metrics[name]["trials"]["rmse"]),
            "offset biased": figure_text(plant.metrics[name]["input_bias"]["offset"]),
            "input violations": number(plant.input_violations(name)),
            "step µs": number(plant.timing.get(name, {}).get("mean_us"), 1),
        }
        for name in names or plant.other_rows
    ]
