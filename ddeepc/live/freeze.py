"""Noticing a measurement that stays still although the inputs should have moved it.

A timestamp cannot tell a frozen value from a steady one, so this is a residual test on a linear
model of each output (see outputs.py). With the one-step residual e and its running mean c,

    expected[k] = sum over i of impulse[i] (c - e[k-i])

is how far a simulation of the model has moved away from the reading. The sum runs over the
samples since the reading last changed, and c is kept as it was then. Since c takes up loads and
the model's local error, `expected` stays near zero on a plant at rest, wherever that is. The
simulation starts from the measured past, so it allows for dead time and for moves under way.
Measured disturbances drive it too, so a move that cancels one is expected to change nothing.

A mean with a long memory lags behind a load that a brisk controller has already cancelled, and one
with a short memory amplifies a single count. So both are kept, and the lesser expectation counts.

A dead sensor may still have noise. So a second detector counts only changes that leave a band. A
reading that is well controlled stays in that band too, so this one needs a larger expectation, and
either a large error or inputs that have long been at their limit.
"""

import math
from collections.abc import Collection, Mapping

import numpy as np

from ddeepc.control.controller import Controller, Status
from ddeepc.live.mapping import setpoint_of
from ddeepc.live.outputs import Output
from ddeepc.live.stepper import LONGEST_GAP
from ddeepc.signals.log import Array

# The threshold is so many times the least change seen. The lower bound, as a share of the logged
# range, allows for backlash and the model's error; the upper bounds how far the plant is driven.
RESOLUTIONS, LEAST_SHARE, MOST_SHARE = 50, 0.05, 0.2
NOISY_SHARE = 0.01  # the lower bound for a sensor with noise, which backlash would not keep still
QUANTA = 10  # a sensor that is known to be coarse gets this many counts, even past that bound
ON_TARGET = 0.005  # of the threshold; so small an error does not make the inputs creep
AMPLIFIED = 0.1  # of the logged range; what the short memory may make of one change
NOISE_BAND, LARGE_ERROR = 0.02, 0.05  # of the logged range, for the second detector
WEAK = 0.02  # of the strongest; a direction of the inputs with less effect balances no load


class FreezeDetector:
    """Watches every output of `controller`, across gaps and reconnections.

    Parameters
    ----------
    controller, outputs : the controller, and its outputs' models
    thresholds : by output, in its unit: the expected change that an unchanged reading may miss
        before it is frozen. Infinity means never; an output that is left out gets its own.
    noisy : whether this is the second detector
    """

    def __init__(
        self,
        controller: Controller,
        outputs: list[Output],
        thresholds: Mapping[str, float],
        noisy: bool,
    ) -> None:
        self._controller, self.noisy = controller, noisy
        self._outputs = dict(zip(controller.outputs, outputs, strict=True))
        self._still = dict.fromkeys(self._outputs, math.nan)
        self._errors = dict.fromkeys(self._outputs, 0.0)
        self._spent = dict.fromkeys(self._outputs, 0)
        if noisy:
            least = {name: MOST_SHARE * each.span for name, each in self._outputs.items()}
            thresholds = {name: max(least[name], change) for name, change in thresholds.items()}
        self._inputs, self._disturbances = controller.inputs, controller.disturbances
        balance = _Balance(controller, outputs)
        self._sensors = {
            name: _Sensor(output, balance, thresholds.get(name))
            for name, output in zip(controller.outputs, outputs, strict=True)
        }
        self._loads = _Loads(len(self._disturbances))
        self._tick = 0
        self._observed = dict.fromkeys(self._sensors, 0)
        self._rest: Array | None = None
        self.frozen: dict[str, float] = {}
        """The outputs that are frozen now, and the value of each."""
        self.before: dict[str, float] = {}
        """While any is frozen, the inputs as they were before the move that got no response.

        What feedforward has done since then stays in them.
        """

    def update(
        self,
        tick: int,
        values: Mapping[str, float],
        inputs: Mapping[str, float],
        active: bool,
        out: Collection[str] = (),
    ) -> None:
        """Take one sample, and bring `frozen` and `before` up to date.

        Parameters
        ----------
        tick : periods since the loop started
        values : measurements and set-points in the plant's units; NaN where not known
        inputs : where each input was sent in the period before them
        active : whether the loop may move the inputs; moves by others raise no alarm
        out : the outputs that are out of service, which stay frozen but do not freeze
        """
        read = values
        if self.noisy:
            values = {**values, **self._without_noise(values)}
            self._still |= dict.fromkeys(out, math.nan)  # whatever it reads next starts a new test
        gap, self._tick = tick - self._tick - 1 > LONGEST_GAP, tick
        d, unseen = self._loads.advance(np.array([values[d] for d in self._disturbances]), gap)
        u = np.append([float(inputs[name]) for name in self._inputs], d)
        sensors = {name: sensor for name, sensor in self._sensors.items() if name not in out}
        for name, sensor in sensors.items():
            missed, self._observed[name] = tick - self._observed[name] - 1, tick
            sensor.observe(values[name], u, missed, missed > LONGEST_GAP or name in self.frozen)
            sensor.allow_for(unseen)
        self.frozen = {
            name: y
            for name, y in self.frozen.items()
            if values[name] == y or math.isnan(values[name])
        }
        if self._rest is None or not active or all(s.at_rest for s in sensors.values()):
            self._rest = u
        for name, sensor in sensors.items():
            setpoint = values.get(setpoint_of(name), math.nan)
            telling, afresh = self._telling(name, read[name], setpoint)
            if sensor.unresponsive(u, self._rest, setpoint, active and not afresh) and telling:
                if self.frozen.keys().isdisjoint(sensors):
                    self.before = dict(zip(self._inputs, sensor.undone(u).tolist(), strict=True))
                self.frozen[name] = values[name]

    def _without_noise(self, values: Mapping[str, float]) -> dict[str, float]:
        """Return each output as it was when it last left its band."""
        self._still |= self.frozen
        known = [name for name in self._outputs if not math.isnan(values[name])]
        for name in known:
            # Noise must not end a hold, since each new test costs the plant another push.
            share = LARGE_ERROR if name in self.frozen else NOISE_BAND
            if not abs(values[name] - self._still[name]) <= share * self._outputs[name].span:
                self._still[name] = values[name]
        return {name: self._still[name] for name in known}

    def _telling(self, name: str, y: float, setpoint: float) -> tuple[bool, bool]:
        """Say whether a still reading counts now, and whether its test should start again."""
        if not self.noisy:
            return True, False
        controller, output = self._controller, self._outputs[name]
        limits, j = controller.spec.limits, controller.outputs.index(name)
        wanted = np.clip(y if math.isnan(setpoint) else setpoint, limits.y_low[j], limits.y_high[j])
        before, self._errors[name] = self._errors[name], float(y - wanted) / output.span
        error = self._errors[name]
        unmet = Status.SATURATED in controller.status and controller.gave_way.get(name)
        spent = unmet in ("limit", "set-point")
        self._spent[name] = (self._spent[name] + 1) * spent
        far, controlled = abs(error) > LARGE_ERROR, error * before <= ON_TARGET**2
        afresh = controlled or (far and abs(before) <= LARGE_ERROR)
        # A reading that is only repeated, as an analyser's is, is the first detector's business.
        return error != before and (far or self._spent[name] > output.settling), afresh


