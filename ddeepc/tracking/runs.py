"""One MLflow run and one registry version a controller.

A run is found by the hash of its controller's file, so no DVC output holds a run's id, and a
store that lacks the run gets it anew from the file.
"""

import hashlib
import json
import math
import subprocess
import tempfile
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric, Param
from mlflow.entities.model_registry import ModelVersion

from ddeepc.control.controller import Controller
from ddeepc.control.storage import read_spec
from ddeepc.tracking.registry import FILE, find_model
from ddeepc.tracking.store import experiment_id


def register(client: MlflowClient, plant: str, name: str, file: bytes) -> ModelVersion:
    """Return the version of the model `<plant>-<name>` that is this file; record it if new."""
    model, digest = f"{plant}-{name}", hashlib.sha256(file).hexdigest()
    if not find_model(client, model):
        client.create_registered_model(model)
    experiment = experiment_id(client)
    for version in client.search_model_versions(f"name = '{model}' and tag.sha256 = '{digest}'"):
        if client.search_runs([experiment], f"run_id = '{version.run_id}'"):  # not deleted
            return client.get_model_version(model, version.version)
    tags = {"controller_sha256": digest, **_commit()}
    run = client.create_run(experiment, run_name=model, tags=tags).info
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, FILE)
        path.write_bytes(file)
        _describe(client, run.run_id, plant, Controller(read_spec(path)))
        client.log_artifact(run.run_id, str(path), "model")
    client.set_terminated(run.run_id)
    # Last, so that a version always has a whole run.
    source = f"{run.artifact_uri}/model"
    return client.create_model_version(model, source, run.run_id, tags={"sha256": digest})


def log_figures(client: MlflowClient, run_id: str, figures: Mapping[str, Any], prefix: str) -> None:
    """Write figures to a run, under `prefix`. One that is not finite is left out."""
    now = int(1000 * time.time())
    metrics = [
        Metric(prefix + name, float(value), now, 0)
        for name, value in figures.items()
        if value is not None and math.isfinite(value)
    ]
    client.log_batch(run_id, metrics=metrics)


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
        **settings,
        **origin,
    }
    now = int(1000 * time.time())
    points = [
        Metric(name, float(value), now, int(step))
        for name, curve in curves.items()
        for step, value in curve
    ]
    params = [Param(name, str(value)) for name, value in facts.items()]
    client.log_batch(run_id, metrics=points, params=params)


def _commit() -> dict[str, str]:
    with suppress(OSError, subprocess.CalledProcessError):
        done = subprocess.run(["git", "rev-parse", "HEAD"], capture_output=True, check=True)
        return {"mlflow.source.git.commit": done.stdout.decode().strip()}
    return {}
