"""The report stage: write the study's page, show the results, and see that MLflow has them."""

import os
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from ddeepc.errors import DeePCError
from ddeepc.evaluation.reports.comparison import (
    SEEDS,
    Row,
    filled_columns,
    our_comparison,
    papers_comparison,
)
from ddeepc.evaluation.reports.study_facts import PlantResults, baseline_wins
from ddeepc.study.runtime.loopback import HOST
from ddeepc.study.runtime.tasks import call, publish
from ddeepc.study.runtime.terminal import errors_as_messages
from ddeepc.study.shared.conditions import scoring_in
from ddeepc.study.shared.files import read_arrays, read_json, write_json
from ddeepc.study.shared.params import load_params
from ddeepc.study.shared.paths import HEADLINES, RECORDED, REPORT, PlantPaths


def main() -> None:
    from ddeepc.evaluation.reports.study import write_study
    from ddeepc.study.shared.scores import record_scores

    params = load_params()
    results = call("read the results", load_results, list(params.plants))
    call("draw the page", write_study, results, params.evaluation.model_dump(), REPORT)
    for plant in results:
        call(f"record {plant.name}", record_scores, plant.name, plant.timing)
    write_json(RECORDED, {plant.name: plant.scoring.get("files") for plant in results})
    write_json(HEADLINES, {"rmse": {plant.name: _headlines(plant) for plant in results}})
    publish_results(results)
    if os.environ.get("DDEEPC_TABLE") != "off":
        print_summary(results)


def _headlines(plant: PlantResults) -> dict[str, float | None]:
    """Return each controller's nominal RMSE, under names short enough for `dvc exp show`."""
    errors = {
        name: plant.metrics[name]["nominal"]["rmse"]
        for name in plant.training["controllers"]
        if name in plant.metrics
    }
    return {name: rmse and float(f"{rmse:.4g}") for name, rmse in errors.items()}


def show_results() -> None:
    """Print the last study's result table as a command does. It starts nothing."""
    with errors_as_messages():
        print_summary(load_results(list(load_params().plants)))


def load_results(plants: list[str]) -> list[PlantResults]:
    """Return what the train, evaluate and time stages wrote for these plants."""
    results = []
    for plant in plants:
        paths = PlantPaths(plant)
        training, metrics, timing = map(read_json, (paths.training, paths.metrics, paths.timing))
        nominal = read_arrays(paths.nominal)
        seeds = read_json(paths.seeds) if paths.seeds.exists() else {}
        results.append(
            PlantResults(plant, training, metrics, timing, nominal, scoring_in(nominal), seeds)
        )
    return results


def result_table(results: list[PlantResults]) -> list[dict[str, Any]]:
    """Return one row of text a plant and controller."""
    return [
        {"plant": plant.title} | {key: text or "" for key, text in row.items()}
        for plant in results
        for row in our_comparison(plant, list(plant.metrics))
    ]


def publish_results(results: list[PlantResults]) -> None:
    """Put the result table under the flow run's Artifacts."""
    publish(result_table(results), "results", "The study's results")


def print_summary(results: list[PlantResults]) -> None:
    """Print the paper's comparison and ours, and where the report, controllers and runs are."""
    console = Console(markup=False, highlight=False)
    console.width = max(console.width, 80)
    for plant in (plant for plant in results if plant.paper_rows):
        left_out = "This is not the paper's scenario, so its figures are left out."
        notes = [plant.paper.short_caveat or left_out]
        _print_table(
            console, f"{plant.title}: the paper's comparison", papers_comparison(plant), notes
        )
    for plant in results:
        doubts = [f"The verdict on {', '.join(plant.doubts)} is doubtful."] * bool(plant.doubts)
        notes = [*baseline_wins(plant, ["nominal"]), *doubts]
        _print_table(console, f"{plant.title}: ours, and baselines", our_comparison(plant), notes)
    # Not through Rich, which would break the links across lines.
    print(f"\nReport:       {REPORT}\nControllers:  data/<plant>/controllers/")
    print(f"Runs:         {_where_the_runs_are(results)}")


def _print_table(console: Console, title: str, rows: list[Row], notes: list[str]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    names = [name for name in filled_columns(rows) if name != SEEDS]  # it would not fit 80 columns
    for index, name in enumerate(names):
        table.add_column(name.replace(" ", "\n"), justify="right" if index else "left")
    for row in rows:
        table.add_row(*(row[name] for name in names))
    console.print(f"\n{title}", style="bold")
    console.print(table)
    spreads = [f"{row['controller']} over seeds: {row[SEEDS]}" for row in rows if row[SEEDS]]
    for line in (*spreads, *notes):
        console.print(line)


def _where_the_runs_are(results: list[PlantResults]) -> str:
    from ddeepc.tracking.store import is_served, open_store
    from ddeepc.tracking.view import comparison_link

    try:
        with open_store(create=False) as client:
            links = [
                comparison_link(client, f"http://{HOST}:5000", *_view_of(plant))
                for plant in results
            ]
    except DeePCError as error:  # as in a clone, which has results but no store
        return str(error)
    other = os.environ.get("MLFLOW_TRACKING_URI") and ' --backend-store-uri "$MLFLOW_TRACKING_URI"'
    start = "open" if is_served() else f"run `mlflow ui{other or ''}` here, and open"
    return "\n".join([f"{start} a plant's view", *dict.fromkeys(links)])


def _view_of(plant: PlantResults) -> tuple[str, ...]:
    return (plant.name, plant.scoring["params"]["conditions"]) if plant.scoring else ()
