"""The work of the flows that `ddeepc serve` deploys. All go through DVC, a run at a time."""

import json
import logging
import os
import sys
from pathlib import Path
from typing import Any

from filelock import FileLock
from prefect import Flow, serve
from prefect.logging.handlers import APILogHandler
from prefect.schedules import Cron, Interval

from ddeepc.errors import DeePCError
from ddeepc.study.runtime.tasks import call
from ddeepc.study.serve.reproduction import LOGGER, reproduce, stages_for
from ddeepc.study.serve.updates import Files, new_logs, new_params, transaction
from ddeepc.study.serve.watch import plan_retraining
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


def run_watch(plant: str, records: str, rows: int) -> None:
    """Retrain the plant if the records in this folder show a change, and `rows` rows since then."""
    with FileLock(_LOCK):
        _log_to_prefect()
        params, say = load_params(), logging.getLogger(LOGGER).info
        retraining = call("look for drift", plan_retraining, params, plant, records, rows)
        if not retraining:
            return
        stages = stages_for([plant], params.plants)
        trained = stages.index([f"train@{plant}"]) + 1
        try:
            # It ends with the promotion, so that the workspace always holds the champion's logs.
            with transaction(retraining.files, params):
                _reproduce(stages[:trained])
                promoted, reason = retraining.outcome()
                if not promoted:
                    raise _Rejected(reason)
        except (_Rejected, DeePCError) as error:
            retraining.remember()
            say(f"Version {retraining.version} stays champion: {error}")
            if isinstance(error, DeePCError):
                raise
            return
        retraining.remember()
        say(f"{retraining.model} has a new champion: {reason}.")
        _reproduce(stages[trained:])
        publish_results(load_results([plant]))


def deploy(study: Flow, retrain: Flow, watch: Flow | None = None) -> None:
    """Serve the flows until stopped.

    The command line may give a plant and the cron schedule of its retraining. The variable
    DDEEPC_WATCH may give the seconds between runs of `watch` and its parameters, as JSON.
    """
    schedules = [Cron(sys.argv[2], parameters={"plant": sys.argv[1]})] if sys.argv[1:] else []
    deployments: list[Any] = [
        study.to_deployment("ddeepc"),
        retrain.to_deployment("ddeepc", schedules=list(schedules)),
    ]
    if watch:
        seconds, parameters = json.loads(os.environ.get("DDEEPC_WATCH") or "[0, {}]")
        every = [Interval(seconds, parameters=parameters)] if seconds else []
        # First, so that it is there once the others answer.
        deployments.insert(0, watch.to_deployment("ddeepc", schedules=list(every)))
    serve(*deployments, limit=1, query_seconds=2, prefetch_seconds=0, print_starting_message=False)


class _Rejected(Exception):
    """Undoes a retraining whose controller was not promoted."""


def _log_to_prefect() -> None:
    logger = logging.getLogger(LOGGER)
    logger.handlers = [APILogHandler()]
    logger.setLevel(logging.INFO)


def _reproduce(stages: list[list[str]]) -> None:
    for stage in stages:
        call(stage[0], reproduce, stage)


def _run(plants: list[str], files: Files, params: Params) -> None:
    _log_to_prefect()
    with transaction(files, params):
        _reproduce(stages_for(plants, params.plants))
        results = load_results(plants)
    publish_results(results)
