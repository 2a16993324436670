"""Lost sensors and false readings in closed loop, alike in Python and in exported C."""

import pickle

import numpy as np
import pytest

import ddeepc
from ddeepc import DeePCError, Status
from ddeepc.plants import Heater
from tests import CHECKOUT, heater, loads
from tests.collection import Case, Network, path
from tests.export.compiled import Compiled, compile_export
from tests.sharing import once

SETPOINTS, NAN = np.array([45.0, 40.0]), float("nan")
TANKS = Case(
    Network(
        [
            [path(0.05, 3, integrate=True), path(-0.03, 2, integrate=True)],
            [path(0.3, 8), path(1, 10, delay=2)],
        ]
    ),
    hold=10,
    noise=0.001,
)


@once
def tanks():
    return ddeepc.fit(TANKS.log(1500), u_limits=(-1, 1), network=False)


@pytest.fixture(scope="module", params=["Python", "C"])
def make(request, tmp_path_factory):
    """Return a function that gives a fresh controller of this form, from its source."""
    libraries = {}

    def make(source):
        if request.param == "Python":
            return source().copy()
        if source not in libraries:
            libraries[source] = compile_export(source().spec, tmp_path_factory.mktemp("c"))
        return Compiled(libraries[source], source().spec)

    return make


class Loop:
    def __init__(self, controller, plant, x, u, noise):
        self.controller, self.plant, self.x, self.noise = controller, plant, np.array([x]), noise
        self.rng = np.random.default_rng(0)
        controller.reset(u, plant.measure(self.x)[0])

    def run(self, samples, y_ref=SETPOINTS, first=lambda y: y):
        """Return the commands and the true outputs. `first` is what the first sensor makes of y."""
        rows = []
        for _ in range(samples):
            y = self.plant.measure(self.x)[0]
            measured = y + self.noise * self.rng.standard_normal(len(y))
            measured[0] = first(measured[0])
            u = self.controller.step(measured, y_ref)
            self.x = self.plant.step(self.x, u[None])
            rows.append((u, y))
        return tuple(map(np.array, zip(*rows, strict=True)))


@pytest.fixture
def settled(make):
    loop = Loop(make(heater.controller), Heater(), Heater.cold, [0, 0], 0.05)
    loop.rest = loop.run(150)[0][-50:].mean(axis=0)
    return loop


@pytest.mark.parametrize("lost", [0, 1])
def test_a_lost_output_stays_where_it_was_while_the_other_is_moved(settled, lost):
    settled.controller.out_of_service = [Heater.outputs[lost]]
    u, y = settled.run(3000)
    assert np.abs(u - settled.rest).mean() < 2 and np.abs(y - SETPOINTS).max() < 0.5
    assert settled.controller.status == Status.UNMEASURED
    moved = SETPOINTS + 5 * (np.arange(2) != lost)
    u, y = settled.run(1000, moved)
    assert u[100:].std(axis=0).max() < 3 and np.abs(y[100:] - moved).max() < 0.5


def test_a_lost_level_is_kept_in_balance_for_longer_than_the_forecast(make):
    span, plant = tanks().spec.seen.span, TANKS.plant
    loop = Loop(make(tanks), plant, plant.x0, [0, 0], 0.0005 * span)
    loop.run(200, [0, 0])
    loop.controller.out_of_service = ["y1"]
    _, y = loop.run(100, [0, 0], lambda y: NAN)
    assert np.abs(y[:, 0]).max() < 0.01 * span[0]
    u, y = loop.run(4 * tanks().horizon, [0, 0.3], lambda y: NAN)
    assert np.abs(y[:, 0]).max() < 0.2 * span[0] and np.abs(u[100:]).max() < 0.5
    assert y[-200:, 1].mean() == pytest.approx(0.3, abs=0.005)


@pytest.mark.parametrize(
    "readings",
    [[-9999], [0], [0, 0], [0] + [NAN] * 60, [32767] * 60, [0, 90] * 30],
    ids=["far", "zero", "two zeros", "zero, then missing", "far for long", "wild"],
)
def test_false_readings_move_nothing(settled, readings):
    for value in readings:
        u, _ = settled.run(1, first=lambda y, value=value: value)
        assert np.abs(u - settled.rest).max() < 3
        assert Status.HELD in settled.controller.status
        assert (Status.IMPLAUSIBLE in settled.controller.status) == np.isfinite(value)
    _, y = settled.run(60)
    assert np.abs(y - SETPOINTS).max() < 2 and Status.HELD not in settled.controller.status


