"""Ranks, prices, floating levels, shared limits and tied outputs, in closed loop with noise."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.signal import lfilter

import ddeepc
from ddeepc import DeePCError, Status
from ddeepc.signals.excitation import random_steps
from tests import surge_tank
from tests.export.compiled import Compiled, compile_export, floats

POLES = np.exp(-1 / np.array([12, 7, 20]))
PLANTS = {
    "supply": [[2, 0.3], [0.3, 2]],
    "tall": [[1], [2], [0.5]],
    "twins": [[1, 1]],
    "tied": [[1, 1], [2, 2]],
    "wide": [[1, 0.5, 0.2], [0.2, 1, -0.4]],
}
NOISE, SHARED = 0.02, [({"u1": 1, "u2": 1}, None, 8)]


@cache
def learned(plant):
    gains, rng = np.array(PLANTS[plant]), np.random.default_rng(0)
    u = random_steps(*np.outer([0.0, 10.0], np.ones(gains.shape[1])), 1000, 20, rng)
    pairs = zip(POLES, gains, strict=False)
    y = np.transpose(
        [lfilter([0, 1 - a], [1, -a], (u - 5) @ row) + 5 * sum(row) for a, row in pairs]
    )
    log = ddeepc.Log(u, y + 5 * NOISE * rng.normal(size=y.shape))
    return log, ddeepc.identify(log)


def fit(plant, **goals):
    log, model = learned(plant)
    return ddeepc.fit(log, model=model, **{"u_limits": (0, 10)} | goals)


def run(plant, controller, y_ref, rows=1500, start=3.0, manual=None):
    gains, rng, found = np.array(PLANTS[plant]), np.random.default_rng(3), []
    u, poles = np.full(gains.shape[1], start), POLES[: len(gains)]
    controller.reset(u, y := gains @ u)
    for _ in range(rows):
        u = controller.step(y + NOISE * rng.normal(size=len(y)), y_ref, applied=u)
        u[0] = u[0] if manual is None else manual
        found.append((u, y := poles * y + (1 - poles) * (gains @ u)))
    return tuple(map(np.array, zip(*found, strict=True)))


@cache
def supplied():
    return fit("supply", rate_limits=0.5, sum_limits=SHARED)


@cache
def priced():
    return fit(
        "wide",
        y_limits={"y2": (None, 6)},
        output_weights=[1, 0],
        prices={"u1": 3, "u2": 1, "u3": 0.5},
        sum_limits=[({"u2": 1, "u3": 2}, None, 16)],
    )


@pytest.mark.parametrize(("first", "rest"), [("y1", 4), ("y2", 6)])
def test_the_limit_of_the_first_rank_is_kept_calmly_and_the_other_gives_way(first, rest):
    limits, ranks = {"y1": (None, 4), "y2": (12, None)}, {"y1": 2, "y2": 2} | {first: 1}
    controller = fit("tall", y_limits=limits, output_weights=[0, 0, 1], ranks=ranks)
    u, _ = run("tall", controller, [0, 0, 1])
    assert u[-500:].mean() == pytest.approx(rest, abs=0.1) and u[-500:].std() < 0.5
    assert controller.gave_way[({*limits} - {first}).pop()] == "limit"
    assert controller.ranks == ranks and first in controller.active_limits


def test_prices_lead_to_the_linear_programs_optimum_and_can_change(tmp_path):
    controller, gains = priced().copy(), PLANTS["wide"]
    for prices in {}, {"u2": 4, "u3": -1}:
        controller.set_prices(prices)
        costs = [controller.prices[name] for name in controller.inputs]
        best = linprog(costs, [gains[1], [0, 1, 2]], [6, 16], gains[:1], [8], (0, 10)).x
        u, y = run("wide", controller, [8, 0])
        np.testing.assert_allclose(u[-300:].mean(axis=0), best, atol=0.3)
        assert abs(y[-300:, 0].mean() - 8) < 0.02 and y[:, 1].max() < 6.1
        assert controller.gave_way.items() >= {("u2 + 2 u3", "high limit")}
    controller.save(tmp_path / "c.ddeepc")
    assert ddeepc.load(tmp_path / "c.ddeepc").prices == {"u1": 3, "u2": 4, "u3": -1}
    with pytest.raises(DeePCError, match="finite"):
        controller.set_prices({"u1": np.inf})


def test_the_exported_c_follows_prices_and_keeps_a_sum_as_python_does(tmp_path):
    python = priced().copy()
    c = Compiled(library := compile_export(python.spec, tmp_path), python.spec)
    for prices, most in ([3, 1, 0.5, 0, 0], 16), ([3, 4, -1, 0, 0], 12):
        python.set_prices(prices)
        python.set_limits(sum_limits=[({"u2": 1, "u3": 2}, None, most)])
        if most != 16:
            assert library.made_set_prices(c.state, floats(prices))
            assert library.made_set_sum_limits(c.state, floats([-1e30]), floats([most]))
        ours, its = (run("wide", each, [8, 0])[0] for each in (python, c))
        np.testing.assert_allclose(its[-300:].mean(axis=0), ours[-300:].mean(axis=0), atol=0.05)
        assert (its @ [0, 1, 2]).max() <= most + 1e-6 and library.made_active_limit(c.state, 5) == 1
    assert not library.made_set_prices(c.state, floats([np.nan] * 5))


def test_set_points_are_optional():
    limits = {"y1": (None, 14), "y2": (None, 9)}
    controller = fit("supply", y_limits=limits, output_weights=[0, 0], prices={"u1": -1, "u2": -1})
    y = run("supply", controller, None)[1]
    np.testing.assert_allclose(y[-300:].mean(axis=0), [14, 9], atol=0.15)
    assert controller.verdict == "good" and (y.max(axis=0) < [14.1, 9.1]).all()
    assert controller.gave_way == dict.fromkeys(limits, "high limit")


def test_a_floating_level_keeps_its_range_and_passes_on_a_smooth_flow():
    held, floating = surge_tank.controllers()
    (usual, _), (u, level) = (surge_tank.run(each, 8) for each in (held, floating))
    assert np.abs(np.diff(u)).sum() < 0.5 * np.abs(np.diff(usual)).sum()
    assert 29.5 < level.min() < 40 and 60 < level.max() < 70.5 and floating.verdict == "good"


@pytest.mark.parametrize("solver", ["fast", "cvxpy"])
def test_a_sum_is_a_hard_limit_and_the_set_points_share_what_is_left(solver):
    controller = supplied().copy(solver=solver)
    u, y = run("supply", controller, [14, 10], 300 if solver == "fast" else 30)
    assert u.sum(axis=1).max() <= 8 and np.abs(np.diff(u, axis=0)).max() <= 0.5
    np.testing.assert_allclose(u[:30], run("supply", supplied().copy(), [14, 10], 30)[0], atol=1e-4)
    assert controller.gave_way["u1 + u2"] == "high limit" and Status.SATURATED in controller.status
    assert solver != "fast" or (np.subtract([14, 10], y[-1]) > 2).all()


def test_a_sum_holds_from_the_first_step_and_beside_an_input_in_manual():
    controller = supplied().copy()
    assert run("supply", controller, [30, 30], 5, start=9.0)[0].sum(axis=1).max() <= 8
    controller.manual = ["u1"]
    for manual, other in (6, 2), (9, 0):
        u = run("supply", controller, [30, 30], 100, manual=manual)[0]
        assert other - 0.2 < u[1:, 1].min() and u[1:, 1].max() <= other + 1e-12


@given(
    st.lists(st.lists(st.floats(-40, 40) | st.just(np.nan), min_size=4, max_size=4), max_size=30)
)
def test_no_readings_make_a_command_pass_a_sum(rows):
    controller = supplied().copy()
    controller.reset([4, 4], [9, 9])
    for row in rows:
        u = controller.step(row[:2], row[2:])
        assert u.sum() <= 8 and u.min() >= 0


@pytest.mark.parametrize(("price", "apart"), [(1.0, False), (1.2, True)])
def test_inputs_part_only_for_a_saving_that_the_log_establishes(price, apart):
    u = run("twins", fit("twins", prices={"u1": 1, "u2": price}), [10], 3000)[0][-500:].mean(axis=0)
    assert u[0] - u[1] > 9 if apart else abs(u[0] - u[1]) < 1


@pytest.mark.parametrize("goals", [{}, {"output_weights": [1, 0], "y_limits": {"y2": (21, None)}}])
def test_outputs_that_the_log_cannot_part_send_no_input_to_a_limit(goals):
    controller = fit("tied", **goals)
    u = run("tied", controller, [10, 21], 5000)[0]
    assert u[-2000:].min() > 3 and u[-2000:].max() < 7
    assert controller.origin["ties"] == {"y2": ["y1"]} and controller.gave_way["y1"] == "set-point"


@pytest.mark.parametrize(
    ("goals", "words"),
    [
        ({"ranks": {"y1": 1}}, "belongs to a limit"),
        ({"ranks": {"y1": 0}, "y_limits": (0, 9)}, "from 1 up"),
        ({"prices": {"steam": 1}}, "Label it u1, u2, y1, y2"),
        ({"prices": {"u1": np.inf}}, "finite"),
        ({"output_weights": 0}, "nothing to control"),
        ({"sum_limits": SHARED[0]}, "list of"),
        ({"sum_limits": [({"y1": 1}, 0, 1)]}, "Label it u1, u2"),
        ({"sum_limits": [({"u1": 1}, 2, 1)]}, "low below high"),
        ({"sum_limits": [({"u1": 1, "u2": -2}, 11, None)]}, "limits on u1 - 2 u2"),
        ({"sum_limits": SHARED, "method": "deepc"}, "Only deep_rollout"),
    ],
)
def test_what_makes_no_sense_is_named(goals, words):
    with pytest.raises(DeePCError, match=words):
        fit("supply", **goals)


def test_new_limits_must_leave_room_for_a_sum():
    controller = supplied().copy()
    with pytest.raises(DeePCError, match="Widen one or the other"):
        controller.set_limits(u_limits=(5, 10))
    with pytest.raises(DeePCError, match="no limit on u1 - u2"):
        controller.set_limits(sum_limits=[({"u1": 1, "u2": -1}, 0, 1)])
    assert controller.sum_limits == SHARED and not controller.u_limits[0].any()
