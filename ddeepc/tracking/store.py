"""Opening MLflow's store: the workspace's own SQLite file, or MLFLOW_TRACKING_URI."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from sqlalchemy.exc import SQLAlchemyError

from ddeepc.errors import DeePCError
from ddeepc.files import atomic_write
from ddeepc.tracking.workspace import find_workspace

EXPERIMENT = "ddeepc"
# MLflow would otherwise retry a server that is down for minutes.
os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "2")


def tracking_uri() -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{_database().as_posix()}"


@contextmanager
def open_store(create: bool = True) -> Iterator[MlflowClient]:
    """Yield a client, and turn what MLflow raises into a `DeePCError`."""
    try:
        if not os.environ.get("MLFLOW_TRACKING_URI"):
            _prepare(_database(), create)
        yield MlflowClient(tracking_uri())
    except (MlflowException, SQLAlchemyError, sqlite3.Error) as error:
        raise DeePCError(
            f"MLflow's store failed: {error}\nCheck MLFLOW_TRACKING_URI. If it is unset, move "
            f"{_database()} away: the pipeline then starts a new store."
        ) from error


def experiment_id(client: MlflowClient) -> str:
    if experiment := client.get_experiment_by_name(EXPERIMENT):
        if experiment.lifecycle_stage == "deleted":
            client.restore_experiment(experiment.experiment_id)
        return experiment.experiment_id
    # A server keeps the files itself; a bare database would scatter them by working folder.
    served = client.tracking_uri.startswith(("http", "databricks"))
    # Without this tag, the UI opens on a view for language models that hides the runs.
    kind = {"mlflow.experimentKind": "custom_model_development"}
    return client.create_experiment(EXPERIMENT, None if served else _artifacts(), kind)


def _database() -> Path:
    return find_workspace() / "mlflow.db"


def _artifacts() -> str:
    return (find_workspace() / "mlartifacts").as_uri()


def _prepare(database: Path, create: bool) -> None:
    if not (create or database.exists()):
        raise DeePCError(
            f"There is no MLflow store at {database}. Run this in the workspace in which "
            "`dvc repro` trained the controller, or set MLFLOW_TRACKING_URI."
        )
    if database.exists():
        _follow_move(database)
        return
    # Making the tables takes seconds; a kill meanwhile must not leave half of them.
    with FileLock(f"{database}.lock"):
        if not database.exists():
            with atomic_write(database) as scratch:
                MlflowClient(f"sqlite:///{scratch.as_posix()}").search_experiments()


def _follow_move(database: Path) -> None:
    """MLflow stores absolute paths; mend them if the workspace was moved or copied."""
    with closing(sqlite3.connect(database, timeout=60)) as connection, connection:
        query = "SELECT artifact_location FROM experiments WHERE name = ?"
        (old,) = connection.execute(query, (EXPERIMENT,)).fetchone() or ("",)
        if old == _artifacts() or not (old.startswith("file:") and old.endswith("/mlartifacts")):
            return
        for table, column in [
            ("experiments", "artifact_location"),
            ("runs", "artifact_uri"),
            ("model_versions", "source"),
            ("model_versions", "storage_location"),
        ]:
            update = f"UPDATE {table} SET {column} = replace({column}, ?, ?)"
            connection.execute(update, (old, _artifacts()))
