"""Plants for further.py, each with one hard feature."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tests.collection import Network, path


class Continuous:
    """Samples dx/dt = rates(*x, *u) by Heun's method. `shown` gives the outputs of *x."""

    def __init__(self, rates: Callable, shown: Callable, x0: list, period: float) -> None:
        self.rates, self.shown, self.x0, self.period = rates, shown, np.array(x0, float), period

    def step(self, x, u):
        h, x = self.period / 4, x.T
        for _ in range(4):
            slope = np.array(self.rates(*x, *u.T))
            x = x + h / 2 * (slope + np.array(self.rates(*(x + h * slope), *u.T)))
        return x.T

    def measure(self, x):
        return np.array(self.shown(*x.T)).T


@dataclass
class Task:
    plant: Continuous | Network
    limits: tuple
    """The inputs' lows and highs. The plant starts at rest between them."""
    setpoints: list
    hold: int
    """Samples at each set-point. The log's levels last up to half of that."""
    signs: tuple = (1,)
    """Of the gain from each input to the output of the same number."""
    pid: tuple | None = None
    """The gains (P, I, D) by loop of a controller under which the log is taken."""
    noise: float = 0.004
    """Of the sensors, as a share of the set-points' span."""
    drift: float = 0.01
    """The spread of a slow unmeasured load, as a share of the inputs' range."""
    rows: int = 4000


def _van_de_vusse(a, b, flow):
    return flow * (10 - a) - 5 / 6 * a - a**2 / 6, 5 / 6 * a - (5 / 3 + flow) * b


def _exchanger(*values):
    """Water passes four cells beside condensing steam, and then a slow sensor."""
    *cells, sensor, flow = values
    before = 20, *cells[:-1]
    heating = (4 * flow * (a - b) + 0.7 * (120 - b) for a, b in zip(before, cells, strict=True))
    return *heating, (cells[-1] - sensor) / 0.6


def _chemostat(cells, food, dilution):
    growth = 0.5 * food / (1 + food) * cells
    return growth - dilution * cells, dilution * (10 - food) - growth / 0.5


def _furnace(wall, load, power):
    radiated = 2e-11 * (wall**4 - load**4)
    return (power - radiated - 1e-11 * (wall**4 - 300**4)) / 2, radiated / 3 - (load - 300) / 400


def _mixer(level, heat, sensor, cold, hot):
    warming = (cold * (15 - heat) + hot * (75 - heat)) / level
    return cold + hot - np.sqrt(level), warming, (heat - sensor) / 0.4


def _levitation(gap, speed, current, command):
    return speed, 1 - (current / np.maximum(gap, 0.1)) ** 2, (command - current) / 0.1


def _servo(angle, speed, torque):
    return speed, 2 * torque - speed - 0.2 * np.tanh(speed / 0.05)


def _pendulum(angle, speed, torque):
    return speed, torque - np.sin(angle) - 0.35 * speed


def _lags(gains, lags, delays):
    rows = zip(gains, lags, delays, strict=True)
    return Network([[path(k, t, delay=d) for k, t, d in zip(*row, strict=True)] for row in rows])


