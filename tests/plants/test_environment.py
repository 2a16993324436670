"""Gymnasium environments as plants."""

import json
from collections import deque
from pathlib import Path

import gymnasium
import numpy as np
import pytest

from ddeepc import DeePCError
from ddeepc.plants import Gymnasium, simulate
from ddeepc.study import run_stage
from tests.workspace import STAGES, Workspace

ENVIRONMENT = """
from collections import deque
import gymnasium, numpy as np

class Pipe(gymnasium.Env):
    action_space = gymnasium.spaces.Box(0, 1, (1,))
    observation_space = gymnasium.spaces.Box(-9, 9, (2,))
    dt = 0.5

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.level, self.count, self.pipe = 1, 0, deque([0.0, 0.0], maxlen=2)
        return self.observe(), {}

    def step(self, action):
        self.level = 0.8 * self.level + 0.4 * self.pipe[0] + self.np_random.normal(0, 0.01)
        self.pipe.append(float(action[0]))
        self.count += 1
        return self.observe(), 0.0, False, self.count > 5, {}

    def observe(self):
        return np.array([self.count % 2, self.level], np.float32)
"""


class Hidden(gymnasium.Env):
    action_space = observation_space = gymnasium.spaces.Box(0, 1, (1,))

    def reset(self, seed=None, options=None):
        self.inner = type("Inner", (), {"x": np.zeros(1), "late": deque([np.zeros(1)], 1)})()
        return self.inner.x, {}

    def step(self, action):
        self.inner.x = self.inner.x + self.inner.late[0]
        self.inner.late.append(action)
        return self.inner.x, 0.0, False, False, {}


@pytest.mark.parametrize("name", ["Pendulum-v1", "MountainCarContinuous-v0"])
def test_each_trial_runs_as_the_environment_does_alone(name):
    plant, u = Gymnasium(name), np.random.default_rng(0).uniform(-1, 1, (2, 300, 1))
    x, seen = np.array([plant.x0] * 2), []
    for row in u.swapaxes(0, 1):
        seen.append(plant.measure(x := plant.step(x, row)))
    for trial, actions in enumerate(u):
        env = gymnasium.make(name).unwrapped
        env.reset(seed=0)
        expected = [env.step(action)[0] for action in actions]
        np.testing.assert_allclose(np.array(seen)[:, trial], expected, atol=1e-5)


def test_a_state_that_it_cannot_find_must_be_named():
    with pytest.raises(DeePCError, match="under `state`"):
        Gymnasium(f"{__name__}:Hidden")
    plant = Gymnasium(f"{__name__}:Hidden", state=["inner.x", "inner.late"])
    assert simulate(plant, plant.x0, np.ones((4, 1))).ravel().tolist() == [0, 0, 1, 2]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"env": "CartPole-v1"}, "Box"),
        ({"env": "Pendulum-v1", "outputs": {"speed": 3}}, "3 observations"),
        ({"env": "Pendulum-v1", "inputs": ["a", "b"]}, "1 actions"),
    ],
)
def test_what_is_no_plant_is_refused(arguments, words):
    with pytest.raises(DeePCError, match=words):
        Gymnasium(**arguments)


@pytest.mark.long
def test_a_workspaces_own_environment_goes_through_the_study(tmp_path):
    study = Workspace(tmp_path / "study")
    study.add_tank(["spc"])
    study.keep_plants("tank")
    (study.root / "tank.py").write_text(ENVIRONMENT)
    with study.params() as params:
        data = params["plants"]["tank"]["data"]
        arguments = {"env": "tank:Pipe", "inputs": ["inflow"], "outputs": {"level": 1}}
        data |= {"simulator": "ddeepc.plants:Gymnasium", "arguments": arguments}
        del data["x0"]
        params["plants"]["tank"]["hankel"]["horizon"] = 8
    with study.entered():
        for stage in STAGES:
            run_stage(stage, "tank")
        metrics = json.loads(Path("data/results/tank/metrics.json").read_text())
        about = Path("data/tank/experiment/about.json")
        before = json.loads(about.read_text())
        study.edit("tank.py", "dt = 0.5", "dt = 0.5  # an edit")
        run_stage("generate", "tank")
        assert json.loads(about.read_text())["code_sha256"] != before["code_sha256"]
    oracle, spc, held = (metrics[row]["nominal"] for row in ("oracle", "spc", "open_loop"))
    assert oracle["rmse"] <= 1.01 * spc["rmse"] and spc["rmse"] < held["rmse"]
    # Its noise acts in the trials alone.
    assert oracle["offset"] < 1e-4 < 1e-3 < metrics["oracle"]["trials"]["offset"]
    assert before["period"] == 0.5
