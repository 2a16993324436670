"""The train stage: fit a plant's controllers side by side, then validate and register each."""

from typing import Any

from ddeepc.study.fits.jobs import Job, Trained, jobs_for, train, training_code
from ddeepc.study.fits.kept import Checkpoints, earlier_fits, save_training
from ddeepc.study.runtime.tasks import as_completed, call, submit
from ddeepc.study.runtime.terminal import say
from ddeepc.study.runtime.workers import WorkerKilled
from ddeepc.study.shared.controllers import validate
from ddeepc.study.shared.experiment import load_experiment, load_hankel
from ddeepc.study.shared.params import load_params
from ddeepc.study.shared.paths import PlantPaths
from ddeepc.study.shared.provenance import trace
from ddeepc.study.shared.scenarios import validation_scenario


def main(plant: str) -> None:
    # Imported here, so that a worker pays for MLflow only if it has curves to log.
    from ddeepc.study.shared import recording
    from ddeepc.tracking.open_runs import OpenRuns, failing_on_error
    from ddeepc.tracking.runs import DIGEST

    params = load_params()
    given, local = params.plant(plant), not params.dask_scheduler
    provenance = trace(plant, given.source, training_code())
    experiment = load_experiment(plant, given)
    scenario = call(
        "draw set-points", validation_scenario, experiment, given.control, params.validation
    )
    checkpoints, earlier = Checkpoints(PlantPaths(plant).checkpoints, scenario), earlier_fits(plant)
    datasets = recording.datasets_of(plant, experiment.log, experiment.hankel_log)
    made, scores = {}, {}

    def finish(job: Job, trained: Trained, run_id: str | None = None) -> None:
        name, file, own = job.name, trained.file, trained.own
        made[name] = trained
        scores[name] = call(f"validate {name}", validate, file, experiment, scenario, own)
        facts: Any = scores[name], experiment, scenario, run_id, trained.about["provenance"]
        if own:
            say(call(f"record {name}", recording.record_own, trained.strategy(name), *facts))
        else:
            say(call(f"record {name}", recording.record_training, name, file, *facts))

    with OpenRuns() as runs:
        kept, running = [], {}
        for job in jobs_for(experiment, params, load_hankel(plant)):
            if trained := earlier.get((job.name, job.digest(scenario))):
                say(f"{job.name}: kept, since its data, settings and code are unchanged")
            elif trained := checkpoints.finished(job):
                say(f"{job.name}: kept from the interrupted run")
            if trained:
                kept.append((job, trained))
                continue
            tags = provenance["tags"] | {DIGEST: ""}
            checkpoint = checkpoints.unfinished(job) if local else None
            if checkpoint and checkpoint.exists():
                say(f"{job.name}: resuming from its checkpoint")
                tags["resumed"] = "true"
            run_id = runs.start(f"{plant}-{job.name}", job.facts(), datasets, tags)
            address = recording.run_address(run_id, local)
            future = submit(f"train {job.name}", train, job, scenario, checkpoint, address)
            running[future] = job, run_id
        for job, trained in kept:
            finish(job, trained)
        for future in as_completed(running):
            job, run_id = running[future]
            with failing_on_error(run_id, WorkerKilled):
                checkpoints.keep(job, trained := job.signed(future.result(), scenario, provenance))
                finish(job, trained, run_id)
    save_training(experiment, made, scores, recording.validation_conditions(experiment, scenario))
    checkpoints.clear()
