"""Upsets on Tennessee Eastman: the default controller in place of Ricker's four outer PI loops.

`make bench-control` installs the simulator, and runs `python -m benchmarks.eastman [SEED...]`.
"""

import sys
import time

import numpy as np

import ddeepc
from benchmarks.eastman_plant import RANGES, ROW, SET_POINTS, USUAL_INPUTS, Eastman, Ricker
from ddeepc.diagnosis import propose_period
from ddeepc.signals.reading import resample
from ddeepc.study.sweep.markdown import markdown_table

TEST_ROWS, SCORED_ROWS, QUIET_ROWS = 2400, 300, 10
USUAL = np.array([*USUAL_INPUTS.values()])
# By input: the largest step of the test, and the limits.
STEPS, *LIMITS = np.transpose(
    [(3, 85, 115), (1.5, -6, 6), (0.06, 0, 1), (0.04, 8.6, 10.1), (40, 2600, 2850), (1, 118, 125)]
)
CASES = {
    "production up by 5 %": {"production": 1.15},
    "G up by 3 %": {"G": 3},
    "IDV1, a step in the feed": {"upset": 1},
    "IDV8, a varying feed": {"upset": 8},
    "IDV13, drifting kinetics": {"upset": 13},
}


def step_test(seed, upset=None, priced=False):
    """Each input takes random levels, for 1.5 to 10 hours each.

    During an `upset`, they are added to the commands of Ricker's scheme.
    """
    rng, plant = np.random.default_rng(seed), Eastman(2 * seed + 1)
    turns = rng.integers(15, 100, (TEST_ROWS, len(USUAL))).cumsum(axis=0)
    levels = (
        rng.uniform(-1, 1, TEST_ROWS)[np.searchsorted(own, np.arange(TEST_ROWS))] for own in turns.T
    )
    u, y = USUAL + STEPS * np.column_stack([*levels]), []
    scheme, wanted = Ricker(), np.array([*SET_POINTS.values()])
    for row in u:
        y.append(np.r_[plant.outputs(), [plant.cost()] * priced])
        if upset:
            row[:] = scheme.control(plant, wanted, upset, (row - USUAL).tolist())
        else:
            plant.hold(row)
    outputs = [*SET_POINTS, *RANGES, *["cost"] * priced]
    return ddeepc.Log(u, y, 3600 * ROW, inputs=[*USUAL_INPUTS], outputs=outputs)


def fit(log, **more):
    return ddeepc.fit(
        resample(log, propose_period(log)),
        u_limits=tuple(LIMITS),
        y_limits=RANGES,
        output_weights=[name in SET_POINTS for name in log.outputs] * np.ones(1),
        input_targets={name: USUAL_INPUTS[name] for name in ("Psp", "Tsp")},
        **more,
    )


def score(controller, case, seed):
    """Return the RMS errors, each range's largest excess, and any trip. None is Ricker's scheme."""
    plant, scheme, errors, ranged = Eastman(2 * seed + 2), Ricker(), [], []
    if controller:
        controller.reset(USUAL, plant.outputs())
    for row in range(SCORED_ROWS):
        now, y = case if row >= QUIET_ROWS else {}, plant.outputs()
        wanted = np.array([value + now.get(name, 0) for name, value in SET_POINTS.items()])
        errors.append(y[:4] - wanted)
        ranged.append(y[4:])
        if not controller:
            scheme.control(plant, wanted, now.get("upset", 0))
        else:
            if row % round(controller.period / 3600 / ROW) == 0:
                u = controller.step(y, np.r_[wanted, y[4:]])
            plant.hold(u, now.get("upset", 0))
        if plant.tripped:
            break
    low, high = np.array([*RANGES.values()], float).T
    excess = np.fmax(low - ranged, ranged - high).max(axis=0).clip(0)
    return np.sqrt(np.mean(np.square(errors), axis=0)), excess, plant.tripped


def main(seeds):
    found, seconds = [], []
    for seed in seeds:
        log, began = step_test(seed), time.process_time()
        controller = fit(log)
        seconds.append(time.process_time() - began)
        print(
            f"Seed {seed}: {controller.period:g} s, Ms {controller.sensitivity_peak:.2f},", end=" "
        )
        print(f"{controller.verdict}, fitted in {seconds[-1]:.0f} CPU-seconds")
        for case in CASES.values():
            ours, his = (score(each, case, seed) for each in (controller, None))
            ratio = np.exp(np.log(ours[0] / his[0]).mean())
            found.append([ratio, ours[1][0], ours[1][1:].max(), his[1][1:].max(), ours[2]])
    table = np.reshape(found, (len(seeds), len(CASES), -1)).swapaxes(0, 1)
    rows = [
        [name, f"{own[:, 0].min():.2f} to {own[:, 0].max():.2f}"]
        + [f"{value:.0f}" for value in (*own[:, 1:4].max(axis=0), own[:, 4].sum())]
        for name, own in zip(CASES, table, strict=True)
    ]
    head = "case", "ratio", "pressure beyond, kPa", "levels beyond, %", "under PI", "trips"
    print(markdown_table(head, rows), f"Mean ratio {np.exp(np.log(table[..., 0]).mean()):.2f}")


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or [10, 11, 12])
