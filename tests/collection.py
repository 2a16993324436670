"""Plants unlike the study's two, on which the default settings must work untuned."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.signal

import ddeepc
from ddeepc.evaluation.scenario import Scenario, settle
from ddeepc.plants import simulate


class Network:
    """Outputs are sums of transfer functions of the inputs: paths[output][input]."""

    period = 1.0

    def __init__(self, paths, bend: Callable = lambda u: u, sense: Callable = lambda y: y):
        self.outputs = tuple(f"y{i + 1}" for i in range(len(paths)))
        self.inputs = tuple(f"u{i + 1}" for i in range(len(paths[0])))
        parts = [(i, j, *path) for i, row in enumerate(paths) for j, path in enumerate(row)]
        size = sum(len(part[2]) for part in parts)
        self.a = np.zeros((size, size))
        self.b, self.c = np.zeros((size, len(self.inputs))), np.zeros((len(paths), size))
        first = 0
        for i, j, a, b, c in parts:
            block = slice(first, first + len(a))
            self.a[block, block], self.b[block, j], self.c[i, block] = a, b[:, 0], c[0]
            first += len(a)
        self.x0, self.bend, self.sense = np.zeros(size), bend, sense

    def step(self, x, u, rng=None):
        return x @ self.a.T + self.bend(u) @ self.b.T

    def measure(self, x):
        return self.sense(x @ self.c.T)


def path(gain, *lags, zero=0.0, delay=0, integrate=False):
    """Sample gain (zero s + 1) / ((lag s + 1)...), with a dead time in samples."""
    denominator = [1.0, 0.0] if integrate else [1.0]
    for lag in lags:
        denominator = np.polymul(denominator, [lag, 1.0])
    numerator = np.trim_zeros([gain * zero, gain], "f")
    a, b, c, *_ = scipy.signal.cont2discrete(scipy.signal.tf2ss(numerator, denominator), 1.0)
    for _ in range(delay):
        a = np.block([[a, b], [np.zeros((1, len(a) + 1))]])
        b, c = np.eye(len(a))[:, -1:], np.hstack([c, [[0.0]]])
    return a, b, c


@dataclass
class Case:
    plant: Network
    hold: int = 25
    noise: float = 0.0
    """Of the sensors, as a share of the outputs' range; so is `quantum`."""
    quantum: float = 0.0
    stable: bool = True

    def log(self, samples=4000, seed=0):
        rng, m = np.random.default_rng(seed), len(self.plant.inputs)
        holds = rng.integers(self.hold // 3, 2 * self.hold, samples)
        u = np.repeat(rng.uniform(-1, 1, (samples, m)), holds, axis=0)[:samples]
        y = simulate(self.plant, self.plant.x0, u)
        self.span = np.ptp(y, axis=0)
        return ddeepc.Log(u, self.sensor(y, rng))

    def sensor(self, y, rng):
        y = y + self.noise * self.span * rng.standard_normal(y.shape)
        step = self.quantum * self.span
        return np.round(y / step) * step if self.quantum else y

    def scenario(self, levels=(0.0, 0.6, -0.5, 0.2, -0.7, 0.7)):
        plant, m = self.plant, len(self.plant.inputs)
        u_refs = np.array([np.roll(levels, i) for i in range(m)]).T
        y_refs = plant.measure(settle(plant, plant.x0, u_refs))
        if not self.stable:
            u_refs, y_refs = 0 * u_refs, np.outer(levels, [1.5])
        free = np.full(len(plant.outputs), np.inf)
        limits = (-np.ones(m), np.ones(m)), (-free, free)
        return Scenario(plant.x0, y_refs, u_refs, *limits, np.ptp(y_refs, axis=0), hold=150)

    def close_loop(self, controller, scenario):
        """Return the true outputs' errors over the set-points' span, and the commands."""
        plant, rng = self.plant, np.random.default_rng(1)
        x = plant.x0[None]
        controller.reset(np.zeros(len(plant.inputs)), plant.measure(x)[0])
        errors, commands = [], []
        for y_ref in np.repeat(scenario.y_refs, scenario.hold, axis=0):
            commands.append(controller.step(self.sensor(plant.measure(x), rng)[0], y_ref))
            x = plant.step(x, commands[-1][None])
            errors.append((plant.measure(x)[0] - y_ref) / scenario.y_span)
        return np.array(errors), np.array(commands)

    def open_loop(self, scenario):
        u = np.repeat(scenario.u_refs, scenario.hold, axis=0)
        y = simulate(self.plant, self.plant.x0, np.vstack([u, u[-1:]]))[1:]
        return (y - np.repeat(scenario.y_refs, scenario.hold, axis=0)) / scenario.y_span


def fivefold(u):
    """Its slope at +1 is five times that at -1."""
    return np.exp(np.log(5) / 2 * u) - 1


CASES = {
    "dead_time": Case(Network([[path(2, 12, delay=12)]]), hold=35),
    "inverse_response": Case(Network([[path(1, 10, 5, zero=-8)]])),
    "integrator": Case(Network([[path(0.05, 4, integrate=True)]]), hold=10, stable=False),
    "varying_gain": Case(Network([[path(1, 10, 3)]], bend=fivefold)),
    "more_inputs": Case(
        Network(
            [
                [path(1, 8), path(0.5, 15, delay=2), path(-0.4, 5, 3)],
                [path(0.3, 12), path(-0.9, 6, 2), path(0.6, 10)],
            ]
        )
    ),
    "more_outputs": Case(
        Network(
            [
                [path(1, 8), path(0.3, 12)],
                [path(0.4, 10, 2), path(-1, 6)],
                [path(0.7, 15), path(0.6, 9, delay=2)],
            ]
        )
    ),
    "noisy_and_quantised": Case(
        Network([[path(1, 14, 3), path(0.4, 18)], [path(-0.3, 12), path(0.9, 10, 4)]]),
        noise=0.01,
        quantum=0.01,
    ),
}
