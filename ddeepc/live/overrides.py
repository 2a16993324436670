"""Passing the operator's switches, limits and prices on to the controller."""

import math
from collections.abc import Collection, Mapping
from contextlib import suppress

from ddeepc.control.controller import Controller
from ddeepc.control.spec import Limits
from ddeepc.errors import DeePCError
from ddeepc.live.actuators import Actuators
from ddeepc.live.mapping import NO_LIMIT, NodeMap


class Overrides:
    """Reads the signals `mapping.overrides`. It outlasts connections and controllers."""

    def __init__(self, mapping: NodeMap, actuators: Actuators) -> None:
        self._mapping, self._actuators = mapping, actuators
        self._last_good: dict[str, float] = {}
        self.switched_off: list[str] = []
        """The outputs that the operator has taken out of service."""
        self.without_room: list[str] = []
        self.problems: dict[str, str] = {}
        """By column, why its limits cannot be used."""

    def unknown(self, values: Mapping[str, float]) -> list[str]:
        """Take a sample's `values`, and name each limit that has never had a good one."""
        signals = self._mapping.overrides
        self._last_good |= {s: values[s] for s in signals if not math.isnan(values[s])}
        lacking = (s for s in signals if s not in self._last_good and not s.endswith(".age"))
        return [f"{s} has had no good value yet" for s in lacking]

    def apply(self, controller: Controller, fitted: Limits, shed: Collection[str]) -> list[str]:
        """Bring `controller` up to date, and return remarks on what the operator should know.

        Parameters
        ----------
        fitted : the limits in its file. Those of the inputs can be narrowed, but not widened.
        shed : outputs that are out of service whatever their switch says
        """
        mapping, given = self._mapping, self._last_good
        manual = [name for name in mapping.inputs if mapping.switched(name, "manual", given)]
        out = [name for name in mapping.outputs if mapping.switched(name, "out_of_service", given)]
        remarks = [f"{name} is in manual" for name in manual]
        remarks += [f"{name} is out of service" for name in out]
        remarks += [f"{name} is shed" for name in shed if name not in out]
        self.switched_off, self.without_room, problems = out, [], {}
        now, u_limits, y_limits, rates = controller.spec.limits, {}, {}, {}
        for i, name in enumerate(mapping.inputs):
            low = max(self._given(name, "low", -math.inf), fitted.u_low[i])
            high = min(self._given(name, "high", math.inf), fitted.u_high[i])
            rate = min(self._given(name, "rate", math.inf), fitted.rate[i])
            if not self._actuators.can_move(name, low, high, rate):
                manual.append(name)
                self.without_room.append(name)
                problems[name] = f"{name} is left alone, since its limits leave it no room"
            elif (low, high, rate) != (now.u_low[i], now.u_high[i], now.rate[i]):
                u_limits[name], rates[name] = (low, high), rate
        for i, name in enumerate(mapping.outputs):
            low = self._given(name, "low", fitted.y_low[i])
            high = self._given(name, "high", fitted.y_high[i])
            if not low < high:
                problems[name] = (
                    f"{name} keeps its last limits, since its low is not below its high"
                )
            elif (low, high) != (now.y_low[i], now.y_high[i]):
                y_limits[name] = low, high
        if y_limits:
            controller.set_limits(y_limits=y_limits)
        try:
            if u_limits:
                controller.set_limits(u_limits, rate_limits=rates)
        except DeePCError:
            problems[""] = "the inputs keep their last limits, since the new ones break a sum's"
        now_priced, columns = controller.prices, (*mapping.inputs, *mapping.outputs)
        prices = {name: given[key] for name in columns if (key := f"{name}.price") in given}
        if any(now_priced.get(name, 0) != price for name, price in prices.items()):
            with suppress(DeePCError):  # such as the 1e30 of a broken node
                controller.set_prices(prices)
        controller.manual, controller.out_of_service = manual, [*out, *shed]
        self._actuators.take_limits(controller)
        self.problems = problems
        return [*remarks, *problems.values()]

    def _given(self, name: str, limit: str, otherwise: float) -> float:
        value = self._last_good.get(f"{name}.{limit}", otherwise)
        return math.copysign(math.inf, value) if abs(value) > NO_LIMIT / 2 else value
