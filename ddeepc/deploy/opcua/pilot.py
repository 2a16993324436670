"""From a reading to a command: bumpless starts, short gaps and the limits of a node's type."""

import numpy as np
from asyncua import ua

from ddeepc.control.controller import Controller, Status
from ddeepc.deploy.opcua.mapping import NodeMap
from ddeepc.deploy.opcua.values import representable
from ddeepc.errors import DeePCError

LONGEST_GAP = 2  # samples that the controller's history may miss and still be used
ABSURD = "a value is absurdly far from the controller's data"


class Pilot:
    """A controller's time on one connection. `kinds` are the types of the actuators' nodes."""

    def __init__(
        self, controller: Controller, mapping: NodeMap, kinds: dict[str, ua.VariantType]
    ) -> None:
        self._controller, self._mapping, self._kinds = controller, mapping, kinds
        self._last: int | None = None
        limits = np.column_stack([*controller.u_limits, controller.rate_limits]).tolist()
        self._limits = dict(zip(mapping.inputs, limits, strict=True))
        for name, (low, high, rate) in self._limits.items():
            kind = kinds[name]
            if representable(0, low, high, kind) is None or not representable(1, 0, rate, kind):
                raise DeePCError(
                    f"The node of {name} is of type {kind.name}, which cannot move within the "
                    f"limits {low:g} to {high:g} by at most {rate:g} a step. Map a node that is "
                    "in the units of the controller's log."
                )

    def command(self, tick: int, values: dict[str, float]) -> tuple[dict[str, float], list[str]]:
        """Step the controller on a faultless reading; return the command and remarks on it."""
        controller, mapping = self._controller, self._mapping
        y, applied, references = (
            np.array([values[signal] for signal in signals])
            for signals in (mapping.outputs, mapping.readbacks, mapping.setpoints)
        )
        y_ref = references[: len(y)]
        u_ref = references[len(y) :] if controller.needs_u_ref else None
        remarks = []
        if self._last is None or tick - self._last - 1 > LONGEST_GAP:
            try:
                controller.reset(applied, y)
            except DeePCError:  # such as the 1e30 by which some devices mean a broken sensor
                return {}, [ABSURD]
            remarks.append("bumpless start")
        else:
            for _ in range(tick - self._last - 1):  # keeps one row of history a period
                controller.step(np.full_like(y, np.nan), y_ref, u_ref, applied=applied)
        u = controller.step(y, y_ref, u_ref, applied=applied)
        if Status.HELD in controller.status or not np.isfinite(u).all():
            self._last = None
            return {}, [ABSURD]
        self._last = tick
        if controller.status:
            remarks.append(str(controller.status))
        steps = zip(mapping.inputs, u.tolist(), applied.tolist(), strict=True)
        return {name: self._fit(name, value, now) for name, value, now in steps}, remarks

    def _fit(self, name: str, value: float, now: float) -> float:
        """Round to the node's type. Where the two disagree, the limits beat the rate limit."""
        (low, high, rate), kind = self._limits[name], self._kinds[name]
        fitted = representable(value, max(low, now - rate), min(high, now + rate), kind)
        if fitted is None:
            fitted = representable(value, low, high, kind)
        assert fitted is not None  # __init__ found such a number
        return fitted
