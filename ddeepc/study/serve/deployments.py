"""The work of the flows that `ddeepc serve` deploys. All go through DVC, a run at a time."""

import json
import logging
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from filelock import FileLock
from prefect import Flow, serve
from prefect.logging.handlers import APILogHandler
from prefect.schedules import Cron, Interval

from ddeepc.study.runtime.tasks import call
from ddeepc.study.runtime.terminal import announce
from ddeepc.study.serve.backlog import DEPLOYMENT, drop_scheduled_runs, keep_dropping_overtaken_runs
from ddeepc.study.serve.reproduction import LOCK, LOGGER, StageRefused, reproduce, stages_for
from ddeepc.study.serve.updates import Files, new_logs, new_params, transaction
from ddeepc.study.serve.watch import plan_retraining
from ddeepc.study.shared.params import Params, load_params
from ddeepc.study.stages.report import load_results, publish_results


def run_study(plants: list[str] | None, settings: dict[str, Any] | None) -> None:
    """Write `settings`, by their dotted keys, to params.yaml; then run the plants' stale stages."""
    with _turn("study"):
        params = load_params()
        for plant in plants or []:
            params.plant(plant)
        files = call("check the settings", new_params, settings or {})
        _run(list(dict.fromkeys(plants or params.plants)), files, params)


def run_retraining(plant: str, logs: list[str] | None) -> None:
    """Copy the files or folders `logs` to the plant's source; then run its stale stages."""
    with _turn("retrain"):
        params = load_params()
        _run([plant], call("check the new logs", new_logs, params, plant, logs or []), params)


def run_watch(plant: str, records: str, rows: int) -> None:
    """Retrain the plant if the records in this folder show a change, and `rows` rows since then."""
    with _turn("watch"):
        params, say = load_params(), logging.getLogger(LOGGER).info
        retraining = call("look for drift", plan_retraining, params, plant, records, rows)
        if not retraining:
            return
        stages = stages_for([plant], params.plants)
        train = stages.index([f"train@{plant}"])
        # Only a verdict on the rows makes the next attempt wait for more. Any other failure, such
        # as DVC's lock or a store that is down, may have passed by then.
        try:
            # It ends with the promotion, so that the workspace always holds the champion's logs.
            with transaction(retraining.files, params):
                try:
                    _reproduce(stages[:train])
                except StageRefused:  # these stages use nothing but the rows
                    retraining.remember()
                    raise
                _reproduce([stages[train]])
                promoted, reason = retraining.outcome()
                if not promoted:
                    raise _Rejected(reason)
        except _Rejected as error:
            retraining.remember()
            say(f"Version {retraining.version} stays champion: {error}")
            return
        retraining.remember()
        say(f"{retraining.model} has a new champion: {reason}.")
        _reproduce(stages[train + 1 :])
        publish_results(load_results([plant]))


def deploy(study: Flow, retrain: Flow, watch: Flow | None = None) -> None:
    """Serve the flows until stopped.

    The command line may give a plant and the cron schedule of its retraining. The variable
    DDEEPC_WATCH may give the seconds between runs of `watch` and its parameters, as JSON.
    """
    schedules = [Cron(sys.argv[2], parameters={"plant": sys.argv[1]})] if sys.argv[1:] else []
    deployments: list[Any] = [
        study.to_deployment(DEPLOYMENT),
        retrain.to_deployment(DEPLOYMENT, schedules=list(schedules)),
    ]
    if watch:
        seconds, parameters = json.loads(os.environ.get("DDEEPC_WATCH") or "[0, {}]")
        every = [Interval(seconds, parameters=parameters)] if seconds else []
        # First, so that it is there once the others answer.
        deployments.insert(0, watch.to_deployment(DEPLOYMENT, schedules=list(every)))
    drop_scheduled_runs()
    threading.Thread(target=keep_dropping_overtaken_runs, daemon=True).start()
    serve(*deployments, limit=1, query_seconds=2, prefetch_seconds=0, print_starting_message=False)


class _Rejected(Exception):
    """Undoes a retraining whose controller was not promoted."""


@contextmanager
def _turn(flow: str) -> Iterator[None]:
    """Hold the workspace for a run, whose log goes to Prefect and whose failure is announced."""
    logger = logging.getLogger(LOGGER)
    logger.handlers = [APILogHandler()]
    logger.setLevel(logging.INFO)
    try:
        with FileLock(LOCK):
            yield
    except Exception as error:
        announce(f"A run of {flow} failed: {error}")
        raise


def _reproduce(stages: list[list[str]]) -> None:
    for stage in stages:
        call(stage[0], reproduce, stage)


def _run(plants: list[str], files: Files, params: Params) -> None:
    with transaction(files, params):
        _reproduce(stages_for(plants, params.plants))
        results = load_results(plants)
    publish_results(results)
