"""A simulated plant as signals, which a server of any protocol can publish."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from ddeepc.control.controller import Controller
from ddeepc.errors import DeePCError
from ddeepc.live.mapping import DRIFT, ENABLE, HEARTBEAT, NO_LIMIT, setpoint_of
from ddeepc.live.presets import Preset
from ddeepc.live.timing import Clock, Timer
from ddeepc.phrases import span
from ddeepc.plants import Heater
from ddeepc.signals.log import Array

SHORTEST_INTERVAL = 0.01  # s; a server in Python cannot keep a faster pace
LONGEST_CATCH_UP = 100  # steps
POWER = "simulator.power"  # the heaters' strength, by which a client can wear them out
_DRIFTING = 0.9995  # a pole beyond which a plant does not stay near its start


class Simulation:
    """`values` has each signal's first value. All but the `readings` are for clients to write."""

    def __init__(
        self, period: float, u: dict[str, float], limits: Array, readings: dict[str, float]
    ) -> None:
        self.period, self.inputs, self.readings = period, (*u,), (*readings,)
        self._u, self._limits = np.array([*u.values()], float), limits
        self.values = readings | u
        self.mapped = [*self.values]
        """The signals that the loop can use."""
        self.switches = {ENABLE, HEARTBEAT, DRIFT} - self.values.keys()
        self.waits = False
        """Whether the plant rests until an input first moves, since it would run away."""

    @property
    def driving(self) -> list[str]:
        """The signals that act on the plant."""
        return [*self.inputs, *self.values.keys() & {POWER}]

    def _add(self, values: Mapping[str, float], mapped: bool = True) -> None:
        new = {name: float(x) for name, x in values.items() if name not in self.values}
        self.values |= new
        self.mapped += [*new] * mapped

    def _add_switches(
        self, outputs: tuple[str, ...], limits: Array, rates: Array, mapped: bool
    ) -> None:
        """`limits` has the lows and highs of the outputs."""
        self._add({ENABLE: 1, HEARTBEAT: 0})
        switches = {f"{name}.manual": 0.0 for name in self.inputs}
        switches |= {f"{name}.out_of_service": 0.0 for name in outputs} | {DRIFT: 0.0}
        self.switches |= switches.keys() - self.values.keys()
        ends = np.hstack([self._limits, limits]).clip(-NO_LIMIT, NO_LIMIT)
        for name, (low, high) in zip(self.inputs + outputs, ends.T, strict=True):
            switches |= {f"{name}.low": low, f"{name}.high": high}
        switches |= {f"{u}.rate": min(x, NO_LIMIT) for u, x in zip(self.inputs, rates, strict=True)}
        self._add(switches, mapped)

    def advance(self, written: Mapping[str, float], steps: int = 1) -> dict[str, float]:
        """Apply what clients have `written` for some periods, and return the signals to publish.

        Those are the readings, and each input whose actuator does otherwise than it was asked.
        """
        asked = np.array([written[name] for name in self.inputs])
        applied = np.where(np.isnan(asked), self._u, asked.clip(*self._limits))
        self.waits &= bool(np.allclose(applied, self._u, rtol=1e-6))
        self._u = applied
        with np.errstate(all="ignore"):  # a plant driven to overflow just reads NaN
            readings = self._run(written, steps)
        others = zip(self.inputs, applied.tolist(), asked, strict=True)
        return {name: u for name, u, wish in others if u != wish} | readings

    def _run(self, written: Mapping[str, float], steps: int) -> dict[str, float]:
        raise NotImplementedError

    def check_speed(self, speed: float) -> None:
        fastest = self.period / SHORTEST_INTERVAL
        if not 0 < speed <= fastest:
            raise DeePCError(f"--speed is {speed:g}. Give one above 0 and at most {fastest:g}.")

    async def keep_pace(
        self, advance: Callable[[int], Awaitable[None]], speed: float, stop: asyncio.Event
    ) -> None:
        """Call `advance` with the steps that are due, until `stop`."""
        clock, last = Clock(self.period / speed, Timer(), phase=0.0), -1
        while (tick := await clock.tick(stop)) is not None:
            # Unlike a controller, a plant does not pause while the machine is busy.
            await advance(min(tick - last, LONGEST_CATCH_UP))
            last = tick


