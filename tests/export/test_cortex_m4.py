"""The exported C on a microcontroller, under QEMU."""

import numpy as np
import pytest

from ddeepc.plants import Heater
from tests import heater
from tests.export import cortex_m4


@pytest.mark.skipif(not cortex_m4.available(), reason="needs arm-none-eabi-gcc and qemu-system-arm")
def test_it_gives_pythons_commands_with_its_network_and_on_its_limits(tmp_path):
    controller, plant, x = heater.controller().copy(), Heater(), np.array([Heater.cold])
    controller.set_limits(y_limits={"T1": (None, 48)})
    u, rows, rng = np.zeros(2), [], np.random.default_rng(0)
    for k, y_ref in enumerate(np.repeat([[45, 40], [55, 35], [30, 30]], 70, axis=0)):
        y = plant.measure(x)[0] + rng.normal(0, 0.05, 2) * bool(k)
        rows.append([*y, *y_ref, 0, 0, *u])
        x = plant.step(x, (u := controller.step(y, y_ref, applied=u))[None])
    commands, instructions = cortex_m4.emulate(controller.spec, rows := np.array(rows), tmp_path)
    np.testing.assert_allclose(commands[:-1], rows[1:, -2:], atol=0.3)
    assert (commands.min(), commands.max()) == (0, 100) and instructions.min() > 1000
