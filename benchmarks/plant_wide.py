"""Analysers and floating levels: `python -m benchmarks.plant_wide [SEED...]`."""

import sys

import numpy as np

import ddeepc
from ddeepc.signals.log import changed
from ddeepc.signals.rare import filled
from tests import fractionator, surge_tank


def analysers(seed, loads):
    log = fractionator.analysed(seed, loads)
    as_measured = changed(filled(log), measured=dict.fromkeys(log.outputs, np.ones(len(log))))
    ours, held = (ddeepc.fit(x, network=False, **fractionator.PROBLEM) for x in (log, as_measured))
    runs = (
        fractionator.with_analysers(*x)[1][:, :2]
        for x in ((ours,), (ours, 3, True), (held, 3, True))
    )
    errors, without_age, holding = map(np.abs, runs)
    print(
        f"Seed {seed}, loads of {loads} in the log: {ours.verdict}, settled within "
        f"{errors[fractionator.SETTLED].max():.4f}, mean error {errors.mean():.3f}; without age "
        f"{without_age.mean():.3f}; learned and run on held values {holding.mean():.3f}"
    )


def floating(seed):
    controllers = surge_tank.controllers(seed)
    for noise in surge_tank.NOISE, 0:
        (held, _), (u, level) = (surge_tank.run(each, 8, noise) for each in controllers)
        travel, largest = (
            size(np.abs(np.diff(u))) / size(np.abs(np.diff(held))) for size in (sum, max)
        )
        print(
            f"Seed {seed}, noise {noise}: {controllers[1].verdict}, travel {travel:.2f}, largest "
            f"move {largest:.2f}, level {level.min():.1f} to {level.max():.1f}"
        )


if __name__ == "__main__":
    for each in [int(word) for word in sys.argv[1:]] or [10, 11, 12]:
        for size in 0.0, 0.2:
            analysers(each, size)
        floating(each)
