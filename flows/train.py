"""Fit a plant's controllers side by side, then validate, register and promote each."""

import sys
from collections.abc import Iterator

from prefect import flow
from prefect.futures import as_completed

from ddeepc.evaluation.scenario import Scenario
from ddeepc.study import training
from ddeepc.study.experiment import load_experiment
from ddeepc.study.layout import Layout
from ddeepc.study.params import load_params
from ddeepc.study.runtime import call, launch, say, submit
from ddeepc.study.train_files import Checkpoints, save_training
from ddeepc.study.training import Job, Trained
from ddeepc.study.validation import validation_scenario


@flow(flow_run_name="train {plant}")
def train(plant: str) -> None:
    params = load_params()
    given = params.plant(plant)
    experiment = load_experiment(plant, given)
    scenario = call(
        "draw set-points", validation_scenario, experiment, given.control, params.validation
    )
    checkpoints = Checkpoints(Layout(plant).checkpoints, scenario)
    jobs = training.jobs_for(experiment, params)
    made, scores = {}, {}
    for job, trained in _results(jobs, scenario, checkpoints, local=not params.dask_scheduler):
        # Imported while the workers are busy: MLflow takes seconds, and they have no use for it.
        from ddeepc.study.recording import record_training

        name, file = job.name, trained.file
        made[name] = trained
        scores[name] = call(f"validate {name}", training.validate, file, experiment, scenario)
        say(call(f"record {name}", record_training, name, file, scores[name], experiment, scenario))
    save_training(experiment, made, scores)
    checkpoints.clear()


def _results(
    jobs: list[Job], scenario: Scenario, checkpoints: Checkpoints, local: bool
) -> Iterator[tuple[Job, Trained]]:
    """Yield each controller as soon as it is ready, kept safe from a kill."""
    kept, running = [], {}
    for job in jobs:
        if trained := checkpoints.finished(job):
            say(f"{job.name}: kept from the interrupted run")
            kept.append((job, trained))
            continue
        checkpoint = checkpoints.unfinished(job) if local else None
        if checkpoint and checkpoint.exists():
            say(f"{job.name}: resuming from its checkpoint")
        running[submit(f"train {job.name}", training.train, job, scenario, checkpoint)] = job
    yield from kept
    for future in as_completed(list(running)):
        trained = future.result()
        checkpoints.keep(running[future], trained)
        yield running[future], trained


if __name__ == "__main__":
    launch(train, *sys.argv[1:], fan_out=True)
