"""Killing a train stage, on a user's own simulator."""

import os
import re
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

from ddeepc.study.fits.jobs import jobs_for, train
from ddeepc.study.shared.experiment import load_experiment
from ddeepc.study.shared.params import load_params
from ddeepc.tracking.open_runs import close_abandoned_runs
from ddeepc.tracking.store import open_store
from tests.workspace import TANK, runs_by_name, until

# Put into the flow, so that training is under way when it is killed, however fast the machine.
PAUSE = """
import time
import ddeepc.study.fits.jobs as jobs

def pause(progress):
    if progress.done == 3:
        open("paused", "w").close()
        time.sleep(3600)

jobs._progress = lambda job: pause

@flow"""


@pytest.fixture
def study(tank_workspace, prefect_api):
    study = tank_workspace(["deep_i"])
    study.env["PREFECT_API_URL"] = prefect_api
    with study.params() as params:
        params["methods"]["deep_i"]["epochs"] = 6
    study.run_here("tank", ["generate", "identify", "hankel"])
    study.edit("flows/train.py", "@flow", PAUSE)
    with study.entered():
        yield study
    for process in study.processes():
        with suppress(psutil.Error):
            process.kill()


def steps_of(run):
    with open_store() as client:
        return sorted(
            each.step for each in client.get_metric_history(run.info.run_id, "train_loss")
        )


@pytest.mark.long
def test_a_killed_stage_leaves_nothing_running_and_resumes_to_the_same_controller(study, capsys):
    data = study.root / "data/tank"
    dvc = subprocess.Popen(["dvc", "repro", "train"], env=study.env, stdout=subprocess.DEVNULL)
    until(lambda: dvc.poll() is not None or (study.root / "paused").exists())
    assert dvc.poll() is None
    close_abandoned_runs()
    (live,) = runs_by_name()["tank-deep_i"]
    assert (live.info.status, steps_of(live)) == ("RUNNING", [1, 2, 3])
    assert live.data.params["epochs"] == "6" and live.inputs.dataset_inputs

    # Parents come first, and the stage's workers have its command line.
    stage = next(p for p in psutil.Process(dvc.pid).children(True) if "flows.train" in p.cmdline())
    dvc.kill()
    stage.kill()
    study.wait_until_idle()  # no worker was killed
    dvc.wait()
    assert not (data / "controllers").exists()
    assert "train@tank" in study.stale() and not {"generate@tank", "hankel@tank"} & study.stale()

    study.run_here("tank", ["train"])
    first = re.search(r"training the controller, (\d+) of 6", capsys.readouterr().out)
    assert first and int(first[1]) > 1
    assert not (data / "checkpoints").exists()
    killed, resumed = runs_by_name()["tank-deep_i"]
    assert (killed.info.status, resumed.info.status) == ("KILLED", "FINISHED")
    assert resumed.data.tags["resumed"] and steps_of(resumed) == [1, 2, 3, 4, 5, 6]
    params = load_params()
    (job,) = jobs_for(load_experiment("tank", params.plant("tank")), params)
    assert (data / "controllers/deep_i.ddeepc").read_bytes() == train(job, None).file

    (study.root / "tank.py").write_text(TANK.replace("0.4", "0.45"))
    assert "generate@tank" in study.stale()


def test_the_server_ends_with_its_owner_although_that_is_not_yet_reaped(tmp_path):
    with subprocess.Popen([sys.executable, "-c", ""]) as owner:
        until(lambda: psutil.Process(owner.pid).status() == psutil.STATUS_ZOMBIE)
        command = sys.executable, "-m", "ddeepc.study.runtime.server", str(owner.pid)
        env = os.environ | {"PREFECT_HOME": str(tmp_path), "DO_NOT_TRACK": "1"}
        assert subprocess.run(command, env=env, timeout=600).returncode == 0
