"""Opening MLflow's store: the workspace's own SQLite file, or MLFLOW_TRACKING_URI."""

import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy
from alembic.migration import MigrationContext
from filelock import FileLock
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from mlflow.utils.file_utils import local_file_uri_to_path
from sqlalchemy.exc import SQLAlchemyError

from ddeepc.errors import DeePCError, MissingPackage, missing_extra
from ddeepc.files import atomic_write
from ddeepc.tracking.database import ROOT, engine_of, is_database
from ddeepc.tracking.relocation import copy_files_to_database, relocate, store_new_files_in_database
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

    Without `create`, a workspace that has no store yet is an error, and a shared one is only read.
    """
    try:
        own, shared = not os.environ.get("MLFLOW_TRACKING_URI"), is_shared_database()
        if own:
            _require_database(_database(), create)
        elif shared:
            _require_connection(tracking_uri())
        client = MlflowClient(tracking_uri())
        if own:
            _follow_move(client)
        elif shared and create:
            _share_files(client)
        yield client
    except (MlflowException, SQLAlchemyError) as error:
        fault = str(getattr(error, "orig", None) or error)  # without the statement that met it
        fault = re.sub(r"(://[^/:@\s]*):[^@\s]*@", r"\1:***@", fault)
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
    location = None if is_served() else ROOT if is_shared_database() else _artifacts().as_uri()
    return client.create_experiment(EXPERIMENT, location, kind)


def require_writable(client: MlflowClient) -> None:
    """Refuse to record through a server that cannot take the experiment's files."""
    if not (is_served() and (experiment := client.get_experiment_by_name(EXPERIMENT))):
        return
    location = experiment.artifact_location
    unseen = (
        _in_a_workspace(location) and not Path(local_file_uri_to_path(location)).parent.is_dir()
    )
    if location == ROOT or unseen:
        raise DeePCError(
            f"The server at MLFLOW_TRACKING_URI cannot take files for {location}, where its store "
            "keeps them. Set that variable to the server's database itself."
        )


def migrate_store() -> Path | None:
    """Migrate the workspace's own store if an older MLflow wrote it; return the copy made first.

    A shared database is not migrated, but gets the files that this workspace still holds for it.
    """
    if is_shared_database():
        with open_store():
            return None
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


def _artifacts() -> Path:
    return find_workspace() / "mlartifacts"


def _in_a_workspace(location: str) -> bool:
    return location.startswith("file:") and location.endswith("/mlartifacts")


def is_shared_database() -> bool:
    """Say whether the store is a database without a server, other than the workspace's own."""
    uri = tracking_uri()
    if uri.startswith("sqlite:///"):
        return Path(uri.removeprefix("sqlite:///")).resolve() != _database().resolve()
    return is_database(uri)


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


def _require_connection(uri: str) -> None:
    """MLflow would retry for minutes a database that is down, or that refuses the password."""
    try:
        if not uri.startswith("sqlite"):
            engine_of(uri).connect().close()
    except ImportError as error:
        if error.name == "psycopg":
            raise missing_extra(error.name, "postgres") from error
        driver = sqlalchemy.make_url(uri).get_driver_name()
        raise MissingPackage(
            f"MLFLOW_TRACKING_URI needs the database driver {driver}, which cannot be imported "
            f"({error}). Install the package that provides it."
        ) from error
    except ValueError:
        raise DeePCError(
            "Cannot read MLFLOW_TRACKING_URI. Write it as postgresql://USER@HOST:PORT/DATABASE."
        ) from None


def _require_database(database: Path, create: bool) -> None:
    if database.exists():
        # MLflow would retry a damaged file for minutes.
        sqlalchemy.inspect(_engine(database)).get_table_names()
        return
    if not create:
        raise DeePCError(
            f"There is no MLflow store at {database}. Run this in the controller's workspace, or "
            "set MLFLOW_TRACKING_URI. In a new clone, `dvc pull` and `ddeepc promote` make one."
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
    """Point the store at its artifacts again, if the workspace was moved or copied."""
    experiment = client.get_experiment_by_name(EXPERIMENT)
    old, new = experiment.artifact_location if experiment else "", _artifacts().as_uri()
    if old != new and _in_a_workspace(old):
        relocate(_engine(_database()), old, new)


def _share_files(client: MlflowClient) -> None:
    """Bring into a shared database the files that earlier releases kept in a workspace."""
    experiment = client.get_experiment_by_name(EXPERIMENT)
    if experiment and _in_a_workspace(experiment.artifact_location):
        store_new_files_in_database(tracking_uri(), experiment.experiment_id)
    if _artifacts().is_dir():
        copy_files_to_database(tracking_uri(), _artifacts())
