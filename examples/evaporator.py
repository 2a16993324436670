"""A simulated evaporator with a level, a lab value and a price, and the making of its log."""

import sys
from collections import deque
from pathlib import Path

import numpy as np

PERIOD, ROWS = 60, 1500
LAB_EVERY, LAB_LATE = 10, 5  # rows
USUAL_INPUTS = np.array([10.0, 4.0, 6.0])  # feed, steam and product, in t/h
USUAL_OUTPUTS = np.array([50.0, 80.0, 30.0])  # level in %, temperature in °C, solids in %
NOISE = np.array([0.1, 0.05, 0.05])


class Evaporator:
    """Each tonne of steam boils off a tonne of water. A richer feed also boils hotter."""

    def __init__(self, seed: int = 0) -> None:
        self.y, self.richness, self.rng = USUAL_OUTPUTS.copy(), 0.0, np.random.default_rng(seed)
        self._on_the_way = deque([0.0] * 3)

    def measure(self) -> np.ndarray:
        return self.y + NOISE * self.rng.standard_normal(3)

    def step(self, u: np.ndarray) -> None:
        feed, steam, product = u - USUAL_INPUTS
        self._on_the_way.append(5 * steam - 2 * feed + self.richness)
        rest = np.array([6 * steam - feed + self.richness / 2, self._on_the_way.popleft()])
        self.y[0] += 0.5 * (feed - steam - product)
        self.y[1:] += (USUAL_OUTPUTS[1:] + rest - self.y[1:]) / [8, 20]


def experiment(seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return u and y under random steps, with the level under its usual controller.

    Each lab value stands in the row at which its sample was taken.
    """
    plant, u, y = Evaporator(seed), np.empty((ROWS, 3)), np.empty((ROWS, 3))
    holds = plant.rng.integers(10, 70, (4, ROWS))
    steps = np.array([np.repeat(plant.rng.uniform(-1, 1, ROWS), each)[:ROWS] for each in holds]).T
    for k, (feed, steam, product, richness) in enumerate(steps):
        y[k], plant.richness = plant.measure(), 0.5 * richness
        u[k] = np.round(
            USUAL_INPUTS + np.array([2 * feed, steam, product + 0.2 * (y[k, 0] - 50)]), 2
        )
        plant.step(u[k])
    y[np.arange(ROWS) % LAB_EVERY > 0, 2] = np.nan
    return u, y


def main(path: Path) -> None:
    rows = (
        ",".join([str(PERIOD * k), *(f"{value:.2f}" for value in row)]).replace("nan", "")
        for k, row in enumerate(np.hstack(experiment()))
    )
    path.write_text("\n".join(["time,feed,steam,product,level,temperature,solids", *rows, ""]))


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).with_suffix(".csv"))
