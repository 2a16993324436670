"""Killing a train stage, on a user's own simulator."""

import re
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest

from ddeepc.study.experiment import load_experiment
from ddeepc.study.params import load_params
from ddeepc.study.training import jobs_for, train
from tests.workspace import TANK, Workspace


@pytest.fixture
def study(tmp_path, monkeypatch):
    study = Workspace(tmp_path / "study")
    study.add_tank(methods=["deep_i"])
    study.keep_plants("tank")
    with study.params() as params:
        params["methods"]["deep_i"]["epochs"] = 300
    monkeypatch.chdir(study.root)
    monkeypatch.syspath_prepend(study.root)
    yield study
    sys.modules.pop("tank", None)
    for process in study.processes():
        with suppress(psutil.Error):
            process.kill()


def test_a_killed_stage_leaves_nothing_running_and_resumes_to_the_same_controller(study):
    data = study.root / "data/tank"
    dvc = subprocess.Popen(["dvc", "repro", "train"], env=study.env, stdout=subprocess.DEVNULL)
    while not list(data.glob("checkpoints/deep_i-*.ckpt")):
        assert dvc.poll() is None
        time.sleep(0.01)
    # Parents come first, and the stage's workers have its command line.
    stage = next(p for p in psutil.Process(dvc.pid).children(True) if "flows.train" in p.cmdline())
    dvc.kill()
    stage.kill()
    study.wait_until_idle()  # dvc is not yet reaped, and neither worker nor server was killed
    dvc.wait()
    assert not (data / "controllers").exists()

    printed = study.run("dvc", "repro", "train")
    assert re.findall("Running stage '(.*)'", printed) == ["train@tank"]
    first = re.search(r"training the controller, (\d+) of 300", printed)
    assert first and int(first[1]) > 1, printed
    assert not (data / "checkpoints").exists()
    params = load_params()
    (job,) = jobs_for(load_experiment("tank", params.plant("tank")), params)
    assert (data / "controllers/deep_i.ddeepc").read_bytes() == train(job, None).file

    assert "generate@tank" not in study.stale()
    (study.root / "tank.py").write_text(TANK.replace("0.4", "0.5"))
    assert "generate@tank" in study.stale()
