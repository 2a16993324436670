"""One connection to a Modbus device: its points checked once, then read and written together."""

import asyncio
import ipaddress
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException

from ddeepc.errors import DeePCError
from ddeepc.live.mapping import NodeMap
from ddeepc.live.timing import Timer, unless_stopped
from ddeepc.live.transports import (
    CONNECT_TIMEOUT,
    TIMEOUT,
    Connection,
    ConnectionLost,
    NumberType,
    Reading,
)
from ddeepc.live.transports.modbus.points import MOST, Point, Unsuitable

SIMULATOR = "ddeepc simulator"  # its vendor; its product code is its speed
_NO_FUNCTION, _NO_ADDRESS = "illegal function", "illegal address"
_EXCEPTIONS = {
    1: _NO_FUNCTION,
    2: _NO_ADDRESS,
    3: "illegal value",
    4: "device failure",
    6: "device busy",
    10: "no path from the gateway",
    11: "no answer behind the gateway",
}


@dataclass(frozen=True)
class Modbus:
    """The `Transport` to a device. The mapping's addresses start at `first`."""

    host: str
    port: int
    first: int
    unit: int = 1
    timeout: float = TIMEOUT
    connect_timeout: float = CONNECT_TIMEOUT

    @classmethod
    def at(cls, address: str, *options: Any) -> "Modbus":
        with suppress(ValueError):
            parts = urlsplit(f"//{address}")
            if parts.hostname and parts.netloc == address and "@" not in address:
                return cls(parts.hostname, 502 if parts.port is None else parts.port, *options)
        raise DeePCError(f"{address} is not a Modbus address. Write it as HOST or HOST:PORT.")

    @property
    def url(self) -> str:
        return f"{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"

    async def open(self, mapping: NodeMap, write: bool, timer: Timer) -> Connection:
        connection = _Connection(self, _points(self, mapping, write), mapping, timer)
        try:
            await connection.start()
        except BaseException:
            await connection.close()
            raise
        return connection


def _points(device: Modbus, mapping: NodeMap, write: bool) -> dict[str, Point]:
    """Return each signal's point, or name all that are unsuitable. Nothing has been sent yet."""
    points, faults = {}, {}
    for signal, text in mapping.nodes.items():
        try:
            if text == mapping.default_node(signal):
                raise Unsuitable("is not mapped, and Modbus has no default places")
            point = points[signal] = Point.parse(text, device.first, device.unit)
            if write and signal in mapping.written and not point.writable:
                raise Unsuitable("cannot be written; map a whole holding register, or a coil")
            if point.count > 1 and signal not in mapping.previews:
                raise Unsuitable("is one number; leave out the count")
        except Unsuitable as why:
            faults[signal] = str(why)
    own = set(zip(mapping.inputs, mapping.readbacks, strict=True))
    for target in points.keys() & mapping.written:
        for other, point in points.items():
            if other != target and point.overlaps(points[target]) and (target, other) not in own:
                faults[target] = f"is written over {other}"
    _refuse(faults, mapping)
    return points


def _refuse(faults: dict[str, str], mapping: NodeMap) -> None:
    lines = (
        f"{signal}{f' ({text})' * (text != mapping.default_node(signal))} {faults[signal]}"
        for signal, text in mapping.nodes.items()
        if signal in faults
    )
    if faults:
        raise DeePCError(
            "The Modbus points do not fit the controller:\n  "
            + "\n  ".join(lines)
            + "\nMap each signal with --node NAME=POINT or --nodes FILE, or fix a set-point "
            "with --setpoint NAME=VALUE."
        )


def _adjoining(points: dict[str, Point]) -> Iterator[dict[str, Point]]:
    """Group the points that one request can read. Many devices refuse one that spans a gap."""
    group: dict[str, Point] = {}
    start, end, where = 0, 0, None
    for signal, point in sorted(
        points.items(), key=lambda x: (x[1].unit, x[1].table, x[1].address)
    ):
        last = point.address + point.size
        if (point.unit, point.table) != where or point.address > end or last - start > MOST:
            yield from filter(None, [group])
            group, start, end, where = {}, point.address, 0, (point.unit, point.table)
        group[signal], end = point, max(end, last)
    yield from filter(None, [group])


