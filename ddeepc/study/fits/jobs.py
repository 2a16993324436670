"""One controller to make, and the task that makes it on any worker."""

import time
from dataclasses import asdict, dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from ddeepc.control.controller import Controller
from ddeepc.control.spec import has_network
from ddeepc.evaluation.scenario import Scenario
from ddeepc.evaluation.tuning import tune
from ddeepc.progress import OnProgress, Progress
from ddeepc.signals.log import Array, fingerprint
from ddeepc.study.shared.conditions import scored_on
from ddeepc.study.shared.controllers import Strategy, serialize
from ddeepc.study.shared.description import Control
from ddeepc.study.shared.experiment import ExperimentData
from ddeepc.study.shared.files import code_digest, digest_of, file_digest
from ddeepc.study.shared.fitting import fit_controller, fit_own
from ddeepc.study.shared.methods import UNTUNED, Entry
from ddeepc.study.shared.own_controllers import is_own, own_class
from ddeepc.study.shared.params import Params
from ddeepc.study.shared.provenance import Provenance
from ddeepc.training.settings import settings_for

_LONGEST_FIRST = (
    *("deep_i", "deep_ii", "deep_incremental"),
    *("deepc_regularized", "gamma_ddpc", "deep_rollout"),
)
_SECONDS_BETWEEN_LINES = 10
# All that a fitted controller depends on. A test holds this against what `train` imports.
TRAINING_CODE = (
    *("signals", "identification", "diagnosis", "control", "training", "design", "plants"),
    *("methods.py", "fitting.py", "study/fits/jobs.py", "study/shared"),
    *(f"evaluation/{name}.py" for name in ("assessment", "closed_loop", "metrics", "scenario")),
    *("evaluation/replay.py", "evaluation/stress.py", "evaluation/tuning.py"),
)


@cache
def training_code() -> str:
    return code_digest(*TRAINING_CODE)


@dataclass(frozen=True)
class Trained:
    file: bytes
    """The content of the controller's file."""
    tuning: dict[str, Any]
    own: bool = False
    """Whether it is a class of the user's."""
    about: dict[str, Any] = field(default_factory=dict)
    """What made it: the job's `digest` and `recipe`, and the `provenance`."""

    def strategy(self, name: str) -> Strategy:
        return Strategy(name, self.file, own=self.own)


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
    maker: bytes = field(default=b"", compare=False, repr=False)
    """A class of the user's, pickled with its code."""
    own_code: str = ""
    """That code's hash."""

    def facts(self) -> dict[str, Any]:
        """Return what is known of the controller before it is made, for its MLflow run."""
        settings = self.settings
        if not self.maker:
            settings = settings_for(self.method, settings).model_dump(mode="json")
        fixed = {key: value for key, value in settings.items() if key not in self.grid}
        return fixed | {"plant": self.experiment.name, "method": self.method, "seed": self.seed}

    def recipe(self) -> str:
        """Return a hash of what the controllers of all seeds have in common."""
        experiment = self.experiment
        facts = [
            self.method,
            sorted((key, value) for key, value in self.settings.items() if key not in self.grid),
            self.grid,
            self.control.model_dump(exclude={"methods", "settings"}),
            [fingerprint(log) for log in (experiment.log, experiment.hankel_log) if log],
            [experiment.t_ini, experiment.horizon, experiment.estimated],
            asdict(experiment.u_scale),
            [training_code(), self.own_code],
        ]
        return digest_of(facts)

    def digest(self, validation: Scenario) -> str:
        """Return a hash of all that decides the controller."""
        model, noise = self.experiment.model, [self.sensor_noise, self.noise_seed]
        facts = [
            self.recipe(),
            self.seed,
            model and [*map(asdict, model.plausible), model.network],
            self.hankel is not None and file_digest(self.hankel.tobytes()),
            self.grid and [asdict(validation), scored_on(self.experiment), noise],
        ]
        return digest_of(facts)

    def signed(self, trained: Trained, validation: Scenario, provenance: Provenance) -> Trained:
        """Return the job's result with what made it."""
        tags = provenance["tags"] | ({"own_code_sha256": self.own_code} if self.maker else {})
        about = {"digest": self.digest(validation), "recipe": self.recipe()}
        return replace(trained, about=about | {"provenance": provenance | {"tags": tags}})


def job_for(name: str, entry: Entry, experiment: ExperimentData, params: Params) -> Job:
    control, validation = params.plant(experiment.name).control, params.validation
    job = Job(name, entry.method, experiment, control, params.seed, entry.settings, entry.grid)
    job = replace(job, sensor_noise=validation.sensor_noise, noise_seed=validation.seed)
    if is_own(entry.method):
        maker, source = own_class(entry.method, entry.example)
        job = replace(job, maker=cloudpickle.dumps(maker), own_code=code_digest(source))
    return job


def jobs_for(experiment: ExperimentData, params: Params, hankel: Array | None = None) -> list[Job]:
    """Return the plant's jobs, the longest first so that no worker idles at the end."""
    plant, jobs = experiment.name, []
    for name in params.plant(plant).control.methods:
        job = replace(job_for(name, params.entry(plant, name), experiment, params), hankel=hankel)
        jobs += [job, replace(job, name=UNTUNED, grid={})] if name == "deepc_regularized" else [job]
    return sorted(jobs, key=lambda job: (*_LONGEST_FIRST, job.method).index(job.method))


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

    problem = job.experiment, job.control, job.method

    def fit(options: dict[str, Any], /, **tuned: Any) -> Controller:
        if job.maker:
            return fit_own(*problem, cloudpickle.loads(job.maker), job.seed, job.settings | tuned)
        given: dict[str, Any] = job.settings | tuned | {"seed": job.seed, "hankel": job.hankel}
        return fit_controller(*problem, **given | options)

    logger = None
    if run and has_network(job.method):
        from ddeepc.tracking.live import CurveLogger

        logger = CurveLogger(*run)
    tuning = {}
    if job.grid:
        plant = job.experiment.plant
        trial = partial(fit, {"judged": False})
        tuning = asdict(tune(trial, job.grid, plant, validation, job.sensor_noise, job.noise_seed))
    watching = {"progress": _progress(job), "checkpoint": checkpoint, "logger": logger}
    controller = fit(watching, **tuning.get("settings", {}))
    return Trained(serialize(controller), tuning, bool(job.maker))


def _progress(job: Job) -> OnProgress:
    """Return a callback that prints whole lines, which stay readable beside another worker's."""
    last: dict[str, float] = {}

    def tell(progress: Progress) -> None:
        if time.monotonic() - last.get(progress.phase, -np.inf) > _SECONDS_BETWEEN_LINES:
            last[progress.phase] = time.monotonic()
            words = f"training the {progress.phase}, {progress.done} of {progress.total}"
            print(f"  {job.name}: {words}", flush=True)

    return tell
