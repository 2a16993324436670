"""The report stage: write the study's page, and show the result table."""

import os
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from ddeepc.errors import DeePCError
from ddeepc.evaluation.reports.study_facts import PAPER, PlantResults, baseline_wins, figure_text
from ddeepc.study.runtime.loopback import HOST
from ddeepc.study.runtime.tasks import call, publish
from ddeepc.study.runtime.terminal import errors_as_messages
from ddeepc.study.shared.files import read_arrays, read_json
from ddeepc.study.shared.params import load_params
from ddeepc.study.shared.paths import REPORT, PlantPaths


def main() -> None:
    from ddeepc.evaluation.reports.study import write_study

    params = load_params()
    results = call("read the results", load_results, list(params.plants))
    call("draw the page", write_study, results, params.evaluation.model_dump(), REPORT)
    publish_results(results)
    if os.environ.get("DDEEPC_TABLE") != "off":
        print_summary(results)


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
        results.append(PlantResults(plant, training, metrics, timing, read_arrays(paths.nominal)))
    return results


def result_table(results: list[PlantResults]) -> list[dict[str, Any]]:
    """Return one row of text a plant and controller."""
    return [{"plant": plant.title, **row} for plant in results for row in _rows(plant)]


def publish_results(results: list[PlantResults]) -> None:
    """Put the result table under the flow run's Artifacts."""
    publish(result_table(results), "results", "The study's results")


def print_summary(results: list[PlantResults]) -> None:
    """Print a table a plant, and where the report, the controllers and the runs are."""
    console = Console(markup=False, highlight=False)
    console.width = max(console.width, 80)
    for plant in results:
        rows = _rows(plant)
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
        names = [name for name in rows[0] if any(row[name] for row in rows)]
        for index, name in enumerate(names):
            table.add_column(name.replace(" ", "\n"), justify="right" if index else "left")
        for row in rows:
            table.add_row(*(row[name] for name in names))
        console.print(f"\n{plant.title}", style="bold")
        console.print(table)
        caveat = PAPER[plant.name].short_caveat if plant.name in PAPER else ""
        for line in filter(None, [caveat, *baseline_wins(plant, ["nominal"])]):
            console.print(line)
    # Not through Rich, which would break the link across lines.
    print(f"\nReport:       {REPORT}\nControllers:  data/<plant>/controllers/")
    print(f"Runs:         {_where_the_runs_are()}")


def _where_the_runs_are() -> str:
    from ddeepc.tracking.store import is_served, open_store
    from ddeepc.tracking.view import comparison_link

    try:
        with open_store(create=False) as client:
            link = comparison_link(client, f"http://{HOST}:5000")
    except DeePCError as error:  # as in a clone, which has results but no store
        return str(error)
    if is_served():
        return link
    other = os.environ.get("MLFLOW_TRACKING_URI") and ' --backend-store-uri "$MLFLOW_TRACKING_URI"'
    return f"run `mlflow ui{other or ''}` here, and open\n{link}"


def _rows(plant: PlantResults) -> list[dict[str, str]]:
    paper = PAPER[plant.name].rmse if plant.name in PAPER else {}
    return [
        {
            "controller": name,
            "RMSE": figure_text(cases["nominal"]["rmse"]),
            "paper's RMSE": f"{paper[name]:.4f}" if name in paper else "",
            "trials' RMSE": figure_text(cases["trials"]["rmse"]),
            "offset biased": figure_text(cases["input_bias"]["offset"]),
            "input violations": f"{plant.input_violations(name):.0f}",
            "step us": f"{plant.timing[name]['median_us']:.1f}" if name in plant.timing else "",
        }
        for name, cases in plant.metrics.items()
    ]
