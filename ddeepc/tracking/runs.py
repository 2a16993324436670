"""One MLflow run and one registry version for each controller.

A run is found by the hash of its controller's file, so no DVC output holds a run's id, and a
store that lacks the run gets it anew from the file.
"""

import hashlib
import json
import math
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import (
    Dataset,
    DatasetInput,
    InputTag,
    LoggedModelOutput,
    Metric,
    Param,
    Run,
    RunTag,
)
from mlflow.entities.model_registry import ModelVersion
from mlflow.exceptions import MlflowException
from mlflow.types import ColSpec, Schema

from ddeepc.control.controller import Controller
from ddeepc.control.storage import from_bytes
from ddeepc.errors import DeePCError
from ddeepc.signals.log import Log, fingerprint
from ddeepc.tracking.flavor import DESCRIPTION, FILE, write_model
from ddeepc.tracking.registry import fetch, find_model
from ddeepc.tracking.store import experiment_id, require_writable

# The tag of every controller's run. It is empty until training ends.
DIGEST = "controller_sha256"
Curves = Mapping[str, Sequence[Sequence[float]]]


def as_dataset(log: Log, name: str, source: str, context: str) -> DatasetInput:
    """Describe a log that lies at the path `source`, and serves a run for `context`."""
    schema = Schema([ColSpec("double", column) for column in (*log.inputs, *log.outputs)])
    profile = {"num_rows": len(log), "experiments": len(log.starts), "period": log.period}
    dataset = Dataset(
        name,
        digest=fingerprint(log)[:16],
        source_type="local",
        source=json.dumps({"uri": source}),
        schema=json.dumps({"mlflow_colspec": schema.to_dict()}),
        profile=json.dumps(profile),
    )
    return DatasetInput(dataset, [InputTag("mlflow.data.context", context)])


def create_run(client: MlflowClient, name: str, tags: Mapping[str, str]) -> str:
    """Return the id of a new run."""
    require_writable(client)
    run = client.create_run(experiment_id(client), run_name=name, tags=dict(tags))
    return run.info.run_id


def active_run(client: MlflowClient, run_id: str | None) -> Run | None:
    """Return the run, unless it was deleted or `mlflow gc` has removed it."""
    try:
        run = client.get_run(run_id) if run_id else None
    except MlflowException as error:
        if error.error_code != "RESOURCE_DOES_NOT_EXIST":
            raise
        return None
    return run if run and run.info.lifecycle_stage == "active" else None


def find_run(client: MlflowClient, name: str, tags: Mapping[str, str]) -> Run | None:
    """Return the oldest run that has this name and these tags."""
    terms = [f"run_name = '{name}'", *(f"tags.{key} = '{value}'" for key, value in tags.items())]
    found = client.search_runs(
        [experiment_id(client)], " AND ".join(terms), max_results=1, order_by=["start_time"]
    )
    return found[0] if found else None


def register(
    client: MlflowClient,
    plant: str,
    name: str,
    file: bytes,
    run_id: str | None = None,
    datasets: Sequence[DatasetInput] = (),
    tags: Mapping[str, str] | None = None,
    files: Mapping[str, bytes] | None = None,
) -> ModelVersion:
    """Return the version of the model `<plant>-<name>` that is this file; record it if new.

    `run_id` is the open run that trained it, which this ends. If the file has a version already,
    that keeps its own run, and the open one is deleted. `tags` and `files` say what made it. They
    go to a new version and its run alone.
    """
    model, digest = f"{plant}-{name}", hashlib.sha256(file).hexdigest()
    if not find_model(client, model):
        client.create_registered_model(model)
    experiment = experiment_id(client)
    training = active_run(client, run_id)
    if version := version_of(client, model, file):
        if training and training.info.run_id != version.run_id:
            client.set_tag(training.info.run_id, "same_as_run", version.run_id)
            client.set_terminated(training.info.run_id)
            client.delete_run(training.info.run_id)
        log_datasets(client, str(version.run_id), datasets)
        return version
    run = training.info.run_id if training else create_run(client, model, {})
    controller = Controller(from_bytes(file))
    tags = {**(tags or {}), **verdict_tags(controller)}
    set_tags(client, run, tags | {DIGEST: digest})
    log_datasets(client, run, datasets)
    log_files(client, run, files or {})
    _describe(client, run, plant, controller)
    # A logged model has files of its own, which outlast `mlflow gc` of its run.
    logged = client.create_logged_model(experiment, model, source_run_id=run)
    with tempfile.TemporaryDirectory() as folder:
        write_model(file, Path(folder), run_id=run, model_id=logged.model_id)
        for name, content in (files or {}).items():
            Path(folder, name).write_bytes(content)
        client.log_model_artifacts(logged.model_id, folder)
    client.finalize_logged_model(logged.model_id, "READY")
    client.log_outputs(run, [LoggedModelOutput(logged.model_id, step=0)])
    client.set_terminated(run)
    # Last, so that a version always has a whole run.
    return client.create_model_version(
        model, logged.artifact_location, run, tags | {"sha256": digest}, model_id=logged.model_id
    )


