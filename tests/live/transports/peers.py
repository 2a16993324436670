"""Four real servers behind one interface: two of OPC UA, and two of Modbus.

Each has `place(name, kind)`, which makes a signal and says how to map it, and `put`, `get` and
`drop`. A kind is "float32", "uint16" or "bool".
"""

import asyncio
import json
import shutil
import subprocess
from contextlib import AsyncExitStack, contextmanager
from itertools import count
from pathlib import Path

import pytest
from asyncua import ua

from ddeepc.live.presets import PRESETS
from ddeepc.live.simulation import BuiltIn
from ddeepc.live.transports.modbus.connection import Modbus
from ddeepc.live.transports.modbus.points import TABLES, Point
from ddeepc.live.transports.modbus.simulator import Simulator
from tests.live.harness import Driver, heater_server, reserved_port

HERE = Path(__file__).parent
_UA = {"float32": ("Float", float), "uint16": ("UInt16", int), "bool": ("Boolean", bool)}


class Peer(Driver):
    run = staticmethod(asyncio.run)

    def __init__(self, url, folder):
        super().__init__(url, folder)
        self.places, self.kinds, self._numbers = {}, {}, count()

    async def make(self, kind="float32", /, **values):
        """Make these signals anew. In a name, the first _ stands for a point."""
        for key, value in values.items():
            name = key.replace("_", ".", 1)
            self.kinds[name] = kind
            self.places[name] = await self.place(name, kind)
            await self.put(name, value)

    def loop(self, nodes=None, *arguments, **options):
        return super().loop(self.places | (nodes or {}), *arguments, **options)

    async def drop_connections(self):
        await self.drop()
        await self._next_pause()
        assert "Connection lost" in self.events[-1]


class AsyncuaPeer(Peer):
    def __init__(self, server, folder):
        super().__init__(server.url, folder)
        self.run, self._server, self._nodes = server.run, server, {}

    async def place(self, name, kind):
        word, python = _UA[kind]
        self._nodes[name] = await self._server.add(python(0), ua.VariantType[word])
        return self._nodes[name].nodeid.to_string()

    async def put(self, name, value):
        word, python = _UA[self.kinds[name]]
        await self._nodes[name].write_value(python(value), ua.VariantType[word])

    async def get(self, name):
        return await self._nodes[name].read_value()

    async def drop(self):
        for transport in list(self._server.simulator.server.iserver.asyncio_transports):
            transport.close()


class NodePeer(Peer):
    """node/server.js, whose commands `call` runs."""

    def __init__(self, process, port, folder):
        super().__init__(f"opc.tcp://127.0.0.1:{port}", folder)
        self._process, self._errors = process, folder / "errors.txt"
        self.certificate = self._answer()

    def call(self, *words):
        print(json.dumps(words), file=self._process.stdin, flush=True)
        return self._answer()

    def _answer(self):
        line = self._process.stdout.readline()
        assert line, self._errors.read_text()
        return json.loads(line)

    async def place(self, name, kind):
        return f"ns=2;s=made{next(self._numbers)}"

    async def put(self, name, value):
        (word, python), bad = _UA[self.kinds[name]], value != value
        status = ua.StatusCodes.BadSensorFailure if bad else 0
        self.call("set", self.places[name][7:], python(0 if bad else value), word, status)

    async def get(self, name):
        return self.call("get", self.places[name][7:])

    async def drop(self):
        self.call("drop")


class ModbusPeer(Peer):
    """Its mapping counts from 1, and has the low word first."""

    def transport(self):
        return Modbus.at(self.url, 1)

    async def place(self, name, kind):
        free = 1 + 2 * (next(self._numbers) % 40)
        return f"coil {free}" if kind == "bool" else f"holding {free} {kind} low-first"

    async def put(self, name, value):
        point = Point.parse(self.places[name], 1, 1)
        await self.store(TABLES[point.table], point.address, point.registers(value))

    async def get(self, name):
        point = Point.parse(self.places[name], 1, 1)
        stored = point.stored(await self.fetch(TABLES[point.table], point.address, point.size))
        return point.number_type.value_of(stored[0])


class PymodbusPeer(ModbusPeer):
    def __init__(self, runner, server, url, folder):
        super().__init__(url, folder)
        self.run, self._server = runner.run, server

    async def store(self, function, address, values):
        await self._server.async_setValues(1, function, address, values)

    async def fetch(self, function, address, size):
        return await self._server.async_getValues(1, function, address, size)

    async def drop(self):
        for each in [*self._server.active_connections.values()]:
            each.transport.close()


class LibmodbusPeer(ModbusPeer):
    def __init__(self, process, folder):
        self._process = process
        super().__init__(f"127.0.0.1:{int(process.stdout.readline())}", folder)

    def call(self, *words):
        print(*words, file=self._process.stdin, flush=True)
        return float(self._process.stdout.readline())

    async def store(self, function, address, values):
        for k, value in enumerate(values):
            self.call("set", function, address + k, value)

    async def fetch(self, function, address, size):
        return [int(self.call("get", function, address + k)) for k in range(size)]

    async def drop(self):
        self.call("drop")


@contextmanager
def _piped(words, errors=None):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": errors}
    with subprocess.Popen(words, text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def asyncua_server(folder):
    with heater_server(folder) as server:
        yield AsyncuaPeer(server, folder)


@contextmanager
def node_server(folder):
    if not (shutil.which("node") and (HERE / "node/node_modules").is_dir()):
        pytest.skip("needs Node.js, and `npm ci --ignore-scripts` in tests/live/transports/node")
    with (
        reserved_port() as port,
        (folder / "errors.txt").open("w") as errors,
        _piped(["node", HERE / "node/server.js", folder, str(port)], errors) as process,
    ):
        yield NodePeer(process, port, folder)


@contextmanager
def pymodbus_server(folder):
    """Our own simulator, with spare registers and coils for the tests' signals."""
    simulation = BuiltIn(PRESETS["heater"])
    simulation.values |= dict.fromkeys(map(str, range(120)), 0.0)
    simulation.switches |= {*map(str, range(80))}
    with asyncio.Runner() as runner:
        simulator, stack = Simulator(simulation), AsyncExitStack()
        url = runner.run(stack.enter_async_context(simulator.listening(0)))
        try:
            yield PymodbusPeer(runner, simulator.server, url, folder)
        finally:
            runner.run(stack.aclose())


@contextmanager
def libmodbus_server(folder):
    build = ["cc", HERE / "libmodbus_device.c", "-lmodbus", "-o", folder / "device"]
    if not Path("/usr/include/modbus").is_dir():
        pytest.skip("needs libmodbus-dev")
    subprocess.run(build, check=True)
    with _piped([folder / "device"]) as process:
        yield LibmodbusPeer(process, folder)


SERVERS = asyncua_server, node_server, pymodbus_server, libmodbus_server
