"""Shell's heavy oil fractionator (Prett and Morari, 1987), sampled every four minutes."""

from functools import cache

import numpy as np

import ddeepc
from ddeepc.signals.excitation import random_steps
from tests.sharing import once

INPUTS, LOADS = ["top draw", "side draw", "duty"], ["upper reflux", "middle reflux"]
OUTPUTS = ["top", "side", "bottoms"]
# One row for each output; a column for each input, then each load. Times are in minutes.
GAIN = np.array(
    [[4.05, 1.77, 5.88, 1.20, 1.44], [5.39, 5.72, 6.9, 1.52, 1.83], [4.38, 4.42, 7.2, 1.14, 1.26]]
)
LAG = np.array([[50, 60, 50, 45, 40], [50, 60, 40, 25, 20], [33, 44, 19, 24, 32]])
DELAY = np.array([[27, 28, 27, 27, 27], [18, 14, 15, 15, 15], [20, 22, 0, 0, 0]])
PERIOD, NOISE, EVERY = 4, 0.003, 5
SETTLED = np.r_[350:450, 750:850]  # rows of `with_analysers`
PROBLEM = {
    "u_limits": (-0.5, 0.5),
    "rate_limits": 0.2,
    "y_limits": {"bottoms": (-0.5, None)},
    "output_weights": [1, 1, 0],
    "input_targets": {"duty": -0.5},
}


class Column:
    def __init__(self, seed=0, noise=NOISE):
        self.paths, self.past = np.zeros((3, 5)), np.zeros((8, 5))
        self.rng, self.noise, self.u = np.random.default_rng(seed), noise, np.zeros(3)

    y = property(lambda self: self.paths.sum(axis=1))

    def measure(self):
        return self.y + self.noise * self.rng.standard_normal(3)

    def step(self, u, d):
        self.u, self.past = np.array(u), np.vstack([np.r_[u, d], self.past[:-1]])
        acting = self.past[np.rint(DELAY / PERIOD).astype(int), range(5)]
        self.paths += (1 - np.exp(-PERIOD / LAG)) * (GAIN * acting - self.paths)

    def run(self, controller, steps, d=(0, 0), y_ref=(0, 0, np.nan), manual=None, acting=None):
        """Return the commands, and the true outputs after each. `manual` holds the duty.

        `acting` is the loads as they are, if `d` is more than that.
        """
        rows = []
        for _ in range(steps):
            y = np.where(np.isin(OUTPUTS, controller.out_of_service), np.nan, self.measure())
            u = controller.step(y, y_ref, applied=self.u, d=d)
            self.step(u if manual is None else [*u[:2], manual], d if acting is None else acting)
            rows.append((u, self.y))
        return tuple(map(np.array, zip(*rows, strict=True)))


def log(seed=0, rows=4000):
    column, ends = Column(seed), (np.full(5, -0.5), np.full(5, 0.5))
    driving, y = random_steps(*ends, rows, 25, column.rng), []
    for row in driving:
        y.append(column.measure())
        column.step(row[:3], row[3:])
    names = {"inputs": INPUTS, "outputs": OUTPUTS, "disturbances": LOADS}
    return ddeepc.Log(driving[:, :3], y, 60 * PERIOD, d=driving[:, 3:], **names)


def analysed(seed=0, loads=0.0):
    """Return a log with the end points in every fifth row, and unmeasured loads of this size."""
    column, ends = Column(seed), (np.full(5, -0.5), np.full(5, 0.5))
    driving, y = random_steps(*ends, 4000, 25, column.rng), []
    for row in driving:
        y.append(column.measure())
        column.step(row[:3], 2 * loads * row[3:])
    y = np.where((np.arange(len(y))[:, None] % EVERY > 0) & [True, True, False], np.nan, y)
    return ddeepc.Log(driving[:, :3], y, 60 * PERIOD, inputs=INPUTS, outputs=OUTPUTS)


def with_analysers(controller, late=3, holding=False, seed=5, spoil=lambda k, y: y):
    """Step the loads twice, 400 rows apart. Return the commands and the true outputs.

    If it is `holding`, the controller gets each result until the next, and not its age.
    """
    column, readings, results, rows = Column(seed), [], np.zeros(2), []
    controller.reset(column.u, column.measure())
    age = {} if holding else {"age": 60 * PERIOD * np.array([late, late, 0.0])}
    for k in range(850):
        readings.append(column.measure())
        new = k >= late and (k - late) % EVERY == 0
        results = readings[k - late][:2] if new else results + (0 if holding else np.nan)
        y = spoil(k, np.r_[results, readings[k][2]])
        u = controller.step(y, [0, 0, np.nan], **age)
        column.step(u, (0, 0) if k < 50 else (0.5, 0.5) if k < 450 else (-0.5, 0.3))
        rows.append((u, column.y))
    return tuple(map(np.array, zip(*rows, strict=True)))


@once
def analysing():
    return ddeepc.fit(analysed(), **PROBLEM)


@cache
def controller():
    return ddeepc.fit(log(), network=False, **PROBLEM)


@cache
def adjustable():
    """The same with the kernel's larger program, which takes a moment to compile."""
    twin = controller().copy()
    twin.set_limits()
    return twin
