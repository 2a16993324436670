"""A sweep in MLflow: one run, with a nested run a candidate. Nothing is registered or promoted."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mlflow.entities import Param

from ddeepc.study.sweep.table import Record, candidate_of, outcome
from ddeepc.tracking.runs import log_figures
from ddeepc.tracking.store import experiment_id, open_store


@contextmanager
def sweep_run() -> Iterator[str]:
    """Yield the id of a new parent run, which ends as the block does."""
    with open_store() as client:
        parent = client.create_run(experiment_id(client), run_name="sweep").info.run_id
        status = "FAILED"
        try:
            yield parent
            status = "FINISHED"
        finally:
            client.set_terminated(parent, status)


def record_candidate(parent: str, record: Record, settings: dict[str, Any]) -> str:
    """Add a candidate's nested run, and return its id."""
    tags = {"mlflow.parentRunId": parent, "outcome": outcome(record)}
    if record["error"]:
        tags["error"] = record["error"][:2000]
    facts = {key: record[key] for key in ("plant", "method", "seed")} | settings
    with open_store() as client:
        label = candidate_of(record).label
        run = client.create_run(experiment_id(client), run_name=label, tags=tags).info.run_id
        client.log_batch(run, params=[Param(name, str(value)) for name, value in facts.items()])
        for case, figures in record["scores"].items():
            prefix = "unconstrained.nominal" if case == "unconstrained" else case
            log_figures(client, run, figures, f"{prefix}.")
        client.set_terminated(run, "FAILED" if record["error"] else "FINISHED")
    return run


def record_ranks(parent: str, runs: dict[str, str], variants: list[Record], folder: Path) -> None:
    """Give each nested run, known by its label, its variant's rank, and the parent the tables."""
    with open_store() as client:
        for variant in variants:
            for seed in variant["seeds"]:
                if run := runs.get(candidate_of(seed).label):
                    client.log_metric(run, "rank", variant["rank"])
        for name in ("sweep.json", "sweep.md"):
            client.log_artifact(parent, str(folder / name))
