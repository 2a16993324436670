"""No controller stays pinned beyond an output limit that its inputs cannot meet at once."""

from dataclasses import replace

import numpy as np
import pytest

import ddeepc
from ddeepc import Controller, Status
from ddeepc.evaluation.scenario import settle
from ddeepc.methods import train
from ddeepc.plants import simulate
from tests import reactor
from tests.collection import Network, path


def recovers(controller, plant, x, u, y_ref, u_ref):
    controller.reset(u, plant.measure(x)[0])
    statuses = []
    for _ in range(120):
        x = plant.step(x, controller.step(plant.measure(x)[0], y_ref, u_ref)[None])
        statuses.append(controller.status)
    assert Status.SOFTENED in statuses[0] and Status.SOFTENED not in statuses[-1]
    return plant.measure(x)[0]


@pytest.mark.parametrize("stored_without_the_cure", [False, True])
def test_tuned_deepc_comes_back_from_above_a_limit(stored_without_the_cure, tmp_path):
    controller = train(
        reactor.log(2000, 40),
        None,
        "deepc_regularized",
        hankel_log=reactor.log(200, 1),
        u_limits=reactor.U_LIMITS,
        y_limits=reactor.Y_LIMITS,
        **{"t_ini": 10, "horizon": 10, "r": 1e-4, "g_weight": 1e-5, "slack_weight": 1e4},
    )
    if stored_without_the_cure:
        spec = controller.spec
        limits = replace(spec.limits, skipped_rows=np.zeros(3))
        Controller(replace(spec, limits=limits)).save(tmp_path / "c")
        controller = ddeepc.load(tmp_path / "c")
    np.testing.assert_array_equal(controller.spec.limits.skipped_rows, 1)
    hot = reactor.U_LIMITS[1]
    x = settle(reactor.PLANT, reactor.X0, hot[None], 100)
    y = recovers(controller, reactor.PLANT, x, hot, reactor.Y_REFS[0], reactor.U_REFS[0])
    np.testing.assert_allclose(y, reactor.Y_REFS[0], atol=0.5)


@pytest.mark.parametrize("noise", [0, 0.003])
@pytest.mark.parametrize(
    ("response", "rows"), [(path(1, 8, delay=4), (5, 6)), (path(1, 5, 3, zero=-3), (5, 6, 7))]
)
def test_limits_skip_dead_time_and_an_inverse_response(response, rows, noise):
    plant, rng = Network([[response]]), np.random.default_rng(0)
    u = rng.uniform(-1, 1, (600, 1))
    log = ddeepc.Log(u, simulate(plant, plant.x0, u) + noise * rng.normal(size=u.shape))
    limits = {"u_limits": (-1, 1), "y_limits": (None, 0.5)}
    controller = train(log, None, "deepc_regularized", t_ini=10, horizon=20, **limits)
    assert controller.spec.limits.skipped_rows[0] in rows
    x = settle(plant, plant.x0, np.array([[0.9]]))
    assert abs(recovers(controller, plant, x, [0.9], [0.2], [0.2])[0] - 0.2) < 0.05
