"""The loop's relays. Between this and the controller, their signals are duty cycles."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from ddeepc.control.relays import Relays
from ddeepc.control.spec import Spec
from ddeepc.errors import DeePCError
from ddeepc.live.mapping import NodeMap
from ddeepc.live.transports import NumberType, Reading

_ANY = NumberType("duty cycle", np.float64)


class Switching:
    """It outlasts connections and controllers, and so do the least times."""

    def __init__(self, spec: Spec, mapping: NodeMap) -> None:
        self._relays = Relays(spec) if len(spec.relays) else None
        chosen = self._relays.inputs if self._relays else ()
        self._readbacks = {mapping.inputs[i]: mapping.readbacks[i] for i in chosen}
        self._values = dict(zip(self._readbacks, spec.relays[:, 3:].tolist(), strict=True))
        self._tick = -1
        self._boolean: set[str] = set()
        self._sent: dict[str, float] = {}
        self._real: dict[str, float] = {}
        self.duties: dict[str, float] = {}
        """Of the relays that are ours. They go on through a hold, as a valve keeps its place."""

    def kinds(self, kinds: Mapping[str, NumberType]) -> dict[str, NumberType]:
        """Take the types of the inputs' nodes, and return them as the supervisor is to see them."""
        self._kinds = kinds
        self._boolean = {name for name, kind in kinds.items() if kind.dtype is np.bool_}
        for name in self._boolean - self._values.keys():
            raise DeePCError(
                f"The node of {name} is only on or off. Map a number, or fit the controller with "
                f"--relay {name}=ON:OFF, its least times in seconds."
            )
        for name in self._values.keys() - self._boolean:
            slack = np.ptp(self._values[name]) / 100
            if any(
                kinds[name].nearest(x, x - slack, x + slack) is None for x in self._values[name]
            ):
                raise DeePCError(
                    f"The node of {name} cannot hold {self._values[name]}. Map another."
                )
        return {name: _ANY if name in self._values else kind for name, kind in kinds.items()}

    def averaged(self, tick: int, reading: Reading) -> Reading:
        """Return the reading with each relay that did as it was told at its duty cycle."""
        if not self._relays:
            return reading
        self._real = {
            signal: self._value(name, reading.values[signal])
            for name, readback in self._readbacks.items()
            for signal in (readback, name)
        }
        obeyed = {
            signal: self.duties[name]
            for name, readback in self._readbacks.items()
            for signal in (readback, name)
            if name in self.duties and self._real[signal] == self._sent.get(name)
        }
        periods, self._tick = tick - self._tick, tick
        # Over an outage a relay stays as it is, which no later switching should make up for.
        ours = np.array([name in obeyed and periods < 3 for name in self._values])
        self._relays.observe(np.array([self._real[name] for name in self._values]), ours, periods)
        return replace(
            reading, values=reading.values | self._real | obeyed, ripple=self._relays.ripple
        )

    def recorded(self, values: dict[str, float]) -> dict[str, float]:
        """Return the supervisor's `values` with what the relays really did."""
        return values | self._real

    def switched(self, command: Mapping[str, float], theirs: Collection[str]) -> dict[str, float]:
        """Return what to write for a `command`, even an empty one, to inputs not `theirs`."""
        if not self._relays:
            return dict(command)
        duties = self.duties | {name: u for name, u in command.items() if name in self._values}
        self.duties = {name: duty for name, duty in duties.items() if name not in theirs}
        wanted = np.array([self.duties.get(name, low) for name, (low, _) in self._values.items()])
        states = zip(self._values, self._relays.switched(wanted).tolist(), strict=True)
        # Unless a relay's node can be read, nobody knows how long it has been on.
        self._sent = {x: u for x, u in states if x in self.duties and not np.isnan(self._real[x])}
        return {name: u for name, u in command.items() if name not in self._values} | {
            name: self._stored(name, u) for name, u in self._sent.items()
        }

    def _stored(self, name: str, u: float) -> float:
        if name in self._boolean:
            return float(u == self._values[name][1])
        return self._kinds[name].nearest(u, -np.inf, np.inf) or 0

    def _value(self, name: str, read: float) -> float:
        """Return the nearer of the relay's two values."""
        low, high = self._values[name]
        share = read if name in self._boolean and read in (0, 1) else (read - low) / (high - low)
        return read if np.isnan(read) else high if share > 0.5 else low
