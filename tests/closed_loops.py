"""A plant in closed loop: under our controller, or under routine PI control."""

import numpy as np

import ddeepc
from ddeepc.signals.excitation import random_steps


def closed_loop(controller, plant, y_refs, x=None, u=None, noise=0.0, load=0.0):
    """Return the errors and the commands, from rest. `load` is added to the inputs."""
    rng, x = np.random.default_rng(5), (plant.x0 if x is None else x)[None]
    controller.reset(np.zeros(len(plant.inputs)) if u is None else u, plant.measure(x)[0])
    errors, commands = [], []
    for y_ref in y_refs:
        y = plant.measure(x)[0]
        commands.append(controller.step(y + rng.normal(0, noise, y.shape), y_ref))
        x = plant.step(x, commands[-1][None] + load)
        errors.append(plant.measure(x)[0] - y_ref)
    return np.array(errors), np.array(commands)


def routine_log(plant, kp, ki, rows=4000, dwell=200, drift=0.002, noise=0.003, seed=2, pulse=0.0):
    """One PI loop an output, with set-point changes as the only test signal but for any pulses."""
    rng, m = np.random.default_rng(seed), len(plant.inputs)
    targets = np.hstack(
        [random_steps(-np.ones(1), np.ones(1), rows, dwell + 37 * i, rng) for i in range(m)]
    )
    x, integral, load, us, ys = plant.x0[None], np.zeros(m), np.zeros(m), [], []
    for k, target in enumerate(targets):
        ys.append(plant.measure(x)[0] + rng.normal(0, noise, m))
        integral = integral + ki * (target - ys[-1])
        us.append(integral - kp * ys[-1] + pulse * (-1) ** (k // 400) * (k % 400 >= 395))
        load = 0.99 * load + rng.normal(0, drift, m)
        x = plant.step(x, (us[-1] + load)[None])
    return ddeepc.Log(us, ys)
