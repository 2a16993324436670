"""Duty cycles and least times, in Python and in the exported C."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ddeepc
from ddeepc import DeePCError
from ddeepc.control.relays import Relays
from ddeepc.control.storage import from_bytes, to_bytes
from tests import thermostat
from tests.export.compiled import Compiled, compile_export
from tests.thermostat import OFF, ON, advance, shortest_times


def in_python(spec, _):
    controller, relays = ddeepc.Controller(spec), Relays(spec)
    controller.reset(0, 20)
    relays.observe(np.zeros(1), False)

    def step(y, wanted):
        u = relays.switched(controller.step(y - relays.ripple, wanted))
        relays.observe(u, True)
        return u[0]

    return step


def in_c(spec, folder):
    c = Compiled(compile_export(spec, folder), spec)
    c.reset([0], [20])

    def step(y, wanted):
        u = c.step([y], [wanted]).astype(np.float32)
        c.c.made_switch(c.state, u.ctypes)
        return u[0]

    return step


@pytest.mark.parametrize("form", [in_python, in_c])
def test_the_mean_is_held_within_the_least_times_even_with_a_wrong_gain(form, tmp_path):
    step, rng = (
        form(from_bytes(to_bytes(thermostat.controller().spec)), tmp_path),
        np.random.default_rng(0),
    )
    y, states = [20.0], []
    for wanted, gain in (35, 30), (23, 30), (47, 30), (30, 22), (40, 39):
        for _ in range(1500):
            states.append(step(y[-1] + rng.normal(0, 0.02), wanted))
            y.append(advance(y[-1], states[-1], gain))
        assert np.mean(y[-1000:]) == pytest.approx(wanted, abs=0.15)
        assert np.ptp(y[-1000:]) < 1.7 * OFF * gain / 40
    assert set(states) == {0, 1} and shortest_times(states) == [OFF, ON]


@given(st.lists(st.floats(0, 1), min_size=5, max_size=40), st.floats(0, 9), st.floats(0, 9))
def test_any_duties_are_delivered_with_a_bounded_debt(duties, on, off):
    spec = replace(thermostat.controller().spec, relays=np.array([[0, on, off, -2, 6]]))
    relays, wanted, states = Relays(spec), np.repeat(duties, 7), [-2]
    for duty in wanted:
        relays.observe(np.array(states[-1:]), len(states) > 1)
        states.append(relays.switched(np.array([8 * duty - 2]))[0])
    shares = (np.array(states[1:]) + 2) / 8
    assert np.abs(np.cumsum(wanted - shares)).max() <= 2 * max(on, off) + 3
    changes = np.flatnonzero(np.diff(shares, prepend=0))
    assert (np.diff(changes, prepend=0) >= np.where(shares[changes], off, on)).all()


def test_compare_counts_the_ripple():
    y, u = [35.0], [0]
    for _ in range(1500):  # a thermostat with a band of 0.5
        u.append(y[-1] < 35 + (0.25 if u[-1] else -0.25))
        y.append(advance(y[-1], u[-1]))
    found = ddeepc.compare(thermostat.controller(), ddeepc.Log(u[1:], y[:-1]), [35])
    assert found.verdicts == {"heat": "worse"} and found.figures[1].ours < found.figures[1].theirs


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"least_on": -1}, "0 or more"),
        ({"least_off": 5, "rate_limits": 0.1}, "cannot keep a rate limit"),
        ({"least_on": 5, "method": "deepc"}, "Only deep_rollout"),
    ],
)
def test_a_contradiction_is_named(options, words):
    with pytest.raises(DeePCError, match=words):
        ddeepc.fit(thermostat.log(), **options)
