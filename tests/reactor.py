"""The reactor, with short logs and quickly trained controllers for tests that need no quality."""

from dataclasses import replace
from functools import cache

import numpy as np

import ddeepc
from ddeepc.control.features import features_of
from ddeepc.evaluation.scenario import Scenario, settle
from ddeepc.methods import train
from ddeepc.plants import ReactorSeparator, simulate
from ddeepc.signals.excitation import random_steps
from ddeepc.training.networks import random_layer
from tests.sharing import once

PLANT = ReactorSeparator()
X0 = np.array([0.1405, 0.6370, 475.2, 0.1683, 0.6240, 484.2, 0.0545, 0.5886, 482.5])
EXCITATION = np.array([2.8e6, 0.9e6, 2.8e6]), np.array([3.0e6, 1.2e6, 3.0e6])
SPAN = EXCITATION[1] - EXCITATION[0]
U_LIMITS = np.array([2.6e6, 0.7e6, 2.6e6]), np.array([3.1e6, 1.3e6, 3.1e6])
Y_LIMITS = np.array([480.0, 472.0, 474.0]), np.array([494.0, 486.0, 488.0])
U_REFS = 1e6 * np.array(
    [
        [2.87743, 1.14562, 2.95015],
        [2.98560, 1.09962, 2.97473],
        [2.93024, 0.937622, 2.93181],
        [2.97024, 1.07729, 2.93679],
        [2.83789, 1.15186, 2.84174],
    ]
)
Y_REFS = np.array(
    [
        [488.4, 481.1, 483.3],
        [493.0, 485.3, 487.4],
        [480.5, 472.7, 474.9],
        [489.7, 482.0, 484.1],
        [481.5, 474.6, 476.4],
    ]
)
Y_SPAN = np.array([32.1142, 31.7079, 31.9178])
QUICK = {
    "deepc": {},
    "deepc_regularized": {"r": 0.01},
    "deep_i": {"epochs": 150, "select": False, "hidden": (40, 24), "learning_rate": 1e-3},
    "deep_ii": {"epochs": 150, "select": False, "hidden": (100,), "learning_rate": 1e-3},
    "deep_incremental": {"epochs": 20},
    "deep_rollout": {"network": False},
}
NETWORKS = ["deep_i", "deep_ii", "deep_incremental", "deep_rollout"]


def scenario(y_refs=Y_REFS, hold=100):
    return Scenario(X0, np.array(y_refs), U_REFS[: len(y_refs)], U_LIMITS, Y_LIMITS, Y_SPAN, hold)


@cache
def log(samples, hold):
    u = random_steps(*EXCITATION, samples, hold, np.random.default_rng(hold))
    y = simulate(PLANT, settle(PLANT, X0, u[:1], 30)[0], u)
    return ddeepc.Log(u, y, PLANT.period, inputs=PLANT.inputs, outputs=PLANT.outputs)


@cache
def model():
    return ddeepc.identify(log(380, 8))  # too short for the slow, nonlinear fits


@once
def _fitted(method, rate):
    controller = train(
        log(2000, 40),
        model,
        method,
        u_limits=U_LIMITS,
        y_limits=Y_LIMITS,
        rate_limits=rate,
        hankel_log=log(200, 1),
        t_ini=10,
        horizon=10,
        **QUICK[method],
    )
    return (with_network(controller) if method == "deep_rollout" else controller).spec


def with_network(controller, width=24):
    """Give deep_rollout a slight random correction, since training may rightly leave it none."""
    spec, rng = controller.spec, np.random.default_rng(0)
    features = features_of(spec)
    n = features.increments
    shapes = (len(features), width), (width, width), (n, width), (n + width, spec.m)
    layers = [random_layer(*shape, rng) for shape in shapes]
    for i in 2, 3:
        weight, bias = layers[i]
        weight[n - spec.m : n] = 0
        layers[i] = 0.3 * weight, 0 * bias
    return ddeepc.Controller(replace(spec, layers=tuple(layers)))


@cache
def _compiled(method, rate):
    return ddeepc.Controller(_fitted(method, rate))


def controller(method, rate=None):
    return _compiled(method, rate).copy()
