"""What `identify` finds in logs whose plant is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import butter, cheby1, lfilter

import ddeepc
from ddeepc import DeePCError, Log
from ddeepc.signals.excitation import random_steps
from ddeepc.signals.scaling import Scale
from tests import loads
from tests.collection import CASES


def steps(rows, hold=15, seed=0):
    return random_steps(-np.ones(1), np.ones(1), rows, hold, np.random.default_rng(seed))[:, 0]


def step_response(model, rows):
    """Of the first input, as the difference of two runs from the same start."""
    u, first = np.zeros((rows + 1, 1)), np.zeros((1, 1))
    moved = u + (np.arange(rows + 1) > 0)[:, None]
    return (model.simulate(moved, first) - model.simulate(u, first))[2:, 0]


def under_feedback(pole, kp, ki, rows=4000):
    """y+ = pole y + 0.2 (u + load) under PI control, with a wandering load and set-point steps."""
    rng, targets = np.random.default_rng(1), steps(rows, 100)
    u, y, state, load, integral = np.zeros(rows), np.zeros(rows), 0.0, 0.0, 0.0
    for k in range(rows):
        y[k] = state + rng.normal(0, 0.005)
        integral += ki * (targets[k] - y[k])
        u[k], load = kp * (targets[k] - y[k]) + integral, 0.99 * load + rng.normal(0, 0.05)
        state = pole * state + 0.2 * (u[k] + load)
    return Log(u, y)


@pytest.mark.parametrize("pole", [0.8, 1.0, 1.05])
def test_feedback_does_not_mislead_it_on_stable_integrating_and_unstable_plants(pole):
    model = ddeepc.identify(under_feedback(pole, 1.5, 0.1))
    assert model.feedback and not model.nonlinear and abs(model.linear.growth - pole) < 0.02
    truth = lfilter([0.2], [1, -pole], np.ones(10))
    np.testing.assert_allclose(step_response(model, 11), truth, rtol=0.12)


def test_nor_does_feedback_from_another_output_that_shows_a_shared_load_sooner():
    rng, pushes, rows = np.random.default_rng(0), 0.3 * steps(4000), 4000
    load, noise = lfilter([0.1], [1, -0.9], rng.normal(size=rows)), rng.normal(0, 0.003, (rows, 2))
    u, y, x = np.zeros(rows), np.zeros((rows, 2)), np.zeros(2)
    for k in range(rows):
        y[k] = x + noise[k]
        u[k] = pushes[k] - 0.8 * y[k, 1]
        x = [0.8, 0.5] * x + [0.2, 0.5] * (u[k] + load[[k - 1, k]])
    model = ddeepc.identify(Log(u, y))
    moved = model.simulate([0] + [1] * 8, [[0, 0]]) - model.simulate([0] * 9, [[0, 0]])
    np.testing.assert_allclose(moved[2:, 0], lfilter([0.2], [1, -0.8], np.ones(7)), rtol=0.12)


def test_it_is_nonlinear_only_where_that_predicts_better():
    case = CASES["varying_gain"]
    model, unseen = ddeepc.identify(case.log()), case.log(600, seed=1)
    error = model.simulate(unseen.u, unseen.y[:20]) - unseen.y
    # The best linear model leaves about a fifth.
    assert model.nonlinear and error.std() < 0.05 * unseen.y.std()
    assert not ddeepc.identify(CASES["noisy_and_quantised"].log(2000)).nonlinear


def test_a_nonlinearity_between_two_filters_is_found():
    def wiener_hammerstein(rows, seed):
        u = lfilter(*butter(4, 0.4), np.random.default_rng(seed).normal(size=rows))
        inner = lfilter(*cheby1(2, 0.5, 0.2), u)
        return u, lfilter([0, 0.2, -0.2, 0.2], [1, -1.3, 0.55], np.tanh(2 * inner + 0.5))

    model, (u, y) = ddeepc.identify(Log(*wiener_hammerstein(3000, 0))), wiener_hammerstein(800, 1)
    linear = replace(model, network=())
    ours, without = ((each.simulate(u, y[:50])[:, 0] - y).std() for each in (model, linear))
    assert ours < 0.1 * without


def test_a_nonlinear_plant_under_feedback_gets_no_slow_or_unstable_mode():
    rng, runs = np.random.default_rng(2), 30
    pushes = random_steps(-np.ones(runs), np.ones(runs), 100, 8, rng)
    (target, x, y), integral, rows = rng.uniform(-1, 1, (3, runs)), 0.0, []
    for push in pushes:
        integral = integral + 0.08 * (target - y)
        u, rate = (integral + 2 * (target - y) + 0.7 * push).clip(-2, 2), np.exp(0.3 * x)
        rows.append((u, y))
        x, y = 0.7 * x + 0.3 * u - 0.05 * y * rate, y + 0.2 * (rate * (3 - 0.3 * y) - 3 - y)
    model = ddeepc.identify([Log(u, y) for u, y in np.transpose(rows)])
    assert model.feedback and model.nonlinear
    x, y = 0.0, 0.0
    for _ in range(300):
        rate = np.exp(0.3 * x)
        x, y = 0.7 * x + 0.3 * 0.5 - 0.05 * y * rate, y + 0.2 * (rate * (3 - 0.3 * y) - 3 - y)
    np.testing.assert_allclose(model.simulate([0.5] * 300, [0] * 1)[60:], y, atol=0.03)


def test_its_uncertainty_is_the_size_of_its_errors():
    claimed, found = {}, {}
    for rows in 300, 4800:
        models = []
        for seed in range(6):
            u, noise = steps(rows, seed=seed), np.random.default_rng(seed).normal(0, 0.05, rows)
            models.append(ddeepc.identify(Log(u, lfilter([0, 0.2], [1, -0.8], u + noise))))
        gains = np.array([step_response(model, 6)[-1] for model in models]) / (1 - 0.8**5)
        claimed[rows] = np.mean([model.response_error() for model in models])
        found[rows] = np.sqrt(np.mean((gains - 1) ** 2))
        assert 0.25 < claimed[rows] / found[rows] < 4
    assert claimed[4800] < 0.5 * claimed[300]


def test_an_output_that_shows_its_own_rows_input_is_simulated_and_controlled():
    u, other = steps(1000), steps(200, seed=1)
    log = Log(u, lfilter([0.6], [1, -0.7], u) + np.random.default_rng(0).normal(0, 0.01, 1000))
    model, truth = ddeepc.identify(log), lfilter([0.6], [1, -0.7], other)
    np.testing.assert_allclose(model.simulate(other, truth[:20])[:, 0], truth, atol=0.05)
    controller, y = ddeepc.fit(log, model=model, network=False), 0.0
    controller.reset(0, 0)
    for _ in range(40):
        y = 0.7 * y + 0.6 * controller.step(y, 1.0)[0]
    assert abs(y - 1) < 0.01


@pytest.fixture(scope="module")
def room():
    return ddeepc.identify(loads.log())


def test_disturbances_are_simulated_too(room):
    log = loads.log()
    simulated = room.simulate(log.u, log.y[:60], log.d)
    np.testing.assert_array_equal(simulated[:60], log.y[:60])
    assert (simulated - log.y).std() < 0.03 * log.y.std()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([0, 0], [0]), "needs d, the values of outdoor"),
        (([0, 0], [0], [0]), "as many in d"),
        (([0], [0, 0], [0]), "at most as many in y_first"),
        (([0, np.nan], [0], [0, 0]), "not finite"),
    ],
)
def test_a_bad_call_of_simulate_names_the_cause(room, arguments, cause):
    with pytest.raises(DeePCError, match=cause):
        room.simulate(*arguments)


def test_other_scales_leave_the_model_as_it_is(room):
    log, scale = loads.log(), Scale(np.array([-7.0]), np.array([30.0]))
    arguments = log.u[:200], log.y[:60], log.d[:200]
    rescaled = room.rescaled(scale, scale).simulate(*arguments)
    np.testing.assert_allclose(rescaled, room.simulate(*arguments), atol=1e-3)
