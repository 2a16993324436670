"""Where the actuators have been sent, and what their nodes and limits let them be sent next."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from ddeepc.control.controller import Controller
from ddeepc.control.spec import Limits
from ddeepc.errors import DeePCError
from ddeepc.live.mapping import NodeMap
from ddeepc.live.readback import PERSISTS, Finding, Readback
from ddeepc.live.transports import NumberType
from ddeepc.live.writers import Overwrites

_BAND = 0.1  # of an input's range: more than a working valve's offset and stiction together
_ADVICE = {
    Finding.OVERRIDDEN: "They stay beside its read-back until it does. If it is only sticky or "
    "slow, start again with a larger --readback-band.",
    Finding.FALSE: "The outputs follow the commands instead, so it is ignored. Check its sensor.",
}


class Actuators:
    """The inputs of `controller` under `mapping`. Every dict is by name, in the plant's units."""

    def __init__(
        self, controller: Controller, mapping: NodeMap, bands: Mapping[str, float]
    ) -> None:
        self.take_limits(controller)
        self._signals = dict(zip(mapping.inputs, mapping.readbacks, strict=True))
        self._kinds: dict[str, NumberType] = {}
        width = np.nan_to_num(np.ptp(controller.u_limits, axis=0), posinf=0)
        ranges = np.maximum(width, controller.spec.u_scale.span).tolist()
        spans = dict(zip(mapping.inputs, ranges, strict=True))
        self.bands = {name: bands.get(name, _BAND * span) for name, span in spans.items()}
        self._readbacks = {name: Readback(band) for name, band in self.bands.items()}
        self._overwrites = {name: Overwrites(name, span) for name, span in spans.items()}
        self._sent: dict[str, float] = {}
        self._readings: dict[str, float] = {}
        self._driven: Collection[str] = ()
        self._targets: dict[str, float] = {}
        self._sides: dict[str, float] = {}
        self.driving: dict[str, float] = {}
        """The last accepted command, or the position if the read-back has changed since.

        A read-back that has stopped with the PLC therefore hides no command.
        """

    @property
    def positions(self) -> dict[str, float]:
        """Where the controller is to take the actuators to be."""
        return {name: readback.position for name, readback in self._readbacks.items()}

    @property
    def undecided(self) -> dict[str, int]:
        """The read-backs that await the outputs' word, with the samples since they departed."""
        return {name: each.departed for name, each in self._readbacks.items() if each.undecided}

    @property
    def doubted(self) -> list[str]:
        """The read-backs' signals that are false, or may be a glitch."""
        return [
            self._signals[name]
            for name, each in self._readbacks.items()
            if each.finding is Finding.FALSE or 0 < each.departed < PERSISTS
        ]

    @property
    def remarks(self) -> list[str]:
        remarks = [f"{u} has another writer" for u, each in self._overwrites.items() if each.alarm]
        return remarks + [
            f"{name} {each.finding.value}"
            if each.finding is not Finding.FOLLOWS
            else f"{self._signals[name]} is far from the command"
            for name, each in self._readbacks.items()
            if each.departed or each.finding is not Finding.FOLLOWS
        ]

    @property
    def alarms(self) -> dict[str, str]:
        alarms = {f"{u} writer": each.alarm for u, each in self._overwrites.items() if each.alarm}
        return alarms | {
            f"{name} {each.finding.name}": f"{name} {each.finding.value}. {_ADVICE[each.finding]}"
            for name, each in self._readbacks.items()
            if each.finding is not Finding.FOLLOWS
        }

    def take_limits(self, controller: Controller) -> None:
        """Keep to the limits that `controller` has now, and leave its inputs in manual alone."""
        limits = np.column_stack([*controller.u_limits, controller.rate_limits]).tolist()
        self._limits = dict(zip(controller.inputs, limits, strict=True))
        self._manual, self._sums = controller.manual, controller.sum_limits

    def set_types(self, kinds: dict[str, NumberType]) -> None:
        """Take the types of the inputs' nodes."""
        self._kinds = kinds

    def can_move(self, name: str, low: float, high: float, rate: float) -> bool:
        """Say whether the input's node can take a value, and a step, within these limits."""
        kind = self._kinds[name]
        if not (low < high and rate > 0) or kind.nearest(0, low, high) is None:
            return False
        return kind.step <= rate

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

    def observe(self, values: Mapping[str, float], active: bool, starting: bool) -> list[str]:
        """Take a sample with finite read-backs, and return any reason not to start from it yet.

        Parameters
        ----------
        active : whether the loop may write
        starting : whether control has been suspended, so that a fallback may have taken over
        """
        was_driven = self._driven
        self._driven = self._signals.keys() - {*self._manual} if active else ()
        waiting = []
        for name, readback in self._readbacks.items():
            reading, node = values[self._signals[name]], values.get(name, math.nan)
            self._overwrites[name].observe(node)
            # The node has the last word, unless a read-back of its own says that it is not in use.
            doubt = math.inf if readback.finding is Finding.FALSE else readback.band
            in_use = abs(node - reading) <= doubt
            sent = node if in_use else self._sent.get(name, reading)
            readback.observe(sent, reading, name in was_driven and name in self._driven)
            if starting and readback.undecided:
                readback.start_from_reading()
            elif starting and readback.departed and readback.finding is Finding.FOLLOWS:
                waiting.append(f"waiting to see where {name} is")
            self._sent[name] = readback.origin
            if reading != self._readings.get(name):
                self.driving[name], self._readings[name] = readback.position, reading
        return waiting

    def decide(self, real: bool) -> None:
        """Take the outputs' word on the `undecided` read-backs."""
        for name in self.undecided:
            self._readbacks[name].decide(real)
            self._sent[name] = self._readbacks[name].origin

    def confirm(self, accepted: dict[str, float]) -> None:
        """Take the commands that the server accepted."""
        self.driving |= accepted
        self._sent |= accepted
        for name, command in accepted.items():
            self._overwrites[name].wrote(command)
        for name in accepted.keys() & self._targets.keys():
            self._sides[name] = accepted[name] - self._targets[name]

    def rounded(self, command: dict[str, float]) -> dict[str, float]:
        """Return `command` in the nodes' types, within the limits and the rate limits."""
        own = (name for name in command if name not in self._manual)
        return self._within_sums(
            {name: self._round(name, command[name], self._readbacks[name].origin) for name in own}
        )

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
        targets = {name: self._round(name, u) for name, u in self._targets.items()}
        self._targets = self._within_sums(targets)
        for name, target in list(self._targets.items()):
            (low, high, rate), now = self._limits[name], self._readbacks[name].origin
            if name in self._sides and self._sides[name] * (now - target) <= 0:
                del self._targets[name]
            else:
                inside = min(max(now, low), high)
                step = min(max(target, inside - rate), inside + rate)
                command[name] = self._round(name, step, now)
        return self._within_sums(command)

    def _within_sums(self, command: dict[str, float]) -> dict[str, float]:
        """Take back what rounding or a ramp has added beyond a sum's limit."""
        u = self.positions | command if self._sums else command
        for weights, least, most in self._sums:
            # The input that has moved furthest towards the limit gives way first.
            moves = {
                x: abs(w * (u[x] - self.positions[x])) for x, w in weights.items() if x in command
            }
            for name in sorted(moves, key=lambda x: -moves[x]):
                total = sum(weight * u[each] for each, weight in weights.items())
                above = total - most if most is not None and total > most else 0
                excess = total - least if least is not None and total < least else above
                (low, high, _), wanted = self._limits[name], u[name] - excess / weights[name]
                down = wanted < u[name]
                ends = (low, wanted) if down else (wanted, high)
                found = self._kinds[name].nearest(wanted, *ends) if low <= wanted <= high else None
                if excess:
                    u[name] = self._round(name, wanted) if found is None else found
        return {name: u[name] for name in command}

    def _round(self, name: str, value: float, now: float | None = None) -> float:
        """Round to the node's type. Where the two disagree, the limits beat the rate limit."""
        (low, high, rate), kind = self._limits[name], self._kinds[name]
        fitted = None
        if now is not None:
            fitted = kind.nearest(value, max(low, now - rate), min(high, now + rate))
        if fitted is None:
            fitted = kind.nearest(value, low, high)
        assert fitted is not None  # can_move found such a number
        return fitted
