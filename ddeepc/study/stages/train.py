"""The train stage: fit a plant's controllers side by side, then validate and register each."""

import hashlib
import json
import shutil
import time
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ddeepc.control.controller import Controller
from ddeepc.control.spec import METHODS, Kind
from ddeepc.evaluation.scenario import Scenario
from ddeepc.evaluation.tuning import tune
from ddeepc.progress import OnProgress, Progress
from ddeepc.signals.log import Array, fingerprint
from ddeepc.study.runtime.tasks import as_completed, call, submit
from ddeepc.study.runtime.terminal import say
from ddeepc.study.runtime.workers import WorkerKilled
from ddeepc.study.shared.controllers import UNTUNED, deserialize, serialize, validate
from ddeepc.study.shared.experiment import ExperimentData, load_experiment, load_hankel
from ddeepc.study.shared.files import (
    atomic_folder,
    code_digest,
    read_json,
    write_bytes,
    write_csv,
    write_json,
)
from ddeepc.study.shared.fitting import fit_controller
from ddeepc.study.shared.model_files import load_findings
from ddeepc.study.shared.params import Control, Params, load_params
from ddeepc.study.shared.paths import PlantPaths
from ddeepc.study.shared.scenarios import validation_scenario
from ddeepc.training.settings import settings_for

_LONGEST_FIRST = "deep_i", "deep_ii", "deep_rollout", "deep_incremental", "deepc_regularized"
_SECONDS_BETWEEN_LINES = 10

_TRAINING_CODE = (
    *("signals", "identification", "control", "training", "design"),
    *("methods.py", "evaluation/tuning.py"),
)


def main(plant: str) -> None:
    # Imported here, so that a worker pays for MLflow only if it has curves to log.
    from ddeepc.study.shared.recording import datasets_of, record_training, run_address
    from ddeepc.tracking.open_runs import OpenRuns, failing_on_error
    from ddeepc.tracking.runs import DIGEST

    params = load_params()
    given, local = params.plant(plant), not params.dask_scheduler
    experiment = load_experiment(plant, given)
    scenario = call(
        "draw set-points", validation_scenario, experiment, given.control, params.validation
    )
    checkpoints = Checkpoints(PlantPaths(plant).checkpoints, scenario)
    datasets = datasets_of(plant, experiment.log, experiment.hankel_log)
    made, scores = {}, {}

    def finish(job: Job, trained: Trained, run_id: str | None = None) -> None:
        name, file = job.name, trained.file
        made[name] = trained
        scores[name] = figures = call(f"validate {name}", validate, file, experiment, scenario)
        arguments = name, file, figures, experiment, scenario, run_id
        say(call(f"record {name}", record_training, *arguments))

    with OpenRuns() as runs:
        kept, running = [], {}
        for job in jobs_for(experiment, params, load_hankel(plant)):
            if trained := checkpoints.finished(job):
                say(f"{job.name}: kept from the interrupted run")
                kept.append((job, trained))
                continue
            tags, checkpoint = {DIGEST: ""}, checkpoints.unfinished(job) if local else None
            if checkpoint and checkpoint.exists():
                say(f"{job.name}: resuming from its checkpoint")
                tags["resumed"] = "true"
            run_id = runs.start(f"{plant}-{job.name}", job.facts(), datasets, tags)
            address = run_address(run_id, local)
            future = submit(f"train {job.name}", train, job, scenario, checkpoint, address)
            running[future] = job, run_id
        for job, trained in kept:
            finish(job, trained)
        for future in as_completed(running):
            job, run_id = running[future]
            with failing_on_error(run_id, WorkerKilled):
                checkpoints.keep(job, trained := future.result())
                finish(job, trained, run_id)
    save_training(experiment, made, scores)
    checkpoints.clear()


@dataclass(frozen=True)
class Job:
    """One controller to make. It holds values alone, so any worker can take it."""

    name: str
    method: str
    experiment: ExperimentData
    control: Control
    seed: int
    settings: dict[str, Any]
    grid: dict[str, list[float]] = field(default_factory=dict)
    """Settings to tune on the validation scenario first."""
    hankel: Array | None = field(default=None, compare=False, repr=False)
    """The hankel stage's [U_p; Y_p; U_f; Y_f], in the plant's units. None has `fit` build it."""
    sensor_noise: float = 0.0
    """While tuning, as a share of the output scale."""
    noise_seed: int = 0

    def facts(self) -> dict[str, Any]:
        """Return what is known of the controller before it is made, for its MLflow run."""
        settings = settings_for(self.method, self.settings).model_dump(
            mode="json", exclude=set(self.grid)
        )
        return {"plant": self.experiment.name, "method": self.method, "seed": self.seed} | settings

    def digest(self, validation: Scenario) -> str:
        """Return a hash of all that decides the controller."""
        experiment = self.experiment
        facts = [
            self.method,
            self.seed,
            self.settings,
            self.control.model_dump(exclude={"methods", "settings"}),
            [fingerprint(log) for log in (experiment.log, experiment.hankel_log) if log],
            [
                experiment.t_ini,
                experiment.horizon,
                experiment.estimated,
                asdict(experiment.u_scale),
            ],
            experiment.model
            and [*map(asdict, experiment.model.plausible), experiment.model.network],
            self.hankel is not None and hashlib.sha256(self.hankel.tobytes()).hexdigest(),
            self.grid and [self.grid, asdict(validation), self.sensor_noise, self.noise_seed],
            code_digest(*_TRAINING_CODE),
        ]
        return hashlib.sha256(json.dumps(facts, default=np.ndarray.tolist).encode()).hexdigest()


