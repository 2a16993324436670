"""The work of the two flows that `ddeepc serve` deploys. Both go through DVC, a run at a time."""

import logging
import sys
from pathlib import Path
from typing import Any

from filelock import FileLock
from prefect import Flow, serve
from prefect.logging.handlers import APILogHandler
from prefect.schedules import Cron

from ddeepc.study.runtime.tasks import call
from ddeepc.study.serve.reproduction import LOGGER, reproduce, stages_for
from ddeepc.study.serve.updates import Files, new_logs, new_params, transaction
from ddeepc.study.shared.params import Params, load_params
from ddeepc.study.stages.report import load_results, publish_results

# The runner already starts one run at a time; this also holds against a run that outlived it.
_LOCK = Path(".dvc/tmp/deployment.lock")


def run_study(plants: list[str] | None, settings: dict[str, Any] | None) -> None:
    """Write `settings`, by their dotted keys, to params.yaml; then run the plants' stale stages."""
    with FileLock(_LOCK):
        params = load_params()
        for plant in plants or []:
            params.plant(plant)
        files = call("check the settings", new_params, settings or {})
        _run(list(dict.fromkeys(plants or params.plants)), files, params)


def run_retraining(plant: str, logs: list[str] | None) -> None:
    """Copy the files or folders `logs` to the plant's source; then run its stale stages."""
    with FileLock(_LOCK):
        params = load_params()
        _run([plant], call("check the new logs", new_logs, params, plant, logs or []), params)


def deploy(study: Flow, retrain: Flow) -> None:
    """Serve both flows until stopped. The command line may give a plant and its cron schedule."""
    schedules = [Cron(sys.argv[2], parameters={"plant": sys.argv[1]})] if sys.argv[1:] else []
    deployments: list[Any] = [
        study.to_deployment("ddeepc"),
        retrain.to_deployment("ddeepc", schedules=list(schedules)),
    ]
    serve(*deployments, limit=1, query_seconds=2, prefetch_seconds=0, print_starting_message=False)


def _run(plants: list[str], files: Files, params: Params) -> None:
    logger = logging.getLogger(LOGGER)
    logger.handlers = [APILogHandler()]
    logger.setLevel(logging.INFO)
    with transaction(files, params):
        for stage in stages_for(plants, params.plants):
            call(stage[0], reproduce, stage)
        results = load_results(plants)
    publish_results(results)
