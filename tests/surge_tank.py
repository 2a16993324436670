"""A surge tank between an unmeasured inflow and the outflow that we set."""

import numpy as np

import ddeepc
from ddeepc.signals.excitation import random_steps

SLOPE, NOISE, RANGE = 0.05, 0.2, (30, 70)


def _steps(size, rows, hold, rng):
    return random_steps(np.array([-size]), np.array([size]), rows, hold, rng)[:, 0]


def log(seed=0):
    """It is taken under PI control, with steps in the set-point and in the command."""
    rng, level, integral, rows = np.random.default_rng(seed), 50.0, 50.0, []
    driving = (_steps(size, 2000, hold, rng) for size, hold in ((5.0, 80), (10.0, 100), (4.0, 10)))
    for inflow, set_point, added in zip(*driving, strict=True):
        y = level + NOISE * rng.normal()
        integral += 0.01 * (error := y - 50 - set_point)
        rows.append((u := integral + 0.8 * error + added, y))
        level += SLOPE * (50 + inflow - u)
    return ddeepc.Log(*np.transpose(rows), inputs="outflow", outputs="level")


def run(controller, size, noise=NOISE):
    """Return the outflow and the true level under inflow steps of up to this size."""
    rng, level, rows = np.random.default_rng(9), 50.0, []
    controller.reset(50, 50)
    for inflow in 50 + _steps(float(size), 3000, 150, rng):
        (u,) = controller.step(level + noise * rng.normal(), 50)
        rows.append((u, level := level + SLOPE * (inflow - u)))
    return np.transpose(rows)


def controllers(seed=0):
    """Return one that holds the level at a set-point, and one that lets it float."""
    model = ddeepc.identify(own := log(seed))
    wishes = {"model": model, "u_limits": (0, 100), "y_limits": RANGE}
    return [ddeepc.fit(own, output_weights=[weight], **wishes) for weight in (1, 0)]
