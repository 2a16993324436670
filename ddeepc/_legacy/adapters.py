"""Functions and classes of layout 1 whose arguments or attributes have since changed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ddeepc.evaluation.timing import Recording
from ddeepc.identification.dynamics import Dynamics
from ddeepc.identification.identify import identify
from ddeepc.signals import columns as by_column
from ddeepc.signals.log import Array, Log
from ddeepc.study.shared.controllers import Strategy
from ddeepc.study.shared.description import Logged, PerColumn
from ddeepc.study.shared.experiment import ExperimentData, on_model
from ddeepc.study.shared.params import Params, load_params
from ddeepc.study.stages import evaluate as evaluate_stage
from ddeepc.study.stages import time as time_stage
from ddeepc.study.stages.generate import read_files
from ddeepc.study.stages.identify import identify_logged
from ddeepc.study.sweep import candidates, table


def per_column(given: PerColumn, columns: int, absent: float) -> Array:
    return by_column.per_column("it", given, by_column.default_names("column ", columns), absent)


def estimate_dynamics(log: Log) -> Dynamics:
    return identify(log).dynamics


def read_logs(data: Logged, source: str) -> tuple[Log, list[str]]:
    """Return the log in the source's files and what is doubtful in it; refuse a hopeless one."""
    log, recorded = read_files(data, source)
    identify_logged(log, recorded, source)  # the identify stage reports the findings
    return log, list(log.notes)


def learn_plant(name: str, log: Log, seed: int) -> ExperimentData:
    """Learn the model that stands in for a plant of which there are only logs."""
    return on_model(name, log, identify(log, seed=seed))


def evaluate(row: Strategy, experiment: ExperimentData, cases: dict[str, Any]) -> dict[str, Any]:
    """Run one row in closed loop under each case."""
    return evaluate_stage.evaluate(row, experiment, cases)


def record_results(
    plant: str, row: Strategy, figures: dict[str, dict[str, Any]], plot: Path | None = None
) -> None:
    """Write a row's figures to its controller's run."""
    from ddeepc.study.shared import scores  # MLflow takes seconds to import

    scores.record_results(plant, row, figures, plot)


def recording_of(arrays: dict[str, Any], row: Strategy) -> Recording:
    return time_stage.recording_of(arrays, row)


def time_row(row: Strategy, recording: Recording, cvxpy_steps: int) -> dict[str, float]:
    """Time every step of the row's trials."""
    return time_stage.time_strategy(row, recording, cvxpy_steps)


def time_hankel_size(
    row: Strategy, experiment: ExperimentData, recording: Recording, samples: int, cvxpy_steps: int
) -> dict[str, float]:
    """Time the row's DeePC on a Hankel log of another length."""
    control = load_params().plant(experiment.name).control
    return time_stage.time_hankel_size(row, experiment, control, recording, samples, cvxpy_steps)


@dataclass(frozen=True)
class Candidate:
    """Serves wherever a `candidates.Candidate` does, whose `overrides` were called `changes`."""

    plant: str
    method: str
    changes: dict[str, Any]
    seed: int

    overrides = property(lambda self: self.changes)
    variant = vars(candidates.Candidate)["variant"]
    label = vars(candidates.Candidate)["label"]


def candidates_for(
    params: Params, plants: list[str], methods: list[str], seeds: list[int], grid: list[str]
) -> list[Candidate]:
    return [_old(each) for each in candidates.candidates_for(params, plants, methods, seeds, grid)]


def candidate_of(record: table.Record) -> Candidate:
    return _old(table.candidate_of(record))


@contextmanager
def sweep_run() -> Iterator[str]:
    """Yield the id of a new parent run, which ends as the block does."""
    from ddeepc.tracking.open_runs import OpenRuns, end_run, failing_on_error

    with OpenRuns() as runs, failing_on_error(parent := runs.start("sweep", {}, [], {})):
        yield parent
        end_run(parent)


def record_candidate(parent: str, record: table.Record, settings: dict[str, Any]) -> str:
    """Add a finished candidate's nested run, and return its id."""
    from ddeepc.study.sweep.runs import end_candidate, start_candidate
    from ddeepc.tracking.open_runs import OpenRuns

    with OpenRuns() as runs:
        run_id = start_candidate(runs, parent, table.candidate_of(record), settings, [])
        end_candidate(run_id, record, {})
    return run_id


def _old(candidate: candidates.Candidate) -> Candidate:
    return Candidate(candidate.plant, candidate.method, candidate.overrides, candidate.seed)
