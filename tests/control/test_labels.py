"""Values that carry names or masks mean what they say."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import ddeepc
from ddeepc import DeePCError, Status
from tests import EXAMPLE

TABLE = pd.read_csv(EXAMPLE)
LOG = ddeepc.Log(TABLE[["Q1", "Q2"]], TABLE[["T1", "T2"]])


MODEL = cache(lambda: ddeepc.identify(LOG))


def fitted(log=LOG, **options):
    return ddeepc.fit(log, "deepc_regularized", model=MODEL(), t_ini=3, horizon=4, **options)


@pytest.fixture(scope="module")
def _controller():
    return fitted()


@pytest.fixture
def controller(_controller):
    controller = _controller.copy()
    controller.reset([30, 20], [40, 35])
    return controller


@pytest.mark.parametrize("kind", [dict, pd.Series, lambda row: pd.DataFrame([row])])
def test_a_step_takes_its_values_by_name(controller, kind):
    expected = controller.copy().step([40, 35], [45, 30], [33, 10], [31, 19])
    row = kind({"T2": 35, "Q2": 19, "note": "a table's whole row", "Q1": 31, "T1": 40})
    u = controller.step(row, kind({"T2": 30, "T1": 45}), kind({"Q2": 10, "Q1": 33}), row)
    np.testing.assert_array_equal(u, expected)


@pytest.mark.parametrize(
    "kind", [lambda t: t, lambda t: t.to_dict("list"), lambda t: t.to_dict("records")]
)
def test_reset_takes_tables_by_name(controller, kind):
    twin, recent = controller.copy(), kind(TABLE[["T2", "Q2", "T1", "Q1"]][100:110])
    controller.reset(recent, recent)
    twin.reset(LOG.u[100:110], LOG.y[100:110])
    row = LOG.y[110], [45, 40], [30, 30]
    np.testing.assert_array_equal(controller.step(*row), twin.step(*row))


def test_labels_that_are_not_ours_are_positions_or_refused(controller):
    expected = controller.copy().step([40, 35], [45, 30], [33, 10])
    with pytest.warns(UserWarning, match="taken in that order as T1, T2"):
        u = controller.copy().step(pd.Series([40, 35]), pd.Series({"a": 45, "b": 30}), [33, 10])
    np.testing.assert_array_equal(u, expected)
    for y in pd.Series({"T2": 35, "t1": 40}), {"T1": 40}, pd.Series([1, 2, 3], ["T1", "T2", "T2"]):
        with pytest.raises(DeePCError, match=r"Label it T1, T2|twice"):
            controller.step(y, [45, 30], [33, 10])


def test_logs_take_their_names_from_tables_and_join_by_them():
    assert (LOG.inputs, LOG.outputs) == (("Q1", "Q2"), ("T1", "T2"))
    chosen = ddeepc.Log(TABLE, TABLE, inputs=["Q2", "Q1"], outputs=["T2", "T1"])
    np.testing.assert_array_equal(chosen.u, LOG.u[:, ::-1])
    assert ddeepc.Log(TABLE["Q1"], TABLE["T1"], outputs="renamed").inputs == ("Q1",)
    expected = fitted([LOG, LOG], hankel_log=LOG).spec.hankel
    for other in chosen, ddeepc.Log(LOG.u, LOG.y):
        np.testing.assert_array_equal(fitted([LOG, other], hankel_log=other).spec.hankel, expected)


@pytest.mark.parametrize(
    "limits",
    [
        (pd.Series({"Q2": 10, "Q1": 0}), {"Q2": 100, "Q1": 50}),
        {"Q2": (10, 100), "Q1": (0, 50)},
        pd.DataFrame({"Q2": (10, 100), "Q1": (0, 50)}),
        pd.DataFrame({"min": (10, 0), "max": (100, 50)}, ["Q2", "Q1"]),
    ],
)
def test_limits_land_on_the_columns_that_they_name(limits):
    controller = fitted(
        u_limits=limits,
        y_limits={"T2": (None, 70)},
        rate_limits=pd.Series({"Q2": 5}),
        output_weights={"T2": 3},
    )
    np.testing.assert_array_equal(controller.u_limits, [[0, 10], [50, 100]])
    np.testing.assert_array_equal(controller.y_limits[1], [np.inf, 70])
    np.testing.assert_array_equal(controller.rate_limits, [np.inf, 5])
    assert controller.spec.cost.q[1] == 3 * controller.spec.cost.q[0]


def test_a_misspelt_limit_is_refused():
    with pytest.raises(DeePCError, match="Label it Q1, Q2"):
        fitted(u_limits={"Q1": (0, 50), "q2": (0, 50)})


def test_two_pairs_stay_lows_and_highs_with_a_warning_if_that_is_unlikely():
    with pytest.warns(UserWarning, match="Q1 from 0 to 10, Q2 from 50 to 100"):
        controller = fitted(u_limits=[(0, 50), (10, 100)])
    np.testing.assert_array_equal(controller.u_limits, [[0, 50], [10, 100]])
    with warnings.catch_warnings(action="error"):
        fitted(u_limits=([0, 10], [50, 100]), y_limits=[(None, 20), (60, 70)])
    with pytest.raises(DeePCError, match="each column's range"):
        fitted(u_limits=[(0, 100), (0, 100)])


def test_masked_values_are_missing(controller):
    hidden = np.ma.array([40.0, 35.0], mask=[False, True])
    for y in hidden, [hidden], pd.Series([40, pd.NA], ["T1", "T2"]):
        with pytest.raises(DeePCError, match="not finite"):
            controller.reset([30, 20], y)
        controller.step(y, [45, 30], [33, 10])
        assert Status.HELD in controller.status
    with pytest.raises(DeePCError, match="nan"):
        ddeepc.Log(hidden, [1, 2])
    assert np.isnan(ddeepc.Log([1, 2], hidden).y[1, 0])


def test_one_missing_applied_value_keeps_the_others_and_says_so(controller):
    twin = controller.copy()
    u = controller.step([40, 35], [45, 30], [33, 10], applied=[np.nan, 60])
    np.testing.assert_array_equal(u, twin.step([40, 35], [45, 30], [33, 10], applied=[30, 60]))
    assert controller.status == twin.status | Status.APPLIED_MISSING != twin.status


def test_a_refused_reset_changes_nothing(controller):
    controller.step([40, 35], [45, 30], [33, 10])
    g = controller.g
    with pytest.raises(DeePCError):
        controller.reset([90, 90], [np.nan, 20])
    np.testing.assert_array_equal(controller.g, g)


def test_limits_cannot_be_written_in_vain(controller):
    for limit in *controller.u_limits, *controller.y_limits, controller.rate_limits:
        with pytest.raises(ValueError, match="read-only"):
            limit[0] = 1