# fmt: off
TASKS = {
    "Van de Vusse reactor": Task(
        Continuous(_van_de_vusse, lambda a, b: [b], [3, 1], 0.1),
        ([0.1], [1.0]), [1.15, 0.8, 1.0, 0.65, 1.2], 80,
    ),
    "heat exchanger": Task(
        Continuous(_exchanger, lambda *x: x[-1:], [60] * 5, 0.08),
        ([0.25], [1.6]), [85, 62, 95, 70, 58], 80, signs=(-1,),
    ),
    "chemostat": Task(
        Continuous(_chemostat, lambda cells, food: [food], [4, 1], 0.1),
        ([0.08], [0.4]), [1.6, 0.5, 2.4, 1.0, 0.4], 100,
    ),
    "radiant furnace": Task(
        Continuous(_furnace, lambda wall, load: [load], [1000, 900], 5),
        ([2], [28]), [950, 800, 1000, 700, 880], 150,
    ),
    "mixing tank": Task(
        Continuous(_mixer, lambda level, heat, sensor: [level, sensor], [1, 45, 45], 0.1),
        ([0.15, 0.15], [0.9, 0.9]), [[1.4, 45], [1.4, 55], [0.7, 50], [0.9, 35]], 100, signs=(1, 1),
    ),
    "pendulum": Task(
        Continuous(_pendulum, lambda angle, speed: [angle], [0, 0], 0.25),
        ([-0.5], [0.5]), [0.4, -0.3, 0.1, -0.45, 0.25], 100,
    ),
    "water turbine": Task(
        Network([[path(1, 6, 3, zero=-12)]]), ([-1], [1]), [0.5, -0.4, 0.1, 0.6, -0.2], 120,
    ),
    "ill-conditioned column": Task(
        _lags([[0.878, -0.864], [1.082, -1.096]], [[25, 25]] * 2, [[1, 1]] * 2),
        ([-1, -1], [1, 1]), [[0.2, 0.25], [-0.2, -0.24], [0.01, 0], [0.3, 0.38]], 150,
        signs=(1, -1), drift=0.002,
    ),
    "Vinante-Luyben column, under PI": Task(
        _lags([[-2.2, 1.3], [-2.8, 4.3]], [[14, 14], [19, 18]], [[2, 1], [4, 1]]),
        ([-1, -1], [1, 1]), [[0.5, 0], [0.5, 0.8], [-0.4, 0.2], [-0.3, -0.9]], 120,
        signs=(-1, 1), pid=([-0.5, 0.6], [-0.04, 0.04], [0, 0]),
    ),
    "surge drum, under PI": Task(
        Network([[path(0.03, 3, delay=8, integrate=True)]]),
        ([-1], [1]), [0.5, -0.4, 0.1, 0.6, -0.2], 150, pid=([1.2], [0.012], [0]), noise=0.01,
        drift=0.03,
    ),
    "servo with friction, under PID": Task(
        Continuous(_servo, lambda angle, speed: [angle], [0, 0], 0.1),
        ([-1], [1]), [1, -1, -0.7, 1.5, 0], 100, pid=([1.2], [0.03], [4]),
    ),
    "magnetic levitation, under PID": Task(
        Continuous(_levitation, lambda gap, *_: [gap], [1, 0, 1], 0.05),
        ([0.2], [1.8]), [1.15, 0.85, 1.0, 1.2, 0.8], 120, signs=(-1,), pid=([-4], [-0.1], [-30]),
        noise=0.002, drift=0.003,
    ),
    "belt dryer, under PI": Task(
        Network([[path(1.2, 14, 3, delay=17)]], bend=np.tanh),
        ([-1], [1]), [0.5, -0.4, 0.1, 0.6, -0.2], 150, pid=([0.3], [0.02], [0]), drift=0.02,
    ),
    "superheater, under PI": Task(
        Network([[path(-1.5, 6, 6, 6, 6)]]),
        ([-1], [1]), [0.5, -0.4, 0.1, 0.6, -0.2], 120, signs=(-1,), pid=([-0.4], [-0.025], [0]),
        drift=0.02,
    ),
    "drum level with swell, under PI": Task(
        Network([[path(0.03, 5, zero=-8, delay=1, integrate=True)]]),
        ([-1], [1]), [0.3, -0.2, 0.1, 0.4, -0.1], 150, pid=([1.2], [0.015], [0]), drift=0.02,
    ),
    "Wardle-Wood column, under PI": Task(
        Network([
            [path(1.26, 30, delay=3), path(-1.01, 24, 22, delay=6)],
            [path(0.94, 19, delay=4), path(-1.2, 18, delay=4)],
        ]),
        ([-1, -1], [1, 1]), [[0.2, 0.1], [0.2, 0.25], [-0.1, 0], [-0.2, -0.25]], 150,
        signs=(1, -1), pid=([2, -1.2], [0.05, -0.05], [0, 0]),
    ),
}
# fmt: on


def routine_task(number):
    """Return a random loop with dead time, logged under a PI controller of the usual sloth.

    The controller follows Skogestad's SIMC rule (Journal of Process Control 13, 2003).
    """
    rng = np.random.default_rng([1, number])
    delay, quick, slow = rng.choice([0, 2, 5, 8, 14, 22]), rng.uniform(1, 6), rng.uniform(8, 40)
    level = number % 3 == 0
    plant = (
        path(1 / slow, quick, delay=delay, integrate=True)
        if level
        else path(1.5, slow, quick, delay=delay)
    )
    late = delay + 1 + quick
    pace = late + rng.uniform(1, 3) * max(late, 4)
    gain = slow / pace / (1 if level else 1.5)
    pid = [gain], [gain / (4 * pace if level else min(slow, 4 * pace))], [0]
    return f"{'level' if level else 'lag'} {number}, dead time {delay}", Task(
        Network([[plant]]),
        ([-1], [1]),
        [0.5, -0.4, 0.1, 0.6, -0.2],
        100 + 4 * delay,
        pid=pid,
        noise=rng.choice([0.002, 0.005, 0.015]),
        drift=rng.choice([0.005, 0.02, 0.04]),
    )
