"""A room that is heated quickly and follows the weather slowly."""

from functools import cache

import numpy as np

import ddeepc
from ddeepc.plants import simulate
from ddeepc.signals.excitation import random_steps
from tests.collection import Network, path

PLANT = Network([[path(1.5, 20, delay=2), path(1, 25, delay=5)]])


@cache
def log(rows=1500):
    rng = np.random.default_rng(0)
    u = random_steps(-np.ones(1), np.ones(1), rows, 15, rng)
    d = np.sin(np.arange(rows) / 40) / 2 + np.cumsum(rng.normal(0, 0.03, rows))
    y = simulate(PLANT, PLANT.x0, np.c_[u, d]) + rng.normal(0, 0.003, (rows, 1))
    return ddeepc.Log(u, y, d=d, disturbances=["outdoor"])


@cache
def _fitted():
    return ddeepc.fit(log(), u_limits=(-1, 1), network=False)


def controller():
    return _fitted().copy()
