"""Readings and set-points that are Good but false, in closed loop with the noisy heater."""

import math

import numpy as np
import pytest

import ddeepc
from ddeepc.live.checks import Tolerances
from ddeepc.plants import Heater
from tests import CHECKOUT, heater, loads
from tests.collection import Network, path
from tests.control.test_faults import TANKS, tanks
from tests.live.trial import Trial, exact, noisy

BAD = math.nan
NOISE = 15  # the sensors' noise moves a heater by less, and a believed fault by over 25


def settled(**options):
    trial = Trial(heater.controller().copy(), Heater(), Heater.cold, noisy, **options)
    trial.rest = trial.run(150, 45, 40)[-50:].mean(axis=0)
    assert not trial.ever_held and not trial.events
    return trial


def misread(trial, signal, readings):
    """Have `signal` read these values, and then the truth."""
    values = iter(readings)
    trial.false[signal] = lambda true: float(next(values, true))


def error(trial, samples):
    return np.abs(np.array(trial.outputs[-samples:]) - [45, 40]).max()


@pytest.mark.parametrize("shed", [(), ["T1"]], ids=["held", "shed"])
@pytest.mark.parametrize(
    "readings",
    [[-9999], [0], [0, 0], [0] + [BAD] * 300, [850] * 300, [0, 90] * 100],
    ids=["far", "zero", "two zeros", "zero, then Bad", "far for long", "wild"],
)
def test_false_readings_never_reach_the_controller_or_the_record(readings, shed):
    trial = settled(shed=shed)
    misread(trial, "T1", readings)
    assert np.abs(trial.run(len(readings)) - trial.rest).max() < NOISE
    assert trial.held != bool(shed)
    assert all(math.isnan(decision.values["T1"]) for decision in trial.decisions[150:])
    trial.run(100)
    assert error(trial, 100 + len(readings)) < 1.5 and not trial.held


@pytest.mark.parametrize("how", ["Bad", "shed", "out of service"])
@pytest.mark.parametrize(
    "readings",
    [[40], [0] * 6, [*range(44, 20, -3)], [52] * 4],
    ids=["within a jump", "a jump that lasts", "a ramp", "too high"],
)
def test_what_false_readings_caused_is_undone_when_the_sensor_is_lost(readings, how):
    trial = settled(shed=["T1"] * (how == "shed"), nodes={"T1.out_of_service": 0.0})
    misread(trial, "T1", readings + [BAD] * 300)
    assert abs(trial.run(len(readings))[-1, 0] - trial.rest[0]) > 25
    trial.values["T1.out_of_service"] = float(how == "out of service")
    assert np.abs(trial.run(300)[-250:] - trial.rest).max() < NOISE and error(trial, 200) < 2.5
    assert trial.held == (how == "Bad") and "read strangely" in trial.events[-1]
    trial.values["T1.out_of_service"] = 0.0
    trial.run(100)
    assert error(trial, 30) < 0.3


@pytest.mark.parametrize("after", [0, 1, 3, 8, 20])
def test_a_hold_after_true_readings_writes_nothing(after):
    trial = settled()
    trial.run(after, 55, 45)
    misread(trial, "T1", [BAD] * 30)
    trial.run(30)
    assert not any(decision.write for decision in trial.decisions[-30:]) and not trial.events


def test_a_hold_keeps_the_answer_to_a_load_that_control_has_overcome():
    trial = settled()
    trial.load = -25.0
    answer = trial.run(25)[-1]
    misread(trial, "T1", [BAD] * 30)
    assert np.array_equal(trial.run(30)[-1], answer) and not trial.events


def test_nothing_is_undone_while_the_operator_has_the_actuators():
    trial = settled()
    misread(trial, "T1", [40] + [BAD] * 30)
    trial.run(1)
    trial.values["loop.enable"] = 0.0
    trial.run(30)
    assert not any(decision.write for decision in trial.decisions[-30:])


@pytest.mark.parametrize(
    ("dead", "noise", "pushes"), [(0, 0.01, 15), (0, 0.2, 15), (90, 0.05, 15), (44, 0.05, 100)]
)
def test_a_dead_sensor_with_noise_ends_in_a_hold_at_the_old_inputs(dead, noise, pushes):
    trial = settled()
    misread(trial, "T1", np.random.default_rng(1).normal(dead, noise, 1000))
    u = trial.run(1000)
    assert 0 < np.isin(u[:, 0], (0, 100)).sum() < pushes
    assert trial.held and np.abs(u[200:] - trial.rest).max() < NOISE and len(trial.events) == 1
    trial.run(100)
    assert dead == 44 or (not trial.held and error(trial, 30) < 0.3)


def test_a_sensor_that_is_dead_from_the_start_gets_one_short_push():
    trial = Trial(heater.controller().copy(), Heater(), Heater.cold, noisy)
    misread(trial, "T1", np.random.default_rng(1).normal(0, 0.01, 300))
    u = trial.run(300, 45, 40)
    assert (u[:, 0] > 0).sum() < 20 and trial.held and not u[-1].any()


