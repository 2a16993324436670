"""A small temporary workspace, such as `ddeepc init` makes, and commands run in it."""

import os
import socket
import subprocess
import sys
import tarfile
import time
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import psutil
from ruamel.yaml import YAML

from ddeepc.study import run_stage
from ddeepc.study.workspace.upgrade import new_workspace

CHECKOUT = Path(__file__).parents[1]
BIN = Path(sys.executable).parent
LAYOUT_1 = CHECKOUT / "tests/formats/workspace-1"
STAGES = "generate", "identify", "hankel", "train", "evaluate", "time"
HEADER, *ROWS = (CHECKOUT / "examples/heater.csv").read_text().splitlines(keepends=True)
NEW_LOG = "new $(touch ran); log.csv"

TANK = """
from dataclasses import dataclass


@dataclass
class Tank:
    leak: float = 0.2
    inputs = ("inflow",)
    outputs = ("level",)
    period = 1.0

    def step(self, x, u, rng=None):
        return (1 - self.leak) * x + 0.4 * u

    def measure(self, x):
        return x
"""


_new_workspace = cache(new_workspace)


def contents(folder):
    """Return the content of each file below `folder`, by its path there."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def runs_by_name():
    """Return the current workspace's MLflow runs that are not deleted, oldest first."""
    from ddeepc.tracking.store import experiment_id, open_store

    runs = {}
    with open_store() as client:
        for run in client.search_runs([experiment_id(client)], order_by=["start_time"]):
            runs.setdefault(run.info.run_name, []).append(run)
    return runs


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return [str(each.getsockname()[1]) for each in (a, b)]


def until(condition, pause=0.1):
    deadline = time.monotonic() + 600
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(pause)
    return value


def _forget_workspace_modules():
    for name in [*sys.modules]:
        if name.partition(".")[0] in ("tank", "controllers"):
            del sys.modules[name]


