"""MLflow artifacts in a table of the tracking database, for all who can reach that database.

MLflow finds this store through the entry point in pyproject.toml, so its UI, `mlflow gc` and
`pyfunc.load_model` use it too.
"""

from functools import cache
from pathlib import Path, PurePosixPath

import mlflow
import sqlalchemy as sql
from mlflow.entities import FileInfo
from mlflow.exceptions import MlflowException
from mlflow.protos.databricks_pb2 import RESOURCE_DOES_NOT_EXIST
from mlflow.store.artifact.artifact_repo import ArtifactRepository, verify_artifact_path
from mlflow.store.db.db_types import DATABASE_ENGINES
from mlflow.store.db.utils import create_sqlalchemy_engine

SCHEME = "ddeepc-db"
ROOT = f"{SCHEME}:/artifacts"
_FILES = sql.Table(
    "ddeepc_artifacts",
    sql.MetaData(),
    sql.Column("path", sql.String(500), primary_key=True),
    sql.Column("content", sql.LargeBinary(2**32 - 1), nullable=False),  # MySQL's default is 64 kB
)


def is_database(uri: str) -> bool:
    return uri.partition(":")[0].partition("+")[0] in DATABASE_ENGINES


@cache
def engine_of(uri: str) -> sql.Engine:
    return create_sqlalchemy_engine(uri)


class DatabaseArtifacts(ArtifactRepository):
    """The files below one `ddeepc-db:` address. It names no database, and so holds no password."""

    def log_artifact(self, local_file: str, artifact_path: str | None = None) -> None:
        self._write({Path(local_file).name: Path(local_file)}, artifact_path)

    def log_artifacts(self, local_dir: str, artifact_path: str | None = None) -> None:
        files = filter(Path.is_file, Path(local_dir).rglob("*"))
        self._write({file.relative_to(local_dir).as_posix(): file for file in files}, artifact_path)

    def list_artifacts(self, path: str | None = None) -> list[FileInfo]:
        query = sql.select(_FILES.c.path, sql.func.length(_FILES.c.content)).where(self._in(path))
        found = {}
        for key, size in self._read(query):
            name, below, _ = key.removeprefix(f"{self._key(path)}/").partition("/")
            entry = str(PurePosixPath(path or "", name))
            found[name] = FileInfo(entry, bool(below), None if below else size)
        return [found[name] for name in sorted(found)]

    def delete_artifacts(self, artifact_path: str | None = None) -> None:
        chosen = self._in(artifact_path) | (_FILES.c.path == self._key(artifact_path))
        with self._engine.begin() as connection:
            if sql.inspect(connection).has_table(_FILES.name):
                connection.execute(_FILES.delete().where(chosen))

    def _download_file(self, remote_file_path: str, local_path: str) -> None:
        key = self._key(remote_file_path)
        if not (rows := self._read(sql.select(_FILES.c.content).where(_FILES.c.path == key))):
            raise MlflowException(f"The database has no file {key}.", RESOURCE_DOES_NOT_EXIST)
        Path(local_path).write_bytes(rows[0].content)

    @property
    def _engine(self) -> sql.Engine:
        if not is_database(uri := self.tracking_uri or mlflow.get_tracking_uri()):
            raise MlflowException(
                f"{self.artifact_uri} lies in MLflow's database. "
                "Set MLFLOW_TRACKING_URI to that database, and not to a server in front of it."
            )
        return engine_of(uri)

    def _key(self, *paths: str | None) -> str:
        return str(PurePosixPath(self.artifact_uri.partition(":")[2], *filter(None, paths)))

    def _in(self, folder: str | None) -> sql.ColumnElement[bool]:
        return _FILES.c.path.startswith(f"{self._key(folder)}/", autoescape=True)

    def _read(self, query: sql.Executable) -> list[sql.Row]:
        # Only a writer makes the table, so loading needs no right but to read.
        with self._engine.connect() as connection:
            made = sql.inspect(connection).has_table(_FILES.name)
            return list(connection.execute(query)) if made else []

    def _write(self, files: dict[str, Path], folder: str | None) -> None:
        verify_artifact_path(folder)
        with self._engine.begin() as connection:
            _FILES.create(connection, checkfirst=True)
            for name, file in files.items():
                key = self._key(folder, name)
                connection.execute(_FILES.delete().where(_FILES.c.path == key))
                connection.execute(_FILES.insert().values(path=key, content=file.read_bytes()))
