"""A sweep in MLflow: one run, with a nested run a candidate. Nothing is registered or promoted."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mlflow.entities import DatasetInput

from ddeepc.study.sweep.candidates import Candidate
from ddeepc.study.sweep.table import Record, candidate_of, outcome
from ddeepc.tracking.open_runs import OpenRuns, end_run
from ddeepc.tracking.runs import Curves, active_run, complete_curves, log_figures
from ddeepc.tracking.store import open_store
from ddeepc.tracking.workspace import git_state


def start_candidate(
    runs: OpenRuns,
    parent: str,
    candidate: Candidate,
    settings: Mapping[str, Any],
    datasets: Sequence[DatasetInput],
) -> str:
    """Return the id of a candidate's new run, nested in the run `parent`."""
    facts = {"plant": candidate.plant, "method": candidate.method, "seed": candidate.seed}
    return runs.start(
        candidate.label,
        {**facts, **settings},
        datasets,
        {"mlflow.parentRunId": parent} | git_state()[0],
    )


def end_candidate(run_id: str, record: Record, curves: Curves) -> None:
    """Give a candidate's run its figures and outcome."""
    with open_store() as client:
        if not active_run(client, run_id):
            return
        client.set_tag(run_id, "outcome", outcome(record))
        complete_curves(client, run_id, curves)
        for case, figures in record["scores"].items():
            prefix = "unconstrained.nominal" if case == "unconstrained" else case
            log_figures(client, run_id, figures, f"{prefix}.")
    end_run(run_id, record["error"])


def record_ranks(parent: str, runs: dict[str, str], variants: list[Record], folder: Path) -> None:
    """Give each nested run, known by its label, its variant's rank, and the parent the tables."""
    with open_store() as client:
        for variant in variants:
            for seed in variant["seeds"]:
                if active_run(client, run := runs.get(candidate_of(seed).label, "")):
                    client.log_metric(run, "rank", variant["rank"])
        for name in ("sweep.json", "sweep.md"):
            client.log_artifact(parent, str(folder / name))
