"""How this folder's two files were made. Like every old format, they are never made again.

    python tests/formats/workspace-1/make.py BIN

BIN is the bin folder of an environment that has the wheel of commit 1a3ea89, the release with
workspace layout 1. That wheel made `study.tar.xz` with `ddeepc init`, ran it, retrained one
controller and rolled it back. `names.json` lists what its `ddeepc.study` modules offered.
"""

import inspect
import json
import os
import pkgutil
import shutil
import subprocess
import sys
import tarfile
from importlib import import_module
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = Path("/tmp/ddeepc-layout-1/study")  # MLflow stores this path
LEFT_OUT = {".git", ".prefect", "tmp", "__pycache__", "examples", "mlflow.db.lock"}


def make_workspace(old):
    from tests.workspace import Workspace

    env = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    subprocess.run([old / "ddeepc", "init", ROOT], env=env, check=True)
    study = Workspace(ROOT)
    study.env |= {"PATH": f"{old}{os.pathsep}{os.defpath}", "PYTHONPATH": ""}
    study.shrink()
    study.add_tank(methods=["deepc", "deepc_regularized", "deep_ii"])
    (ROOT / "data/logs").mkdir()
    lines = (ROOT / "examples/heater.csv").read_text().splitlines(keepends=True)
    (ROOT / "data/logs/heater.csv").write_text("".join(lines[:501]))
    with study.params() as params:
        params["plants"]["heater"] = {
            "source": "data/logs",
            "data": {"inputs": ["Q1", "Q2"], "outputs": ["T1", "T2"], "time": "time", "period": 10},
            "hankel": {"t_ini": 4, "horizon": 5},
            "control": {"methods": ["deepc"], "u_limits": {"low": 0, "high": 100}},
            "scenario": {"hold": 10, "y_refs": [[42, 37]], "u_refs": [[40, 30]]},
        }
    study.keep_plants("tank", "heater")
    study.run("python", "-m", "dvc", "repro", "train@tank")
    with study.params() as params:
        params["plants"]["tank"]["control"]["settings"] = {"deepc": {"r": 0.1}}
    study.run("python", "-m", "dvc", "repro")
    print(study.run("ddeepc", "rollback", "tank-deepc"))
    study.run(
        "python", "-m", "flows.sweep", "--plants", "tank", "--methods", "deepc", "--seeds", "0"
    )
    study.wait_until_idle()

    def anonymous(member):
        if not LEFT_OUT & set(Path(member.name).parts):
            return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)

    with tarfile.open(HERE / "study.tar.xz", "w:xz") as archive:
        archive.add(ROOT, "study", filter=anonymous)
    shutil.rmtree(ROOT.parent)
    with (HERE / "names.json").open("w") as names:
        subprocess.run([old / "python", __file__], env=env, stdout=names, check=True)


def list_names():
    """Print each module's public names: where they were defined, parameters and attributes."""

    def parameters(function):
        return list(inspect.signature(function).parameters)

    def describe(value, module):
        home = getattr(value, "__module__", None)
        if not (inspect.isclass(value) or inspect.isfunction(value)):
            return {}
        if home != module:
            return {"from": f"{home}:{value.__name__}"}
        if inspect.isfunction(value):
            return {"parameters": parameters(value)}
        own = {key: item for key, item in vars(value).items() if not key.startswith(("_", "model"))}
        return {
            "parameters": parameters(value),
            "fields": list(getattr(value, "__annotations__", {})),
            "methods": {k: parameters(v) for k, v in own.items() if inspect.isfunction(v)},
            "properties": [key for key, item in own.items() if isinstance(item, property)],
        }

    lines = []
    for found in pkgutil.iter_modules(import_module("ddeepc.study").__path__, "ddeepc.study."):
        for name, value in vars(import_module(found.name)).items():
            if not name.startswith("_"):
                lines.append(f'"{found.name}:{name}": {json.dumps(describe(value, found.name))}')
    print("{\n" + ",\n".join(lines) + "\n}")


if __name__ == "__main__":
    make_workspace(Path(sys.argv[1])) if sys.argv[1:] else list_names()
