"""Each QP written out in cvxpy: slow, readable, and what the kernel is tested against."""

import warnings
from collections.abc import Mapping

import cvxpy as cp
import numpy as np

from ddeepc.control.program import plan_limits, plan_rows
from ddeepc.control.reduction import Reduction, correction_cost, subspaces, thin_svd
from ddeepc.control.spec import METHODS, Kind, Spec
from ddeepc.control.status import Status
from ddeepc.control.sums import Sums
from ddeepc.signals.log import Array

# A given-up limit makes the cost large, and the default relative gap then hides the inputs.
_FINITE = 1e15  # the kernel, and an adjustable program, write no limit as a huge one
_ACCURACY = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11}


class Reference:
    """Solves one step's QP with Clarabel. All values are scaled."""

    def __init__(self, spec: Spec, reduction: Reduction, constrained: bool) -> None:
        self._spec, self._condensed = spec, reduction.condensed
        knots, checks = plan_rows(spec, reduction)
        self._bounds, self._moves = plan_limits(spec, knots, checks), len(knots) * spec.m
        self._past = cp.Parameter(spec.window_rows * (spec.m + spec.p))
        self._target = cp.Parameter(self._moves + len(checks) * spec.p)
        """The references for DeePC, the proposed plan for a network."""
        self._latest, self._ends = cp.Parameter(spec.m), cp.Parameter((2, len(self._bounds.lower)))
        self._excess = cp.Variable(len(checks) * spec.p, nonneg=True)
        self._spring = cp.Variable(len(checks) * spec.p)
        self._outputs = slice(self._moves, self._target.size)
        formulate = {
            Kind.LINEAR: self._deepc,
            Kind.PERCEPTRON: self._nearest_operator,
            Kind.GATED: self._least_correction,
            Kind.PREDICTIVE: self._least_correction,
            Kind.INCREMENTAL: self._least_correction,
        }[spec.kind]
        self._plan, cost, constraints = formulate()
        cost += cp.sum_squares(self._spring)
        self._problem = cp.Problem(
            cp.Minimize(cost / 2 + self._bounds.price[self._outputs] @ self._excess),
            constraints + (self._limits() if constrained else []),
        )

    def _deepc(self) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
        spec, weights = self._spec, self._spec.cost
        g = cp.Variable(spec.hankel.shape[1])
        plan = spec.future @ g
        mismatch = spec.hankel[: self._past.size] @ g - self._past
        root = np.sqrt(spec.along_plan(weights.r, weights.q))
        cost = cp.sum_squares(cp.multiply(root, plan - self._target))
        # Exact data makes some of the equalities repeat others, and a measured past need not meet
        # those. Like the kernel, keep the independent ones.
        matched = [thin_svd(spec.hankel[: self._past.size])[0].T @ mismatch == 0]
        if METHODS[spec.method].subspace:
            second, third = (each @ g for each in subspaces(spec, spec.hankel))
            cost += weights.g_weight * cp.sum_squares(second)
            cost += weights.slack_weight * cp.sum_squares(third)
            return plan, cost, matched if weights.slack_weight else [*matched, third == 0]
        if not weights.slack_weight:
            return plan, cost, matched
        inputs = spec.t_ini * spec.m
        cost += weights.g_weight * cp.sum_squares(g)
        cost += weights.slack_weight * cp.sum_squares(mismatch[inputs:])
        return plan, cost, [mismatch[:inputs] == 0]

    def _nearest_operator(self) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
        change_of_g = cp.Variable(self._spec.hankel.shape[1])
        return self._target + self._spec.future @ change_of_g, cp.sum_squares(change_of_g), []

    def _least_correction(self) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
        response, metric = correction_cost(self._spec, self._condensed)
        change_of_u = cp.Variable(len(metric))
        plan = self._target + cp.hstack([change_of_u, response @ change_of_u])
        return plan, cp.quad_form(change_of_u, cp.psd_wrap(metric)), []

    def _limits(self) -> list[cp.Constraint]:
        plan, moves, (lower, upper, _, compliance) = self._plan, self._moves, self._bounds
        u = plan[:moves]
        changes = u - cp.hstack([self._latest, u[: -self._spec.m]])
        sums = np.kron(np.eye(moves // self._spec.m), Sums.of(self._spec).rows)
        values = cp.hstack([plan, *([sums @ u] if len(sums) else []), changes])[: len(lower)]
        yielded = self._excess + cp.multiply(np.sqrt(compliance[self._outputs]), self._spring)
        allowed = cp.hstack([np.zeros(moves), yielded, np.zeros(len(sums) + moves)])[: len(lower)]
        # The working ranges and the ranks move limits from step to step.
        sides = (
            (values - allowed, self._ends[1], upper),
            (-values - allowed, -self._ends[0], -lower),
        )
        trusted = (
            [self._ends[0, :moves] <= u, u <= self._ends[1, :moves]] if self._condensed else []
        )
        return trusted + [
            value[limit < _FINITE] <= now[limit < _FINITE]
            for value, now, limit in sides
            if (limit < _FINITE).any()
        ]

    def __call__(self, state: Mapping[str, Array], broken: bool) -> tuple[Status, Array]:
        """Return the status and plan, given the kernel's state after it has made its proposal."""
        spec, m = self._spec, self._spec.m
        x, window, proposal = state["x"], state["window"], state["plan"][: self._target.size]
        if spec.kind is not Kind.LINEAR and not broken:
            return Status.OK, proposal
        past = window[: self._past.size]
        lower, upper = self._bounds[:2]
        self._ends.value = np.array([state["lower"], state["upper"]])
        self._latest.value = np.clip(past[: spec.window_rows * m][-m:], lower[:m], upper[:m])
        if len(spec.limits.sums):
            self._latest.value = spec.u_scale.apply(state["anchor"][:m])
        self._past.value = past
        if spec.kind is Kind.LINEAR:
            self._target.value = spec.along_plan(x[len(past) : len(past) + m], x[-spec.p :])
        else:
            self._target.value = proposal
        status = Status.PROJECTED if broken else Status.OK
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                self._problem.solve(solver=cp.CLARABEL, **_ACCURACY)
        except cp.SolverError:
            return status | Status.UNFINISHED, proposal
        if self._plan.value is None or self._excess.value is None:
            return status | Status.UNFINISHED, proposal
        if self._excess.value.max() > 1e-6:
            status |= Status.SOFTENED
        return status, self._plan.value
