"""Opening MLflow's store: the workspace's own SQLite file, or MLFLOW_TRACKING_URI."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy
from alembic.migration import MigrationContext
from filelock import FileLock
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from sqlalchemy.exc import SQLAlchemyError

from ddeepc.errors import DeePCError
from ddeepc.files import atomic_write
from ddeepc.tracking.workspace import find_workspace

EXPERIMENT = "ddeepc"
_OTHER_SCHEMA = "database schema"  # in MLflow's error, which has no code of its own
_POOL = "MLFLOW_SQLALCHEMYSTORE_POOLCLASS"


def tracking_uri() -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or _uri(_database())


def is_served() -> bool:
    """Say whether the store is behind a server, which other machines may reach."""
    return tracking_uri().startswith(("http", "databricks"))


@contextmanager
def open_store(create: bool = True) -> Iterator[MlflowClient]:
    """Yield a client, and turn what MLflow raises into a `DeePCError`.

    Without `create`, a workspace that has no store yet is an error.
    """
    try:
        own = not os.environ.get("MLFLOW_TRACKING_URI")
        if own:
            _require_database(_database(), create)
        client = MlflowClient(tracking_uri())
        if own:
            _follow_move(client)
        yield client
    except (MlflowException, SQLAlchemyError) as error:
        fault = str(getattr(error, "orig", None) or error)  # without the statement that met it
        raise DeePCError(f"MLflow's store failed: {fault}\n{_remedy(fault)}") from error


def experiment_id(client: MlflowClient) -> str:
    """Return the id of the pipeline's experiment, which is made or restored if need be."""
    if experiment := client.get_experiment_by_name(EXPERIMENT):
        if experiment.lifecycle_stage == "deleted":
            client.restore_experiment(experiment.experiment_id)
        return experiment.experiment_id
    # Without this tag, the UI opens on a view for language models that hides the runs.
    kind = {"mlflow.experimentKind": "custom_model_development"}
    # A server keeps the files itself; a bare database would scatter them by working folder.
    return client.create_experiment(EXPERIMENT, None if is_served() else _artifacts(), kind)


def migrate_store() -> Path | None:
    """Migrate the workspace's own store if an older MLflow wrote it; return the copy made first."""
    database = _database()
    if os.environ.get("MLFLOW_TRACKING_URI") or not database.exists():
        return None
    # Before MLflow sees it: if tables are missing, merely opening the store migrates it.
    backup = database.with_name(f"{database.name}.{time.strftime('%Y%m%d')}-{os.urandom(2).hex()}")
    with atomic_write(backup) as scratch:
        shutil.copyfile(database, scratch)
    try:
        with open_store():
            pass
    except DeePCError as error:
        if _OTHER_SCHEMA not in str(error):
            raise
        command = [sys.executable, "-m", "mlflow", "db", "upgrade", _uri(database)]
        if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
            last = "".join(done.stderr.strip().splitlines()[-1:])
            raise DeePCError(
                f"MLflow could not migrate {database} ({last}). {backup} is the store as it was. "
                "If a newer MLflow wrote it, upgrade MLflow."
            ) from None
    if _schema_of(backup) != _schema_of(database):
        return backup
    backup.unlink()
    return None


def _schema_of(database: Path) -> str | None:
    with _engine(database).connect() as connection:
        return MigrationContext.configure(connection).get_current_revision()


def _database() -> Path:
    return find_workspace() / "mlflow.db"


def _uri(database: Path) -> str:
    return f"sqlite:///{database.as_posix()}"


def _artifacts() -> str:
    return (find_workspace() / "mlartifacts").as_uri()


def _engine(database: Path) -> sqlalchemy.Engine:
    return sqlalchemy.create_engine(
        _uri(database), poolclass=sqlalchemy.NullPool, connect_args={"timeout": 60}
    )


def _remedy(fault: str) -> str:
    if os.environ.get("MLFLOW_TRACKING_URI"):
        return "Check MLFLOW_TRACKING_URI, and the store that it names."
    if _OTHER_SCHEMA in fault:
        return (
            f"Another version of MLflow wrote {_database()}. If it was older, run `python -m "
            "ddeepc.study.library`, which keeps a copy and migrates it. If newer, upgrade MLflow."
        )
    if "not a database" in fault or "malformed" in fault:
        return (
            f"{_database()} is damaged. Restore it from a backup. If you have none, move it away: "
            "the pipeline then starts a new store, without the earlier runs and versions."
        )
    return (
        f"Keep {_database()}, which holds the registry. See that it can be written and that "
        "no other program is locking it, and try again."
    )


def _require_database(database: Path, create: bool) -> None:
    if database.exists():
        # MLflow would retry a damaged file for minutes.
        sqlalchemy.inspect(_engine(database)).get_table_names()
        return
    if not create:
        raise DeePCError(
            f"There is no MLflow store at {database}. Run this in the workspace in which "
            "`dvc repro` trained the controller, or set MLFLOW_TRACKING_URI."
        )
    # Making the tables takes seconds; a kill meanwhile must not leave half of them.
    with FileLock(f"{database}.lock"):
        if not database.exists():
            with atomic_write(database) as scratch, _without_pooling():
                MlflowClient(_uri(scratch)).search_experiments()


@contextmanager
def _without_pooling() -> Iterator[None]:
    """Have MLflow close each connection after use, since Windows renames no file that is open."""
    before = os.environ.get(_POOL)
    os.environ[_POOL] = "NullPool"
    try:
        yield
    finally:
        del os.environ[_POOL]
        if before is not None:
            os.environ[_POOL] = before


def _follow_move(client: MlflowClient) -> None:
    """Point the store at its artifacts again, if the workspace was moved or copied.

    MLflow makes every local location absolute, and neither its client nor `mlflow db` can change
    that of a run or a model. Resolving them here alone would leave its UI and `load_model`
    reading, and a copy writing, the old folder. So this edits the rows, through MLflow's own
    table classes.
    """
    experiment = client.get_experiment_by_name(EXPERIMENT)
    old, new = experiment.artifact_location if experiment else "", _artifacts()
    if old == new or not (old.startswith("file:") and old.endswith("/mlartifacts")):
        return
    from mlflow.store.model_registry.dbmodels.models import SqlModelVersion
    from mlflow.store.tracking.dbmodels.models import SqlExperiment, SqlLoggedModel, SqlRun

    columns: list[Any] = [
        SqlExperiment.artifact_location,
        SqlRun.artifact_uri,
        SqlLoggedModel.artifact_location,
        SqlModelVersion.source,
        SqlModelVersion.storage_location,
    ]
    with _engine(_database()).begin() as connection:
        for column in columns:
            moved = {column: sqlalchemy.func.replace(column, old, new)}
            connection.execute(sqlalchemy.update(column.class_).values(moved))
