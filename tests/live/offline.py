"""The loop's decisions on a simulated heater, without a server: for runs of many samples."""

from datetime import UTC, datetime

import numpy as np

import ddeepc
from ddeepc.live.candidate import Candidate
from ddeepc.live.checks import Tolerances
from ddeepc.live.mapping import map_nodes
from ddeepc.live.record import Sample
from ddeepc.live.supervisor import Supervisor
from ddeepc.live.transports import NumberType, Reading
from ddeepc.plants import Heater, simulate
from ddeepc.signals.excitation import random_steps

SETTLING = 40  # samples


class Offline:
    def __init__(self, controller, seed=0, probe_size=0.0, probe_on_drift=False):
        self.plant, self.x, self.u = Heater(), np.array([Heater.cold]), np.zeros(2)
        self.mapping = map_nodes(Heater.inputs, Heater.outputs, False, tracked=controller.tracked)
        running, self.events = (
            Candidate(controller.copy(), self.mapping, Tolerances(), probe_size),
            [],
        )
        self.supervisor = Supervisor(
            running, self.mapping, True, self.events.append, probe_on_drift
        )
        self.supervisor.connected(dict.fromkeys(Heater.inputs, NumberType("Double", np.float64)))
        self.rng, self.samples, self.load = np.random.default_rng(seed), [], np.zeros(2)

    def run(self, samples, setpoints=(38, 35)):
        """Return the inputs and the true outputs of so many further samples."""
        rows = []
        for _ in range(samples):
            y = self.plant.measure(self.x)[0]
            measured = y + 0.05 * self.rng.standard_normal(2)
            values = dict(
                zip(("Q1", "Q2", "T1", "T2"), [*self.u.tolist(), *measured.tolist()], strict=True)
            )
            values |= zip(self.mapping.setpoints, map(float, setpoints), strict=False)
            tick = len(self.samples)
            decision = self.supervisor.decide(tick, Reading(values))
            self.supervisor.confirm(decision.command)
            status = "; ".join(["written", *decision.remarks])
            self.samples.append(
                Sample(tick, datetime.now(UTC), decision.values, decision.command, status)
            )
            self.u = np.array([decision.command["Q1"], decision.command["Q2"]])
            self.x = self.plant.step(self.x, (self.u + self.load)[None], self.rng)
            rows.append((self.u, y))
        return tuple(map(np.array, zip(*rows, strict=True)))

    def work(self, samples, loads=0.0):
        """Change the set-points about once a settling time, and a load of this size as often."""
        setpoints = np.array([38.0, 35.0])
        for _ in range(samples // 10):
            if self.rng.random() < 10 / SETTLING:
                setpoints = self.rng.uniform(33, 42) + self.rng.uniform([0, -4], [0, 0])
            if self.rng.random() < 10 / SETTLING:
                self.load = self.rng.uniform(-loads, loads, 2)
            self.run(10, setpoints)


def experiment(power):
    """Return a log of random steps in open loop, as one would take of a new plant."""
    rng = np.random.default_rng(0)
    u = random_steps(np.zeros(2), np.full(2, 100.0), 1000, 15, rng)
    y = simulate(Heater(power), np.array(Heater.cold), u) + rng.normal(0, 0.05, u.shape)
    return ddeepc.Log(u, y, Heater.period, inputs=Heater.inputs, outputs=Heater.outputs)


def tracking_error(controller, power):
    """Return the mean absolute error on set-points that no training has seen."""
    loop, errors = Offline(controller, seed=99), []
    loop.plant.power = power
    loop.run(100)
    for setpoints in [(40, 37), (37, 35), (39, 34), (36, 36), (38, 35)] * 2:
        errors.append(np.abs(loop.run(SETTLING, setpoints)[1] - setpoints))
    return np.mean(errors)
