"""The closed loops in C, and their gradient, against PyTorch, cvxpy and the controller itself."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch

import ddeepc
from ddeepc.control.controller import unchecked
from ddeepc.design.closed_loops import Policy, Simulation
from ddeepc.design.episodes import EpisodeSource
from ddeepc.design.operating_points import OperatingPoints
from ddeepc.identification.state_space import StateSpace
from ddeepc.training.tensors import tensor
from tests import fractionator
from tests.design import eager


@cache
def fitted():
    """The fractionator, with two members that have a slight random nonlinearity."""
    log, rng = fractionator.log(rows=600), np.random.default_rng(0)
    model = ddeepc.identify(log)
    spec = ddeepc.fit(log, model=model, u_limits=(-0.55, 0.55), network=False).spec
    (outer, inner, start), members = model.members(1)[0], []
    for _ in range(2):
        readout = rng.normal(0, 0.003, (4, len(outer.T))) * (np.arange(len(outer.T)) < 3)
        units = rng.normal(0, 0.3, (len(inner), 4))
        members.append(StateSpace(np.insert(outer, len(inner), readout, axis=0), units, start))
    model = replace(model, network=tuple(members))
    return EpisodeSource(spec, model, log, OperatingPoints.of(model, log, rng), np.full(3, 0.002))


@pytest.mark.parametrize(("rate", "width"), [(np.inf, 0), (np.inf, 7), (0.3, 32)])
def test_results_and_gradients_are_those_of_eager_pytorch(rate, width):
    source, rng = fitted(), np.random.default_rng(0)
    spec = replace(source.spec, limits=replace(source.spec.limits, rate=np.full(3, rate)))
    simulation, episodes = Simulation(spec, source.members), source.draw([1, 0], 3, 12, rng)
    policy, points = simulation.linear_policy(), 5
    if width:
        (window, size), extra = policy.first.shape, 2 * width + points
        shapes = (window, extra), extra, (points, width), (width, width), width, (width, size)
        first, bias, *rest = (tensor(rng.normal(0, 0.1, shape)) for shape in shapes)
        rest[-1][:, -3 - spec.states :] = 0
        ends = torch.full([points], -0.3), torch.full([points], 0.3)
        first, bias = torch.cat([first, policy.first], 1), torch.cat([bias, policy.bias])
        policy = Policy(first, bias, *rest, *ends)
    weights = [part.requires_grad_() for part in policy[: 6 if width else 2]]
    prices = tensor(rng.normal(0, 0.01, (2, 12, 6, 3)))

    ours = simulation.run(policy, episodes)[1:]
    theirs = eager.run(spec, source.members, policy, episodes)
    torch.testing.assert_close(ours, theirs, atol=2e-3, rtol=0)
    on_limit = (ours[0] - tensor(spec.u_scale.apply(spec.limits.u_high))).abs() < 1e-5
    assert on_limit.any() and not on_limit.all()
    gradients = (
        torch.autograd.grad((torch.stack(run) * prices).sum(), weights) for run in (ours, theirs)
    )
    for one, other in zip(*gradients, strict=True):
        assert other.norm() > 0 and (one - other).norm() < 0.02 * other.norm()


def test_the_simulated_controller_is_the_one_that_runs():
    source = fitted()
    spec, simulation = source.spec, Simulation(source.spec, source.members)
    e = source.draw([0], 1, 40, np.random.default_rng(1))
    trace = simulation.run(simulation.linear_policy(), e)
    y = spec.y_scale.undo((torch.cat([e.state[None, :, :3], trace.y]) + e.noise)[:, 0].numpy())
    d, u = spec.d_scale.undo(e.disturbances[:, 0].numpy()), spec.u_scale.undo(trace.u[:, 0].numpy())
    believing = replace(spec.estimator, gate=np.full(3, 1e9))
    controller = unchecked(ddeepc.Controller(replace(spec, estimator=believing)))
    controller.reset([spec.u_scale.undo(e.first_u[0].numpy())] * 2, y[[0, 0]], d[[0, 0]])
    y_ref = spec.y_scale.undo(e.references[0].numpy())
    commands = [
        controller.step(y[k], y_ref, applied=u[k - 1] if k else None, d=d[k]) for k in range(40)
    ]
    np.testing.assert_allclose(commands, u, atol=5e-3)


def test_the_gradient_passes_through_a_limit_on_a_sum():
    source, rng = fitted(), np.random.default_rng(0)
    limits = replace(source.spec.limits, sums=np.array([[1, 0.5, -1, -0.15, 0.15]]))
    simulation = Simulation(replace(source.spec, limits=limits), source.members)
    episodes, policy = source.draw([1, 0], 3, 12, rng), simulation.linear_policy()
    prices = tensor(rng.normal(0, 0.01, (12, 6, 3)))
    u = simulation.run(policy._replace(first=policy.first.requires_grad_()), episodes).u
    sums = np.abs(source.spec.u_scale.undo(u.detach().numpy()) @ [1, 0.5, -1])
    assert sums.max() < 0.1501 and 0.2 < np.mean(sums > 0.1499) < 0.9
    (gradient,) = torch.autograd.grad((u * prices).sum(), policy.first)
    step = 1e-4 * gradient / gradient.norm()
    with torch.no_grad():
        above, below = (
            simulation.run(policy._replace(first=policy.first + way), episodes).u
            for way in (step, -step)
        )
    slope = ((above - below) * prices).sum() / 2e-4
    torch.testing.assert_close(slope, gradient.norm(), rtol=0.05, atol=0)
