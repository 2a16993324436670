"""The simulated heater, and the example log made from it."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import ddeepc
from ddeepc.plants import Heater, simulate

EXAMPLES = Path(__file__).parents[1] / "examples"


def rise(u, steps=200):
    return simulate(Heater(), Heater.cold, np.tile(u, (steps, 1))) - 21


def test_the_script_makes_the_committed_log(tmp_path):
    runpy.run_path(str(EXAMPLES / "make_heater_log.py"))["main"](tmp_path / "heater.csv")
    assert (tmp_path / "heater.csv").read_text() == (EXAMPLES / "heater.csv").read_text()


def test_the_log_is_the_heaters_response_plus_a_little_noise():
    log = ddeepc.read_log(EXAMPLES / "heater.csv", ["Q1", "Q2"], ["T1", "T2"], "time")
    assert (len(log), log.period, log.starts) == (1000, 10, (0,))
    assert 0.03 < np.std(log.y - simulate(Heater(), Heater.cold, log.u)) < 0.07
    assert abs(np.corrcoef(log.u.T)[0, 1]) < 0.2


def test_the_heater_rests_at_ambient_and_saturates():
    assert not rise([0, 0]).any()
    assert np.array_equal(rise([150, -5]), rise([100, 0]))


def test_the_heater_is_coupled_mildly_nonlinear_and_settles_in_minutes():
    half, full = rise([50, 0]), rise([100, 0])
    assert 0.1 < half[-1, 1] / half[-1, 0] < 0.3
    assert 1.6 < full[-1, 0] / half[-1, 0] < 1.95
    assert half[40] == pytest.approx(half[-1], rel=0.04)
    assert half[10, 0] < 0.8 * half[-1, 0]


def test_trials_are_independent_and_disturbed_only_on_request():
    x, u = np.array([Heater.cold, (50.0,) * 4]), np.array([[80.0, 0.0], [0.0, 30.0]])
    together = Heater().step(x, u)
    assert np.array_equal(together[1:], Heater().step(x[1:], u[1:]))
    assert not np.array_equal(together, Heater().step(x, u, np.random.default_rng(0)))


def test_the_evaporators_script_makes_its_committed_log(tmp_path):
    runpy.run_path(str(EXAMPLES / "evaporator.py"))["main"](tmp_path / "made.csv")
    assert (tmp_path / "made.csv").read_text() == (EXAMPLES / "evaporator.csv").read_text()
