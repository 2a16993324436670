"""Each QP written out in cvxpy: slow, readable, and what the kernel is tested against."""

import warnings

import cvxpy as cp
import numpy as np

from ddeepc.control.reduction import correction_cost, thin_svd
from ddeepc.control.spec import Kind, Spec
from ddeepc.control.status import Status
from ddeepc.signals.log import Array

# A given-up limit makes the cost large, and the default relative gap then hides the inputs.
_ACCURACY = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11}


class Reference:
    """Solves one step's QP with Clarabel. All values are scaled."""

    def __init__(self, spec: Spec, constrained: bool) -> None:
        self._spec = spec
        self._past = cp.Parameter(spec.t_ini * (spec.m + spec.p))
        self._target = cp.Parameter(len(spec.future))
        """The references for DeePC, the proposed plan for a network."""
        self._latest = cp.Parameter(spec.m)
        self._excess = cp.Variable(spec.horizon * spec.p, nonneg=True)
        self._spring = cp.Variable(spec.horizon * spec.p)
        formulate = {
            Kind.LINEAR: self._deepc,
            Kind.PERCEPTRON: self._nearest_operator,
            Kind.GATED: self._least_correction,
        }[spec.kind]
        self._plan, cost, constraints = formulate()
        cost += cp.sum_squares(self._spring)
        self._problem = cp.Problem(
            cp.Minimize(cost / 2 + spec.cost.price * cp.sum(self._excess)),
            constraints + (self._limits() if constrained else []),
        )

    def _deepc(self) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
        spec, weights = self._spec, self._spec.cost
        g = cp.Variable(spec.hankel.shape[1])
        plan = spec.future @ g
        mismatch = spec.hankel[: self._past.size] @ g - self._past
        root = np.sqrt(spec.along_plan(weights.r, weights.q))
        cost = cp.sum_squares(cp.multiply(root, plan - self._target))
        if not weights.slack_weight:
            # Exact data makes some of these equalities repeat others, and a measured past need
            # not meet those. Like the kernel, keep the independent ones.
            independent = thin_svd(spec.hankel[: self._past.size])[0].T
            return plan, cost, [independent @ mismatch == 0]
        inputs = spec.t_ini * spec.m
        cost += weights.g_weight * cp.sum_squares(g)
        cost += weights.slack_weight * cp.sum_squares(mismatch[inputs:])
        return plan, cost, [mismatch[:inputs] == 0]

    def _nearest_operator(self) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
        change_of_g = cp.Variable(self._spec.hankel.shape[1])
        return self._target + self._spec.future @ change_of_g, cp.sum_squares(change_of_g), []

    def _least_correction(self) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
        response, metric = correction_cost(self._spec)
        change_of_u = cp.Variable(len(metric))
        plan = self._target + cp.hstack([change_of_u, response @ change_of_u])
        return plan, cp.quad_form(change_of_u, cp.psd_wrap(metric)), []

    def _limits(self) -> list[cp.Constraint]:
        spec, plan = self._spec, self._plan
        moves = spec.horizon * spec.m
        lower, upper = spec.plan_limits()
        yielded = np.sqrt(spec.cost.compliance) * self._spring
        allowed = cp.hstack([np.zeros(moves), self._excess + yielded])
        changes = plan[:moves] - cp.hstack([self._latest, plan[: moves - spec.m]])
        rate = np.tile(spec.limits.rate / spec.u_scale.span, spec.horizon)
        sides = (plan - allowed, upper), (-plan - allowed, -lower), (cp.abs(changes), rate)
        return [
            value[np.isfinite(limit)] <= limit[np.isfinite(limit)]
            for value, limit in sides
            if np.isfinite(limit).any()
        ]

    def __call__(
        self, x: Array, window: Array, proposal: Array, broken: bool
    ) -> tuple[Status, Array]:
        """Return the status and plan, given the features, window and proposal of a step."""
        spec, m = self._spec, self._spec.m
        if spec.kind is not Kind.LINEAR and not broken:
            return Status.OK, proposal
        past = window[: self._past.size]
        lower, upper = spec.plan_limits()
        self._latest.value = np.clip(past[: spec.t_ini * m][-m:], lower[:m], upper[:m])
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
