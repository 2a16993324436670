"""`python -m benchmarks.subspace`: DeePC and its kin on a linear plant, against a Kalman oracle.

The plant and the sizes are those of arXiv 2312.14788. The noise, the set-points and the
cost are our own. Each run has a log of its own, and every method's weights are chosen on other runs
than the scored ones. The rows of dead time after a step, which nothing can mend, are not scored.
"""

from itertools import product

import numpy as np
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import ddeepc
from ddeepc.control.controller import unchecked
from ddeepc.methods import train
from ddeepc.study.sweep.markdown import markdown_table

B, A = np.array([0, 0, 0, 0.28261, 0.50666]), np.array([1, -1.41833, 1.58939, -1.31608, 0.88642])
ROWS, PAST, HORIZON, STEPS, RUNS, TUNING_RUNS = 250, 10, 20, 500, 100, 10
R, REACH = 0.01, 100.0  # the weight on the input; and limits that only stop a runaway
# The output is (B u + e) / A, and the two parts' powers are 20 dB apart in the log.
IMPULSE = np.eye(1, 2000)[0]
NOISE = 0.1 * np.linalg.norm(lfilter(B, A, IMPULSE)) / np.linalg.norm(lfilter([1], A, IMPULSE))
STEADY, HOLD, DELAY = A.sum() / B.sum(), 50, 3
GRIDS = {
    "deepc": {},
    "deepc_regularized": {"g_weight": np.logspace(-2, 3, 11), "slack_weight": [1, 1e2, 1e4, 1e6]},
    "spc": {},
    "gamma_ddpc": {"beta_2": [0, 1e-3, 1e-2, 0.1, 1], "beta_3": np.logspace(-2, 3, 6)},
}


class Oracle:
    """MPC on the true model. With this noise, the Kalman filter's state is the last four rows."""

    def __init__(self):
        forced = toeplitz(lfilter(B, A, IMPULSE[:HORIZON]), np.zeros(HORIZON))
        self.gain = np.linalg.solve(
            forced.T @ forced + R * np.eye(HORIZON), np.c_[forced.T, R * np.ones(HORIZON)]
        )[0]

    def reset(self, u, y):
        self.u, self.y = [*u], [*y]

    def step(self, y, y_ref, u_ref):
        self.y.append(y)
        u, free = self.u[-4:] + [0.0] * HORIZON, self.y[-5:]
        for k in range(1, HORIZON):
            free.append(B[::-1] @ u[k : k + 5] - A[:0:-1] @ free[-4:])
        self.u.append(self.gain @ np.r_[y_ref - np.array(free[4:]), u_ref])
        return self.u[-1:]


def cost(method, seed, settings):
    rng = np.random.default_rng(seed)
    u, errors = rng.normal(size=ROWS), rng.normal(0, NOISE, ROWS + STEPS)
    log = ddeepc.Log(u, lfilter(B, A, u) + lfilter([1], A, errors[:ROWS]))
    given = {
        "t_ini": PAST,
        "horizon": HORIZON,
        "u_scale": (0, 1),
        "y_scale": (0, 1),
        "q": 1,
        "r": R,
    }
    controller = Oracle()
    if method != "oracle":
        controller = unchecked(
            train(log, None, method, u_limits=(-REACH, REACH), **given, **settings)
        )
    u, y = [0.0] * PAST, [0.0] * PAST
    controller.reset(u, y)
    # Steps in a random direction, since a controller that falls short would gain on a square wave.
    levels = rng.choice([-1.0, 1.0], STEPS // HOLD).cumsum().repeat(HOLD)
    for wanted, error in zip(levels, errors[ROWS:], strict=True):
        y.append(B[:0:-1] @ u[-4:] - A[:0:-1] @ y[-4:] + error)
        u.append(controller.step(y[-1], wanted, STEADY * wanted)[0])
    missed = (y[PAST:] - levels) * (np.arange(STEPS) % HOLD >= DELAY)
    return np.mean(missed**2 + R * (u[PAST:] - STEADY * levels) ** 2)


def row(method):
    grid = GRIDS.get(method, {})
    best = min(
        (dict(zip(grid, values, strict=True)) for values in product(*grid.values())),
        key=lambda each: sum(cost(method, RUNS + seed, each) for seed in range(TUNING_RUNS)),
    )
    costs = np.quantile([cost(method, seed, best) for seed in range(RUNS)], [0.5, 0.9])
    chosen = ", ".join(f"{name} {value:.3g}" for name, value in best.items())
    return method, *(f"{each:.4f}" for each in costs), chosen


if __name__ == "__main__":
    head = "method", "median cost", "nine in ten runs", "chosen"
    print(markdown_table(head, map(row, [*GRIDS, "oracle"])))
