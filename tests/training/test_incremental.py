"""deep_incremental: a DeePC operator from a network, which leaves no offset."""

import numpy as np
import pytest
import torch

import ddeepc
from ddeepc.control.incremental import in_differences
from ddeepc.methods import train
from ddeepc.plants import simulate
from ddeepc.training.networks import torch_network
from ddeepc.training.tensors import tensor
from tests import reactor
from tests.collection import CASES, Case, Network, path


@pytest.mark.parametrize("constrained", [False, True])
def test_the_plan_is_the_hankel_matrices_times_a_g_that_matches_the_past_inputs(constrained):
    controller = reactor.controller("deep_incremental").copy(constrained=constrained)
    spec, log = controller.spec, reactor.log(200, 1)
    controller.reset(log.u[:10], log.y[:10])
    controller.step(log.y[10], reactor.Y_REFS[1])
    assert (ddeepc.Status.PROJECTED in controller.status) == constrained
    (past, future), g = in_differences(spec, spec.hankel), controller.g
    moves = (log.u[:9] - log.u[9]) / spec.u_scale.span
    np.testing.assert_allclose(past[:27] @ g, moves.ravel(), atol=1e-3)
    u = (controller.plan.u - log.u[9]) / spec.u_scale.span
    y = (controller.plan.y - log.y[10]) / spec.y_scale.span
    np.testing.assert_allclose(future @ g, np.append(u, y), atol=2e-3)
    with torch.no_grad():
        proposed = torch_network(controller)(tensor(controller._state["x"])).numpy()
    assert np.allclose(g, proposed, atol=1e-3) != constrained


def test_it_stays_at_rest_on_target_wherever_that_is():
    controller = reactor.controller("deep_incremental")
    for u, y in zip(reactor.U_REFS, reactor.Y_REFS[::-1], strict=True):
        controller.reset(u, y)
        np.testing.assert_allclose(controller.step(y, y), u, rtol=1e-12)


def test_from_an_ordinary_log_it_holds_a_long_dead_time_with_no_offset_under_a_load():
    case = CASES["dead_time"]
    controller = train(
        case.log(2000), None, "deep_incremental", u_limits=(-1, 1), t_ini=18, horizon=20, epochs=60
    )
    plant, x, rng, errors = case.plant, case.plant.x0[None], np.random.default_rng(0), []
    controller.reset(0, 0)
    for load in np.repeat([0, 0.3], 1000):
        y = plant.measure(x)[0]
        x = plant.step(x, controller.step(y + rng.normal(0, 0.002), 0.8)[None] + load)
        errors.append(y[0] - 0.8)
    settled = np.reshape(errors, (2, -1))[:, 500:]
    assert np.abs(settled.mean(axis=1)).max() < 0.003 and np.abs(settled).max() < 0.05


@pytest.mark.parametrize("t_ini", [1, 4])
def test_its_plan_is_a_trajectory_of_a_linear_plant(t_ini):
    plant = Network([[path(1, 8)]])
    log = Case(plant, hold=4).log(400)
    shape = {"t_ini": t_ini, "horizon": 6, "epochs": 1, "noise": 1e-6}
    controller = train(log, None, "deep_incremental", u_limits=(-1, 1), **shape)
    controller.reset(log.u[:30], log.y[:30])
    controller.step(log.y[30], 0.5)
    true = simulate(plant, plant.x0, np.vstack([log.u[:30], controller.plan.u]))[30:]
    np.testing.assert_allclose(controller.plan.y, true, atol=1e-3)
