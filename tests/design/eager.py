"""The closed loop of control/c/rollout.c, as PyTorch states it."""

import cvxpy as cp
import numpy as np
import torch

from ddeepc.control.predictive import condense
from ddeepc.design.closed_loops import GRADIENT_BOUND
from ddeepc.training.tensors import tensor


def within_limits(proposal, spec, condensed):
    """Return the first input of the nearest plan within the limits, found by cvxpy.

    The plan is then written as a function of the proposal, for the limits that it rests on.
    """
    m = spec.m
    changes, latest = proposal.double().tensor_split([len(proposal) - m])
    knots, hessian = condensed.knots, condensed.hessian
    low, high = (spec.u_scale.apply(end) for end in (spec.limits.u_low, spec.limits.u_high))
    each = np.eye(len(changes))
    rates = np.kron(
        np.diff(knots, prepend=-1), np.minimum(spec.limits.rate / spec.u_scale.span, 99)
    )
    moves = each - np.eye(len(each), k=-m)
    rows = np.vstack([each, -each, moves, -moves])
    room_left = [torch.tensor(high) - latest, latest - torch.tensor(low)]
    bounds = torch.cat(
        [*(side.repeat(len(knots)) for side in room_left), *[torch.tensor(rates)] * 2]
    )
    excess = torch.tensor(rows) @ changes - bounds
    if excess.max() > 0:
        shift = cp.Variable(len(changes))
        limits = [rows @ shift <= -excess.detach().numpy()]
        cost = cp.sum_squares(np.linalg.cholesky(hessian / hessian.max()).T @ shift)
        cp.Problem(cp.Minimize(cost), limits).solve(cp.DAQP, primal_tol=1e-9)
        active = np.abs(limits[0].dual_value) > 0
        pull = np.linalg.solve(hessian, rows[active].T)
        changes = (
            changes - torch.tensor(pull @ np.linalg.pinv(rows[active] @ pull)) @ excess[active]
        )
    return (latest + changes[:m]).float()


def propose(policy, windows):
    width, points = len(policy.gate), len(policy.low)
    sums = windows @ policy.first + policy.bias
    hidden, signals, point, linear = sums.tensor_split([width, 2 * width, 2 * width + points], 1)
    hidden = (hidden + point.clamp(policy.low, policy.high) @ policy.on_point).relu()
    gains = torch.nn.functional.softsign(hidden @ policy.gate + policy.gate_bias)
    return linear + (gains * signals) @ policy.steering


def run(spec, members, policy, e):
    """Return u and y of the episodes `e`."""
    count, p, condensed = len(e.state), spec.p, condense(spec)
    members = [members[i] for i in np.repeat(e.members, count // len(e.members))]
    x, state = e.state, torch.zeros(count, spec.states)
    us, ys, ds = [e.first_u] * 2, [x[:, :p] + e.noise[0]] * 2, [e.disturbances[0]] * 2
    outputs, bound = [], GRADIENT_BOUND / count
    for k, shocks in enumerate(e.shocks):
        window = torch.cat([*us[-2:], *ys[-2:], *ds[-2:], e.references, state], 1)
        proposals, state = propose(policy, window).tensor_split([-spec.states], 1)
        u = torch.stack([within_limits(row, spec, condensed) for row in proposals])
        u.register_hook(lambda gradient: gradient.clamp(-bound, bound))
        acting = e.first_u + e.load + e.gain * (u + e.late * (us[-1] - u) - e.first_u)
        rows = torch.cat([x, acting, ds[-1], torch.ones(count, 1)], 1)
        x = shocks + torch.stack(
            [
                torch.cat([z, (z @ tensor(inner)).tanh()]) @ tensor(outer[:-p])
                for z, (outer, inner, _) in zip(rows, members, strict=True)
            ]
        )
        us.append(u)
        outputs.append(x[:, :p])
        ys.append(x[:, :p] + e.noise[k + 1])
        ds.append(e.disturbances[k + 1])
    return torch.stack(us[2:]), torch.stack(outputs)