def test_a_hold_undoes_what_a_believed_jump_caused(settled):
    assert settled.run(5, first=lambda y: 0)[0][-1, 0] > 80
    u, y = settled.run(200, first=lambda y: NAN)
    assert np.abs(u - settled.rest).max() < 2 and np.abs(y[-1] - SETPOINTS).max() < 1


@pytest.mark.parametrize("samples", [4, 20])
def test_so_does_taking_that_sensor_out_of_service(settled, samples):
    assert settled.run(samples, first=lambda y: 0)[0][-1, 0] > 80
    settled.controller.out_of_service = ["T1"]
    u, y = settled.run(500, first=lambda y: 0)
    steady = u[100:].reshape(-1, 10, 2).mean(axis=1)  # noise alone moves single commands far
    assert np.abs(steady - settled.rest).max() < 8 and np.abs(y[100:] - SETPOINTS).max() < 4


@pytest.mark.parametrize("step", [-20, 15])
def test_a_real_jump_is_followed_and_in_time_trusted(settled, step):
    u, y = settled.run(200, first=lambda y: y + step)
    assert abs(u[3, 0] - settled.rest[0]) > 20
    assert y[-20:, 0].mean() + step == pytest.approx(45, abs=0.5)
    assert np.array_equal(settled.run(1, first=lambda y: NAN)[0][0], u[-1])


def test_an_upset_that_gathers_speed_is_believed_however_far_it_goes(settled):
    for y in 45 + np.cumsum(1.5 ** np.arange(17)):
        settled.controller.step([y, 40], SETPOINTS)
        assert Status.HELD not in settled.controller.status
    assert y > 2000 and Status.OUTSIDE_DATA in settled.controller.status


def test_a_set_point_beyond_every_valid_reading_holds(settled):
    u, _ = settled.run(20, [5500, 40])
    assert np.abs(u - settled.rest).max() < 3
    assert Status.HELD | Status.IMPLAUSIBLE in settled.controller.status


def test_stated_checks_replace_the_defaults_and_outlast_a_reset(settled):
    settled.controller.set_checks(valid={"T1": (43, 120)}, jumps={"T1": np.inf})
    settled.controller.reset(settled.rest, SETPOINTS)
    for reading, believed in (45, True), (110, True), (44, True), *[(42.9, False)] * 5:
        settled.controller.step([reading, 40], SETPOINTS)
        assert (Status.IMPLAUSIBLE not in settled.controller.status) == believed


def test_a_false_disturbance_is_not_fed_forward():
    controller = loads.controller()
    controller.reset(0, 0, 0)
    assert controller.step(0, 0, d=0) == 0
    assert controller.step(0, 0, d=-9999) == 0
    assert controller.status == Status.DISTURBANCE_MISSING | Status.IMPLAUSIBLE
    assert controller.step(0, 0, d=[[0], [0], [-9999]]) == 0
    assert min(controller.step(0, 0, d=0.5) for _ in range(4)) < -0.01


@pytest.mark.parametrize(
    "file", sorted(CHECKOUT.glob("tests/formats/1/*.ddeepc")), ids=lambda f: f.stem
)
def test_files_of_the_first_release_are_checked_too(file):
    controller = ddeepc.load(file)
    controller.reset([0, 0], 0)
    u = controller.step(0, 0, [0, 0])
    assert np.array_equal(controller.step(-9999, 0, [0, 0]), u)


def test_checks_go_with_a_copy_and_nonsense_is_refused():
    controller = heater.controller().copy()
    controller.set_checks({"T1": (None, 50)})
    for arguments, words in [
        (({"Q1": (0, 1)},), "some of"),
        (((0, 1),), "some of"),
        (({"T1": (60, 5)},), "low < high"),
        (({"T1": 5},), "low < high"),
        (({"T1": (0, 99)}, {"T1": 0}), "above 0"),
        ((None, {"T1": "big"}), "above 0"),
    ]:
        with pytest.raises(DeePCError, match=words):
            controller.set_checks(*arguments)
    controller.manual = ["Q2"]
    twin = pickle.loads(pickle.dumps(controller))
    twin.reset([36, 30], [49, 40])
    twin.step([51, 40], SETPOINTS)
    assert Status.IMPLAUSIBLE in twin.status
