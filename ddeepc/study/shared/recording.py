"""Writing a trained controller to MLflow. This runs in the flow's process, never on a worker."""

from collections.abc import Sequence

import numpy as np
from mlflow import MlflowClient
from mlflow.entities import DatasetInput

from ddeepc.errors import DeePCError
from ddeepc.evaluation.scenario import Scenario
from ddeepc.signals.log import Log
from ddeepc.study.runtime.terminal import announce
from ddeepc.study.shared.conditions import Case, conditions_digest, scored_on
from ddeepc.study.shared.controllers import Strategy, deserialize, validate
from ddeepc.study.shared.experiment import ExperimentData, load_logs
from ddeepc.study.shared.files import file_digest, read_json
from ddeepc.study.shared.paths import PlantPaths
from ddeepc.study.shared.provenance import Provenance, provenance_files, stored_provenance
from ddeepc.tracking import runs
from ddeepc.tracking.registry import ALIAS, EXPERIMENT_TAG, find_model, promote
from ddeepc.tracking.store import is_served, open_store, tracking_uri


def datasets_of(
    plant: str, log: Log, hankel_log: Log | None, source: str | None = None
) -> list[DatasetInput]:
    """Describe the plant's logs. `source` says where they are; by default generate's output."""
    source = source or (PlantPaths(plant).experiment / "logs.npz").as_posix()
    datasets = [runs.as_dataset(log, f"{plant}-log", source, "training")]
    if hankel_log:
        datasets.append(runs.as_dataset(hankel_log, f"{plant}-hankel-log", source, "hankel"))
    return datasets


def run_address(run_id: str, local: bool) -> tuple[str, str] | None:
    """Return the store and run for a worker's live curves, or None if it cannot reach them."""
    return (tracking_uri(), run_id) if local or is_served() else None


def validation_conditions(experiment: ExperimentData, validation: Scenario) -> dict[str, str]:
    digest = conditions_digest(experiment, Case(validation))
    return {"validated_on": scored_on(experiment), "validation_conditions": digest}


def record_training(
    name: str,
    file: bytes,
    figures: dict[str, float],
    experiment: ExperimentData,
    validation: Scenario,
    run_id: str | None = None,
    provenance: Provenance | None = None,
    declare_lost: bool = False,
) -> str:
    """Register a controller and judge it against the champion; return the decision in words.

    `figures` are the controller's on `validation`, and `run_id` is the open run that trained it.
    Without `provenance`, that in training.json is taken.
    """

    def score_champion(champion: bytes) -> dict[str, float]:
        controller, log = deserialize(champion), experiment.log
        same = (tuple(controller.inputs), tuple(controller.outputs)) == (log.inputs, log.outputs)
        if not (same and np.isclose(controller.period, log.period, rtol=1e-2)):
            raise DeePCError("it has other columns or another period")
        return validate(champion, experiment, validation)

    plant, controller = experiment.name, deserialize(file)
    provenance = provenance or stored_provenance(plant, name, file)
    conditions = validation_conditions(experiment, validation)
    doubtful = controller.verdict == "doubtful"
    with open_store() as client:
        datasets = datasets_of(plant, experiment.log, experiment.hankel_log)
        made_by = provenance.get("tags"), provenance_files(provenance)
        version = runs.register(client, plant, name, file, run_id, datasets, *made_by)
        _log_validation(client, str(version.run_id), figures, conditions)
        # Without a simulator, the figures are only as sound as the model that gave them.
        untrusted = experiment.learned and doubtful
        decision = promote(
            client, version, figures, score_champion, untrusted, declare_lost, conditions
        )
    words = f"{version.name} version {version.version} {decision}"
    if doubtful:
        words = f"{words.rstrip('.')}. Its verdict is doubtful: {controller.reasons[0]}"
    announce(words)
    return words


def record_own(
    strategy: Strategy,
    figures: dict[str, float],
    experiment: ExperimentData,
    validation: Scenario,
    run_id: str | None,
    provenance: Provenance,
) -> str:
    """Record a class of the user's. It gets no version, since the registry holds no pickle."""
    with open_store() as client:
        datasets = datasets_of(experiment.name, experiment.log, experiment.hankel_log)
        run = _own_run(client, experiment.name, strategy, datasets, provenance, run_id)
        _log_validation(client, run, figures, validation_conditions(experiment, validation))
    return f"{experiment.name}-{strategy.name} recorded: validation RMSE {figures['rmse']:.5f}"


def training_run(client: MlflowClient, plant: str, strategy: Strategy) -> str:
    """Return the run of the strategy's controller. A store that lacks it gets it from the files."""
    paths, name, file = PlantPaths(plant), strategy.controller, strategy.file
    datasets = datasets_of(plant, *load_logs(plant)) if paths.experiment.exists() else []
    provenance = stored_provenance(plant, name, file)
    if strategy.own:
        return _own_run(client, plant, strategy, datasets, provenance)
    made_by = provenance.get("tags"), provenance_files(provenance)
    version = runs.register(client, plant, name, file, None, datasets, *made_by)
    model = find_model(client, version.name)
    first = model and ALIAS not in model.aliases and EXPERIMENT_TAG not in version.tags
    if first and paths.training.exists():  # as after `dvc pull`
        training = read_json(paths.training)
        kept = training["controllers"][name]["validation"]
        kept = {key: np.nan if value is None else value for key, value in kept.items()}
        conditions = training.get("validation", {})
        _log_validation(client, str(version.run_id), kept, conditions)
        promote(client, version, kept, lambda _: kept, conditions=conditions)
    return str(version.run_id)


def _own_run(
    client: MlflowClient,
    plant: str,
    strategy: Strategy,
    datasets: Sequence[DatasetInput],
    provenance: Provenance,
    run_id: str | None = None,
) -> str:
    name, tags = f"{plant}-{strategy.name}", {runs.DIGEST: file_digest(strategy.file)}
    if not run_id and (found := runs.find_run(client, name, tags)):
        return found.info.run_id
    run, controller = run_id or runs.create_run(client, name, {}), strategy.load()
    facts = {"plant": plant, "method": controller.method, "seed": controller.origin["seed"]}
    runs.log_params(client, run, controller.origin["settings"] | facts)
    runs.log_datasets(client, run, datasets)
    runs.log_files(client, run, provenance_files(provenance))
    runs.set_tags(client, run, provenance.get("tags", {}) | tags)
    client.set_terminated(run)
    return run


def _log_validation(
    client: MlflowClient, run: str, figures: dict[str, float], conditions: dict[str, str]
) -> None:
    """A run keeps its first figures, which are those that its version was judged by."""
    if "validation.input_violations" not in client.get_run(run).data.metrics:
        runs.log_params(client, run, conditions)
        kept = {key: figures.get(key) for key in ("rmse", "error", "offset", "input_violations")}
        runs.log_figures(client, run, kept, "validation.")
