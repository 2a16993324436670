"""deep_rollout on plants and logs that each have one hard feature."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.signal

import ddeepc
from ddeepc.plants import ConicalTank, simulate
from ddeepc.signals.excitation import random_steps
from tests import loads
from tests.closed_loops import closed_loop, routine_log
from tests.collection import CASES, Case, Network, path


def test_a_slow_inverse_response_that_no_single_path_shows():
    """Each input reaches the other's output more strongly, but later, as in the quadruple tank."""
    plant = Network([[path(1, 30), path(2, 30, 40)], [path(2, 35, 45), path(1, 35)]])
    controller = ddeepc.fit(Case(plant, hold=60).log(), u_limits=(-1, 1), network=False)
    errors, _ = closed_loop(controller, plant, [[0.3, -0.1]] * 900)
    assert controller.horizon > 150 and controller.plan.y.shape == (controller.horizon, 2)
    assert np.abs(errors[-100:]).max() < 0.005


def test_a_dead_time_of_a_hundred_samples():
    plant = Network([[path(1, 10, delay=100)]])
    log = Case(plant, hold=40, noise=0.002).log()
    errors, _ = closed_loop(ddeepc.fit(log, u_limits=(-1, 1), network=False), plant, [[0.5]] * 400)
    assert np.abs(errors[160:]).max() < 0.03


def test_two_coupled_loops_are_learned_from_routine_operation():
    plant = Network(
        [
            [path(2, 15, delay=1), path(1.2, 20, delay=3)],
            [path(1, 12, delay=4), path(2, 14, delay=2)],
        ]
    )
    controller = ddeepc.fit(routine_log(plant, 0.6, 0.04), u_limits=(-2, 2), network=False)
    errors, _ = closed_loop(controller, plant, [[0.5, -0.2]] * 120, noise=0.003)
    assert controller.verdict == "good" and np.abs(errors[40:]).max() < 0.03


@pytest.mark.parametrize(
    ("plant", "kp", "ki", "drift", "noise"),
    [
        (path(0.03, 3, delay=14, integrate=True), 0.7, 0.004, 0.001, 0.02),
        (path(1.5, 28, delay=22), 0.25, 0.009, 0.008, 0.02),
        (path(1.5, 18, delay=22), 0.2, 0.011, 0.008, 0.002),
    ],
    ids=["level", "noisy", "drifting"],
)
def test_a_long_dead_time_is_learned_under_sluggish_control(plant, kp, ki, drift, noise):
    """The inputs are so smooth that a model without the dead time fits almost as well."""
    plant = Network([[plant]])
    log = routine_log(plant, kp, ki, drift=drift, noise=noise, seed=9)
    controller = ddeepc.fit(log, u_limits=(-1, 1), network=False)
    errors, commands = closed_loop(controller, plant, [[0.5]] * 700, noise=noise)
    assert np.abs(errors[-200:]).max() < 0.08 and np.ptp(commands[-200:]) < 0.5


def test_an_unstable_plant_is_held_and_taken_promptly_to_the_edge_of_its_log():
    plant = Network([[path(-1, -15)]])
    log = routine_log(plant, 4.0, 0.2, dwell=80)
    controller = ddeepc.fit(log, u_limits=(-3, 3), network=False)
    edge = log.y.max()
    errors, _ = closed_loop(controller, plant, [[edge]] * 150, noise=0.003)
    assert controller.verdict == "good" and np.abs(errors[-30:]).max() < 0.03
    assert np.abs(errors[12:]).max() < 0.05 * edge


def test_a_log_that_determines_little_gives_a_doubtful_controller():
    plant = Network([[path(1, 15, delay=2)]])
    log = routine_log(plant, 1.0, 0.05, rows=300, dwell=1000, drift=0.05)
    assert ddeepc.fit(log, network=False).verdict == "doubtful"


def test_a_measured_load_is_answered_before_it_shows():
    log, worst = loads.log(), {}
    without = ddeepc.fit(ddeepc.Log(log.u, log.y), u_limits=(-1, 1), network=False)
    for name, controller in ("with", loads.controller()), ("without", without):
        x, told, worst[name] = loads.PLANT.x0[None], name == "with", 0.0
        controller.reset(0, 0, 0 if told else None)
        for _ in range(100):
            u = controller.step(loads.PLANT.measure(x)[0], 0, d=0.5 if told else None)
            x = loads.PLANT.step(x, np.array([[u[0], 0.5]]))
            worst[name] = max(worst[name], abs(loads.PLANT.measure(x)[0, 0]))
    assert worst["with"] < worst["without"] / 3


def test_the_papers_methods_say_that_they_ignore_disturbances():
    with pytest.warns(UserWarning, match="cannot use measured disturbances, so it ignores outdoor"):
        assert ddeepc.fit(loads.log(), "deepc_regularized").disturbances == ()


