"""Noticing a measurement that stays identical although the inputs should have moved it.

A timestamp cannot tell a frozen value from a steady one, so this is a residual test on a linear
model of each output (see arx.py). With the one-step residual e and its running mean d,

    expected[k] = sum over i of impulse[i] (d - e[k-i])

is how far a simulation of the model has moved away from the reading. The sum runs over the
samples since the reading last changed, and d is kept as it was then. Since d takes up loads and
the model's local error, `expected` stays near zero on a plant at rest, wherever that is. The
simulation starts from the measured past, so it allows for dead time and for moves under way.
"""

import math
from collections.abc import Mapping

import numpy as np

from ddeepc.control.controller import Controller
from ddeepc.deploy.opcua.arx import Arx, fit_outputs
from ddeepc.deploy.opcua.stepper import LONGEST_GAP
from ddeepc.signals.log import Array

# The threshold is so many times the least change seen. The lower bound, as a share of the logged
# range, allows for backlash and the model's error; the upper bounds how far the plant is driven.
RESOLUTIONS, LEAST_SHARE, MOST_SHARE = 50, 0.05, 0.2
NOISY_SHARE = 0.01  # the lower bound for a sensor with noise, which backlash would not keep still
QUANTA = 10  # a sensor that is known to be coarse gets this many counts, even past that bound


