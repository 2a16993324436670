"""Read-backs that are off, late or dead, valves that stick, and real overrides."""

import math

import numpy as np
import pytest

from ddeepc.live.checks import Tolerances
from ddeepc.plants import Heater
from tests import heater
from tests.live.trial import Trial, exact, noisy

RATE = 2.0


def ideal(position, command):
    return command.copy()


def sticky(stiction):
    return lambda position, command: np.where(abs(command - position) > stiction, command, position)


def forced(value):
    """Something else holds the first valve at `value`; with None, where it is."""
    return lambda position, command: np.array([position[0] if value is None else value, command[1]])


def started(valve=ideal, rate=RATE, **options):
    controller = heater.controller().copy()
    controller.set_limits(rate_limits=rate)
    trial = Trial(controller, Heater(), Heater.cold, noisy, **options)
    trial.valve, trial.u, trial.position = valve, np.array([30.0, 25.0]), np.array([30.0, 25.0])
    return trial


def settled(*arguments, **options):
    trial = started(*arguments, **options)
    trial.run(200, 45, 40)
    return trial


def assert_controls(trial, within=0.2, rate=RATE):
    """Take it to new set-points. No command on the way may break the rate limit."""
    u = np.vstack([trial.u, trial.run(500, 50, 42)])
    assert np.abs(np.diff(u, axis=0)).max() <= rate + 1e-9 and not trial.ever_held
    assert np.abs(np.array(trial.outputs[-300:]) - [50, 42]).mean() < within


@pytest.mark.parametrize("begin", [started, settled])
@pytest.mark.parametrize("offset", [2.5, -2.5, 8])
def test_an_offset_ratchets_nothing(offset, begin):
    trial = begin()
    trial.false["Q1.readback"] = lambda position: position + offset
    assert_controls(trial)
    assert not trial.events


@pytest.mark.parametrize("samples", [1, 2, 3, 10, 400])
@pytest.mark.parametrize("false", [0.0, 100.0, -9999.0])
def test_a_false_readback_moves_nothing_and_is_not_recorded(false, samples):
    trial = settled()
    before, trial.false["Q1.readback"] = trial.u, lambda position: false
    assert np.abs(trial.run(samples) - before).max() < 10  # as noise does
    assert math.isnan(trial.decisions[-1].values["Q1.readback"])
    assert samples < 10 or "Q1 has a false read-back" in trial.events[0]
    trial.false = {}
    assert_controls(trial)
    assert not trial.supervisor.alarms


@pytest.mark.parametrize("read", [lambda u: 36.0, lambda u: u + 20, lambda u: u / 2])
def test_control_goes_on_beside_a_readback_that_stays_false(read):
    trial = settled()
    trial.false["Q1.readback"] = read
    assert_controls(trial)
    trial.load = -15.0  # which makes the readback look like a stuck valve's
    assert_controls(trial, within=0.3)


def test_beside_a_false_readback_the_operators_command_is_taken_up():
    trial = settled()
    trial.false["Q1.readback"] = lambda position: 0.0
    trial.run(20)
    trial.u[0] = 60
    assert abs(trial.run(1)[0, 0] - 60) <= RATE


def test_a_false_readback_at_the_end_of_an_outage_is_waited_out():
    trial = settled()
    before = trial.u
    trial.wait(20)
    trial.false["Q1.readback"] = lambda position: 0.0
    trial.run(2)
    assert trial.held
    trial.false = {}
    assert np.abs(trial.run(20) - before).max() < 6 and not trial.held


@pytest.mark.parametrize(
    "valve",
    [sticky(3), sticky(6), lambda position, u: np.clip(position, u - 2.5, u + 2.5)],
    ids=["stiction 3", "stiction 6", "backlash 5"],
)
def test_a_valve_that_needs_more_than_the_rate_limit_is_moved(valve):
    trial = settled(valve)
    assert_controls(trial, within=1)
    assert not trial.events


def test_a_wider_band_moves_a_stickier_valve():
    trial = settled(sticky(14), stated=Tolerances(bands={"Q1": 20, "Q2": 20}))
    assert_controls(trial, within=3)


@pytest.mark.parametrize(
    "valve",
    [
        lambda p, u: p + 0.3 * (u - p),
        lambda p, u: p + 0.15 * (u - p),
        lambda p, u: np.clip(u, p - 3, p + 3),
    ],
    ids=["lag", "long lag", "slew"],
)
def test_a_slow_valve_does_not_make_the_loop_oscillate(valve):
    trial = settled(valve, rate=math.inf)
    assert_controls(trial, rate=math.inf)
    assert not trial.events


@pytest.mark.parametrize("offset", [0, 2.5])
@pytest.mark.parametrize(
    ("value", "samples"), [(10, 8), (10, 100), (70, 8), (70, 100), (None, 100)]
)
def test_an_override_is_taken_up_without_a_bump(value, samples, offset):
    trial = started()
    trial.false["Q1.readback"] = lambda position: position + offset
    trial.run(200, 45, 40)
    trial.valve = forced(value)
    trial.run(samples, 52, 44)
    assert "Q1 does not follow its commands" in trial.remarks
    trial.valve, overridden = ideal, trial.position[0]
    trial.run(1)
    assert abs(trial.position[0] - overridden) <= RATE + 1e-9
    assert_controls(trial)
    assert len(trial.events) == 1 and not trial.supervisor.alarms


def test_an_override_of_a_valve_that_has_never_had_to_move_ends_without_a_bump():
    trial = started(rate=RATE)
    trial.sensor = exact
    trial.wait(300)
    trial.run(5, *trial.y.tolist())
    trial.valve = forced(10)
    trial.run(40)
    assert abs(trial.u[0] - 10) <= RATE + 1e-9


def test_a_sticky_valve_moves_again_after_an_override():
    trial = settled(sticky(5))
    trial.valve = forced(10)
    trial.run(60)
    trial.valve = sticky(5)
    assert_controls(trial, within=1)


@pytest.mark.parametrize("how", ["switched off", "outage"])
def test_control_resumes_from_where_someone_else_left_the_valve(how):
    trial = settled()
    trial.valve = forced(12)
    if how == "outage":
        trial.wait(20)
        trial.run(2)
    else:
        trial.values["loop.enable"] = 0.0
        trial.run(20)
        trial.values["loop.enable"] = 1.0
    assert abs(trial.run(1)[0, 0] - 12) <= RATE + 1e-9 and not trial.held
