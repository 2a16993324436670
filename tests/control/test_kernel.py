"""The fast path against PyTorch, cvxpy and DAQP."""

from dataclasses import replace

import daqp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ddeepc
from ddeepc import Controller, Status
from ddeepc.control.estimator import unrolled
from ddeepc.control.features import features_of, make_windows
from ddeepc.control.program import compile_program
from ddeepc.evaluation.closed_loop import Feedback, run
from ddeepc.methods import train
from ddeepc.plants import simulate
from ddeepc.training.imitation import training_windows
from ddeepc.training.networks import torch_network
from ddeepc.training.tensors import tensor
from tests import reactor
from tests.closed_loops import closed_loop
from tests.collection import CASES, Case, Network, path


def scaled_plan(controller):
    spec, plan = controller.spec, controller.plan
    return np.append(spec.u_scale.apply(plan.u), spec.y_scale.apply(plan.y))


@pytest.mark.parametrize("method", ["deep_i", "deep_ii"])
def test_a_step_sees_the_features_of_training_and_gives_pytorchs_g(method):
    controller, log = reactor.controller(method).copy(constrained=False), reactor.log(200, 1)
    features = training_windows(controller.spec, log)[0]
    assert features.shape[1] == {"deep_i": 66, "deep_ii": 63}[method]
    with torch.no_grad():
        expected = torch_network(controller)(tensor(features)).numpy()
    controller.reset(log.u[:10], log.y[:10])
    for k in range(10, 40):
        controller.step(log.y[k], log.y[k + 1], log.u[k], applied=log.u[k - 1])
        np.testing.assert_allclose(controller.g, expected[k - 10], atol=1e-4)
        plan = controller.spec.future @ expected[k - 10]
        np.testing.assert_allclose(scaled_plan(controller), plan, atol=2e-5)


def test_a_rollout_step_gives_pytorchs_plan():
    controller, log = reactor.controller("deep_rollout"), reactor.log(200, 1)
    controller, spec = controller.copy(constrained=False), controller.spec
    u, y = spec.u_scale.apply(log.u), spec.y_scale.apply(log.y)
    knots = spec.forecast.knots.astype(int)
    knots = knots[knots < spec.horizon]
    for k in range(10, 40):
        controller.reset(log.u[k - 10 : k], log.y[k - 10 : k])
        controller.step(log.y[k], log.y[k + 20])
        past = u[None, k - 10 : k], y[None, k - 10 : k + 1]
        window = make_windows(*past, y[[k + 20]], spec.forecast.rest[None])
        changes = np.diff(u[k - 10 : k], axis=0, prepend=u[[k - 10]]), np.diff(past[1][0], axis=0)
        state = np.concatenate(changes).reshape(1, -1) @ unrolled(spec)
        with torch.no_grad():
            changes = torch_network(controller)(
                tensor(np.c_[state, features_of(spec)(window)])
            ).numpy()
        expected = u[k - 1] + changes.reshape(-1, 3)[: len(knots)]
        planned = spec.u_scale.apply(controller.plan.u)[knots]
        np.testing.assert_allclose(planned, expected, atol=1e-3)


def assert_agrees_with_cvxpy(controller, y, y_refs, u_refs, applied):
    """Replay the rows through both solvers, and return the statuses that came up."""
    slow, seen = controller.copy(solver="cvxpy"), Status.OK
    for row in zip(y, y_refs, u_refs, applied, strict=True):
        controller.step(*row), slow.step(*row)
        assert Status.UNFINISHED not in controller.status | slow.status
        np.testing.assert_allclose(scaled_plan(controller), scaled_plan(slow), atol=1e-3)
        assert (Status.SOFTENED in controller.status) == (Status.SOFTENED in slow.status)
        seen |= controller.status
    return seen


@pytest.mark.parametrize("rate", [None, 6e4])
@pytest.mark.parametrize("method", ["deepc_regularized", *reactor.NETWORKS])
def test_the_projection_agrees_with_cvxpy(method, rate):
    controller = reactor.controller(method, rate)
    # The first rows throw an estimator so far that its QP is beyond an interior point's accuracy.
    warmup = 200 if controller.spec.estimator else 1
    scenario = replace(reactor.scenario(reactor.Y_REFS[:3], hold=8), warmup=warmup)
    record = run(reactor.PLANT, Feedback(controller), scenario)
    controller.reset(record.warmup_u[0], record.warmup_y[0])
    applied = np.vstack([record.warmup_u[0, -1], record.u[0, :-1]])
    seen = assert_agrees_with_cvxpy(controller, record.y[0], record.y_ref, record.u_ref, applied)
    assert Status.PROJECTED in seen


@pytest.fixture(scope="module")
def linear():
    plant = CASES["more_inputs"].plant
    u = np.random.default_rng(0).uniform(-1, 1, (200, 3))
    log = ddeepc.Log(u, simulate(plant, plant.x0, u))
    limits = {"u_limits": (-0.5, 0.5), "y_limits": (-0.1, 0.2), "rate_limits": 0.3}
    return log, train(log, None, "deepc", t_ini=10, horizon=6, **limits)


