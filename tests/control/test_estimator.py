"""The kernel's estimator: against a textbook Kalman filter, and with readings that fail."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ddeepc
from ddeepc import Status
from ddeepc.control.controller import unchecked
from tests.collection import Case, Network, path

PLANTS = {
    "lag": Network([[path(2, 20, 2)]]),
    "level": Network([[path(0.05, 3, delay=2, integrate=True)]]),
    "coupled": Network([[path(1, 14, 3), path(0.4, 18)], [path(-0.3, 12, delay=2), path(0.9, 10)]]),
}


@cache
def fitted(name):
    log = Case(PLANTS[name], hold=15, noise=0.001).log(1500)
    return ddeepc.fit(log, u_limits=(-1, 1)), np.ptp(log.y, axis=0)


def run(name, misread, rows=600, y_ref=0.0, load=0.0):
    """Return the true outputs over their logged range, and the commands."""
    (controller, span), plant, rng = fitted(name), PLANTS[name], np.random.default_rng(0)
    controller, x, ys, us = controller.copy(), plant.x0[None], [], []
    controller.reset(0 * span, 0 * span)
    for k in range(rows):
        ys.append(plant.measure(x)[0])
        reading = misread(k, ys[-1] + 0.001 * span * rng.normal(size=len(span)))
        us.append(controller.step(reading, y_ref * span))
        x = plant.step(x, us[-1][None] + load * (k > rows / 2))
    return np.array(ys) / span, np.array(us)


@given(st.integers(0, 10_000), st.sampled_from([0.0, 0.3, 0.7]))
def test_it_is_the_kalman_filter_whichever_readings_are_missing(seed, chance):
    rng, spec = np.random.default_rng(seed), fitted("coupled")[0].spec
    own = replace(spec.estimator, gate=np.full(2, 1e9))
    controller, n = unchecked(ddeepc.Controller(replace(spec, estimator=own))), spec.states
    u, x = np.zeros(2), np.r_[spec.y_scale.apply(np.zeros(2)), np.zeros(n - 2)]
    controller.reset([u, u], np.zeros((2, 2)))
    spread, onward = np.zeros((n, n)), np.hstack([own.transition, own.gain])
    for _ in range(30):
        move, seen = rng.normal(0, 0.05, 2), rng.random(2) >= chance
        u, x = u + move, x + own.by_move @ (move / spec.u_scale.span)
        y = x[:2] + rng.normal(0, 0.01, 2)
        controller.step(np.where(seen, spec.y_scale.undo(y), np.nan), [0, 0], applied=u)
        # The state and the innovation are estimated together, from all the readings at once.
        both = np.block([[spread, np.zeros((n, 2))], [np.zeros((2, n)), own.innovations]])
        rows = np.hstack([np.eye(2, n), np.eye(2)])[seen]
        gain = both @ rows.T @ np.linalg.inv(rows @ both @ rows.T)
        x = onward @ (np.r_[x, 0, 0] + gain @ (y - x[:2])[seen])
        spread = onward @ (both - gain @ rows @ both) @ onward.T
        np.testing.assert_allclose(controller._state["state"][2:n], x[2:], atol=3e-4)


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.parametrize("every", [2, 4, 9])
def test_a_reading_that_is_good_only_now_and_then_still_settles_the_plant(name, every):
    y, u = run(name, lambda k, y: y if k % every == 0 else y * np.nan, 1500, 0.1, 0.2)
    assert np.abs(y[[*range(500, 750), *range(1200, 1500)]] - 0.1).max() < 0.01
    assert np.ptp(u[1200:], axis=0).max() < 0.6


@pytest.mark.parametrize("name", PLANTS)
def test_random_gaps_leave_the_loop_stable(name):
    lost = np.random.default_rng(1).random(3000) < 0.6
    y, _ = run(name, lambda k, y: y * np.nan if lost[k] else y, 3000, 0.1)
    assert np.abs(y[300:] - 0.1).max() < 0.08 and np.abs(y[300:] - 0.1).mean() < 0.005


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.parametrize("error", [0.01, -0.03, 0.09, -0.2, 0.5, 3, -1e3, 1e30])
def test_one_false_reading_of_any_size_hardly_moves_the_plant(name, error):
    span = fitted(name)[1]
    y, _ = run(name, lambda k, y: y + (k == 50) * error * span * np.eye(len(y))[0], 200)
    assert np.abs(y).max() < 0.03


def test_a_real_step_of_the_output_is_still_answered_at_once():
    span = fitted("lag")[1]
    y, _ = run("lag", lambda k, y: y + 0.09 * span * (k >= 50), 100)
    assert np.abs(y[70:] + 0.09).max() < 0.01


@pytest.mark.parametrize(("name", "end"), [("lag", 5000), ("coupled", 5000), ("level", 300)])
def test_a_very_long_gap_ends_without_a_bump(name, end):
    y, _ = run(name, lambda k, y: y * np.nan if 100 <= k < end else y, end + 300, 0.1)
    assert np.isfinite(y).all() and np.abs(y[-100:] - 0.1).max() < 0.01
    assert np.abs(y[end:] - 0.1).max() < np.abs(y[end - 1] - 0.1).max() * 1.2 + 0.02


def test_a_start_in_motion_is_found_out_sooner_than_a_later_load_but_noise_is_no_motion():
    (controller, span), plant = fitted("lag"), PLANTS["lag"]

    def error(rows):
        own, x, total = controller.copy(), plant.x0[None], 0.0
        own.reset([0] * rows, [0] * rows)
        for _ in range(40):
            x = plant.step(x, own.step(plant.measure(x)[0], 0)[None] + 0.5)
            total += abs(plant.measure(x)[0, 0])
        return total

    assert error(1) < 0.8 * error(2)
    once, twice = controller.copy(), controller.copy()
    once.reset(0, 0), twice.reset([0, 0], [0, 0])
    for y in np.random.default_rng(0).normal(0, 0.001 * span, 10):
        assert once.step(y, 0) == twice.step(y, 0) and Status.HELD not in once.status