class BuiltIn(Simulation):
    """One of the `PRESETS`."""

    def __init__(self, preset: Preset) -> None:
        self._preset, self._rng, plant = preset, np.random.default_rng(0), preset.plant
        self._x, m, p = preset.rest(preset.u_start), len(plant.inputs), len(plant.outputs)
        u, y = _named(plant.inputs, preset.u_start), _named(plant.outputs, plant.measure(self._x))
        super().__init__(plant.period, u, np.outer(preset.u_range, np.ones(m)), y)
        wanted = plant.measure(preset.rest(preset.u_target)).round(2)
        self._add(
            _named(
                map(setpoint_of, plant.outputs + plant.inputs), np.r_[wanted[0], preset.u_target]
            )
        )
        free = np.outer([-np.inf, np.inf], np.ones(p))
        self._add_switches(plant.outputs, free, np.full(m, np.inf), True)
        # The loop's own controller knows its output limits, which these would replace.
        self.mapped = [
            x
            for x in self.mapped
            if x not in {f"{y}.{end}" for y in plant.outputs for end in ("low", "high")}
        ]
        if isinstance(plant, Heater):
            self._add({POWER: plant.power}, False)

    def _run(self, written: Mapping[str, float], steps: int) -> dict[str, float]:
        plant = self._preset.plant
        if POWER in written:
            plant = Heater(1.0 if math.isnan(written[POWER]) else written[POWER])
        for _ in range(steps):
            self._x = plant.step(self._x, self._u[None])
        y = plant.measure(self._x)[0]
        return _named(plant.outputs, y + self._preset.noise * self._rng.standard_normal(len(y)))


class Learned(Simulation):
    """The model behind a controller, under its log's own noise and disturbances, to and fro."""

    def __init__(self, controller: Controller) -> None:
        # These need SciPy, which the built-in plants do without.
        from ddeepc.identification.ensemble import Ensemble
        from ddeepc.identification.storage import stored_model

        spec = controller.spec
        if not (model := stored_model(spec.model)) or not (upsets := model.upsets):
            raise DeePCError("This controller's file holds no model. Fit it with this release.")
        (member,), scale = model.members(1), model.u_scale
        wanted = np.r_[
            model.y_scale.apply(upsets.usual_y), scale.apply(np.r_[upsets.usual_u, upsets.d[0]])
        ]
        low, high = (
            np.r_[model.y_scale.apply(y), scale.apply(np.r_[u, upsets.d[0]])][None]
            for y, u in zip(controller.y_limits, controller.u_limits, strict=True)
        )
        (x,), (driving,) = member.rest_near(wanted[None], low, high)
        u = scale.undo(driving)[: spec.m].clip(*controller.u_limits)
        self._plant, self._upsets, self._row = Ensemble(model, [member], [x], u), upsets, 0
        self._intervals, self._names = np.rint(model.intervals), model.outputs + model.disturbances
        y = self._plant.measure(np.zeros(spec.p))[0]
        readings = _named(self._names, np.r_[y, upsets.d[0]])
        super().__init__(
            spec.period, _named(spec.inputs, u), np.array(controller.u_limits), readings
        )
        self.waits = model.linear.growth > _DRIFTING
        rests = zip(
            spec.outputs + spec.inputs,
            np.r_[y, u],
            np.r_[spec.y_scale.span, spec.u_scale.span],
            strict=True,
        )
        stepped = controller.tracked + spec.inputs * controller.needs_u_ref
        self._add(
            {
                setpoint_of(name): float(span(x, x + size)[0])
                for name, x, size in rests
                if name in stepped
            }
        )
        adjustable = bool(spec.forecast)
        self._add_switches(
            spec.outputs, np.array(controller.y_limits), controller.rate_limits, adjustable
        )
        self._add({f"{name}.price": price for name, price in controller.prices.items()})

    def _run(self, written: Mapping[str, float], steps: int) -> dict[str, float]:
        before, (innovations, d, *_) = self._row, self._upsets
        self._row += steps
        for row in range(before, before if self.waits else self._row):
            k = _to_and_fro(row, len(d))
            self._plant.step(self._u, d[k], innovations[k])
        k = _to_and_fro(self._row, len(d))
        values = np.r_[self._plant.measure(innovations[k])[0], d[k]]
        due = np.r_[self._row // self._intervals > before // self._intervals, [True] * d.shape[1]]
        return _named(np.compress(due, self._names).tolist(), values[due.astype(bool)])


def _to_and_fro(row: int, rows: int) -> int:
    """Going back at each end, a disturbance makes no jump."""
    return min(row % (2 * rows), 2 * rows - 1 - row % (2 * rows))


def _named(names: Iterable[str], values: ArrayLike) -> dict[str, float]:
    return dict(zip(names, np.ravel(values).astype(float).tolist(), strict=True))
