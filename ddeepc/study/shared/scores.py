"""Scores in MLflow: one run for each strategy under each set of conditions.

A controller's first scores go to the run that trained it. Under other conditions it gets another
run, so no score is ever overwritten by one that means something else.
"""

import os
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Run

from ddeepc.study.shared.conditions import scoring_in
from ddeepc.study.shared.controllers import Strategy, trained_strategies
from ddeepc.study.shared.files import digest_of, file_digest, read_arrays, read_json
from ddeepc.study.shared.paths import PlantPaths
from ddeepc.study.shared.recording import training_run
from ddeepc.tracking import runs
from ddeepc.tracking.registry import EXPERIMENT_TAG
from ddeepc.tracking.store import open_store

Groups = dict[str, dict[str, Any]]
_ROW = "scores_sha256"  # the tag of a strategy's file and its conditions


def record_scores(plant: str, timing: dict[str, Any]) -> None:
    """Write the plant's figures and plots, and these times of its steps."""
    paths, scoring = PlantPaths(plant), _scoring(plant)
    metrics, scored = read_json(paths.metrics), scoring.get("files", {})
    # A controller may have been trained again since it was scored.
    fresh = [s for s in trained_strategies(plant) if scored.get(s.name) == file_digest(s.file)]
    for strategy in Strategy("open_loop"), *fresh, Strategy("oracle"):
        groups = metrics[strategy.name] | {"time": timing.get(strategy.name, {})}
        if strategy.name == "deepc":
            groups |= {f"time.T{size}": x for size, x in timing.get("hankel_samples", {}).items()}
        record_results(plant, strategy, groups, paths.tracking / f"{strategy.name}.png")


def record_results(
    plant: str, strategy: Strategy, figures: Groups, plot: Path | None = None
) -> None:
    """Write one strategy's groups of figures, and its plot."""
    conditions = _scoring(plant).get("params", {})
    with open_store() as client:
        trained = training_run(client, plant, strategy) if strategy.file else None
        rows = [(_row(client, plant, strategy, conditions, trained), "")]
        if strategy.form:  # also beside the figures of the controller as stored
            stored = Strategy(strategy.controller, strategy.file)
            rows.append((_row(client, plant, stored, conditions, trained), f"{strategy.form}."))
        for run, form in rows:
            named = {
                f"{form}{group}.{k}": x for group in figures for k, x in figures[group].items()
            }
            new = {key: x for key, x in named.items() if run.data.metrics.get(key) != x}
            runs.log_figures(client, run.info.run_id, new, "")
            if plot and plot.exists() and f"{form}nominal.rmse" in new:
                client.log_artifact(run.info.run_id, str(plot), "plots")


def _scoring(plant: str) -> dict[str, Any]:
    path = PlantPaths(plant).nominal
    return scoring_in(read_arrays(path)) if path.exists() else {}


def _row(
    client: MlflowClient,
    plant: str,
    strategy: Strategy,
    conditions: dict[str, str],
    trained: str | None,
) -> Run:
    """Return the run for the strategy's scores under these conditions."""
    name = f"{plant}-{strategy.name}"
    key = {_ROW: digest_of([file_digest(strategy.file), conditions.get("conditions")])}
    if found := runs.find_run(client, name, key):
        return found
    facts, tags, run_id = {"plant": plant, "method": strategy.name}, {runs.DIGEST: ""}, None
    if trained:
        data = client.get_run(trained).data
        # Parameters cannot change. An earlier release wrote figures without their conditions.
        unscored = data.params.get("conditions") == conditions.get("conditions") or not (
            "conditions" in data.params or "nominal.rmse" in data.metrics
        )
        run_id = trained if unscored and not strategy.form else None
        facts = data.params | {"form": strategy.form or "as stored"}
        tags = {k: x for k, x in data.tags.items() if not k.startswith("mlflow.") and k != _ROW}
        tags["trained_in_run"] = trained
    if not run_id:
        if experiment := os.environ.get("DVC_EXP_NAME"):
            tags[EXPERIMENT_TAG] = experiment
        client.set_terminated(run_id := runs.create_run(client, name, tags))
        runs.log_params(client, run_id, facts | conditions)
    runs.log_params(client, run_id, conditions)
    runs.set_tags(client, run_id, key)  # last, so that a row which is found is whole
    return client.get_run(run_id)
