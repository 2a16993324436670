"""A script that prints how many references to None, True and False each C entry point loses."""

import json
import sys
from dataclasses import replace

import numpy as np

import ddeepc
from ddeepc.control import _kernel
from ddeepc.identification import _sensitivity

Kernel = _kernel.Kernel
CALLS = 20  # too few to free None, so that a failure names its function
METHODS = [name for name in vars(Kernel) if not name.startswith("__")]
FUNCTIONS = [name for name in vars(_sensitivity) | vars(_kernel) if name[0].islower()]
lost = dict.fromkeys(METHODS + FUNCTIONS, "never called")


def references():
    return sum(map(sys.getrefcount, (None, True, False)))


def measured(function):
    """Return `function`, but repeating its first call."""

    def call(*arguments, **named):
        if lost[function.__name__] == "never called":
            lost[function.__name__] = 0
            function(*arguments, **named)
            before = references()
            for _ in range(CALLS):
                function(*arguments, **named)
            lost[function.__name__] = round((before - references()) / CALLS)
        return function(*arguments, **named)

    return call


if __name__ == "__main__":
    for name in METHODS:
        setattr(ddeepc.Controller, name, measured(getattr(Kernel, name)))
    u = np.repeat(np.random.default_rng(0).uniform(0, 1, 30), 10)
    log = ddeepc.Log(u, np.convolve(u, [0, 0.5, 0.3])[: len(u)])
    linear = ddeepc.identify(log)
    # Only a model with nonlinear members gets a network, whose training is an entry point too.
    model = replace(linear, network=tuple(linear.members(1)) * 2)
    controller = ddeepc.fit(log, model=model, t_ini=3, horizon=3, batches=1, width=8, batch_size=8)
    controller.reset(0.5, 0.4)
    controller.set_limits(u_limits=(0, 1))
    controller.set_prices({controller.inputs[0]: 1})
    controller.manual = controller.inputs
    controller.step(0.4, 0.5)
    shapes = (4, 1), (3, 0), (1, 1, 1), (1, 1, 1), (0,), (1, 1, 1), (1, 1, 0)
    measured(_sensitivity.fill)((1,) * 6 + (0,) * 3, *map(np.ones, shapes))
    measured(_kernel.check)((0, 1, 1, False), np.zeros(4), 0.5)
    print(json.dumps(lost))
