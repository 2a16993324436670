"""A sweep's candidates, and the task that trains and scores one of them on any worker."""

import itertools
import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ruamel.yaml import YAML, YAMLError

from ddeepc.control.spec import METHODS, has_network
from ddeepc.errors import DeePCError
from ddeepc.evaluation.closed_loop import Run
from ddeepc.evaluation.metrics import settled_window
from ddeepc.evaluation.scenario import Scenario
from ddeepc.study.fits.jobs import Job, job_for, train
from ddeepc.study.shared.conditions import Case, conditions_digest
from ddeepc.study.shared.controllers import ALSO_UNCONSTRAINED
from ddeepc.study.shared.description import Simulated
from ddeepc.study.shared.experiment import ExperimentData, on_model, with_horizons
from ddeepc.study.shared.files import digest_of, file_digest
from ddeepc.study.shared.methods import Entry, check_entry
from ddeepc.study.shared.params import Params
from ddeepc.study.shared.scenarios import validation_scenario
from ddeepc.study.stages.evaluate import cases_for, evaluate
from ddeepc.study.stages.generate import read_files, simulate_logs
from ddeepc.study.stages.hankel import build_hankel
from ddeepc.study.stages.identify import identify_logged, identify_simulated

NETWORKS = tuple(filter(has_network, METHODS))
_KEPT = "rmse", "offset", "input_violations", "input_movement"


@dataclass(frozen=True)
class Candidate:
    """One controller of a sweep."""

    plant: str
    method: str
    overrides: dict[str, Any]
    """Settings that differ from those in params.yaml."""
    seed: int

    @property
    def variant(self) -> str:
        """What the candidates of all seeds have in common, in words."""
        overrides = (f"{key}={json.dumps(value)}" for key, value in sorted(self.overrides.items()))
        return " ".join([self.method, *overrides])

    @property
    def label(self) -> str:
        return f"{self.plant} {self.variant} seed {self.seed}"


@dataclass(frozen=True)
class PlantSetup:
    """A plant's logs and scenarios, which are the same for all its candidates."""

    experiment: ExperimentData
    cases: dict[str, Case]

    def job(self, candidate: Candidate, params: Params) -> Job:
        job = job_for(candidate.label, _entry(candidate, params), self.experiment, params)
        return replace(job, seed=candidate.seed)

    def digest(self, job: Job) -> str:
        """Return a hash of all that decides the job's figures."""
        conditions = conditions_digest(self.experiment, *self.cases.values())
        return digest_of([job.digest(self.cases["validation"].scenario), conditions])


def _entry(candidate: Candidate, params: Params) -> Entry:
    """A sweep tunes nothing: its own ranking takes that place."""
    entry = params.entry(candidate.plant, candidate.method)
    return Entry(entry.method, entry.settings | candidate.overrides, {})


def candidates_for(
    params: Params, plants: list[str], methods: list[str], seeds: list[int], grid: list[str]
) -> list[Candidate]:
    """Return every combination. Each entry of `grid` reads METHOD.SETTING=VALUE,VALUE."""
    if not seeds or not all(0 <= seed < 2**32 for seed in seeds):
        raise DeePCError(f"Give seeds from 0 to {2**32 - 1}.")
    axes = _axes(grid)
    candidates = []
    for plant in dict.fromkeys(plants or params.plants):
        own = params.plant(plant).control.methods
        networks = [name for name in own if params.entry(plant, name).method in NETWORKS]
        chosen = methods or list(axes) or networks or own
        if unused := sorted(axes.keys() - set(chosen)):
            raise DeePCError(f"--set names {unused[0]}, which --methods leaves out. Add it there.")
        for method in dict.fromkeys(chosen):
            axis = axes.get(method, {})
            for values in itertools.product(*axis.values()):
                overrides = dict(zip(axis, values, strict=True))
                candidates += [Candidate(plant, method, overrides, seed) for seed in seeds]
                check_entry(_entry(candidates[-1], params))
    return list({candidate.label: candidate for candidate in candidates}.values())


def prepare_plant(plant: str, params: Params) -> PlantSetup:
    """Make the logs and scenarios as the stages do, so that no stale file can enter a sweep."""
    given = params.plant(plant)
    if isinstance(given.data, Simulated):
        experiment = simulate_logs(plant, given.data, given.source, params.seed)
        assert experiment.hankel_log
        model = identify_simulated(experiment.log, experiment.hankel_log, params.seed)
        experiment = replace(experiment, model=model)
    else:
        log, recorded = read_files(given.data, given.source)
        model, _ = identify_logged(log, recorded, given.source, params.seed)
        experiment = on_model(plant, log, model)
    experiment = with_horizons(experiment, build_hankel(experiment, given.hankel))
    validation = Case(validation_scenario(experiment, given.control, params.validation))
    nominal = cases_for(experiment, given, params.evaluation)["nominal"]
    return PlantSetup(experiment, {"validation": validation, "nominal": nominal})


def train_and_score(
    job: Job, cases: dict[str, Case], run: tuple[str, str] | None = None
) -> dict[str, Any]:
    """Fit one candidate, and run it on the validation and the scored scenario.

    `run` is the tracking URI and id of the MLflow run that gets the loss curves live.
    """
    strategy = train(job, cases["validation"].scenario, run=run).strategy(job.method)
    runs = evaluate(strategy, job.experiment, cases)
    if job.method in ALSO_UNCONSTRAINED:
        free = replace(strategy, constrained=False)
        runs |= evaluate(free, job.experiment, {"unconstrained": cases["nominal"]})
    scores = {
        name: {key: figures[key] for key in _KEPT}
        | {"swing": _swing(done, cases.get(name, cases["nominal"]).scenario)}
        for name, (figures, done) in runs.items()
    }
    digest, curves = file_digest(strategy.file), strategy.load().origin["curves"]
    return {"controller_sha256": digest, "scores": scores, "curves": curves}


def _swing(done: Run, scenario: Scenario) -> float:
    """Return the widest range of a scaled output late in a set-point, where offset is taken."""
    held = (done.y[0] / scenario.y_span).reshape(-1, scenario.hold, len(scenario.y_span))
    late = held[:, settled_window(scenario.hold)]
    with np.errstate(all="ignore"):
        return float(np.ptp(late, axis=1).max())


def _axes(grid: list[str]) -> dict[str, dict[str, list[Any]]]:
    axes: dict[str, dict[str, list[Any]]] = {}
    for entry in grid:
        name, _, text = entry.partition("=")
        method, _, setting = name.partition(".")
        try:
            values = YAML(typ="safe").load(f"[{text}]")
        except YAMLError:
            values = None
        if not (setting and values and isinstance(values, list)):
            raise DeePCError(f"Cannot read --set {entry}. Write it as deep_rollout.calm=1,2,4.")
        axes.setdefault(method, {}).setdefault(setting, []).extend(values)
    return axes
