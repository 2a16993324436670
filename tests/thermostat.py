"""A heater behind a relay: 20 + 30 times its state, with a lag of 40 s."""

import numpy as np

import ddeepc
from tests.sharing import once

POLE, ON, OFF = np.exp(-1 / 40), 6, 10


def advance(y, u, gain=30):
    return POLE * y + (1 - POLE) * (20 + gain * u)


def log():
    rng, y = np.random.default_rng(0), [20.0]
    u = np.repeat(np.arange(200) % 2, rng.integers(5, 60, 200))[:2000]
    for state in u[:-1]:
        y.append(advance(y[-1], state))
    return ddeepc.Log(u, y + rng.normal(0, 0.02, len(y)), inputs=["relay"], outputs=["heat"])


@once
def controller():
    return ddeepc.fit(log(), least_on={"relay": ON}, least_off={"relay": OFF})


def shortest_times(u):
    """Return those off and on, among the stretches that ended."""
    changes = np.flatnonzero(np.diff(u)) + 1
    lengths, states = np.diff(changes), np.asarray(u)[changes[:-1]]
    return [lengths[states == state].min() for state in (0, 1)]
