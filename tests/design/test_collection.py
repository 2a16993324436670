"""The default settings but for shorter training, on plants unlike the study's."""

import numpy as np
import pytest

import ddeepc
from tests.collection import CASES


@pytest.mark.parametrize("name", list(CASES))
def test_the_defaults_settle_and_beat_open_loop(name):
    case = CASES[name]
    controller = ddeepc.fit(case.log(4000), u_limits=(-1, 1), batches=40)
    scenario = case.scenario()
    errors, commands = case.close_loop(controller, scenario)
    settled = errors.reshape(len(scenario.y_refs), scenario.hold, -1)[:, -50:]
    # Sensor noise keeps the true outputs moving, so there the mean error is what settles.
    assert np.abs(settled.mean(axis=1) if case.noise else settled).max() < 0.005
    assert np.abs(settled).max() < 0.03 and np.abs(commands).max() <= 1
    assert controller.verdict == "good", controller.reasons
    assert (errors**2).mean() < (case.open_loop(scenario) ** 2).mean()
