import pickle
import subprocess
import sys

import pytest

from ddeepc.study.shared.files import atomic_folder
from ddeepc.study.shared.params import load_params
from ddeepc.study.stages.generate import simulate_logs
from tests.workspace import Workspace


def test_a_failed_folder_leaves_the_old_one(tmp_path):
    with atomic_folder(tmp_path / "out") as folder:
        (folder / "old").touch()
    with pytest.raises(KeyError), atomic_folder(tmp_path / "out") as folder:
        (folder / "new").touch()
        raise KeyError
    assert [path.name for path in tmp_path.rglob("*")] == ["out", "old"]


def test_a_users_simulator_travels_to_a_process_that_cannot_import_it(tmp_path):
    workspace = Workspace(tmp_path / "study")
    workspace.add_tank()
    with workspace.entered():
        given = load_params().plant("tank")
        sent = pickle.dumps(simulate_logs("tank", given.data, given.source, 0))
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).plant.step(1.0, 1.0))"
    command = [sys.executable, "-c", code]
    printed = subprocess.check_output(command, input=sent, cwd=tmp_path, env=workspace.env)
    assert float(printed) == pytest.approx(1.2)
