"""The train stage's tasks. They take and return values, so any worker can run them."""

import hashlib
import json
import tempfile
import time
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

import ddeepc
from ddeepc.control.controller import Controller
from ddeepc.evaluation.closed_loop import Feedback, run
from ddeepc.evaluation.metrics import score
from ddeepc.evaluation.scenario import Scenario
from ddeepc.evaluation.tuning import tune
from ddeepc.progress import OnProgress, Progress
from ddeepc.signals.log import fingerprint
from ddeepc.study.experiment import Experiment
from ddeepc.study.library import code_digest
from ddeepc.study.params import Control, Params, per_column
from ddeepc.study.validation import y_scale

UNTUNED = "deepc_regularized_untuned"
_LONGEST_FIRST = "deep_i", "deep_ii", "deep_rollout", "deepc_regularized", UNTUNED, "deepc"
_SECONDS_BETWEEN_WORDS = 10


@dataclass(frozen=True)
class Job:
    """One controller to make."""

    name: str
    method: str
    experiment: Experiment
    control: Control
    seed: int
    settings: dict[str, Any]
    grid: dict[str, list[float]] = field(default_factory=dict)
    """Settings to tune on the validation scenario first."""

    def digest(self, validation: Scenario) -> str:
        """Return a hash of all that decides the controller."""
        experiment = self.experiment
        facts = [
            self.method,
            self.seed,
            self.settings,
            self.control.model_dump(exclude={"methods", "settings"}),
            [fingerprint(log) for log in (experiment.log, experiment.hankel_log) if log],
            [experiment.t_ini, experiment.horizon, asdict(experiment.u_scale)],
            self.grid and [self.grid, asdict(validation)],
            code_digest("signals", "models", "control", "training"),
        ]
        return hashlib.sha256(json.dumps(facts, default=np.ndarray.tolist).encode()).hexdigest()


@dataclass(frozen=True)
class Trained:
    file: bytes
    """The content of the controller's file."""
    tuning: dict[str, Any]


def jobs_for(experiment: Experiment, params: Params) -> list[Job]:
    """Return the plant's jobs, the longest first so that no worker idles at the end."""
    control = params.plant(experiment.name).control
    jobs = []
    for method in control.methods:
        settings = params.settings(experiment.name, method)
        job = Job(method, method, experiment, control, params.seed, settings)
        if method == "deepc_regularized":
            jobs += [replace(job, grid=params.tuning.model_dump()), replace(job, name=UNTUNED)]
        else:
            jobs.append(job)
    return sorted(jobs, key=lambda job: _LONGEST_FIRST.index(job.name))


def train(job: Job, validation: Scenario, checkpoint: Path | None = None) -> Trained:
    """Tune if the job has a grid, then fit. Only a local worker can use a `checkpoint`."""
    tuning: dict[str, Any] = {}
    if job.grid:
        tuned = tune(lambda **trial: _fit(job, trial), job.grid, job.experiment.plant, validation)
        tuning = asdict(tuned)
    controller = _fit(job, tuning.get("settings", {}), _progress(job), checkpoint)
    with tempfile.TemporaryDirectory() as folder:
        controller.save(path := Path(folder, "controller.ddeepc"))
        return Trained(path.read_bytes(), tuning)


def validate(file: bytes, experiment: Experiment, validation: Scenario) -> dict[str, float]:
    """Score a controller on the validation scenario."""
    controller = thaw(file)
    scenario = replace(validation, warmup=max(validation.warmup, controller.t_ini))
    with np.errstate(all="ignore"):
        done = run(experiment.plant, Feedback(controller), scenario)
        return score(done, scenario, experiment.u_scale.span)


def thaw(file: bytes) -> Controller:
    """Return the controller whose file has this content."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "controller.ddeepc")
        path.write_bytes(file)
        return ddeepc.load(path)


def _fit(
    job: Job,
    changes: dict[str, float],
    progress: OnProgress | None = None,
    checkpoint: Path | None = None,
) -> Controller:
    experiment, control = job.experiment, job.control
    m, p = len(experiment.log.inputs), len(experiment.log.outputs)
    u, y = experiment.u_scale, y_scale(experiment, control)
    return ddeepc.fit(
        experiment.log,
        job.method,
        u_limits=control.u_limits.arrays(m),
        y_limits=control.y_limits.arrays(p),
        rate_limits=per_column(control.rate_limits, m, np.inf),
        seed=job.seed,
        hankel_log=experiment.hankel_log,
        t_ini=experiment.t_ini,
        horizon=experiment.horizon,
        output_weights=control.output_weights,
        u_scale=(u.low, u.low + u.span),
        y_scale=(y.low, y.low + y.span),
        progress=progress,
        checkpoint=checkpoint,
        **job.settings | changes,
    )


def _progress(job: Job) -> OnProgress:
    """Return a callback that prints whole lines, which stay readable beside another worker's."""
    last: dict[str, float] = {}

    def tell(progress: Progress) -> None:
        if time.monotonic() - last.get(progress.phase, -np.inf) > _SECONDS_BETWEEN_WORDS:
            last[progress.phase] = time.monotonic()
            words = f"training the {progress.phase}, {progress.done} of {progress.total}"
            print(f"  {job.name}: {words}", flush=True)

    return tell