class Workspace:
    """The shipped pipeline, with its plants as they are and every amount of work cut down."""

    def __init__(self, root, small=True):
        self.root = Path(root)
        foreign = ("PREFECT_", "MLFLOW_", "DVC_", "GIT_")
        self.env = {key: value for key, value in os.environ.items() if not key.startswith(foreign)}
        self.env |= {
            "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
            "DVC_SITE_CACHE_DIR": str(self.root.with_name(f"{self.root.name}-dvc-site")),
            **{f"GIT_{who}_NAME": "test" for who in ("AUTHOR", "COMMITTER")},
            **{f"GIT_{who}_EMAIL": "test@example.invalid" for who in ("AUTHOR", "COMMITTER")},
        }
        if (self.root / "dvc.yaml").exists():
            return
        for name, content in _new_workspace().items():
            (self.root / name).parent.mkdir(parents=True, exist_ok=True)
            (self.root / name).write_bytes(content)
        if small:
            self.shrink()
        self.run("git", "init", "-q")
        self.commit()

    @classmethod
    def of_layout_1(cls, folder):
        """Return the workspace that the first release made and ran, unpacked in `folder`."""
        with tarfile.open(LAYOUT_1 / "study.tar.xz") as archive:
            archive.extraction_filter = getattr(tarfile, "data_filter", None)  # from Python 3.11.4
            archive.extractall(folder)
        workspace = cls(folder / "study")
        workspace.run("git", "init", "-q")
        workspace.commit()
        return workspace

    @contextmanager
    def entered(self):
        """Make it this process's workspace, as it is for a flow."""
        import pytest

        with pytest.MonkeyPatch.context() as patch:
            for name in ("MLFLOW_TRACKING_URI", "DVC_ROOT"):
                patch.delenv(name, raising=False)
            patch.chdir(self.root)
            patch.syspath_prepend(self.root)
            _forget_workspace_modules()
            try:
                yield self
            finally:
                _forget_workspace_modules()

    def run_here(self, plant, stages=STAGES):
        """Do the plant's stages in this process, and tell DVC. It spares each one's imports."""
        with self.entered(), self._dvc() as dvc:
            for stage in stages:
                run_stage(stage, plant)
                dvc.commit(f"{stage}@{plant}", force=True)

    @contextmanager
    def params(self):
        """Yield params.yaml as a dictionary, and write it back."""
        yaml = YAML(typ="safe")
        yaml.sort_base_mapping_type_on_output = False
        params = yaml.load(self.root / "params.yaml")
        yield params
        yaml.dump(params, self.root / "params.yaml")

    def edit(self, name, old, new):
        """Replace some text in one of its files."""
        text = (self.root / name).read_text()
        assert old in text
        (self.root / name).write_text(text.replace(old, new))

    def add_tank(self, methods=("deepc",)):
        """Add a user's own simulator, the cheapest plant to run."""
        (self.root / "tank.py").write_text(TANK)
        with self.params() as params:
            params["plants"]["tank"] = {
                "source": "tank.py",
                "data": {
                    "simulator": "tank:Tank",
                    "x0": [1.0],
                    "excitation": {"low": 0, "high": 1},
                    "hold": 8,
                    "samples": 600,
                    "hankel_samples": 60,
                },
                "hankel": {"t_ini": 4, "horizon": 5},
                "control": {"methods": list(methods), "u_limits": {"low": 0, "high": 1}},
                "scenario": {"hold": 20, "y_refs": [[0.6], [1.4]]},
            }

    def keep_plants(self, *names):
        with self.params() as params:
            params["plants"] = {name: params["plants"][name] for name in names}

    def run(self, *command, check=True, **env):
        """Return what the command printed, to either stream."""
        done = subprocess.run(
            command,
            cwd=self.root,
            env=self.env | env,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=1500,
        )
        assert (done.returncode == 0) == check, done.stdout
        return done.stdout

    def commit(self):
        self.run("git", "add", "-A")
        self.run("git", "commit", "-q", "--allow-empty", "-m", "Save the workspace")

    def stale(self):
        """Return the stages whose own dependencies have changed."""
        with self.entered(), self._dvc() as dvc:
            return set(dvc.status())

    def processes(self):
        """Return the live processes that commands of this workspace have started."""
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.environ().get("DVC_SITE_CACHE_DIR") == self.env["DVC_SITE_CACHE_DIR"]:
                    found.append(process)
        return found

    def wait_until_idle(self):
        until(lambda: not self.processes())

    def shrink(self):
        with self.params() as params:
            for method in ("deep_i", "deep_ii"):
                params["methods"][method] |= {"epochs": 2, "hidden": [16], "select": False}
            params["methods"]["deep_incremental"] |= {"epochs": 2, "hidden": [16]}
            params["methods"]["deep_rollout"] |= {"batches": 5, "width": 16, "batch_size": 16}
            params["tuning"] = {"r": [0.01, 1.0], "g_weight": [0.01], "slack_weight": [1000.0]}
            params["tuning"] |= {"beta_2": [1e-4], "beta_3": [1.0]}
            params["validation"] |= {"setpoints": 2, "hold": 20}
            params["evaluation"]["trials"] = 2
            params["timing"] = {"cvxpy_steps": 1, "hankel_samples": [200]}
            for plant in params["plants"].values():
                plant["data"] |= {"samples": 1000, "hold": 20}
                plant["scenario"]["hold"] = 10

    def _dvc(self):
        from dvc.repo import Repo

        config = {"core": {"site_cache_dir": self.env["DVC_SITE_CACHE_DIR"]}}
        return Repo(str(self.root), config=config)


def heater_workspace(root):
    """One plant with half of the example log; the other half and a hopeless log lie beside it."""
    workspace = Workspace(root)
    (root / "data/logs").mkdir()
    (root / "data/logs/first.csv").write_text("".join([HEADER, *ROWS[:500]]))
    (root / NEW_LOG).write_text("".join([HEADER, *ROWS[500:]]))
    (root / "flat.csv").write_text(HEADER + "".join(f"{k}0,5,5,21,21\n" for k in range(300)))
    with workspace.params() as params:
        params["plants"] = {
            "heater": {
                "source": "data/logs",
                "data": {
                    "inputs": ["Q1", "Q2"],
                    "outputs": ["T1", "T2"],
                    "time": "time",
                    "period": 10,
                },
                "hankel": {"t_ini": 4, "horizon": 5},
                "control": {"methods": ["deepc"], "u_limits": {"low": 0, "high": 100}},
                "scenario": {"hold": 10, "y_refs": [[42, 37]], "u_refs": [[40, 30]]},
            }
        }
    return workspace
