"""Changing where a store looks for its artifacts.

MLflow makes every local location absolute, and neither its client nor `mlflow db` can change that
of a run or a model. Resolving them in ddeepc alone would leave its UI and `load_model` reading, and
a copy writing, the old folder. So this edits the rows, through MLflow's own table classes.
"""

import re
from pathlib import Path
from typing import Any

import sqlalchemy as sql
from mlflow.store.model_registry.dbmodels.models import SqlModelVersion
from mlflow.store.tracking.dbmodels.models import SqlExperiment, SqlLoggedModel, SqlRun

from ddeepc.tracking.database import ROOT, DatabaseArtifacts, engine_of

_COLUMNS: list[Any] = [
    SqlExperiment.artifact_location,
    SqlRun.artifact_uri,
    SqlLoggedModel.artifact_location,
    SqlModelVersion.source,
    SqlModelVersion.storage_location,
]
_IN_A_WORKSPACE = re.compile(r"file:.*/mlartifacts/((?:models/)?[\w-]+/artifacts)")


def relocate(engine: sql.Engine, old: str, new: str) -> None:
    """Change every location at or below `old`, so that it starts with `new`."""
    with engine.begin() as connection:
        for column in _COLUMNS:
            rows = sql.update(column.class_).where(column.startswith(old, autoescape=True))
            connection.execute(rows.values({column: sql.func.replace(column, old, new)}))


def store_new_files_in_database(uri: str, experiment: str) -> None:
    """Have the experiment's later runs and models keep their files in the database."""
    row = sql.update(SqlExperiment).where(SqlExperiment.experiment_id == int(experiment))
    with engine_of(uri).begin() as connection:
        connection.execute(row.values(artifact_location=ROOT))


def copy_files_to_database(uri: str, folder: Path) -> None:
    """Copy in what the database's runs and models have in `folder`, a workspace's mlartifacts.

    Each is pointed at its copy once that is whole. So this can be interrupted, and what lies in
    another workspace stays readable there.
    """
    owners: list[tuple[Any, Any]] = [
        (SqlRun.run_uuid, SqlRun.artifact_uri),
        (SqlLoggedModel.source_run_id, SqlLoggedModel.artifact_location),
    ]
    with engine_of(uri).connect() as connection:
        places = [
            (run, location, match[1])
            for owner, column in owners
            for run, location in connection.execute(sql.select(owner, column))
            if (match := _IN_A_WORKSPACE.fullmatch(location or ""))
        ]
    # A run may have no file yet. Its model then shows that it is this workspace's.
    ours = {run for run, _, path in places if (folder / path).is_dir()}
    for run, location, path in places:
        if (folder / path).is_dir() or (run in ours and path == f"{run}/artifacts"):
            DatabaseArtifacts(f"{ROOT}/{path}", uri).log_artifacts(str(folder / path))
            relocate(engine_of(uri), location, f"{ROOT}/{path}")