class FreezeDetector:
    """Watches every output of `controller`, across gaps and reconnections.

    Parameters
    ----------
    controller : gives the logged windows that the models are fitted to
    thresholds : by output, in its unit: the expected change that an unchanged reading may miss
        before it is frozen. Infinity means never; an output that is left out gets its own.
    """

    def __init__(self, controller: Controller, thresholds: Mapping[str, float]) -> None:
        models = zip(controller.outputs, fit_outputs(controller.spec), strict=True)
        # Waiting half a horizon allows for a dead time that has grown since the log.
        delay = max(3, controller.spec.hankel_rows[1] // 2)
        self._inputs = controller.inputs
        self._sensors = {y: _Sensor(model, delay, thresholds.get(y)) for y, model in models}
        self._tick = 0
        self._rest: Array | None = None
        self.frozen: dict[str, float] = {}
        """The outputs that are frozen now, and the value of each."""
        self.before: dict[str, float] = {}
        """While any is frozen, the inputs as they were before the move that got no response."""

    def update(
        self, tick: int, values: Mapping[str, float], inputs: Mapping[str, float], active: bool
    ) -> None:
        """Take one sample, and bring `frozen` and `before` up to date.

        Parameters
        ----------
        tick : periods since the loop started
        values : the finite measurements by name, in the plant's units
        inputs : where each input was sent in the period before them
        active : whether the loop may move the inputs; moves by others raise no alarm
        """
        u = np.array([inputs[name] for name in self._inputs], dtype=float)
        gap, self._tick = tick - self._tick - 1 > LONGEST_GAP, tick
        for name, sensor in self._sensors.items():
            sensor.observe(values[name], u, discontinuous=gap or name in self.frozen)
        self.frozen = {name: y for name, y in self.frozen.items() if values[name] == y}
        if self._rest is None or not active or all(s.at_rest for s in self._sensors.values()):
            self._rest = u
        for name, sensor in self._sensors.items():
            if sensor.unresponsive(u, self._rest, active):
                if not self.frozen:
                    self.before = dict(zip(self._inputs, sensor.before.tolist(), strict=True))
                self.frozen[name] = values[name]


class _Resolution:
    """The least change that a sensor shows, how often it updates, and whether it has noise."""

    def __init__(self, model: Arx) -> None:
        self._span, self._quantum = model.span, model.quantum
        self._least, self._last, self._reversals = math.inf, 0.0, 0.0
        self.interval = 0
        """The fewest samples between two changes; 0 until there have been two."""

    def observe(self, change: float, samples: int) -> None:
        """Take a change of the reading, which came `samples` after the last."""
        if self._last:
            self.interval = min(self.interval or samples, samples)
        # White noise turns a reading round at two samples in three; a clean signal seldom does.
        self._reversals = self._reversals * 0.95**samples + 0.05 * (change * self._last < 0)
        self._last, size = change, abs(change)
        if math.isclose(size, self._least, rel_tol=1e-3):
            # Seen twice, it is the sensor's count, unless it is large enough to be a spike.
            self._quantum = max(self._quantum, min(size, LEAST_SHARE * self._span))
        elif size < self._least:
            self._least, self._quantum = size, min(self._quantum, size)

    @property
    def threshold(self) -> float:
        least = NOISY_SHARE if self._reversals > 1 / 3 else LEAST_SHARE
        share = min(max(RESOLUTIONS * self._least / self._span, least), MOST_SHARE)
        return max(share * self._span, QUANTA * self._quantum)


class _Sensor:
    """The residual test for one output. Histories have the latest sample first."""

    def __init__(self, model: Arx, delay: int, threshold: float | None) -> None:
        self._model, self._delay, self._threshold = model, delay, threshold
        self._resolution = _Resolution(model)
        self._y, self._u = np.full_like(model.a, np.nan), np.zeros_like(model.b)
        self._residuals = np.zeros_like(model.impulse)
        self._mean = self._offset = 0.0
        self._unchanged = self._overdue = 0
        self.before = self._u[0]

    @property
    def at_rest(self) -> bool:
        return abs(self._pending()) <= LEAST_SHARE * self._model.span

    def observe(self, y: float, u: Array, discontinuous: bool) -> None:
        """Take a reading. If `discontinuous`, a new value need not follow on from the last."""
        model = self._model
        if math.isnan(self._y[0]):  # like the controller, take the plant to start at rest
            self._y[:], self._u[:], self.before = y, u, u
            self._mean = self._offset = self._residual(y)
            return
        self._u = np.vstack([u, self._u[:-1]])
        change = y - float(self._y[0])
        spike = min(abs(change), abs(self._residual(y) - self._mean)) > MOST_SHARE * model.span
        if change and (discontinuous or spike):
            self._y[:], self._u[:], self._mean = y, u, self._offset
        residual = self._residual(y)
        # A shorter memory would follow loads faster, but amplify a single count more.
        self._mean += (residual - self._mean) / max(5, len(model.impulse) / 4)
        self._y = np.append(y, self._y[:-1])
        self._residuals = np.append(residual, self._residuals[:-1])
        self._unchanged += 1
        if change:
            self._resolution.observe(change, self._unchanged)
            self._unchanged = 0
            self._start_test()

    def unresponsive(self, u: Array, rest: Array, active: bool) -> bool:
        """Judge the last reading. `rest` is where the inputs were when the plant last rested."""
        model, threshold = self._model, self._threshold or self._resolution.threshold
        if not active:
            self._start_test()
        if not (active and self._unchanged) or abs(self._pending()) <= threshold / RESOLUTIONS:
            self.before = rest
        expected = model.impulse @ (self._offset - self._residuals)
        # An expectation that no move of ours accounts for is the model's error, or a spike's.
        commanded = model.gain @ (u - self.before)
        self._overdue += bool(abs(expected) > threshold and abs(commanded) > threshold / 2)
        # An analyser, or a slowly polled device, holds each value for several samples.
        usual = min(2 * self._resolution.interval, 2 * len(model.a))
        return self._overdue >= self._delay and self._unchanged > usual

    def _start_test(self) -> None:
        self._offset, self._overdue = self._mean, 0
        self._residuals[:] = self._offset

    def _residual(self, y: float) -> float:
        return float(y - self._model.a @ self._y - np.vdot(self._model.b, self._u))

    def _pending(self) -> float:
        """Return how far the output has yet to move if the inputs stay where they are."""
        model, y = self._model, self._y[0]
        imbalance = (model.a.sum() - 1) * y + model.b.sum(axis=0) @ self._u[0] + self._offset
        return float(model.impulse.sum() * imbalance)
