"""Prices and stated gains on Tennessee Eastman.

python -m benchmarks.eastman_economy [SEED...]
"""

import sys

import numpy as np

import ddeepc
from benchmarks.eastman import CASES, LIMITS, USUAL, fit, score, step_test
from benchmarks.eastman_plant import RANGES, SET_POINTS, Eastman

ROWS, SCORED = 700, 200
PROBLEM = {
    "u_limits": tuple(LIMITS),
    "y_limits": RANGES | {"yA": (50, 65), "yAC": (50, 62)},
    "output_weights": [1, 1, 0, 0, 0, 0, 0, 0],
    "ranks": {"pressure": 1, "reactor level": 2, "stripper level": 2, "yA": 3, "yAC": 3},
    "prices": {"cost": 1},
}


def run(controller, seed, upset):
    """Hold production and %G for 70 hours. Return the outputs, and whether the plant tripped."""
    plant, rows = Eastman(2 * seed + 2), []
    wanted = np.r_[[*SET_POINTS.values()], np.full(4, np.nan)]
    controller.reset(USUAL, np.r_[plant.outputs(), plant.cost()])
    while len(rows) < ROWS and not plant.tripped:
        rows.append(np.r_[plant.outputs(), plant.cost()])
        plant.hold(controller.step(rows[-1], wanted), upset * (len(rows) > 10))
    return np.array(rows), plant.tripped


def economy(seed):
    controller = ddeepc.fit(step_test(seed, priced=True), **PROBLEM)
    (quiet, tripped), (upset, also) = (run(controller, seed, each) for each in (0, 8))
    late = quiet[-SCORED:].mean(axis=0)
    production, g = abs(late[:2] - [*SET_POINTS.values()][:2]) / [SET_POINTS["production"], 1]
    pressure = max(quiet[:, 4].max(), upset[:, 4].max())
    print(
        f"Seed {seed}: {late[7]:.0f} $/h, production off by {production:.2%}, G by {g:.2f}, "
        f"pressure up to {pressure:.0f} kPa, {tripped + also} trips",
        flush=True,
    )


def knowledge(seed):
    """A log under Ricker's scheme during IDV8 hides the A feed's gains. A quiet test shows them."""
    truth, log = ddeepc.identify(step_test(seed)), step_test(seed, upset=8)
    known = {
        log.outputs[path.output]: {"gain": {"rA": sorted([path.gain / 2, 2 * path.gain])}}
        for path in truth.dynamics.responses
        if log.inputs[path.input] == "rA" and np.isfinite(path.settling)
    }
    for words, stated in ("unaided", None), ("with bounds", known):
        controller = fit(log, known=stated)
        trips = sum(score(controller, case, seed)[2] for case in CASES.values())
        steps = controller.spec.forecast.steps[-1, 2, 2] * controller.spec.y_scale.span[2]
        share = steps / controller.spec.u_scale.span[2] / (2 * known["yA"]["gain"]["rA"][0])
        print(
            f"Seed {seed}, {words}: {share:.2f} of yA's gain, {trips} trips, {controller.verdict}"
        )


if __name__ == "__main__":
    for each in [int(word) for word in sys.argv[1:]] or [20, 21, 22]:
        economy(each)
        knowledge(each)
