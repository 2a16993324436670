"""Ranges, targets, manual inputs, lost sensors and moving limits, on Shell's fractionator."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import ddeepc
from ddeepc import Controller, DeePCError, Status
from tests import fractionator, reactor
from tests.fractionator import GAIN, Column

LOAD = np.array([0.5, 0.5])
UNMET = Status.SET_POINT_UNMET


@pytest.fixture
def settled():
    """The controller and its column, 250 samples after both loads stepped."""
    controller, column = fractionator.controller().copy(), Column(seed=5)
    controller.reset([0, 0, 0], [0, 0, 0], [0, 0])
    column.run(controller, 150)
    column.after_the_load = column.run(controller, 250, LOAD)
    return controller, column


def least_duty(bottoms=-0.5):
    offset = GAIN[:, 3:] @ LOAD
    rows = {"A_eq": GAIN[:2, :3], "b_eq": -offset[:2], "A_ub": -GAIN[2:, :3]}
    return linprog([0, 0, 1], **rows, b_ub=offset[2:] - bottoms, bounds=(-0.5, 0.5)).x[2]


def test_the_spare_input_goes_as_far_as_the_range_allows(settled):
    controller, column = settled
    u, y = column.after_the_load
    assert np.abs(y[-100:, :2]).mean() < 0.005 and y[:, 2].min() > -0.51
    assert u[-100:, 2].mean() == pytest.approx(least_duty(), abs=0.03)
    assert np.abs(u).max() <= 0.5 and np.abs(np.diff(u, axis=0)).max() <= 0.2
    assert Status.TARGET_UNMET in controller.status and UNMET not in controller.status
    assert controller.gave_way["duty"] == "target"
    assert controller.plan.y[-1] == pytest.approx([0, 0, -0.5], abs=0.02)


def test_the_others_take_over_from_an_input_in_manual(settled):
    controller, column = settled
    before, controller.manual = column.u, ["duty"]
    u, _ = column.run(controller, 20, LOAD, manual=before[2])
    assert np.abs(u - before).max() < 0.03
    u, y = column.run(controller, 200, LOAD, manual=-0.12)
    assert np.abs(y[-50:, :2]).mean() < 0.005 and (u[1:, 2] == -0.12).all()
    assert (controller.plan.u[:, 2] == -0.12).all() and controller.manual == ("duty",)
    controller.manual = []
    u, _ = column.run(controller, 200, LOAD)
    assert np.abs(np.diff(u, axis=0, prepend=u[:1])).max() < 0.04 and abs(u[0, 2] + 0.12) < 0.02
    assert u[-1, 2] == pytest.approx(least_duty(), abs=0.03)


@pytest.mark.parametrize("lost", ["top", "bottoms"])
def test_the_others_stay_controlled_without_a_sensor(settled, lost):
    controller, column = settled
    before, controller.out_of_service = column.u, lost
    u, y = column.run(controller, 100, LOAD)
    assert np.abs(u - before).max() < 0.04 and np.abs(y - [0, 0, -0.5]).max() < 0.04
    _, y = column.run(controller, 150, (0.4, 0.5), y_ref=(0, 0.1, np.nan))
    assert y[-50:, 1].mean() == pytest.approx(0.1, abs=0.005)
    assert Status.HELD not in controller.status
    controller.out_of_service = []
    _, y = column.run(controller, 200, LOAD)
    assert np.abs(y[-50:] - [0, 0, -0.5]).mean() < 0.005


def test_a_sensor_that_returns_with_an_offset_makes_no_bump():
    controller, column = fractionator.controller().copy(), Column(noise=0)
    controller.out_of_service = ["top"]
    controller.reset([0, 0, 0], [np.nan, 0, 0], [0, 0])
    column.run(controller, 30)
    controller.out_of_service = []
    u = controller.step([0.2, 0, 0], [0.2, 0, 0], d=[0, 0])
    assert np.abs(u).max() < 0.05 and controller.plan.y[:5, 0] == pytest.approx(0.2, abs=0.01)


def test_a_bad_measurement_still_holds_everything(settled):
    controller, column = settled
    assert (controller.step([0, 0, np.nan], [0, 0, 0], d=LOAD) == column.u).all()
    assert Status.HELD in controller.status


def test_limits_move_and_give_way_in_order(settled, tmp_path):
    controller, column = settled
    controller.set_limits(y_limits={"bottoms": (-0.3, None)}, rate_limits={"duty": 0.02})
    u, y = column.run(controller, 200, LOAD)
    assert u[-1, 2] == pytest.approx(least_duty(-0.3), abs=0.03) and y[-50:, 2].min() > -0.31
    assert np.abs(np.diff(u[:, 2])).max() <= 0.02 < np.abs(np.diff(u[:, 0])).max()

    controller.set_limits(y_limits={"bottoms": (0.6, None)}, rate_limits=0.2)
    u, y = column.run(controller, 200, LOAD)
    assert y[-50:, 2].min() > 0.59 and UNMET in controller.status
    assert controller.gave_way["side"] == "set-point"

    controller.set_limits(u_limits={"duty": (-0.5, -0.4)}, y_limits={"bottoms": (3, None)})
    u, y = column.run(controller, 200, LOAD)
    assert u[:, 2].max() <= -0.4 and u[-1] == pytest.approx([0.5, 0.5, -0.4], abs=1e-3)
    assert Status.SOFTENED in controller.status and controller.gave_way["bottoms"] == "limit"

    controller.save(tmp_path / "c")
    stored = ddeepc.load(tmp_path / "c")
    np.testing.assert_array_equal(stored.u_limits, [[-0.5] * 3, [0.5, 0.5, -0.4]])
    np.testing.assert_array_equal(stored.input_targets, [np.nan, np.nan, -0.5])
    assert stored.tracked == ("top", "side")


def test_a_plain_controller_also_puts_limits_before_set_points():
    spec = fractionator.controller().spec
    cost = replace(spec.cost, q=np.ones(3))
    controller, column = Controller(replace(spec, cost=cost, input_targets=())), Column()
    controller.set_limits(u_limits=(-0.2, 0.2), y_limits={"bottoms": (None, 0.1)})
    controller.reset([0, 0, 0], [0, 0, 0], [0, 0])
    _, y = column.run(controller, 250, y_ref=(1, 1, 0.1))
    assert y[-50:, 2].max() < 0.11 and UNMET in controller.status


@pytest.mark.parametrize(
    "twin", [Controller.copy, copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))]
)
def test_a_copy_carries_on_alike(settled, twin):
    controller, column = settled
    controller.manual, controller.out_of_service = ["duty"], ["top"]
    controller.set_limits(rate_limits=0.05)
    column.run(controller, 5, LOAD, y_ref=(0, 0.2, 0))
    other, same_column = twin(controller), copy.deepcopy(column)
    assert (other.manual, other.out_of_service) == (("duty",), ("top",))
    ours, its = (c.run(k, 20, LOAD)[0] for c, k in ((column, controller), (same_column, other)))
    np.testing.assert_allclose(its, ours, atol=1e-7)


@given(st.integers(0, 10_000))
def test_whatever_the_operator_does_commands_keep_their_limits(seed):
    controller, rng, column = (
        fractionator.adjustable().copy(),
        np.random.default_rng(seed),
        Column(),
    )
    controller.reset([0, 0, 0], [0, 0, 0], [0, 0])
    for _ in range(6):
        controller.manual = [name for name in controller.inputs if rng.random() < 0.3]
        controller.out_of_service = [name for name in controller.outputs if rng.random() < 0.3]
        ends = np.sort(rng.normal(0, 0.5, (2, 6)), axis=0)
        controller.set_limits(ends[:, :3], 3 * ends[:, 3:], rng.uniform(0.01, 0.3, 3))
        ahead = [
            np.where(rng.random((9, n)) < 0.1, np.nan, rng.normal(size=(9, n))) for n in (3, 2)
        ]
        u, _ = column.run(controller, 4, ahead[1], ahead[0], acting=(0, 0))
        assert (u >= ends[0, :3]).all() and (u <= ends[1, :3]).all()
        assert Status.UNFINISHED not in controller.status


@pytest.mark.parametrize("what", ["set-point", "load"])
def test_what_is_known_ahead_cuts_the_error(what):
    step = 0.15 * (np.arange(200) >= 40)[:, None]
    y_refs, loads = (
        (step * [1, 1, 0], 0 * step * [1, 1])
        if what == "set-point"
        else (0 * step * [1, 1, 1], 3 * step * [1, 1])
    )
    errors = []
    for rows in 1, 60:
        controller = Controller(replace(fractionator.controller().spec, input_targets=()))
        column = Column()
        controller.set_limits(rate_limits=0.02)
        controller.reset([0, 0, 0], [0, 0, 0], [0, 0])
        y = []
        for k in range(120):
            y.append(
                column.run(
                    controller, 1, loads[k : k + rows], y_refs[k : k + rows], acting=loads[k]
                )[1][0]
            )
            if k == 30:
                planned = controller.plan.y
        errors.append(np.abs(y - y_refs[1:121])[:, :2].mean())
    assert errors[1] < 2 / 3 * errors[0]
    np.testing.assert_allclose(planned[1:30, :2], np.array(y)[30:59, :2], atol=0.05)


def test_rows_that_do_not_change_are_one_row():
    commands = []
    for rows in 1, 5, 1000:
        controller = fractionator.adjustable().copy()
        controller.reset([0, 0, 0], [0, 0, 0], [0, 0])
        commands.append(controller.step([0, 0, 0], [[0.1, 0, 0]] * rows, d=[[0.1, 0]] * rows))
    np.testing.assert_array_equal(commands[1:], [commands[0]] * 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.set_limits(u_limits=(1, 0)), "low < high"),
        (lambda c: c.set_limits(u_limits=(0, 1), rate_limits=0), "above zero"),
        (lambda c: c.set_limits(y_limits={"Top": (0, 1)}), "Top"),
        (lambda c: setattr(c, "manual", ["duty", "top"]), "some of"),
        (lambda c: setattr(c, "out_of_service", 3), "some of"),
        (lambda c: setattr(c.copy(constrained=False), "manual", "duty"), "defaults of `load`"),
    ],
)
def test_a_refused_change_changes_nothing(change, message):
    controller = fractionator.controller().copy()
    with pytest.raises(DeePCError, match=message):
        change(controller)
    assert controller.spec is fractionator.controller().spec and not controller.manual


def test_other_methods_say_that_they_cannot():
    with pytest.raises(DeePCError, match=r"deepc cannot change its limits\. Fit deep_rollout"):
        reactor.controller("deepc").copy().set_limits(rate_limits=1e4)
    log = fractionator.log(rows=300)
    for options in {"output_weights": [1, 1, 0]}, {"input_targets": [0, None, None]}:
        with pytest.raises(DeePCError, match=r"(?i)only deep_rollout"):
            ddeepc.fit(log, "deep_i", **options)
    for options in {"output_weights": 0}, {"input_targets": [1, 2]}, {"input_targets": np.inf}:
        with pytest.raises(DeePCError, match=next(iter(options))):
            ddeepc.fit(log, **options)
