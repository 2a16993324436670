"""Frozen measurements and their look-alikes, in closed loop with simulated plants."""

import math
from functools import cache
from itertools import product

import numpy as np
import pytest

import ddeepc
from ddeepc.live.checks import Tolerances
from ddeepc.live.mapping import ENABLE
from ddeepc.plants import Heater
from tests import CHECKOUT, loads
from tests.collection import Case, Network, path
from tests.live.harness import NEVER, limited
from tests.live.trial import SENSORS, Trial, each_sensor, exact, noisy, quantised


@cache
def fitted():
    """Today's deep_rollout, from a linear likeness of the heater, which is quicker to identify."""
    own, across = (path(0.5, 7.5, 2.5), path(0.41, 6.5, 2.5)), path(0.08, 8, 5, 2.5)
    log = Case(Network([[own[0], across], [across, own[1]]]), noise=0.001).log(800)
    names = {"inputs": Heater.inputs, "outputs": Heater.outputs}
    log = ddeepc.Log(50 + 50 * log.u, 48 + 50 * log.y, Heater.period, **names)
    return ddeepc.fit(log, u_limits=(0, 100), rate_limits=10, network=False)


each_controller = pytest.mark.parametrize("source", [limited, fitted])


def heater(sensor=noisy, source=limited, **options):
    return Trial(source().copy(), Heater(), Heater.cold, sensor, **options)


def settled(sensor=noisy, **options):
    trial = heater(sensor, **options)
    trial.run(150, 40, 35)
    assert not trial.ever_held
    return trial


def assert_put_back(trial, inputs, tolerance):
    last = trial.decisions[-1]
    assert last.held and not last.write
    assert "is frozen at" in last.remarks[0]
    assert trial.u == pytest.approx(inputs, abs=tolerance)


@each_sensor
@pytest.mark.parametrize(
    ("source", "frozen"),
    [(limited, ["T1", "T2"]), (limited, ["T1"]), (limited, ["T2"]), (fitted, ["T1"])],
)
def test_a_frozen_reading_puts_the_inputs_back_and_control_returns_with_it(sensor, source, frozen):
    trial = settled(sensor, source=source)
    before = trial.run(20).mean(axis=0)
    trial.frozen = frozen
    pushed = trial.run(80, 55, 50)
    assert pushed.max() > before.max() + 30
    assert (pushed > 99).any(axis=1).sum() < 15
    assert_put_back(trial, before, 10)
    recorded = trial.decisions[-1].values
    assert [name for name in ("T1", "T2") if math.isnan(recorded[name])] == frozen
    trial.frozen = []
    trial.u += 10  # a noise-free plant may have gone back to the very same reading
    trial.run(150)
    assert "bumpless start" in next(d for d in trial.decisions[250:] if not d.held).remarks
    assert trial.y == pytest.approx([55, 50], abs=1.5)
    assert len(trial.events) == 2


@pytest.mark.parametrize(
    "file", sorted(CHECKOUT.glob("tests/formats/1/*.ddeepc")), ids=lambda file: file.stem
)
def test_every_method_is_guarded_from_its_stored_file(file):
    controller = ddeepc.load(file)
    plant = Network([[path(0.85, 5), path(0.6, 5)]])  # close to the one in these files' log
    sound, broken = (Trial(controller.copy(), plant, plant.x0, exact) for _ in range(2))
    broken.frozen = ["y1"]
    for trial in sound, broken:
        trial.run(100, -0.6, -0.4, -0.4)
    assert not sound.ever_held
    assert_put_back(broken, [0, 0], 0)


@each_sensor
def test_a_reading_that_is_frozen_from_the_first_sample_is_caught(sensor):
    trial = heater(sensor)
    trial.frozen = ["T1", "T2"]
    assert trial.run(40, 45, 40).max() > 30
    assert_put_back(trial, [0, 0], 0)


@each_sensor
@each_controller
def test_a_freeze_with_the_inputs_already_at_their_limit_undoes_the_whole_move(sensor, source):
    trial = settled(sensor, source=source)
    before = trial.run(20).mean(axis=0)
    assert trial.run(10, 90, 80)[-1] == pytest.approx([100, 100], abs=5)
    trial.frozen = ["T1", "T2"]
    trial.run(50)
    assert_put_back(trial, before, 10)


