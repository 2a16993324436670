"""A simulated plant as a Modbus TCP device on loopback."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from pymodbus import ModbusDeviceIdentification
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from ddeepc.errors import DeePCError
from ddeepc.live.simulation import Simulation
from ddeepc.live.transports.modbus.connection import SIMULATOR
from ddeepc.live.transports.modbus.points import TABLES, Point

_UNIT = 1


class Simulator:
    """Readings are input registers, switches are coils, and all else is holding registers.

    Numbers are float32 with the high word first, and addresses start at 0.
    """

    def __init__(self, simulation: Simulation, speed: float = 1.0) -> None:
        simulation.check_speed(speed)
        self._simulation, self._speed = simulation, float(speed)
        self._points: dict[str, Point] = {}
        self._sizes = dict.fromkeys(TABLES, 0)
        for name in simulation.values:
            table = "input" if name in simulation.readings else "holding"
            table, kind = ("coil", "bool") if name in simulation.switches else (table, "float32")
            self._points[name] = point = Point(table, self._sizes[table], kind)
            self._sizes[table] += point.size

    def places(self) -> dict[str, str]:
        """Return each signal's point, as a mapping names it."""
        return {
            name: f"{point.table} {point.address} {point.kind}".removesuffix(" bool")
            for name, point in self._points.items()
        }

    @asynccontextmanager
    async def listening(self, port: int) -> AsyncIterator[str]:
        """Serve on `port`, and yield the address. Port 0 takes any free one."""
        tables: Any = tuple(
            [SimData(0, max(size, 1), False, DataType.BITS)]
            if table in ("coil", "discrete")
            else [SimData(0, size, 0, DataType.REGISTERS)]
            for table, size in self._sizes.items()
        )
        names = {
            "VendorName": SIMULATOR,
            "ProductCode": repr(self._speed),
            "MajorMinorRevision": "1",
        }
        self.server = ModbusTcpServer(
            SimDevice(_UNIT, tables),
            address=("127.0.0.1", port),
            identity=ModbusDeviceIdentification(info_name=names),
        )
        for name, value in self._simulation.values.items():
            await self.set(name, value)
        if not await self.server.listen():
            raise DeePCError(f"Cannot listen on port {port}. Choose another with --port.")
        try:
            listener: Any = self.server.transport
            yield f"127.0.0.1:{listener.sockets[0].getsockname()[1]}"
        finally:
            await self.server.shutdown()

    async def run(self, stop: asyncio.Event) -> None:
        """Step the plant once a period until `stop`."""
        await self._simulation.keep_pace(self.advance, self._speed, stop)

    async def advance(self, steps: int = 1) -> None:
        """Apply the actuators' registers for `steps` periods, and publish the measurements."""
        written = {name: await self.get(name) for name in self._simulation.driving}
        for name, value in self._simulation.advance(written, steps).items():
            await self.set(name, value)

    async def get(self, name: str) -> float:
        point = self._points[name]
        place = _UNIT, TABLES[point.table], point.address
        return point.stored(await self.server.async_getValues(*place, point.size))[0]

    async def set(self, name: str, value: float) -> None:
        point = self._points[name]
        place = _UNIT, TABLES[point.table], point.address
        await self.server.async_setValues(*place, point.registers(value))
