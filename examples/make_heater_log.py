"""Make heater.csv: random steps on the simulated heater, read by slightly noisy sensors."""

import sys
from pathlib import Path

import numpy as np

from ddeepc.plants import Heater, simulate

ROWS = 1000
SENSOR_NOISE = 0.05  # K


def steps(rng: np.random.Generator) -> np.ndarray:
    """Return one heater's power: short holds show the lags, long ones the gains."""
    holds = rng.choice([2, 4, 8, 15, 25, 40], size=ROWS)
    return np.repeat(rng.integers(0, 101, size=ROWS), holds)[:ROWS]


def main(path: Path) -> None:
    plant, rng = Heater(), np.random.default_rng(0)
    u = np.column_stack([steps(rng) for _ in plant.inputs]).astype(float)
    y = simulate(plant, np.array(plant.cold), u)
    y += SENSOR_NOISE * rng.standard_normal(y.shape)
    np.savetxt(
        path,
        np.column_stack([plant.period * np.arange(ROWS), u, y]),
        fmt="%d,%d,%d,%.2f,%.2f",
        header=",".join(["time", *plant.inputs, *plant.outputs]),
        comments="",
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).with_name("heater.csv"))
