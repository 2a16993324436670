"""The known equivalences of DeePC, subspace predictive control and gamma-DDPC."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ddeepc
from ddeepc.methods import train
from ddeepc.plants import simulate
from tests.collection import Network, path

PLANT = Network([[path(1, 8, 3), path(0.4, 5, delay=1)], [path(-0.3, 6), path(1, 4)]])
PAST, AHEAD, ROWS = 6, 5, 200
seeds = st.integers(0, 20)


@cache
def logged(seed, noise):
    rng = np.random.default_rng(seed)
    u = rng.uniform(-1, 1, (ROWS + PAST + 1, 2))
    y = simulate(PLANT, PLANT.x0, u) + noise * rng.normal(size=u.shape)
    return ddeepc.Log(u[:ROWS], y[:ROWS]), u[ROWS:], y[ROWS:]


def stepped(method, seed, noise, solver="fast", **settings):
    """Return the controller after one step from rows that are not in its log, into its limits."""
    log, u, y = logged(seed, noise)
    shape = {"t_ini": PAST, "horizon": AHEAD, "u_scale": (0, 1), "y_scale": (0, 1)}
    controller = train(log, None, method, u_limits=(-0.5, 0.5), r=0.05, **shape, **settings)
    controller = controller.copy(solver=solver)
    controller.reset(u[:PAST], y[:PAST])
    controller.step(y[PAST], [0.4, -0.2], [0, 0])
    return controller


def assert_same_plan(one, other):
    np.testing.assert_allclose(np.hstack(one.plan[:2]), np.hstack(other.plan[:2]), atol=1e-4)


@given(seeds, st.floats(1e-3, 1e3))
def test_on_exact_data_all_three_agree(seed, beta):
    deepc = stepped("deepc", seed, 0)
    assert_same_plan(deepc, stepped("spc", seed, 0))
    assert_same_plan(deepc, stepped("gamma_ddpc", seed, 0, beta_2=0, beta_3=beta))


@given(seeds)
def test_on_noisy_data_spc_plans_by_the_least_squares_predictor_and_deepc_does_not(seed):
    _, u, y = logged(seed, 0.02)
    for method in "spc", "deepc":
        controller = stepped(method, seed, 0.02)
        known, outputs = np.split(controller.spec.hankel, [-2 * AHEAD])
        now = np.r_[u[:PAST].ravel(), y[:PAST].ravel(), controller.plan.u.ravel()]
        predicted = now @ np.linalg.lstsq(known.T, outputs.T)[0]
        assert np.allclose(controller.plan.y.ravel(), predicted, atol=1e-6) == (method == "spc")


@given(seeds)
def test_gamma_ddpc_becomes_spc_as_gamma_3_grows_dear(seed):
    dear = stepped("gamma_ddpc", seed, 0.02, beta_2=0, beta_3=1e5)
    assert_same_plan(dear, stepped("spc", seed, 0.02))


@given(seeds, st.floats(1e-3, 1))
def test_equal_weights_on_the_gammas_are_a_weight_on_g(seed, beta):
    weights = {"g_weight": beta * (ROWS - PAST - AHEAD + 1), "slack_weight": 1e12}
    gamma = stepped("gamma_ddpc", seed, 0.02, beta_2=beta, beta_3=beta)
    assert_same_plan(gamma, stepped("deepc_regularized", seed, 0.02, **weights))


@pytest.mark.parametrize("method", ["spc", "gamma_ddpc"])
def test_the_kernel_agrees_with_cvxpy_and_the_file_with_the_controller(method, tmp_path):
    controller = stepped(method, 0, 0.02)
    assert ddeepc.Status.PROJECTED in controller.status
    assert_same_plan(controller, stepped(method, 0, 0.02, "cvxpy"))
    controller.save(tmp_path / "a.ddeepc")
    loaded, (_, u, y) = ddeepc.load(tmp_path / "a.ddeepc"), logged(0, 0.02)
    loaded.reset(u[:PAST], y[:PAST])
    loaded.step(y[PAST], [0.4, -0.2], [0, 0])
    assert_same_plan(controller, loaded)