class _Connection:
    def __init__(
        self, device: Modbus, points: dict[str, Point], mapping: NodeMap, timer: Timer
    ) -> None:
        self._device, self._points, self._mapping, self._timer = device, points, mapping, timer
        self.speed, self.lost = 1.0, asyncio.Event()
        self._client = AsyncModbusTcpClient(
            device.host,
            port=device.port,
            timeout=max(device.connect_timeout, device.timeout) + 1,  # ours come first
            retries=0,
            reconnect_delay=0,
            trace_connect=lambda up: None if up else self.lost.set(),
        )
        unread = mapping.written[len(mapping.inputs) :]
        self._groups = [*_adjoining({s: x for s, x in points.items() if s not in unread})]
        self._changed: dict[str, tuple[float, float]] = {}

    @property
    def kinds(self) -> dict[str, NumberType]:
        return {name: self._points[name].number_type for name in self._mapping.inputs}

    @property
    def places(self) -> dict[str, str]:
        points = ((name, self._points[name]) for name in self._mapping.inputs)
        return {name: f"{self._peer} {x.unit} {x.table} {x.address}" for name, x in points}

    async def close(self) -> None:
        self._client.close()

    async def start(self) -> None:
        device = self._device
        with suppress(TimeoutError):
            await asyncio.wait_for(self._client.connect(), device.connect_timeout)
        if not (transport := self._client.ctx.transport):
            raise ConnectionLost(
                f"Cannot reach {device.url}. Check the address, and that the device runs."
            )
        self._peer = transport.get_extra_info("peername")
        faults = {}
        for signal, point in self._points.items():
            if (why := (await self._fetch({signal: point}))[signal]) in (_NO_ADDRESS, _NO_FUNCTION):
                coded = point.address > 10_000
                hint = "; 40001 in a manual is `holding 1` with --addresses-from 1" * coded
                faults[signal] = f"is not on the device ({why}){hint}"
        _refuse(faults, self._mapping)
        # No real device is asked, since some close the connection at a function that they lack.
        if ipaddress.ip_address(self._peer[0]).is_loopback:
            await self._ask_for_speed()

    async def _ask_for_speed(self) -> None:
        asking = AsyncModbusTcpClient(
            self._peer[0], port=self._device.port, timeout=1, retries=0, reconnect_delay=0
        )
        with suppress(ModbusException, AttributeError, KeyError, ValueError):
            async with asking:
                said: Any = await asking.read_device_information(device_id=self._device.unit)
                if said.information[0] == SIMULATOR.encode():
                    self.speed = float(said.information[1])

    async def _ask(
        self, request: Callable[..., Any], point: Point, *values: Any, **more: Any
    ) -> Any:
        """Return the answer, or in words why the device has refused."""
        timeout = self._device.timeout
        try:
            if self.lost.is_set():  # pymodbus would connect again, and skip our checks
                raise ConnectionLost("it closed")
            asked = request(point.address, *values, device_id=point.unit, **more)
            answer = await asyncio.wait_for(unless_stopped(asked, self.lost), timeout)
        except TimeoutError:
            words = f"no answer from unit {point.unit} within --timeout of {timeout:g} s"
            raise ConnectionLost(words) from None
        except (ModbusException, OSError) as error:
            raise ConnectionLost(str(error)) from error
        if answer is None:
            raise ConnectionLost("it closed")
        if answer.isError():
            return _EXCEPTIONS.get(answer.exception_code, f"exception {answer.exception_code}")
        return answer

    async def _fetch(self, group: dict[str, Point]) -> dict[str, list[float] | str]:
        """Return each point's stored numbers, or why there are none."""
        client, first = self._client, next(iter(group.values()))
        count = max(point.address + point.size for point in group.values()) - first.address
        request = {
            "coil": client.read_coils,
            "discrete": client.read_discrete_inputs,
            "holding": client.read_holding_registers,
            "input": client.read_input_registers,
        }[first.table]
        answer = await self._ask(request, first, count=count)
        values = answer if isinstance(answer, str) else answer.registers or answer.bits
        if not isinstance(values, str) and len(values) >= count:
            return {
                signal: point.stored(values[point.address - first.address :][: point.size])
                for signal, point in group.items()
            }
        if len(group) == 1:
            return dict.fromkeys(group, values if isinstance(values, str) else "a short answer")
        parts = [await self._fetch({signal: point}) for signal, point in group.items()]
        return {signal: found for part in parts for signal, found in part.items()}

    async def read(self, max_age: float) -> Reading:
        mapping = self._mapping
        found: dict[str, list[float] | str] = {}
        for group in self._groups:
            found |= await self._fetch(group)
        values, faults, ahead = dict(mapping.fixed), {}, {}
        for signal, stored in found.items():
            kind = self._points[signal].number_type
            fault = f"cannot be read ({stored})" if isinstance(stored, str) else ""
            numbers = [] if isinstance(stored, str) else [*map(kind.value_of, stored)]
            if signal in mapping.previews:
                ahead[signal.removesuffix(".ahead")] = numbers
            else:
                fault = fault or self._fault(signal, float(stored[0]), max_age)
                values[signal] = math.nan if fault else numbers[0]
            # Beside a read-back, an input's own register need not be readable.
            if fault and (signal in mapping.readbacks or signal not in mapping.inputs):
                faults[signal] = f"{signal} {fault}"
        return Reading(values, faults, ahead)

    def _fault(self, signal: str, stored: float, max_age: float) -> str:
        """Modbus has neither qualities nor timestamps, so the number itself must tell."""
        if not math.isfinite(stored):
            return f"is {stored}"
        if signal not in self._mapping.outputs + self._mapping.disturbances:
            return ""
        if self._points[signal].is_pegged(stored):
            return f"is {stored:.0f}, the end of its type"
        if self._changed.get(signal, (None,))[0] != stored:
            self._changed[signal] = stored, self._timer.now()
        age = (self._timer.now() - self._changed[signal][1]) * self.speed
        return f"is stale (--max-age is {max_age:g} s)" if age > max_age else ""

    async def write(self, values: dict[str, float]) -> dict[str, str]:
        client, refused = self._client, {}
        for signal, value in values.items():
            point = self._points[signal]
            registers, answer = point.registers(value), _NO_FUNCTION
            if point.table == "coil":
                answer = await self._ask(client.write_coil, point, bool(value))
            elif len(registers) == 1:
                answer = await self._ask(client.write_register, point, registers[0])
            # A device may have only the function for several.
            if answer == _NO_FUNCTION:
                many = client.write_coils if point.table == "coil" else client.write_registers
                answer = await self._ask(
                    many, point, [bool(value)] if point.table == "coil" else registers
                )
            if isinstance(answer, str):
                refused[signal] = answer
        return refused
