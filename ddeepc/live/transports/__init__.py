"""What the loop needs of a protocol. Each protocol is a package here."""

import asyncio
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from ddeepc.errors import DeePCError
from ddeepc.live.mapping import NodeMap
from ddeepc.live.timing import Timer

# Seconds to wait for an answer. A small PLC takes far longer over a secure handshake.
TIMEOUT, CONNECT_TIMEOUT = 4.0, 20.0
SERVER = ""  # no signal has this name


class ConnectionLost(DeePCError):
    """The server did not answer, or answered a whole request with an error."""


class LoginRefused(DeePCError):
    """Not worth another try: that could lock the account."""


class NumberType(NamedTuple):
    """The numbers that a node can hold: the protocol's name for them, and NumPy's type."""

    name: str
    dtype: Any
    scale: float = 1.0
    offset: float = 0.0
    """A value is `scale` times the stored number, plus `offset`."""

    @property
    def step(self) -> float:
        """The least change that it can make."""
        return abs(self.scale) if np.issubdtype(self.dtype, np.integer) else 0.0

    def value_of(self, stored: float) -> float:
        if (self.scale, self.offset) == (1, 0):
            return stored
        return float(f"{stored * self.scale + self.offset:.14g}")  # 3 times 0.1 is then 0.3

    def nearest(self, value: float, low: float, high: float) -> float | None:
        """Return the nearest to `value` that it can hold from `low` to `high`; None if none."""
        wanted = (min(max(value, low), high) - self.offset) / self.scale
        near: list[Any]
        if self.step:
            ends = np.iinfo(self.dtype)
            first = min(max(round(min(max(wanted, -1e30), 1e30)), ends.min), ends.max)
            near = [first, max(first - 1, ends.min), min(first + 1, ends.max)]
        else:
            largest = float(np.finfo(self.dtype).max)
            near = [self.dtype(min(max(wanted, -largest), largest))]
            near += [np.nextafter(near[0], self.dtype(end)) for end in (-largest, largest)]
            near = [*map(float, near)]
        return next((x for x in map(self.value_of, near) if low <= x <= high), None)


@dataclass(frozen=True)
class Reading:
    """The plant's signals at one sample."""

    values: dict[str, float]
    """Every signal that is read or fixed, in the plant's units; NaN if it cannot be used."""
    faults: dict[str, str] = field(default_factory=dict)
    """By signal, why it cannot be used, in words that name it. `SERVER` concerns them all."""
    ahead: dict[str, list[float]] = field(default_factory=dict)
    """The coming values of a set-point or disturbance, by column, from the next period on."""
    ripple: Any = 0.0
    """What the relays' switching has added to each output."""


class Connection(Protocol):
    """The mapped signals of one session. A request that fails raises `ConnectionLost`."""

    speed: float
    """Plant seconds in a second. Only our simulator can set it, so no real plant is sped up."""
    lost: asyncio.Event
    """Set if the connection breaks between requests, so that it can be back for the next."""

    @property
    def kinds(self) -> dict[str, NumberType]:
        """The type of each input's node."""

    @property
    def places(self) -> dict[str, str]:
        """Where each input's node is, in the same words however the user has spelt it."""

    async def read(self, max_age: float) -> Reading:
        """Read all signals. A measurement is stale after `max_age` of the plant's seconds."""

    async def write(self, values: dict[str, float]) -> dict[str, str]:
        """Write `values` by signal, and return the reason of each signal that refused."""

    async def close(self) -> None:
        """End the session, whether or not the server still answers."""


class Transport(Protocol):
    """The way to one server."""

    @property
    def url(self) -> str:
        """What events call the server."""

    async def open(self, mapping: NodeMap, write: bool, timer: Timer) -> Connection:
        """Connect, and check the nodes of `mapping`, for writing too if `write`."""
