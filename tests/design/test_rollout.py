"""What engineers ask of deep_rollout."""

from dataclasses import replace

import numpy as np
import pytest

import ddeepc
from ddeepc import Status
from ddeepc.evaluation.closed_loop import Conditions, Feedback, run
from ddeepc.evaluation.metrics import score
from ddeepc.evaluation.oracle import Oracle
from tests import reactor
from tests.collection import CASES
from tests.reactor import PLANT, SPAN, U_LIMITS, U_REFS, Y_LIMITS, Y_REFS


@pytest.fixture(scope="module")
def controller():
    return ddeepc.fit(reactor.log(5000, 40), u_limits=U_LIMITS, y_limits=Y_LIMITS)


def figures(policy, **conditions):
    scenario = reactor.scenario()
    return score(run(PLANT, policy, scenario, Conditions(**conditions)), scenario, SPAN)


def test_it_is_near_the_oracle_also_under_noise_and_has_no_offset_under_bias(controller):
    linear = Feedback(ddeepc.Controller(replace(controller.spec, layers=())))
    nominal = figures(linear)
    assert nominal["rmse"] < 1.03 * figures(Oracle(PLANT, reactor.scenario(), SPAN))["rmse"]
    assert nominal["input_violations"] == 0
    assert figures(linear, sensor_noise=0.005)["rmse"] < 1.05 * nominal["rmse"]
    assert figures(linear, input_bias=0.05 * SPAN)["offset"] < 5e-4


def test_its_network_does_no_harm_once_the_plant_is_among_the_logged_states(controller):
    linear = ddeepc.Controller(replace(controller.spec, layers=()))
    runs = (run(PLANT, Feedback(each), reactor.scenario()) for each in (controller, linear))
    ours, without = (np.linalg.norm((each.y[0] - each.y_ref)[100:]) for each in runs)
    assert ours < 1.01 * without and figures(Feedback(controller))["input_violations"] == 0
    assert figures(Feedback(controller), input_bias=0.05 * SPAN)["offset"] < 5e-3


@pytest.mark.parametrize(
    "beyond", [[496, 485.3, 487.4], [496, 488, 490], [478, 470, 472], [488.4, 488, 483.3]]
)
def test_the_true_output_keeps_to_its_limits(controller, beyond):
    y = run(PLANT, Feedback(controller), reactor.scenario([Y_REFS[0], beyond])).y[0, 100:]
    excess = np.abs(y - y.clip(*Y_LIMITS))
    assert excess.max() <= 0.3 and excess[-20:].max() <= 0.05


def test_the_plan_predicts_the_plant(controller):
    x = reactor.settle(PLANT, reactor.X0, U_REFS[:1], 200)
    controller.reset(U_REFS[0], PLANT.measure(x)[0])
    for _ in range(3):
        x = PLANT.step(x, controller.step(PLANT.measure(x)[0], Y_REFS[4])[None])
    controller.step(PLANT.measure(x)[0], Y_REFS[4])
    plan = controller.plan
    np.testing.assert_allclose(plan.y[:10], reactor.simulate(PLANT, x[0], plan.u[:10]), atol=0.8)
    np.testing.assert_allclose(plan.y[-1], Y_REFS[4], atol=1.0)


def test_the_start_is_bumpless_wherever_the_plant_rests(controller):
    for u, y in zip(U_REFS[::-1], Y_REFS, strict=True):
        controller.reset(u, y)
        np.testing.assert_array_equal([controller.step(y, y) for _ in range(30)], [u] * 30)
        assert controller.status is Status.OK


def test_it_recovers_after_a_gap_in_the_measurements(controller):
    x = reactor.settle(PLANT, reactor.X0, U_REFS[:1], 200)
    controller.reset(U_REFS[0], PLANT.measure(x)[0])
    for k in range(80):
        y = None if 2 <= k < 8 or k % 7 == 0 else PLANT.measure(x)[0]
        x = PLANT.step(x, controller.step(y, Y_REFS[4])[None])
    np.testing.assert_allclose(PLANT.measure(x)[0], Y_REFS[4], atol=0.02)


CASE = CASES["more_outputs"]


def quick(**options):
    return ddeepc.fit(CASE.log(1400), network=False, **{"u_limits": (-1, 1)} | options)


def test_time_at_an_unreachable_set_point_winds_nothing_up_and_rates_hold():
    controller, scenario = quick(rate_limits=0.1), CASE.scenario()
    recoveries = []
    for stay in 2, 12:
        y_refs = np.array([[9.0, 9.0, 9.0]] * stay + [scenario.y_refs[1]])
        errors, commands = CASE.close_loop(controller, replace(scenario, y_refs=y_refs))
        assert np.abs(np.diff(commands, axis=0)).max() <= 0.1
        recoveries.append(errors[-scenario.hold :])
    np.testing.assert_allclose(*recoveries, atol=0.01)
    assert np.abs(recoveries[1][-10:]).max() < 0.005


def test_a_heavier_output_gets_nearer_when_not_all_can_be_met():
    scenario = CASE.scenario()
    scenario = replace(scenario, y_refs=np.array([[0.3, 0.0, -0.2]]))
    light, heavy = (
        np.abs(CASE.close_loop(quick(output_weights=[1, 1, weight]), scenario)[0][-1, 2])
        for weight in (1, 30)
    )
    assert heavy < 0.3 * light


def test_calm_trades_speed_for_still_inputs():
    scenario = CASE.scenario()
    (lively_errors, lively), (calm_errors, calm) = (
        CASE.close_loop(quick(calm=calm, u_limits=None), scenario) for calm in (1, 20)
    )
    assert np.diff(calm, axis=0).std() < 0.6 * np.diff(lively, axis=0).std()
    assert calm_errors.std() > lively_errors.std() and np.abs(calm_errors[-1]).max() < 0.005


def test_an_inverse_response_rests_calmly_on_its_limit_and_leaves_it_again():
    case = replace(CASES["inverse_response"], noise=0.004)
    log = case.log(1400)
    controller = ddeepc.fit(log, u_limits=(-1, 1), y_limits=(None, 0.4), batches=20)
    scenario = case.scenario((0.6, -0.5))
    errors, commands = case.close_loop(controller, scenario)
    on_limit = errors[100:150] * scenario.y_span + 0.6
    assert np.abs(on_limit - 0.4).max() < 0.04 and np.abs(commands[100:150]).max() < 1
    assert np.abs(errors[-50:]).max() < 0.03
