import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import ddeepc.tracking  # noqa: F401  (it turns MLflow's telemetry off)
from tests.sharing import FOLDER, shared
from tests.workspace import Workspace


@pytest.fixture(scope="session")
def home():
    """The workspace of what all tests share."""
    root = Path(os.environ[FOLDER], "study")
    return shared("home", lambda: Workspace(root))


@pytest.fixture(scope="session")
def prefect_api(home, request):
    """The address of one Prefect server, for the flows whose test is not about their server."""
    # It ends with pytest's first process, which outlives every worker.
    owner = os.getppid() if hasattr(request.config, "workerinput") else os.getpid()

    def start():
        script = (
            "import flows, psutil, ddeepc.study.runtime.server as server\n"
            f"print(server.shared_server(psutil.Process({owner})))"
        )
        address = home.run("python", "-c", script).split()[-1]
        with (
            closing(sqlite3.connect(home.root / ".prefect/prefect.db", timeout=600)) as database,
            closing(sqlite3.connect(home.root / "empty-prefect.db")) as copy,
        ):
            database.backup(copy)
        return address

    return shared("prefect", start)


@pytest.fixture(scope="session")
def empty_store(home):
    from ddeepc.tracking.store import open_store

    def make():
        with home.entered(), open_store():
            return home.root / "mlflow.db"

    return shared("mlflow", make)


@pytest.fixture(scope="session")
def give_databases(home, prefect_api, empty_store):
    """Return a call that gives a workspace empty databases, whose tables take seconds to make."""

    def give(workspace):
        (workspace.root / ".prefect").mkdir()
        shutil.copy(home.root / "empty-prefect.db", workspace.root / ".prefect/prefect.db")
        shutil.copy(empty_store, workspace.root)
        return workspace

    return give


@pytest.fixture(scope="session")
def tank_workspace(tmp_path_factory, empty_store):
    """Return a maker of workspaces that have the tank alone, and an empty MLflow store."""

    def make(methods=("deepc",)):
        workspace = Workspace(tmp_path_factory.mktemp("tank") / "study")
        workspace.add_tank(methods)
        workspace.keep_plants("tank")
        shutil.copy(empty_store, workspace.root)
        return workspace

    return make
