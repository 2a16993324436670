"""The two flows that `ddeepc serve` deploys. Both go through DVC, one run at a time."""

import logging
import sys
from pathlib import Path
from typing import Any

from filelock import FileLock
from prefect import flow, serve
from prefect.artifacts import create_table_artifact
from prefect.logging.handlers import APILogHandler
from prefect.schedules import Cron

from ddeepc.study.changes import Files, new_logs, new_params, tentatively
from ddeepc.study.params import Params, load_params
from ddeepc.study.results import load_results, result_table
from ddeepc.study.runtime import call
from ddeepc.study.stages import LOGGER, reproduce, stages_for

# The runner already starts one run at a time; this also holds against a run that outlived it.
_TURN = Path(".dvc/tmp/deployment.lock")


@flow
def study(plants: list[str] | None = None, settings: dict[str, Any] | None = None) -> None:
    """Run what is stale in the study.

    Args:
        plants: Names from params.yaml; all by default.
        settings: Values to write to params.yaml first, as {"methods.deep_rollout.calm": 2}.
    """
    with FileLock(_TURN):
        params = load_params()
        for plant in plants or []:
            params.plant(plant)
        files = call("check the settings", new_params, settings or {})
        _run(list(dict.fromkeys(plants or params.plants)), files, params)


@flow
def retrain(plant: str, logs: list[str] | None = None) -> None:
    """Add logs to a plant's folder, then train, promote and score its controllers.

    Args:
        plant: A plant of params.yaml that has log files.
        logs: Files or folders to add. Without them, whatever is in the plant's folder is used.
    """
    with FileLock(_TURN):
        params = load_params()
        _run([plant], call("check the new logs", new_logs, params, plant, logs or []), params)


def _run(plants: list[str], files: Files, params: Params) -> None:
    logger = logging.getLogger(LOGGER)
    logger.handlers = [APILogHandler()]
    logger.setLevel(logging.INFO)
    with tentatively(files, params):
        for stage in stages_for(plants, params.plants):
            call(stage[0], reproduce, stage)
        table = result_table(load_results(plants))
    create_table_artifact(table, key="results", description="The study's results")


if __name__ == "__main__":
    schedule = Cron(sys.argv[2], parameters={"plant": sys.argv[1]}) if sys.argv[1:] else None
    deployments: list[Any] = [
        study.to_deployment("ddeepc"),
        retrain.to_deployment("ddeepc", schedules=[schedule] if schedule else []),
    ]
    serve(*deployments, limit=1, query_seconds=2, prefetch_seconds=0, print_starting_message=False)