@each_controller
def test_a_freeze_close_to_the_setpoint_is_caught_as_the_inputs_creep(source):
    trial = settled(source=source)
    before = trial.run(20).mean(axis=0)
    trial.frozen = ["T1", "T2"]
    assert trial.run(400, 40.3, 35.3).max() < before.max() + 25
    assert_put_back(trial, before, 5)


def test_readbacks_that_freeze_too_hide_nothing():
    trial = settled()
    trial.frozen = ["T1", "T2", "Q1.readback", "Q2.readback"]
    before = [trial.values[signal] for signal in trial.frozen[2:]]
    trial.run(40, 55, 50)
    assert_put_back(trial, before, 3)


@pytest.mark.parametrize("outage_after", [3, 13, 40])
def test_a_freeze_outlasts_a_reconnection(outage_after):
    trial = settled()
    before = trial.run(20).mean(axis=0)
    trial.frozen = ["T1", "T2"]
    trial.run(outage_after, 55, 50)
    trial.wait(30)
    trial.supervisor.connected(trial.kinds)
    trial.run(40)
    assert_put_back(trial, before, 5)
    assert len(trial.events) == 1


def test_integer_nodes_are_put_back_in_whole_counts():
    trial = settled(quantised(1), kind="Int16")
    before = trial.run(20).mean(axis=0)
    trial.frozen = ["T1"]
    inputs = trial.run(60, 55, 50)
    assert np.array_equal(inputs, inputs.round())
    assert_put_back(trial, before, 10)


@pytest.mark.parametrize("takeover", ["switch", "fallback"])
def test_putting_back_gives_way_to_whoever_takes_over(takeover):
    trial = settled()
    trial.frozen = ["T1", "T2"]
    for _ in range(40):
        if not trial.held:
            trial.run(1, 70, 60)
    assert trial.decisions[-1].write
    manual = [70.0, 70.0] if takeover == "switch" else [0.0, 0.0]
    trial.u, trial.values[ENABLE] = np.array(manual), float(takeover != "switch")
    trial.run(3)
    trial.values[ENABLE] = 1.0
    trial.run(20)
    assert_put_back(trial, manual, 0)


@pytest.mark.parametrize("mode", ["advice", "switched off"])
def test_moves_that_are_not_the_loops_raise_no_alarm(mode):
    trial = heater(exact, write=mode != "advice")
    trial.values[ENABLE] = float(mode == "advice")
    trial.frozen = ["T1", "T2"]
    trial.run(40, 45, 40)
    trial.u += 60
    trial.run(40)
    assert not trial.ever_held
    assert not any(decision.write for decision in trial.decisions)


@pytest.mark.parametrize(
    ("source", "sensor", "kind"),
    [*product([limited], [*SENSORS, "coarse"], ["Double", "Int16"]), (fitted, "tenths", "Double")],
)
def test_a_sound_heater_is_never_held(source, sensor, kind):
    trial = heater(SENSORS.get(sensor, quantised(2.5)), source, kind=kind)
    assert trial.run(60, 0, 0).max() < 1e-9  # at rest on the lower limits, reading the same
    for setpoints in (45, 40), (60, 40), (60, 55), (30, 30):
        trial.run(150, *setpoints)
        assert trial.y == pytest.approx(setpoints, abs=3)
    trial.load = 15.0
    trial.run(100)
    assert trial.run(200, 120, 100)[-50:].min() > 99  # and on the upper ones
    trial.run(100, 50, 45)
    assert not trial.ever_held


def test_spikes_and_a_slow_analyser_raise_no_alarm():
    trial = settled(quantised(0.1))
    for spike in 5, -20, 30_000:
        trial.sensor = lambda y, rng, spike=spike: y.round(1) + spike
        trial.run(1)
        trial.sensor = quantised(0.1)
        trial.run(80)
    slow = heater()
    for setpoints in [(21, 21)] * 3 + [(45, 40)] * 10:
        slow.frozen = []
        slow.run(1, *setpoints)
        slow.frozen = ["T1", "T2"]
        slow.run(14)
    assert not trial.supervisor.hold.frozen and not slow.supervisor.hold.frozen
    assert not any("did not respond" in event for event in trial.events + slow.events)


CASES = {
    "dead time": Case(Network([[path(2, 12, delay=25)]]), hold=45),
    "integrator": Case(Network([[path(0.05, 4, integrate=True)]]), hold=10),
    "inverse response": Case(Network([[path(1, 10, 5, zero=-8)]])),
    "slow": Case(Network([[path(1, 80)]]), hold=100),
}