@dataclass(frozen=True)
class Trained:
    file: bytes
    """The content of the controller's file."""
    tuning: dict[str, Any]


class Checkpoints:
    """Unfinished training and finished controllers, each under a hash of all that decides it."""

    def __init__(self, folder: Path, validation: Scenario) -> None:
        self._folder, self._validation = folder.resolve(), validation
        folder.mkdir(parents=True, exist_ok=True)

    def unfinished(self, job: Job) -> Path:
        return self._path(job, "ckpt")

    def finished(self, job: Job) -> Trained | None:
        file = self._path(job, "ddeepc")
        if not file.exists():
            return None
        return Trained(file.read_bytes(), read_json(self._path(job, "json")))

    def keep(self, job: Job, trained: Trained) -> None:
        write_json(self._path(job, "json"), trained.tuning)
        write_bytes(self._path(job, "ddeepc"), trained.file)

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def _path(self, job: Job, suffix: str) -> Path:
        return self._folder / f"{job.name}-{job.digest(self._validation)[:16]}.{suffix}"


def jobs_for(experiment: ExperimentData, params: Params, hankel: Array | None = None) -> list[Job]:
    """Return the plant's jobs, the longest first so that no worker idles at the end."""
    control = params.plant(experiment.name).control
    jobs = []
    for method in control.methods:
        settings = params.settings(experiment.name, method)
        job = Job(method, method, experiment, control, params.seed, settings, hankel=hankel)
        if method == "deepc_regularized":
            noise, seed = params.validation.sensor_noise, params.validation.seed
            tuned = replace(
                job, grid=params.tuning.model_dump(), sensor_noise=noise, noise_seed=seed
            )
            jobs += [tuned, replace(job, name=UNTUNED)]
        else:
            jobs.append(job)
    return sorted(jobs, key=lambda job: (*_LONGEST_FIRST, job.name).index(job.name))


def train(
    job: Job,
    validation: Scenario,
    checkpoint: Path | None = None,
    run: tuple[str, str] | None = None,
) -> Trained:
    """Tune if the job has a grid, then fit.

    Parameters
    ----------
    job : Job
    validation : Scenario
        The scenario to tune on. No scored scenario may serve.
    checkpoint : Path, optional
        Where training saves and resumes. Only a local worker can use it.
    run : (tracking URI, run id), optional
        The MLflow run in which a network's loss curves grow.
    """

    def fit(**options: Any) -> Controller:
        options = job.settings | {"seed": job.seed, "hankel": job.hankel} | options
        return fit_controller(job.experiment, job.control, job.method, **options)

    logger = None
    if run and METHODS[job.method].kind is not Kind.LINEAR:
        from ddeepc.tracking.live import CurveLogger

        logger = CurveLogger(*run)
    tuning = {}
    if job.grid:
        plant = job.experiment.plant
        trial = partial(fit, judged=False)
        tuning = asdict(tune(trial, job.grid, plant, validation, job.sensor_noise, job.noise_seed))
    tuned = tuning.get("settings", {})
    controller = fit(progress=_progress(job), checkpoint=checkpoint, logger=logger, **tuned)
    return Trained(serialize(controller), tuning)


def save_training(
    experiment: ExperimentData, made: dict[str, Trained], validation: dict[str, dict[str, float]]
) -> None:
    """Write the controllers, their loss curves and training.json. Both mappings are by job name."""
    paths, controllers = PlantPaths(experiment.name), {}
    with atomic_folder(paths.controllers) as files, atomic_folder(paths.curves) as curves:
        for name, trained in sorted(made.items()):
            write_bytes(files / paths.controller(name).name, trained.file)
            controller = deserialize(trained.file)
            origin = controller.origin
            for curve, points in origin["curves"].items():
                if points:
                    write_csv(curves / f"{name}_{curve}.csv", "step,loss", points)
            controllers[name] = {
                "settings": origin["settings"],
                "curves": origin["curves"],
                "verdict": controller.verdict,
                "reasons": controller.reasons,
                "tuning": trained.tuning,
                "validation": validation[name],
            }
        if not any(curves.iterdir()):  # DVC warns of an empty folder
            write_csv(curves / "no_network.csv", "step,loss", [])
        about = {
            "learned": experiment.learned,
            "rows": len(experiment.log),
            "period": experiment.log.period,
            "t_ini": experiment.t_ini,
            "horizon": experiment.horizon,
            "notes": read_json(paths.experiment / "about.json")["notes"]
            + load_findings(experiment.name),
            "nonlinear": experiment.model and experiment.model.nonlinear,
        }
        write_json(paths.training, about | {"controllers": controllers})


def _progress(job: Job) -> OnProgress:
    """Return a callback that prints whole lines, which stay readable beside another worker's."""
    last: dict[str, float] = {}

    def tell(progress: Progress) -> None:
        if time.monotonic() - last.get(progress.phase, -np.inf) > _SECONDS_BETWEEN_LINES:
            last[progress.phase] = time.monotonic()
            words = f"training the {progress.phase}, {progress.done} of {progress.total}"
            print(f"  {job.name}: {words}", flush=True)

    return tell
