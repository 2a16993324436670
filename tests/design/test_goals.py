"""Each thing that the engineer can ask for does what it says, in closed loop and with noise."""

from functools import cache

import numpy as np
import pytest

import ddeepc
from tests.diagnosis.logs import A, B, lag, noise

NOISE, POLE = 0.01, np.exp(-1 / 10)
GAINS = {"square": [[1, 0.3], [0.3, 1]], "tall": [[1], [1]]}


@cache
def learned(plant):
    u = np.c_[A, B][:, : len(GAINS[plant][0])]
    y = np.transpose([lag(each) for each in GAINS[plant] @ u.T])
    log = ddeepc.Log(u, y + NOISE * np.c_[noise(), noise()[::-1]])
    return log, ddeepc.identify(log)


@cache
def _fitted(plant, *goals):
    log, model = learned(plant)
    return ddeepc.fit(log, model=model, u_limits=(-30, 30), **dict(goals))


def run(plant="square", y_ref=(0, 0), load=(0, 0), **goals):
    controller, rng = _fitted(plant, *goals.items()).copy(), np.random.default_rng(0)
    y, rows = np.zeros(2), []
    controller.reset(np.zeros(len(controller.inputs)), y)
    for k in range(1500):
        u = controller.step(y + NOISE * rng.standard_normal(2), y_ref)
        y = POLE * y + (1 - POLE) * (GAINS[plant] @ u + np.multiply(load, k >= 100))
        rows.append((u, y))
    return tuple(map(np.array, zip(*rows, strict=True)))


def test_a_suppressed_input_moves_less_and_the_loop_still_leaves_no_offset():
    usual, (u, y) = run(load=(0.3, 0.3))[0], run(load=(0.3, 0.3), move_suppression=(4, 1))
    shares = np.abs(np.diff(u, axis=0)).mean(axis=0) / np.abs(np.diff(usual, axis=0)).mean(axis=0)
    assert 0.2 < shares[0] < 0.3 and shares[1] > 0.7
    np.testing.assert_allclose(y[-500:].mean(axis=0), 0, atol=0.005)


def test_an_input_leaves_its_working_range_only_as_far_as_the_set_point_needs():
    ranges = {"working_ranges": (-0.5, 0.5)}
    assert run(y_ref=(0.4, 0.4))[0].max() > 1
    assert run(y_ref=(0.4, 0.4), **ranges)[0].max() < 0.5 + 1e-6
    u, y = run(y_ref=(1.3, 1.3), **ranges)
    assert u.max() < 1.3
    np.testing.assert_allclose(y[-500:].mean(axis=0), 1.3, atol=0.02)


def test_errors_that_cannot_both_be_removed_are_shared_as_they_are_acceptable():
    y = run("tall", y_ref=(0, 1), acceptable_errors=(0.1, 0.2))[1]
    assert y[-500:].mean() == pytest.approx(0.2, abs=0.02)


def test_an_upset_far_beyond_the_log_is_met_sooner_if_it_was_expected():
    usual, warned = (run(load=(15, 0), upsets=each)[1][:, 0] for each in (None, (15, np.nan)))
    assert np.abs(warned).sum() < 0.95 * np.abs(usual).sum()
    assert abs(warned[-500:].mean()) < 0.005
