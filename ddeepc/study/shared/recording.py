"""Writing a stage's results to MLflow. This runs in the flow's process, never on a worker."""

from pathlib import Path
from typing import Any

import numpy as np
from mlflow.entities import DatasetInput

from ddeepc.errors import DeePCError
from ddeepc.evaluation.scenario import Scenario
from ddeepc.signals.log import Log
from ddeepc.study.runtime.terminal import announce
from ddeepc.study.shared.controllers import Strategy, deserialize, validate
from ddeepc.study.shared.experiment import ExperimentData, load_logs
from ddeepc.study.shared.files import read_json
from ddeepc.study.shared.paths import PlantPaths
from ddeepc.tracking.registry import ALIAS, EXPERIMENT_TAG, find_model, promote
from ddeepc.tracking.runs import as_dataset, log_figures, register
from ddeepc.tracking.store import is_served, open_store, tracking_uri


def datasets_of(
    plant: str, log: Log, hankel_log: Log | None, source: str | None = None
) -> list[DatasetInput]:
    """Describe the plant's logs. `source` says where they are; by default generate's output."""
    source = source or (PlantPaths(plant).experiment / "logs.npz").as_posix()
    datasets = [as_dataset(log, f"{plant}-log", source, "training")]
    if hankel_log:
        datasets.append(as_dataset(hankel_log, f"{plant}-hankel-log", source, "hankel"))
    return datasets


def run_address(run_id: str, local: bool) -> tuple[str, str] | None:
    """Return the store and run for a worker's live curves, or None if it cannot reach them."""
    return (tracking_uri(), run_id) if local or is_served() else None


def record_training(
    name: str,
    file: bytes,
    figures: dict[str, float],
    experiment: ExperimentData,
    validation: Scenario,
    run_id: str | None = None,
    declare_lost: bool = False,
) -> str:
    """Register a controller and judge it against the champion; return the decision in words.

    `figures` are the controller's on `validation`, and `run_id` is the open run that trained it.
    """

    def score_champion(champion: bytes) -> dict[str, float]:
        controller, log = deserialize(champion), experiment.log
        same = (tuple(controller.inputs), tuple(controller.outputs)) == (log.inputs, log.outputs)
        if not (same and np.isclose(controller.period, log.period, rtol=1e-2)):
            raise DeePCError("it has other columns or another period")
        return validate(champion, experiment, validation)

    with open_store() as client:
        datasets = datasets_of(experiment.name, experiment.log, experiment.hankel_log)
        version = register(client, experiment.name, name, file, run_id, datasets)
        kept = {key: figures[key] for key in ("rmse", "offset", "input_violations")}
        log_figures(client, str(version.run_id), kept, "validation.")
        # Without a simulator, the figures are only as sound as the model that gave them.
        doubtful = experiment.learned and deserialize(file).verdict == "doubtful"
        decision = promote(client, version, figures, score_champion, doubtful, declare_lost)
    announce(words := f"{version.name} version {version.version} {decision}")
    return words


def record_results(
    plant: str, strategy: Strategy, figures: dict[str, dict[str, Any]], plot: Path | None = None
) -> None:
    """Write a strategy's groups of figures, and its plot, back to its controller's run."""
    with open_store() as client:
        generated = PlantPaths(plant).experiment.exists()
        datasets = datasets_of(plant, *load_logs(plant)) if generated else []
        version = register(client, plant, strategy.controller, strategy.file, datasets=datasets)
        model = find_model(client, version.name)
        first = model and ALIAS not in model.aliases and EXPERIMENT_TAG not in version.tags
        if first and PlantPaths(plant).training.exists():
            # The store is newer than the controller, as after `dvc pull`.
            kept = read_json(PlantPaths(plant).training)["controllers"][strategy.controller][
                "validation"
            ]
            kept = {key: np.nan if value is None else value for key, value in kept.items()}
            promote(client, version, kept, lambda _: kept)
        prefix = strategy.form and f"{strategy.form}."
        for group, values in figures.items():
            log_figures(client, str(version.run_id), values, f"{prefix}{group}.")
        if plot:
            client.log_artifact(version.run_id, str(plot), "plots")
