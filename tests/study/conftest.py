import shutil
import subprocess
import sys

import pytest

import ddeepc.tracking  # noqa: F401  (it turns MLflow's telemetry off)
from tests.workspace import Workspace


@pytest.fixture(scope="session")
def prefect_api(tmp_path_factory):
    """The address of one Prefect server, for the flows whose test is not about their server."""
    home = Workspace(tmp_path_factory.mktemp("prefect") / "study")
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as owner:
        start = (
            "import flows, psutil, ddeepc.study.runtime.server as server\n"
            f"print(server.shared_server(psutil.Process({owner.pid})))"
        )
        yield home.run("python", "-c", start).split()[-1]
        owner.kill()
    home.wait_until_idle()


@pytest.fixture(scope="session")
def tank_workspace(tmp_path_factory):
    """Return a maker of workspaces that have the tank alone, and an empty MLflow store."""
    from ddeepc.tracking.store import open_store

    with Workspace(tmp_path_factory.mktemp("store") / "study").entered() as first, open_store():
        pass

    def make(methods=("deepc",)):
        workspace = Workspace(tmp_path_factory.mktemp("tank") / "study")
        workspace.add_tank(methods)
        workspace.keep_plants("tank")
        shutil.copy(first.root / "mlflow.db", workspace.root)  # making the tables takes seconds
        return workspace

    return make
