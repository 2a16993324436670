"""The stated robustness: against eigenvalues, and against what the running controller does."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import ddeepc
from ddeepc.control.predictive import condense
from ddeepc.design.linear import riccati
from ddeepc.design.margins import Increments, Loops, Plants, peak, resolvent
from ddeepc.identification.state_space import Linearisation
from ddeepc.plants import ConicalTank, simulate
from ddeepc.signals.excitation import random_steps
from tests import heater
from tests.closed_loops import closed_loop, routine_log
from tests.collection import CASES, Case, Network, path

PLANTS = {
    "lag": Network([[path(2, 25, 3, delay=4)]]),
    "level": Network([[path(0.04, 3, delay=5, integrate=True)]]),
    "dead time": Network([[path(1, 6, delay=25)]]),
    "inverse": Network([[path(1, 12, 4, zero=-6)]]),
}


@cache
def logged(name):
    log = Case(PLANTS[name], hold=20, noise=0.002).log(2000)
    return log, ddeepc.identify(log)


@cache
def fitted(name, calm=1.0):
    log, model = logged(name)
    return ddeepc.fit(log, model=model, u_limits=(-1, 1), calm=calm)


def measured_peak(controller, plant, x, u, size, rows=1024):
    """Return Ms of a single loop, from its answer to one small error of a reading."""
    x, y_ref, seen = x[None], plant.measure(x[None])[0], []
    controller.reset([u, u], [y_ref, y_ref])
    for k in range(rows):
        seen.append(plant.measure(x)[0] + size * (k == 0))
        x = plant.step(x, controller.step(seen[-1], y_ref)[None])
    return np.abs(np.fft.rfft((np.array(seen) - y_ref)[:, 0] / size)).max()


@pytest.mark.parametrize("name", PLANTS)
def test_the_stated_peak_is_that_of_the_true_loop_and_about_two(name):
    controller, plant = fitted(name), PLANTS[name]
    found = measured_peak(controller.copy(), plant, plant.x0, [0.0], 1e-4)
    assert found == pytest.approx(controller.sensitivity_peak, rel=0.07) and 1.6 < found < 2.15


@pytest.mark.parametrize("name", PLANTS)
def test_more_calm_gives_a_lower_peak(name):
    peaks = [fitted(name, calm).sensitivity_peak for calm in (0.3, 1.0, 3.0, 10.0, 100.0)]
    assert (np.diff(peaks) < 0).all() and peaks[-1] < 1.3


@pytest.mark.parametrize("name", PLANTS)
def test_a_load_step_leaves_no_offset_with_the_gain_off_and_a_sample_more_of_delay(name):
    plant, rng, queue = PLANTS[name], np.random.default_rng(0), [np.zeros(1)]
    for gain, late in (1.7, 0), (0.5, 0), (1, 1):
        controller, x, ys = fitted(name).copy(), plant.x0[None], []
        controller.reset(0, 0)
        for k in range(1500):
            ys.append(plant.measure(x)[0, 0])
            queue.append(controller.step(ys[-1] + rng.normal(0, 1e-4), 0) * gain + 0.1 * (k > 9))
            x = plant.step(x, queue[-1 - late][None])
        assert np.abs(ys[-300:]).max() < 0.02 * np.abs(ys).max(), (gain, late)


def test_set_points_are_followed_as_fast_with_more_calm():
    errors = [
        closed_loop(fitted("lag", calm), PLANTS["lag"], [[0.5]] * 80)[0] for calm in (1.0, 3.0)
    ]
    assert np.abs(errors[1]).sum() < 1.1 * np.abs(errors[0]).sum()


@given(st.integers(0, 10_000))
def test_nyquists_test_agrees_with_the_closed_loops_eigenvalues(seed):
    rng, (spec, model, plant) = np.random.default_rng(seed), coupled()
    gains = np.exp(rng.normal(0, 1.2, 2)) * rng.choice([1, -1], 2, p=[0.85, 0.15])
    b, c = plant.b * gains * spec.u_scale.span, plant.c / spec.y_scale.span[:, None]
    # The outputs come first in a linearisation's state.
    a = np.block([[np.zeros((2, 2)), c @ plant.a], [np.zeros((len(b), 2)), plant.a]])
    b, own, gain = np.vstack([c @ b, b]), spec.estimator, condense(spec).gain[:, :2].T
    plants = Plants.of([model.linear, Linearisation(np.hstack([a, b]), 2)], 2)
    stable = Loops(gain, Increments.of(own, 2, resolvent(own.transition)), plants).stable[1]

    x, estimate, u = np.vsplit(np.eye(len(a) + spec.states + 2), [len(a), -2])
    ahead = own.transition @ estimate + own.gain @ (x[:2] - estimate[:2])
    move = gain[:, : spec.states] @ ahead
    loop = np.vstack([a @ x + b @ (u + move), ahead + own.by_move @ move, u + move])
    growth = np.abs(np.linalg.eigvals(loop)).max()
    assert stable == (growth < 1) or abs(growth - 1) < 2e-3


@given(st.floats(1.01, 1.3), st.floats(-14, 0))
def test_the_riccati_solution_stabilises_a_mode_that_its_weight_hardly_touches(growth, weight):
    a, b, h = np.diag([0.3, growth]), np.ones((2, 1)), np.diag([1, 10**weight])
    exact = scipy.linalg.solve_discrete_are(a, b, h, np.eye(1))
    assert riccati(a, b @ b.T, h, 16) == pytest.approx(exact, rel=1e-3, abs=1e-6)


@cache
def coupled():
    case = CASES["noisy_and_quantised"]
    model = ddeepc.identify(log := case.log(1500))
    return ddeepc.fit(log, model=model, u_limits=(-1, 1)).spec, model, case.plant


@given(st.integers(0, 10_000))
def test_the_peak_of_several_loops_bounds_each_and_all_in_any_units(seed):
    rng = np.random.default_rng(seed)
    s = np.eye(3) + rng.normal(0, 0.5, (5, 3, 3)) + 1j * rng.normal(0, 0.5, (5, 3, 3))
    units, phases = np.exp(rng.normal(0, 0.7, 3)), np.exp(2j * np.pi * rng.random((50, 1, 1, 3)))
    assert peak(s) > 0.98 * np.abs(np.linalg.eigvals(s * phases)).max()
    assert peak(s * units / units[:, None]) == pytest.approx(peak(s), rel=0.03)


def test_doubt_about_the_plant_is_paid_for_in_speed_and_not_in_margin():
    plant = Network([[path(1.5, 18, 3, delay=12)]])
    for seed in range(4):
        log = routine_log(plant, 0.3, 0.016, drift=0.008, noise=0.005, seed=seed)
        controller = ddeepc.fit(log, u_limits=(-1, 1))
        assert measured_peak(controller, plant, plant.x0, [0.0], 1e-4) < 2.8


def test_the_network_keeps_the_margin_wherever_the_tank_rests():
    plant = ConicalTank()
    u = random_steps(np.array([1.2]), np.array([6.0]), 3000, 60, np.random.default_rng(0))
    controller = ddeepc.fit(ddeepc.Log(u, simulate(plant, [0.3], u)), u_limits=(0, 8), batches=80)
    assert controller.spec.layers
    for flow in 2.2, 3.0, 4.0, 5.0:
        x = simulate(plant, [0.3], np.full((3000, 1), flow))[-1]
        assert measured_peak(controller.copy(), plant, x, [flow], 1e-4, 256) < 2.8, flow


def test_the_tutorials_controller_stands_a_sample_more_of_delay():
    controller, (plant,) = heater.controller().copy(), heater.model().simulators()
    x, u, y = plant.rest_near(np.array([[40.0, 40.0]]), np.array([[45.0, 40.0]]))
    controller.reset(u[0], y[0])
    queue = [u]
    for _ in range(300):
        queue.append(controller.step(plant.measure(x)[0], y[0] + [2, -1])[None])
        x = plant.step(x, queue[-2])
    assert np.ptp(queue[-50:], axis=0).max() < 0.1