class _Loads:
    """The measured disturbances, as the sum of the changes that were seen to happen."""

    def __init__(self, count: int) -> None:
        self._sum, self._last = np.zeros(count), np.full(count, np.nan)
        self._was_good = np.zeros(count, dtype=bool)

    def advance(self, d: Array, gap: bool) -> tuple[Array, Array]:
        """Return that sum in the period before `d`, and any change at an unknown earlier time."""
        change, earlier = np.nan_to_num(d - self._last), self._sum
        seen = change * self._was_good * (not gap)
        self._sum, self._was_good = earlier + seen, ~np.isnan(d)
        self._last = np.where(self._was_good, d, self._last)
        return earlier, change - seen


class _Balance:
    """The inputs that make up for a change of the measured disturbances, once all has settled."""

    def __init__(self, controller: Controller, outputs: list[Output]) -> None:
        spec, self._limits = controller.spec, controller.u_limits
        gains = np.array([output.model.gain / output.span for output in outputs])
        of_u, of_d = np.split(gains * np.sqrt(spec.cost.q)[:, None], [spec.m], axis=1)
        span = spec.u_scale.span
        self._shift = -span[:, None] * np.linalg.pinv(of_u * span, WEAK) @ of_d

    def __call__(self, then: Array, now: Array) -> Array:
        """Return the inputs of `then` for the disturbances of `now`, within the limits."""
        m, (low, high) = len(self._shift), self._limits
        shifted = then[:m] + self._shift @ (now - then)[m:]
        return np.clip(shifted, np.minimum(low, then[:m]), np.maximum(high, then[:m]))