@pytest.mark.parametrize("step", [-25, -10, 15])
def test_a_real_jump_is_followed_from_its_third_sample(step):
    trial = settled()
    trial.false["T1"] = lambda y: y + step
    assert abs(trial.run(3)[-1, 0] - trial.rest[0]) > 25
    trial.run(300)
    assert trial.y[0] + step == pytest.approx(45, abs=0.3) and not trial.events
    assert sum(decision.held for decision in trial.decisions) == 2


def test_loads_that_are_sudden_slow_or_too_large_raise_no_alarm():
    trial = settled()
    for load in -30, 25, -90, 0:
        trial.load = load
        trial.run(200)
    for load in np.linspace(0, -55, 1500):  # the reading never leaves its set-point
        trial.load = load
        trial.run(1)
    assert not trial.ever_held and not trial.events and error(trial, 1000) < 0.3


def test_a_mistyped_set_point_is_refused_and_the_last_one_stays():
    trial = settled()
    for wrong in 5500.0, 550.0, -55.0:
        assert np.abs(trial.run(40, wrong) - trial.rest).max() < NOISE
        assert f"T1.setpoint is {wrong:g}, outside" in trial.remarks and not trial.ever_held
        assert trial.decisions[-1].values["T1.setpoint"] == 45
    (event,) = trial.events
    assert "--valid T1.setpoint=LOW:HIGH" in event and trial.supervisor.alarms
    trial.run(100, 55)
    assert trial.y[0] == pytest.approx(55, abs=0.3) and not trial.supervisor.alarms


def test_a_wrong_first_set_point_holds():
    trial = Trial(heater.controller().copy(), Heater(), Heater.cold, noisy)
    assert not trial.run(20, 5500, 40).any() and trial.held


def test_a_set_points_jump_must_last_unless_it_was_announced():
    trial = settled()
    assert np.abs(np.vstack([trial.run(2, 0.0), trial.run(5, 45)]) - trial.rest).max() < NOISE
    assert trial.run(3, 0.0)[-1, 0] == 0
    trial.ahead = {"T1": [45.0]}
    trial.run(1)
    trial.run(1, 45.0)
    assert trial.decisions[-1].values["T1.setpoint"] == 45


def test_wrong_coming_set_points_and_limits_are_not_used():
    trial = settled(nodes={"T1.low": 0.0, "T2.high": 90.0})
    trial.ahead, trial.values["T1.low"], trial.values["T2.high"] = {"T2": [40, 400]}, 5500, -9999
    assert np.abs(trial.run(50) - trial.rest).max() < NOISE and not trial.ever_held
    assert len(trial.events) == 2 and "T1.low is 5500" in trial.remarks


def test_the_users_ranges_and_jumps_replace_the_defaults():
    stated = Tolerances({"T1": (5, 50), "T2.setpoint": (-500, 500)}, {"T2": math.inf})
    trial = settled(stated=stated)
    misread(trial, "T1", [0] * 50)
    assert (
        np.abs(trial.run(50) - trial.rest).max() < NOISE
        and "valid range of 5 to 50" in trial.remarks
    )
    trial.run(3, 55, 400)
    assert [trial.decisions[-1].values[f"{y}.setpoint"] for y in ("T1", "T2")] == [45, 400]
    misread(trial, "T2", [0])
    trial.run(1)
    assert not trial.held


def test_a_false_disturbance_is_not_fed_forward():
    trial = Trial(loads.controller(), loads.PLANT, loads.PLANT.x0, exact)
    trial.run(10, 0)
    misread(trial, "outdoor", [-9999] * 20 + [0, 5])
    assert np.abs(trial.run(60)).max() < 1e-6 and not trial.ever_held


def test_a_file_of_the_first_release_is_checked_too():
    plant = Network([[path(0.85, 5), path(0.6, 5)]])
    trial = Trial(
        ddeepc.load(CHECKOUT / "tests/formats/1/deep_rollout.ddeepc"), plant, plant.x0, exact
    )
    before = trial.run(60, 0.2)[-1]
    misread(trial, "y1", [-9999, 0.2, 0.35] + [BAD] * 60)
    assert trial.run(60)[-1] == pytest.approx(before, abs=0.02)


def test_a_shed_level_stays_in_balance_and_the_operator_is_warned():
    span, plant = tanks().spec.seen.span, TANKS.plant
    trial = Trial(
        tanks().copy(),
        plant,
        plant.x0,
        lambda y, rng: y + rng.normal(0, 5e-4 * span),
        shed=["y1", "y2"],
    )
    trial.run(200, 0, 0)
    misread(trial, "y2", [BAD] * 50)
    trial.run(100)
    assert not trial.events
    misread(trial, "y1", [BAD] * 1000)
    trial.run(1000)
    assert np.abs(trial.outputs)[:, 0].max() < 0.2 * span[0] and not trial.ever_held
    (event,) = trial.events
    assert "y1 does not settle by itself" in event