def test_plain_deepc_agrees_with_cvxpy_where_limits_can_and_cannot_be_met(linear):
    log, controller = linear
    controller.reset(log.u[:10], log.y[:10])
    references = np.tile([0.5, -0.05], (30, 1)), np.zeros((30, 3))
    seen = assert_agrees_with_cvxpy(controller, log.y[10:40], *references, log.u[9:39])
    assert Status.SOFTENED in seen


def test_plain_deepc_predicts_a_linear_plant_exactly(linear):
    log, controller = linear
    controller.reset(log.u[:30], log.y[:30])
    controller.step(log.y[30], [0.1, 0.1], np.zeros(3))
    plant, plan = CASES["more_inputs"].plant, controller.plan
    true = simulate(plant, plant.x0, np.vstack([log.u[:30], plan.u]))[30:]
    np.testing.assert_allclose(plan.y, true, atol=1e-6)


@pytest.mark.parametrize("method", ["deepc", "deepc_regularized", "deep_i", "deep_ii"])
def test_g_reproduces_the_plan(method):
    controller = reactor.controller(method)
    controller.reset(reactor.U_REFS[0], reactor.Y_REFS[0])
    controller.step(reactor.Y_REFS[0], reactor.Y_REFS[2] - 20, reactor.U_REFS[2] / 2)
    assert controller.g.shape == (181,)
    np.testing.assert_allclose(
        controller.spec.future @ controller.g, scaled_plan(controller), atol=1e-4
    )


@pytest.mark.parametrize("method", ["deepc_regularized", *reactor.NETWORKS])
def test_only_deep_rollout_plans_without_its_hankel_matrices(method):
    spec, commands = reactor.controller(method).spec, []
    for hankel in spec.hankel, np.random.default_rng(0).uniform(size=spec.hankel.shape):
        controller = Controller(replace(spec, hankel=hankel))
        controller.reset(reactor.U_REFS[0], reactor.Y_REFS[0])
        y_ref, u_ref = reactor.Y_REFS[0] + 1, reactor.U_REFS[0]
        commands.append([controller.step(reactor.Y_REFS[0], y_ref, u_ref) for _ in range(5)])
    assert np.array_equal(*commands) == (method == "deep_rollout")


def test_deep_rollouts_plan_is_a_trajectory_of_a_linear_plant():
    """Such a plant's Hankel matrices lack rank, so only its own trajectories have a g."""
    plant = Network([[path(1, 8, 3)]])
    log = Case(plant, hold=4).log(600)
    controller = ddeepc.fit(log, t_ini=8, horizon=10, network=False)
    hankel, (past, future) = controller.spec.hankel, controller.spec.hankel_rows
    assert np.linalg.matrix_rank(hankel, 1e-6) <= past + future + 3 < len(hankel)
    closed_loop(controller, plant, [[-0.3]] * 8 + [[0.5]] * 2)
    assert future == 10
    np.testing.assert_allclose(
        controller.spec.future @ controller.g, scaled_plan(controller), atol=2e-3
    )


def test_a_horizon_can_lengthen_deep_rollouts_optimisation_but_not_shorten_it():
    log = Case(Network([[path(1, 8)]]), hold=8).log(380)
    model = ddeepc.identify(log)
    short, usual, long = (
        len(ddeepc.fit(log, model=model, horizon=rows, network=False).spec.forecast.steps)
        for rows in (3, None, 100)
    )
    assert 3 < short == usual < long == 100


@given(st.integers(0, 10_000))
def test_warm_and_cold_solves_find_daqps_optimum(seed):
    """Rate and input limits depend on each other, which is what troubles active-set methods."""
    spec = reactor.controller("deepc_regularized", 6e4).spec
    free = np.full(3, np.inf)
    spec = replace(spec, limits=replace(spec.limits, y_low=-free, y_high=free))
    program = compile_program(spec)
    controller, rng = Controller(spec, program=program), np.random.default_rng(seed)
    controller.reset(reactor.U_REFS[0], reactor.Y_REFS[0])
    inputs = program.reduction.moves[:30]
    rows = np.vstack([inputs, inputs[:3], inputs[3:] - inputs[:-3]])
    limited = np.r_[:30, 60:90]
    for _ in range(5):
        controller.step(reactor.Y_REFS[0], rng.uniform(460, 510, 3), reactor.U_REFS[0])
        proposal = controller._state["proposal"][limited]
        upper, lower = (controller._state[side][limited] - proposal for side in ("upper", "lower"))
        size = rows.shape[1]
        v, _, flag, _ = daqp.solve(np.eye(size), np.zeros(size), rows, upper, lower)
        assert flag == 1 and Status.UNFINISHED not in controller.status
        np.testing.assert_allclose(
            scaled_plan(controller)[:30], proposal[:30] + inputs @ v, atol=1e-5
        )


@pytest.mark.parametrize("method", ["deepc", "deepc_regularized", "deep_ii"])
def test_the_online_problem_does_not_grow_with_the_data(method):
    def sizes(samples):
        settings = {"epochs": 1, "select": False} if method == "deep_ii" else {}
        log = reactor.log(samples, 1)
        spec = train(log, None, method, hankel_log=log, t_ini=10, horizon=10, **settings).spec
        program = compile_program(spec)
        assert spec.hankel.shape[1] == samples - 19
        return [a.shape for a in (*program.tables.values(), *(w for w, _ in program.layers))]

    assert sizes(200) == sizes(600)