def test_spare_inputs_come_to_rest_near_their_usual_values():
    case = CASES["more_inputs"]
    log = case.log(2000)
    controller = ddeepc.fit(log, u_limits=(-10, 10), network=False)
    gains = case.plant.c @ np.linalg.solve(np.eye(len(case.plant.a)) - case.plant.a, case.plant.b)
    idle = np.linalg.svd(gains)[2][-1]
    x = np.linalg.solve(np.eye(len(case.plant.a)) - case.plant.a, case.plant.b @ idle)
    errors, commands = closed_loop(controller, case.plant, np.zeros((400, 2)), x, idle)
    assert np.abs(commands[0] - idle).max() < 0.15 and np.abs(errors).max() < 0.05
    assert abs((commands[-1] - np.median(log.u, axis=0)) @ idle) < 0.05


def test_an_input_without_limits_stays_near_its_log_but_goes_as_far_as_the_set_point_needs():
    plant = Network([[path(1, 30)]])
    controller = ddeepc.fit(Case(plant, hold=40).log(1500))
    errors, commands = closed_loop(controller, plant, [[0.8]] * 100 + [[6.0]] * 400)
    assert commands[:100].max() < 6 and np.abs(errors[[99, -1]]).max() < 0.01


def test_an_upset_far_beyond_a_quiet_log_gets_the_whole_range_of_the_input():
    plant, rng = Network([[path(1, 30, 4, delay=2)]]), np.random.default_rng(0)
    u = rng.uniform(-0.05, 0.05, (100, 1)).repeat(30, axis=0)
    log = ddeepc.Log(u, simulate(plant, plant.x0, u) + rng.normal(0, 3e-4, u.shape))
    controller = ddeepc.fit(log, u_limits=(-1, 1), y_limits=(None, 0.3), output_weights=[1])
    errors, commands = closed_loop(controller, plant, [[0]] * 300, noise=3e-4, load=0.7)
    assert errors.max() < 0.2 and np.abs(errors[60:]).max() < 0.005 and commands.min() < -0.7


def test_a_limit_is_enforced_as_soon_as_a_strong_input_can_meet_it():
    quick, late, weak = path(0.8, 6, delay=3), path(1, 6, delay=12), path(0.2, 6)
    log = Case(Network([[quick, late, weak]]), hold=20, noise=0.002).log(1500)
    controller = ddeepc.fit(log, u_limits=(-1, 1), y_limits=(-1, 1))
    assert 3 <= controller.spec.limits.skipped_rows[0] <= 5


def test_a_far_level_is_no_unmet_set_point_but_a_flow_that_cannot_be_balanced_is():
    plant = Network([[path(0.05, 4, integrate=True)]])
    log = CASES["integrator"].log(2000)
    controller = ddeepc.fit(log, u_limits=(-0.05, 0.05))
    errors, _ = closed_loop(controller, plant, [[2.0]] * 100)
    assert errors[-1] < -1 and ddeepc.Status.SET_POINT_UNMET not in controller.status
    closed_loop(controller, plant, [[0.0]] * 100, load=0.06)
    assert ddeepc.Status.SET_POINT_UNMET in controller.status


def test_the_network_earns_its_place_on_a_strongly_nonlinear_plant():
    plant = ConicalTank()
    u = random_steps(np.array([1.2]), np.array([6.0]), 4000, 60, np.random.default_rng(0))
    controller = ddeepc.fit(ddeepc.Log(u, simulate(plant, [0.3], u)), u_limits=(0, 8), batches=80)
    linear = ddeepc.Controller(replace(controller.spec, layers=()))
    y_refs = np.repeat([[0.3], [0.22], [0.35], [0.9], [1.0], [0.92]], 60, axis=0)
    ours, without = (
        np.abs(closed_loop(each, plant, y_refs, np.array([0.25]), [2.0])[0]).mean()
        for each in (controller, linear)
    )
    assert controller.spec.layers and ours < 0.85 * without
    # Near the outlet the tank is at its fastest, and the log spends little time there.
    low = closed_loop(controller, plant, np.repeat([[0.45], [0.2]], 60, 0), np.array([0.25]), [2.0])
    assert np.abs(low[0][-15:]).max() < 0.01


@pytest.mark.parametrize("through", [0.0, 0.3], ids=["logged after the step", "feedthrough"])
def test_an_output_that_shows_its_own_rows_input_is_controlled(through):
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, 100).repeat(12)
    state = scipy.signal.lfilter([0, 0.4], [1, -0.8], u)
    logged = (state + through * u)[:-1] if through else state[1:]
    log = ddeepc.Log(u[:-1], logged + rng.normal(0, 0.004, len(logged)))
    controller = ddeepc.fit(log, u_limits=(-1, 1), network=False)
    controller.reset(0, 0)
    x, command, errors = 0.0, 0.0, []
    for _ in range(40):
        errors.append(x + through * command - 1)
        command = controller.step(errors[-1] + 1, 1)[0]
        x = 0.8 * x + 0.4 * command
    assert controller.verdict == "good" and max(errors) < 0.2 and np.abs(errors[15:]).max() < 0.02