class _Resolution:
    """The least change that a sensor shows, how often it updates, and whether it has noise."""

    def __init__(self, output: Output) -> None:
        self._span, self._quantum = output.span, output.quantum
        self._least, self.last, self._reversals = math.inf, 0.0, 0.0
        self.interval = 0
        """The fewest samples between two changes; 0 until there have been two."""

    def observe(self, change: float, samples: int) -> None:
        """Take a change of the reading, which came `samples` after the last."""
        if self.last:
            self.interval = min(self.interval or samples, samples)
        # White noise turns a reading round at two samples in three; a clean signal seldom does.
        self._reversals = self._reversals * 0.95**samples + 0.05 * (change * self.last < 0)
        self.last, size = change, abs(change)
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
    """The residual test for one output.

    Histories have the latest sample first, and each `u` ends with the measured disturbances.
    """

    def __init__(self, output: Output, balance: _Balance, threshold: float | None) -> None:
        self._output, self._balance, self._threshold = output, balance, threshold
        self._model = model = output.model
        self._resolution = _Resolution(output)
        self._y, self._u = np.full_like(model.a, np.nan), np.zeros_like(model.b)
        self._residuals = np.zeros((len(model.impulse), 2))
        self._means, self._offsets = np.zeros(2), np.zeros(2)
        self._unseen = self._margin = 0.0
        self._unchanged = self._overdue = 0
        self._before = self._u[0]

    @property
    def at_rest(self) -> bool:
        return _least(self._pending()) <= LEAST_SHARE * self._output.span

    def observe(self, y: float, u: Array, missed: int, discontinuous: bool) -> None:
        """Take a reading. If `discontinuous`, a new value need not follow on from the last."""
        if math.isnan(self._y[0]):  # like the controller, take the plant to start at rest
            self._y[:], self._u[:], self._before = y, u, u
            self._means = self._offsets = np.full(2, self._residual(y))
            return
        self._u = np.vstack([u, self._u[:-1]])
        change = y - float(self._y[0])
        surprise = abs(self._residual(y) - self._means[0])
        spike = min(abs(change), surprise) > MOST_SHARE * self._output.span
        if change and (discontinuous or spike):
            # Older inputs than those of the outputs' lags are kept: they may still be on their way.
            rows = len(self._u)
            self._u = np.vstack([np.tile(u, (min(missed, rows), 1)), self._u])[:rows]
            self._y[:], self._u[: len(self._y)], self._means = y, u, self._offsets
        residual = self._residual(y)
        memories = self._memories(change or self._resolution.last)
        self._means = self._means + (residual - self._means) / memories
        self._unseen -= self._unseen / memories[0]
        self._y = np.append(y, self._y[:-1])
        self._residuals = np.vstack([[residual] * 2, self._residuals[:-1]])
        self._unchanged += 1
        if change:
            self._resolution.observe(change, self._unchanged)
            self._unchanged = 0
            self._start_test()

    def allow_for(self, change: Array) -> None:
        """Widen the threshold for a `change` of the disturbances, until the means absorb it."""
        gain = self._model.gain
        effect = float(gain[len(gain) - len(change) :] @ change)
        self._unseen, self._margin = self._unseen + effect, self._margin + effect

    def undone(self, u: Array) -> Array:
        """Return the inputs without the move under test, for the disturbances in `u`."""
        return self._balance(self._before, u)

    def unresponsive(self, u: Array, rest: Array, setpoint: float, active: bool) -> bool:
        """Judge the last reading. `rest` is where the inputs were when the plant last rested."""
        model, threshold = self._model, self._threshold or self._resolution.threshold
        # A reading that has come to its set-point stays there because the loop has found the load.
        # The means are given time to find it too.
        settling = self._unchanged <= self._output.settling
        if not active or (settling and abs(self._y[0] - setpoint) <= ON_TARGET * threshold):
            self._start_test()
        if not (active and self._unchanged) or abs(self._pending()[0]) <= threshold / RESOLUTIONS:
            self._before = rest
        expected = model.impulse @ (self._offsets - self._residuals)
        # An expectation that no move of ours accounts for is the model's error, or a spike's.
        undone = self.undone(u)
        commanded = model.gain[: len(undone)] @ (u[: len(undone)] - undone)
        shortfall = _least(expected) - abs(self._margin)
        self._overdue += bool(shortfall > threshold and abs(commanded) > threshold / 2)
        # An analyser, or a slowly polled device, holds each value for several samples.
        usual = min(2 * self._resolution.interval, self._output.longest_hold)
        return self._overdue >= self._output.delay and self._unchanged > usual

    def _memories(self, change: float) -> Array:
        """Return the samples that each mean remembers, if the reading moves in steps this big."""
        impulse = self._model.impulse
        long = max(5, len(impulse) / 4)
        quiet = abs(change * impulse.sum()) / (AMPLIFIED * self._output.span)
        return np.array([long, min(max(2, len(impulse) / 30, quiet), long)])

    def _start_test(self) -> None:
        self._offsets, self._margin, self._overdue = self._means, self._unseen, 0
        self._residuals[:] = self._offsets

    def _residual(self, y: float) -> float:
        return float(y - self._model.a @ self._y - np.vdot(self._model.b, self._u))

    def _pending(self) -> Array:
        """Return how far the output has yet to move if the inputs stay, by each mean."""
        model, y = self._model, self._y[0]
        imbalance = (model.a.sum() - 1) * y + model.b.sum(axis=0) @ self._u[0] + self._offsets
        return np.asarray(model.impulse.sum() * imbalance)


def _least(estimates: Array) -> float:
    """Return the least size of any value between the `estimates`."""
    return float(max(estimates.min(), -estimates.max(), 0.0))