def verdict_tags(controller: Controller) -> dict[str, str]:
    if not controller.verdict:
        return {}
    return {"verdict": controller.verdict, "verdict_reasons": " ".join(controller.reasons)[:5000]}


def set_tags(client: MlflowClient, run_id: str, tags: Mapping[str, str]) -> None:
    client.log_batch(run_id, tags=[RunTag(*each) for each in tags.items()])


def log_files(client: MlflowClient, run_id: str, files: Mapping[str, bytes]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
            client.log_artifact(run_id, str(Path(folder, name)))


def log_datasets(client: MlflowClient, run_id: str, datasets: Sequence[DatasetInput]) -> None:
    """Name the run's logs, unless it has them."""
    inputs = client.get_run(run_id).inputs
    if datasets and not (inputs and inputs.dataset_inputs):
        client.log_inputs(run_id, datasets)


def log_params(client: MlflowClient, run_id: str, facts: Mapping[str, Any]) -> None:
    """Write the parameters that the run lacks. MLflow lets none change."""
    present = client.get_run(run_id).data.params
    params = [Param(name, str(value)) for name, value in facts.items() if name not in present]
    client.log_batch(run_id, params=params)


def log_figures(client: MlflowClient, run_id: str, figures: Mapping[str, Any], prefix: str) -> None:
    """Write figures to a run, under `prefix`. One that is not finite is left out."""
    now = int(1000 * time.time())
    metrics = [
        Metric(prefix + name, float(value), now, 0)
        for name, value in figures.items()
        if value is not None and math.isfinite(value)
    ]
    client.log_batch(run_id, metrics=metrics)


def complete_curves(client: MlflowClient, run_id: str, curves: Curves) -> None:
    """Write those (step, value) points that did not reach the run during training.

    They came before its checkpoint, or from a worker that cannot reach the store.
    """
    now, missing = int(1000 * time.time()), []
    for name, curve in curves.items():
        present = {point.step for point in client.get_metric_history(run_id, name)}
        missing += [Metric(name, float(y), now, int(x)) for x, y in curve if x not in present]
    client.log_batch(run_id, metrics=missing)


def version_of(client: MlflowClient, model: str, file: bytes) -> ModelVersion | None:
    """Return the version that is this file, if it still has its run and its own copy."""
    digest = hashlib.sha256(file).hexdigest()
    for version in client.search_model_versions(f"name = '{model}' and tag.sha256 = '{digest}'"):
        if active_run(client, version.run_id) and _has(client, version, FILE):
            if not _has(client, version, DESCRIPTION):  # the first release stored the bare file
                with tempfile.TemporaryDirectory() as folder:
                    write_model(file, Path(folder), run_id=version.run_id)
                    client.log_artifact(version.run_id, str(Path(folder, DESCRIPTION)), "model")
            return client.get_model_version(model, version.version)
    return None


def _has(client: MlflowClient, version: ModelVersion, name: str) -> bool:
    with suppress(DeePCError):
        return bool(fetch(client, version, name))
    return False


def _describe(client: MlflowClient, run_id: str, plant: str, controller: Controller) -> None:
    origin = dict(controller.origin)
    curves, settings = origin.pop("curves", {}), origin.pop("settings", {})
    facts = {
        "plant": plant,
        "method": controller.method,
        "t_ini": controller.t_ini,
        "horizon": controller.horizon,
        "period": controller.period,
        "u_limits": json.dumps([end.tolist() for end in controller.u_limits]),
        "y_limits": json.dumps([end.tolist() for end in controller.y_limits]),
        "rate_limits": json.dumps(controller.rate_limits.tolist()),
    }
    log_params(client, run_id, facts | settings | origin)
    complete_curves(client, run_id, curves)
