"""A small temporary workspace, such as `ddeepc init` makes, and commands run in it."""

import os
import re
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from ruamel.yaml import YAML

from ddeepc.study.library import pin_library

CHECKOUT = Path(__file__).parents[1]
BIN = Path(sys.executable).parent
FILES = "params.yaml dvc.yaml .dvcignore .gitignore .dvc/config .dvc/.gitignore data/.gitignore"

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
        for name in FILES.split():
            (self.root / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, self.root / name)
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(CHECKOUT / "flows", self.root / "flows", ignore=ignore)
        pin_library(self.root)
        if small:
            self._shrink()
        self.run("git", "init", "-q")
        self.commit()

    @contextmanager
    def params(self):
        """Yield params.yaml as a dictionary, and write it back."""
        yaml = YAML(typ="safe")
        yaml.sort_base_mapping_type_on_output = False
        params = yaml.load(self.root / "params.yaml")
        yield params
        yaml.dump(params, self.root / "params.yaml")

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
        return set(re.findall(r"^(\S+):$", self.run("dvc", "status"), re.MULTILINE))

    def processes(self):
        """Return the live processes that commands of this workspace have started."""
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.environ().get("DVC_SITE_CACHE_DIR") == self.env["DVC_SITE_CACHE_DIR"]:
                    found.append(process)
        return found

    def wait_until_idle(self):
        deadline = time.monotonic() + 60
        while left := self.processes():
            assert time.monotonic() < deadline, left
            time.sleep(0.2)

    def _shrink(self):
        with self.params() as params:
            for method in ("deep_i", "deep_ii"):
                params["methods"][method] |= {"epochs": 2, "hidden": [16], "select": False}
            params["methods"]["deep_rollout"] |= {"batches": 5, "width": 16, "batch_size": 16}
            params["tuning"] = {"r": [0.01, 1.0], "g_weight": [0.01], "slack_weight": [1000.0]}
            params["validation"] |= {"setpoints": 2, "hold": 20}
            params["evaluation"]["trials"] = 2
            params["timing"] = {"cvxpy_steps": 1, "hankel_samples": [200]}
            for plant in params["plants"].values():
                plant["data"] |= {"samples": 1000, "hold": 20}
                plant["scenario"]["hold"] = 10
