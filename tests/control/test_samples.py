"""Rare and late measurements, on Shell's fractionator with two analysers."""

import pickle

import numpy as np
import pytest

import ddeepc
from ddeepc import DeePCError, Status
from tests import fractionator
from tests.export.compiled import Compiled, compile_export
from tests.fractionator import EVERY, PERIOD, SETTLED, Column, with_analysers

ROW = 60 * PERIOD


@pytest.fixture
def controller():
    return fractionator.analysing().copy()


def test_the_end_points_settle_with_no_limit_cycle_and_beat_holding_the_last_value(controller):
    u, y = with_analysers(controller)
    assert controller.verdict == "good" and controller.rare == dict.fromkeys(["top", "side"], 1200)
    assert np.abs(y[SETTLED, :2]).max() < 0.01
    assert u[750:].std(axis=0).max() < 0.03
    held = with_analysers(controller, holding=True)[1]
    assert np.abs(y[:, :2]).mean() < 0.95 * np.abs(held[:, :2]).mean()


def test_a_late_result_leaves_the_estimate_that_it_would_have_on_time(controller):
    late, column, rng = controller.copy(), Column(), np.random.default_rng(0)
    for each in controller, late:
        each.reset(column.u, column.y)
    delays, waiting = {}, {}
    for k in range(200):  # several times the rows that are kept
        y = column.measure()
        y[:2] = y[:2] if k % EVERY == 2 and k < 180 else np.nan
        for j in np.flatnonzero(np.isfinite(y[:2])):
            delays[j] = int(rng.integers(1, EVERY + 1)) + 10 * j
            while (k + delays[j], j) in waiting:
                delays[j] += 1
            waiting[k + delays[j], j] = y[j], ROW * delays[j]
        arrived = np.array([waiting.get((k, j), (np.nan, 0)) for j in range(2)])
        controller.step(y, [0, 0, 0], applied=column.u)
        late.step([*arrived[:, 0], y[2]], [0, 0, 0], applied=column.u, age=[*arrived[:, 1], 0])
        late = pickle.loads(pickle.dumps(late)) if k == 100 else late
        column.step(0.2 * np.sin(k / np.array([7, 11, 17])), (0.1 * (k > 60), 0.1 * (k > 160)))
    np.testing.assert_allclose(late.estimate, controller.estimate, atol=1e-4)


def test_between_samples_the_fast_output_improves_the_estimate():
    log = fractionator.analysed(1, loads=0.2)
    log = ddeepc.Log(log.u[:2000], log.y[:2000, ::2], ROW, outputs=["top", "bottoms"])
    errors = []
    for outputs in 2, 1:
        own = ddeepc.Log(log.u, log.y[:, :outputs], ROW)
        controller = ddeepc.fit(own, u_limits=(-1, 1), network=False)
        column, missed = Column(), []
        controller.reset(column.u, np.zeros(outputs))
        for k in range(600):
            y = np.add(column.measure()[::2], [np.nan if k % 15 else 0, 0])
            controller.step(y[:outputs], np.zeros(outputs), applied=column.u)
            missed.append(controller.estimate[0] - column.y[0])
            column.step(column.u, np.full(2, 0.1 * (-1) ** (k // 40)))
        errors.append(np.abs(missed).mean())
    assert errors[0] < 0.8 * errors[1]


def test_a_missing_result_holds_nothing_and_a_long_overdue_one_is_named(controller):
    seen = []

    def spoil(k, y):
        seen.append((controller.status, controller.distrusted))
        return np.add(y, [np.nan if 400 <= k < 600 else 0, 0, 0])

    y = with_analysers(controller, spoil=spoil)[1]
    assert not any(Status.HELD in status for status, _ in seen)
    assert seen[405][1] == {} and seen[420][1] == {"top": "overdue"} and seen[610][1] == {}
    assert Status.OVERDUE in seen[420][0]
    assert np.abs(y[550:600, 1]).max() < 0.02 and np.abs(y[750:, :2]).max() < 0.01


def test_an_implausible_result_is_refused_and_named_but_a_second_bears_it_out(controller):
    seen = {}

    def spoil(k, y):
        seen[k - 1] = controller.distrusted, controller.estimate[1]
        return np.add(y, [0, 4 * (k == 303 or k > 800), 0])

    y = with_analysers(controller, spoil=spoil)[1]
    assert [seen[k][0] for k in (302, 303, 308)] == [{}, {"side": "implausible"}, {}]
    assert np.abs(y[300:450, :2]).max() < 0.01
    assert abs(seen[803][1]) < 0.1 and seen[808][1] > 1


def test_an_analyser_can_leave_service_and_return(controller):
    def spoil(k, y):
        controller.out_of_service = ["top"] * (300 <= k < 501)
        return y

    assert np.abs(with_analysers(controller, spoil=spoil)[1][780:, :2]).max() < 0.01


def test_the_exported_c_and_a_stored_file_take_late_results_alike(controller, tmp_path):
    controller.save(tmp_path / "c.ddeepc")
    ours = with_analysers(controller)
    np.testing.assert_array_equal(with_analysers(ddeepc.load(tmp_path / "c.ddeepc")), ours)
    controller.set_limits()  # so that its plan has the rows of the export's
    ours = with_analysers(controller)
    its = with_analysers(Compiled(compile_export(controller.spec, tmp_path), controller.spec))
    np.testing.assert_allclose(its[1], ours[1], atol=0.02)
    assert np.abs(its[1][SETTLED, :2]).max() < 0.01


def test_a_start_needs_one_value_of_each_and_other_methods_refuse_an_age(controller):
    with pytest.raises(DeePCError, match="last result of top, side"):
        controller.reset([0, 0, 0], [np.nan, 0, 0])
    controller.reset(np.zeros((3, 3)), [[np.nan, 1, 0], [2, np.nan, 0], [np.nan, np.nan, 0]])
    controller.step({"bottoms": 0}, {"top": 2, "side": 1}, age={"top": 1e300})
    np.testing.assert_allclose(controller.estimate, [2, 1, 0], atol=1e-6)
    u = np.random.default_rng(0).uniform(0, 1, 40)
    plain = ddeepc.fit(ddeepc.Log(u, np.r_[0, u[:-1]]), "deepc", t_ini=2, horizon=3)
    plain.reset(0, 0)
    with pytest.raises(DeePCError, match="cannot use age"):
        plain.step(0, 0, 0, age=1)


def test_onnx_refuses_a_rare_output(controller, tmp_path):
    from ddeepc.export.onnx import export_onnx

    with pytest.raises(DeePCError, match="Export it as C"):
        export_onnx(controller.spec, tmp_path / "m.onnx")
    assert not [*tmp_path.iterdir()]
