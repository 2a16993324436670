"""Where the actuators have been sent, and what their nodes and limits let them be sent next."""

import math

import numpy as np

from ddeepc.control.controller import Controller
from ddeepc.control.spec import Limits
from ddeepc.errors import DeePCError
from ddeepc.live.mapping import NodeMap
from ddeepc.live.transports import NumberType


class Actuators:
    """The inputs of `controller` under `mapping`. Every dict is by name, in the plant's units."""

    def __init__(self, controller: Controller, mapping: NodeMap) -> None:
        self.take_limits(controller)
        self._signals = dict(zip(mapping.inputs, mapping.readbacks, strict=True))
        self._kinds: dict[str, NumberType] = {}
        self._readbacks: dict[str, float] = {}
        self._targets: dict[str, float] = {}
        self._sides: dict[str, float] = {}
        self.positions: dict[str, float] = {}
        """The last accepted command, or the read-back if that has changed since.

        A read-back that has stopped with the PLC therefore hides no command.
        """

    def take_limits(self, controller: Controller) -> None:
        """Keep to the limits that `controller` has now, and leave its inputs in manual alone."""
        limits = np.column_stack([*controller.u_limits, controller.rate_limits]).tolist()
        self._limits = dict(zip(controller.inputs, limits, strict=True))
        self._manual = controller.manual

    def set_types(self, kinds: dict[str, NumberType]) -> None:
        """Take the types of the inputs' nodes."""
        self._kinds = kinds

    def can_move(self, name: str, low: float, high: float, rate: float) -> bool:
        """Say whether the input's node can take a value, and a step, within these limits."""
        kind = self._kinds[name]
        if not (low < high and rate > 0) or representable(0, low, high, kind) is None:
            return False
        return bool(representable(1, 0, rate, kind))

    def require_room(self, limits: Limits) -> None:
        """Refuse the limits of a controller's file if a node could never move within them."""
        ends = zip(self._signals, limits.u_low, limits.u_high, limits.rate, strict=True)
        for name, low, high, rate in ends:
            if not self.can_move(name, low, high, rate):
                raise DeePCError(
                    f"The node of {name} is of type {self._kinds[name].name}, which cannot move "
                    f"within the limits {low:g} to {high:g} by at most {rate:g} per step. Map a "
                    "node that is in the units of the controller's log."
                )

    def observe(self, values: dict[str, float]) -> None:
        """Take the read-backs from a sample's finite `values`."""
        for name, signal in self._signals.items():
            if values[signal] != self._readbacks.get(name):
                self.positions[name] = self._readbacks[name] = values[signal]

    def confirm(self, accepted: dict[str, float]) -> None:
        """Take the commands that the server accepted."""
        self.positions |= accepted
        for name in accepted.keys() & self._targets.keys():
            self._sides[name] = accepted[name] - self._targets[name]

    def rounded(self, command: dict[str, float]) -> dict[str, float]:
        """Return `command` in the nodes' types, within the limits and a step of the read-backs."""
        return {
            name: self._round(name, u, self._readbacks[name])
            for name, u in command.items()
            if name not in self._manual
        }

    def start_ramp(self, targets: dict[str, float]) -> None:
        """Begin a move to `targets`, in place of any other. With no targets, cancel the move."""
        self._targets, self._sides = dict(targets), {}

    @property
    def ramping(self) -> bool:
        return bool(self._targets)

    def ramp(self) -> dict[str, float]:
        """Return the move's next command, at the rate limits; empty once the move is over.

        An input is let go when it arrives, or when someone else takes it past its target, so
        the move does not work against a fallback in the PLC.
        """
        command = {}
        for name in self._targets.keys() & self._manual:
            del self._targets[name]
        self._targets = {name: self._round(name, u) for name, u in self._targets.items()}
        for name, target in list(self._targets.items()):
            (low, high, rate), now = self._limits[name], self.positions[name]
            if name in self._sides and self._sides[name] * (now - target) <= 0:
                del self._targets[name]
            else:
                inside = min(max(now, low), high)
                step = min(max(target, inside - rate), inside + rate)
                command[name] = self._round(name, step, now)
        return command

    def _round(self, name: str, value: float, now: float | None = None) -> float:
        """Round to the node's type. Where the two disagree, the limits beat the rate limit."""
        (low, high, rate), kind = self._limits[name], self._kinds[name]
        fitted = None
        if now is not None:
            fitted = representable(value, max(low, now - rate), min(high, now + rate), kind)
        if fitted is None:
            fitted = representable(value, low, high, kind)
        assert fitted is not None  # can_move found such a number
        return fitted


def representable(value: float, low: float, high: float, kind: NumberType) -> float | None:
    """Return the number of type `kind` in [low, high] nearest to `value`; None if there is none."""
    dtype = kind.dtype
    if np.issubdtype(dtype, np.integer):
        ends = np.iinfo(dtype)
        low, high = math.ceil(max(low, ends.min)), math.floor(min(high, ends.max))
        return min(max(round(value), low), high) if low <= high else None
    largest = float(np.finfo(dtype).max)
    near = dtype(min(max(min(max(value, low), high), -largest), largest))
    if not low <= float(near) <= high and abs(float(near)) < largest:
        near = np.nextafter(near, dtype(largest if float(near) < low else -largest))
    return float(near) if low <= float(near) <= high else None
