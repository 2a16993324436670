"""Where the actuators have been sent, and what their nodes and limits let them be sent next."""

import numpy as np
from asyncua import ua

from ddeepc.control.controller import Controller
from ddeepc.deploy.opcua.mapping import NodeMap
from ddeepc.deploy.opcua.values import representable
from ddeepc.errors import DeePCError


class Actuators:
    """The inputs of `controller` under `mapping`. Every dict is by name, in the plant's units."""

    def __init__(self, controller: Controller, mapping: NodeMap) -> None:
        limits = np.column_stack([*controller.u_limits, controller.rate_limits]).tolist()
        self._limits = dict(zip(mapping.inputs, limits, strict=True))
        self._signals = dict(zip(mapping.inputs, mapping.readbacks, strict=True))
        self._kinds: dict[str, ua.VariantType] = {}
        self._readbacks: dict[str, float] = {}
        self._targets: dict[str, float] = {}
        self._sides: dict[str, float] = {}
        self.positions: dict[str, float] = {}
        """The last accepted command, or the read-back if that has changed since.

        A read-back that has stopped with the PLC therefore hides no command.
        """

    def set_types(self, kinds: dict[str, ua.VariantType]) -> None:
        """Take the types of the inputs' nodes, and refuse one that could never move."""
        for name, (low, high, rate) in self._limits.items():
            kind = kinds[name]
            if representable(0, low, high, kind) is None or not representable(1, 0, rate, kind):
                raise DeePCError(
                    f"The node of {name} is of type {kind.name}, which cannot move within the "
                    f"limits {low:g} to {high:g} by at most {rate:g} a step. Map a node that is "
                    "in the units of the controller's log."
                )
        self._kinds = kinds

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
        return {name: self._round(name, u, self._readbacks[name]) for name, u in command.items()}

    def start_ramp(self, targets: dict[str, float]) -> None:
        """Begin a move to `targets`, in place of any other. With no targets, cancel the move."""
        self._targets = {name: self._round(name, u) for name, u in targets.items()}
        self._sides = {}

    def ramp(self) -> dict[str, float]:
        """Return the move's next command, at the rate limits; empty once the move is over.

        An input is let go when it arrives, or when someone else takes it past its target, so
        the move does not work against a fallback in the PLC.
        """
        command = {}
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
        assert fitted is not None  # set_types found such a number
        return fitted
