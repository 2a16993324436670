"""A supervisor in closed loop with a simulated plant, through sensors and valves that can fail."""

import math

import numpy as np
import pytest

from ddeepc.live.candidate import Candidate
from ddeepc.live.checks import Tolerances
from ddeepc.live.mapping import ENABLE, map_nodes
from ddeepc.live.supervisor import Supervisor
from ddeepc.live.transports import NumberType, Reading


def exact(y, rng):
    return y


def noisy(y, rng):
    return y + 0.05 * rng.standard_normal(len(y))


def quantised(count):
    return lambda y, rng: np.round(y / count) * count


SENSORS = {"exact": exact, "noisy": noisy, "tenths": quantised(0.1), "whole": quantised(1)}
each_sensor = pytest.mark.parametrize("sensor", SENSORS.values(), ids=SENSORS)


class Trial:
    """`u` is in the inputs' nodes, and `position` is where `valve` has taken the actuators.

    Signals in `frozen` keep the value that they last had. `false` has, by signal, a function from
    the true value to the one that is read; NaN stands for a Bad quality.
    """

    def __init__(
        self,
        controller,
        plant,
        x,
        sensor,
        kind="Double",
        write=True,
        stated=None,
        nodes=(),
        shed=(),
    ):
        self.controller, self.plant, self.x, self.sensor = controller, plant, np.array([x]), sensor
        readbacks = [f"{name}.readback=i=1" for name in controller.inputs]
        self.mapping = map_nodes(
            controller.inputs,
            controller.outputs,
            controller.needs_u_ref,
            disturbances=controller.disturbances,
            tracked=controller.tracked,
            shed=shed,
            nodes=[*readbacks, *(f"{signal}=i=2" for signal in nodes)],
        )
        self.events, self.frozen, self.false, self.decisions = [], [], {}, []
        self.values = {ENABLE: 1.0, **dict(nodes)}
        running = Candidate(controller, self.mapping, stated or Tolerances())
        self.supervisor = Supervisor(running, self.mapping, write, self.events.append)
        self.kinds = dict.fromkeys(controller.inputs, NumberType(kind, np.dtype(kind.lower()).type))
        self.supervisor.connected(self.kinds)
        self.u, self.position = np.zeros((2, len(controller.inputs)))
        self.valve, self.load, self.ahead = None, 0.0, {}
        self.d, self.d_missing = np.zeros(len(controller.disturbances)), False
        self.tick, self.rng = 0, np.random.default_rng(0)
        self.positions, self.outputs = [], []

    @property
    def y(self):
        return self.plant.measure(self.x)[0]

    def run(self, samples, *setpoints):
        """Take samples, and return the inputs after each. Whatever happens, the limits hold."""
        mapping, controller, inputs = self.mapping, self.controller, [self.u.copy()]
        self.values |= zip(mapping.setpoints, setpoints, strict=False)
        for _ in range(samples):
            decision = self.supervisor.decide(self.tick, self._read())
            if decision.write:
                self.supervisor.confirm(decision.command)
                self.u = np.array(
                    [*(dict(zip(mapping.inputs, self.u, strict=True)) | decision.command).values()]
                )
                assert np.array_equal(self.u, np.clip(self.u, *controller.u_limits))
                if decision.held:
                    assert (np.abs(self.u - inputs[-1]) <= controller.rate_limits + 1e-9).all()
            self.decisions.append(decision)
            inputs.append(self.u.copy())
            self.wait(1)
        return np.array(inputs[1:])

    def wait(self, samples):
        for _ in range(samples):
            self.position = self.valve(self.position, self.u) if self.valve else self.u.copy()
            driving = np.append(self.position + self.load, self.d)
            self.x, self.tick = self.plant.step(self.x, driving[None]), self.tick + 1
            self.positions.append(self.position)
            self.outputs.append(self.y)

    @property
    def held(self):
        return self.decisions[-1].held

    @property
    def ever_held(self):
        return any(decision.held for decision in self.decisions)

    @property
    def remarks(self):
        return "; ".join(self.decisions[-1].remarks)

    def _read(self):
        mapping, position = self.mapping, self.position if self.valve else self.u
        live = [*self.sensor(self.y, self.rng).tolist(), *position.tolist()]
        for signal, value in zip([*mapping.outputs, *mapping.readbacks], live, strict=True):
            if signal not in self.frozen or signal not in self.values:
                self.values[signal] = value
        self.values |= zip(mapping.inputs, self.u.tolist(), strict=True)
        self.values |= zip(
            mapping.disturbances, self.d + (math.nan if self.d_missing else 0), strict=True
        )
        values = self.values | {s: read(self.values[s]) for s, read in self.false.items()}
        faults = {signal: f"{signal} is Bad" for signal in values if math.isnan(values[signal])}
        return Reading(values, faults, self.ahead)
