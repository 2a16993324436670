"""deep_rollout's linear controller against the problem as written, and its disturbances."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from ddeepc import Controller, DeePCError, Status
from tests import loads, reactor


def limited(rate):
    spec = loads.controller().spec
    return Controller(replace(spec, limits=replace(spec.limits, rate=np.array([rate]))))


@pytest.mark.parametrize("rate", [np.inf, 0.2])
@pytest.mark.parametrize("y_ref", [0.01, 1.0])
def test_it_is_the_constrained_predictive_controller_that_its_docstring_states(y_ref, rate):
    controller = limited(rate)
    controller.reset(0, 0, 0)
    controller.step(0, y_ref, d=0)
    spec, forecast = controller.spec, controller.spec.forecast
    rows, (u_span,), (y_span,) = len(forecast.steps), spec.u_scale.span, spec.y_scale.span
    knots = cp.Variable(len(forecast.knots))
    line = np.array([np.interp(range(rows), forecast.knots, e) for e in np.eye(knots.size)]).T
    u = line @ knots
    moves = cp.diff(cp.hstack([0, u])) / u_span
    response = np.array([np.r_[np.zeros(k), forecast.steps[: rows - k, 0, 0]] for k in range(rows)])
    cost = cp.sum_squares(response.T @ moves - y_ref / y_span)
    cost += forecast.move_weight[0, 0] * cp.sum_squares(moves)
    transition, moved = spec.estimator.transition, spec.estimator.by_move[:, 0]
    reached = np.array(
        [np.linalg.matrix_power(transition, rows - 1 - k) @ moved for k in range(rows)]
    )
    end = reached.T @ moves - y_ref / y_span * np.eye(spec.states)[0]
    cost += cp.quad_form(end, cp.psd_wrap(spec.terminal))
    limits = [cp.abs(u) <= 1, cp.abs(moves) <= min(rate, 9) / u_span]
    cp.Problem(cp.Minimize(1e4 * cost), limits).solve(cp.CLARABEL)
    assert (Status.PROJECTED in controller.status) == (
        np.abs(u.value).max() > 0.999
        or (rate < 1 and np.abs(moves.value).max() * u_span > 0.999 * rate)
    )
    np.testing.assert_allclose(controller.plan.u[:, 0], u.value[: spec.horizon], atol=2e-3)
    planned = y_span * response.T @ moves.value
    np.testing.assert_allclose(controller.plan.y[:, 0], planned[: spec.horizon], atol=2e-3)


def test_a_missing_disturbance_is_taken_to_stay_and_control_goes_on():
    controller = loads.controller()
    controller.reset(0, 0, d=0.2)
    twin = controller.copy()
    assert controller.step(0, 0.01, d=np.nan) == twin.step(0, 0.01, d={"outdoor": 0.2}) != 0
    assert controller.status == twin.status | Status.DISTURBANCE_MISSING != twin.status


def test_disturbances_are_neither_forgotten_nor_invented():
    controller, other = loads.controller(), reactor.controller("deep_rollout")
    with pytest.raises(DeePCError, match="needs d, the values of outdoor"):
        controller.reset(0, 0)
    controller.step(0, 0, applied=0, d=0)
    with pytest.raises(DeePCError, match="needs d"):
        controller.step(np.zeros(1), np.zeros(1))
    other.reset(reactor.U_REFS[0], reactor.Y_REFS[0])
    with pytest.raises(DeePCError, match="no measured disturbances"):
        other.step(reactor.Y_REFS[0], reactor.Y_REFS[0], d=np.zeros(1))