@cache
def controller_for(name):
    t_ini = 30 if name == "dead time" else 10
    log = CASES[name].log(1200)
    return ddeepc.fit(log, "deepc_regularized", u_limits=(-1, 1), t_ini=t_ini, horizon=t_ini + 10)


@pytest.mark.parametrize("count", [1e-9, 0.01])
@pytest.mark.parametrize("name", CASES)
def test_awkward_dynamics_are_told_from_a_freeze(name, count):
    controller, plant = controller_for(name).copy(), CASES[name].plant
    span = controller.spec.seen.span[0]
    gain = {"dead time": 2, "integrator": math.inf}.get(name, 1)
    trial = Trial(controller, plant, plant.x0, quantised(count * span))
    for level in 0, 0.3, -0.3, 0:
        trial.run(250, level * span, level * span / gain)
        assert trial.y == pytest.approx(level * span, abs=0.2 * span)
    assert not trial.ever_held
    trial.frozen = ["y1"]
    trial.run(250, 0.45 * span, 0.45 * span / gain)
    assert_put_back(trial, [0], 0.2)


@pytest.mark.parametrize(
    ("case", "rows", "count"),
    [
        (Case(Network([[path(2, 12, delay=100)]]), hold=60), 3000, 0.01),
        (CASES["slow"], 1200, 0.002),
        (CASES["integrator"], 1200, 0.02),
    ],
    ids=["dead time", "slow", "integrator"],
)
def test_responses_that_outlast_the_hankel_matrices_are_told_from_a_freeze(case, rows, count):
    controller = ddeepc.fit(case.log(rows), u_limits=(-1, 1), network=False)
    assert controller.horizon > sum(controller.spec.hankel_rows)
    span = controller.spec.seen.span[0]
    trial = Trial(controller, case.plant, case.plant.x0, quantised(count * span))
    for level, load in (0.3, 0), (0, 0.3), (0, -0.3):  # nobody measures these loads
        trial.load = load
        trial.run(350, level * span)
        assert trial.y == pytest.approx(level * span, abs=0.1 * span)
    assert not trial.ever_held
    trial.frozen = ["y1"]
    trial.run(250, 0.45 * span)
    assert_put_back(trial, [0.3], 0.2)


def room():
    return Trial(loads.controller(), loads.PLANT, loads.PLANT.x0, quantised(0.04))


def test_feedforward_that_keeps_the_reading_still_is_no_freeze_and_hides_none():
    trial = room()
    trial.run(20, 0)
    for outdoor in 0.9, -0.9, 0.6:
        trial.d[:] = outdoor
        assert trial.run(120)[-1] == pytest.approx(-outdoor / 1.5, abs=0.05)
    assert {decision.values["y1"] for decision in trial.decisions} == {0}
    assert not trial.ever_held
    trial.frozen = ["y1"]
    trial.run(60, 1.5)
    assert_put_back(trial, [-0.6 / 1.5], 0.05)  # what the present load needs


def test_a_disturbance_that_returns_after_feedback_answered_it_makes_no_bump_and_no_alarm():
    trial = room()
    trial.run(20, 0)
    trial.d[:], trial.d_missing = 0.9, True
    before = trial.run(250)[-50:].mean(axis=0)
    assert before == pytest.approx(-0.6, abs=0.1)
    trial.d_missing = False
    assert np.abs(trial.run(250) - before).max() < 0.35  # a count of the sensor moves it by 0.25
    assert not trial.ever_held
    trial.frozen = ["y1"]
    trial.run(100, 1.5)
    assert_put_back(trial, before, 0.2)


class DeadZone(Heater):
    def step(self, x, u, rng=None):
        return super().step(x, np.where(u < 100, 0, u))


def test_a_sound_plant_that_is_judged_frozen_says_how_to_get_out():
    trial = Trial(
        limited().copy(), DeadZone(), Heater.cold, exact, stated=Tolerances(frozen_after={"T1": 1})
    )
    trial.run(60, 45, 40)
    assert all("no control until it changes" in d.remarks for d in trial.decisions[-20:])
    (event,) = trial.events
    assert all(words in event for words in ("NOT CONTROLLED", "by hand", "--frozen-after"))
    trial.u += 100
    trial.run(2)
    assert not trial.held

    trial = Trial(limited().copy(), DeadZone(), Heater.cold, exact, stated=NEVER)
    trial.frozen = ["T1", "T2"]
    assert trial.run(60, 45, 40)[-1] == pytest.approx([100, 100])
    assert not trial.ever_held
