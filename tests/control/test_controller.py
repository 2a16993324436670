"""What every method promises, whatever it is fed."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ddeepc
from ddeepc import DeePCError, Status
from tests import reactor

U, Y = reactor.U_REFS[0], reactor.Y_REFS[0]
every_method = pytest.mark.parametrize("method", list(reactor.QUICK))


def started(method, rate=None):
    controller = reactor.controller(method, rate)
    controller.reset(U, Y)
    return controller


def rows(low, high):
    return st.lists(
        st.floats(low, high) | st.floats(low, high) | st.floats(), min_size=3, max_size=3
    )


@every_method
@given(st.lists(st.tuples(rows(400, 600), rows(400, 600), rows(0, 5e6), st.none() | rows(0, 5e6))))
def test_commands_stay_finite_and_within_limits_whatever_comes(method, steps):
    controller, last = started(method, 6e4), U
    loose = controller.copy(constrained=False)
    for y, y_ref, u_ref, applied in steps:
        u = controller.step(y, y_ref, u_ref, applied)
        assert (reactor.U_LIMITS[0] <= u).all() and (u <= reactor.U_LIMITS[1]).all()
        assert applied is not None or (np.abs(u - last) <= 6e4).all()
        assert np.isfinite(np.hstack(controller.plan)).all()
        assert np.isfinite(loose.step(y, y_ref, u_ref, applied)).all()
        last = u


@every_method
@pytest.mark.parametrize("bad", [None, [np.nan, 481, 483], [488, np.inf, 483], [1e300, 481, 483]])
def test_a_bad_measurement_holds_the_last_command(method, bad):
    controller = started(method)
    last = controller.step(Y, Y + 1, U)
    np.testing.assert_array_equal(controller.step(bad, Y + 1, U), last)
    assert Status.HELD in controller.status and "held" in str(controller.status)
    controller.step(Y, Y + 1, U)
    assert Status.HELD not in controller.status


@every_method
def test_status_tells_when_the_plant_is_far_outside_the_data(method):
    controller = started(method)
    controller.step(Y, Y, U)
    assert Status.OUTSIDE_DATA not in controller.status
    controller.step(Y - 100, Y, U)
    assert Status.OUTSIDE_DATA in controller.status


@pytest.mark.parametrize("method", ["deepc_regularized", "deep_rollout"])
def test_output_limits_give_way_before_input_limits(method):
    controller = reactor.controller(method)
    controller.reset(U, Y - 25)
    u = controller.step(Y - 25, Y, U)
    assert Status.SOFTENED in controller.status
    assert (u <= reactor.U_LIMITS[1]).all() and u.sum() > U.sum()


@every_method
def test_applied_counts_as_the_past_input(method):
    told, reference = started(method), reactor.controller(method)
    told.reset([U, U], [Y, Y])
    told.step(Y, Y + 1, U)
    reference.reset([U, U, U + 1e4], [Y, Y, Y])
    np.testing.assert_allclose(
        told.step(Y, Y + 1, U, applied=U + 1e4), reference.step(Y, Y + 1, U), rtol=1e-8
    )


@every_method
def test_only_the_methods_that_need_u_ref_ask_for_it(method):
    if method in ("deep_ii", "deep_incremental", "deep_rollout"):
        np.testing.assert_array_equal(
            started(method).step(Y, Y + 1), started(method).step(Y, Y + 1, U)
        )
    else:
        with pytest.raises(DeePCError, match="needs u_ref"):
            started(method).step(Y, Y)


def test_any_kind_of_row_gives_the_same_command():
    y = np.array([488.0, 481.0, 483.0])
    expected = started("deep_rollout").step(y, Y)
    forms = y.tolist(), tuple(y), y.astype(int), y.astype(">f8"), y[None], np.repeat(y, 2)[::2]
    for form in forms:
        np.testing.assert_array_equal(started("deep_rollout").step(y_ref=Y, y=form), expected)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda c: c.step(Y[:2], Y), "3 value"),
        (lambda c: c.step(Y, ["a", "b", "c"]), "y_ref must be numbers"),
        (lambda c: c.step(Y, None), "needs y_ref"),
        (lambda c: c.step(Y, Y, applied=[U, U]), "applied has 6 values"),
        (lambda c: c.reset([U, U], Y), "same instants"),
        (lambda c: c.reset(U, Y * np.nan), "not finite"),
        (lambda c: c.copy(solver="ipopt"), "no solver"),
    ],
)
def test_a_bad_call_names_the_cause_and_loses_nothing(call, cause):
    controller, untouched = started("deep_rollout"), started("deep_rollout")
    with pytest.raises(DeePCError, match=cause):
        call(controller)
    np.testing.assert_array_equal(controller.step(Y, Y + 1), untouched.step(Y, Y + 1))


def test_an_unknown_keyword_is_an_error():
    with pytest.raises(TypeError, match="setpoint"):
        started("deep_rollout").step(Y, Y, setpoint=Y)


def test_without_reset_the_first_step_needs_the_present_input():
    controller = reactor.controller("deep_rollout")
    assert controller.plan is None and controller.g is None
    with pytest.raises(DeePCError, match="reset"):
        controller.step(Y, Y)
    np.testing.assert_array_equal(controller.step(Y, Y, applied=U), U)


def test_copies_keep_the_history_and_then_go_their_own_way():
    controller = started("deep_rollout")
    controller.step(Y, Y + 0.2)
    twins = controller.copy(), pickle.loads(pickle.dumps(controller))
    expected = controller.step(Y + 0.1, Y)
    for twin in twins:
        np.testing.assert_array_equal(twin.step(Y + 0.1, Y), expected)


def test_loading_and_stepping_import_nothing_heavy(tmp_path):
    reactor.controller("deep_rollout").save(tmp_path / "c.ddeepc")
    script = (
        "import sys, ddeepc; c = ddeepc.load(sys.argv[1]); c.reset([3e6] * 3, [480] * 3);"
        "c.step([480] * 3, [485] * 3); c.plan; print(*sys.modules)"
    )
    words = subprocess.check_output(
        [sys.executable, "-c", script, tmp_path / "c.ddeepc"], text=True
    )
    heavy = {"torch", "pandas", "cvxpy", "mlflow", "prefect", "scipy", "pydantic"}
    assert "ddeepc.control._kernel" in words.split() and not heavy & set(words.split())
    assert "load" in dir(ddeepc)
