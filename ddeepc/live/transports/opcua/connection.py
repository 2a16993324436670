"""One connection to a plant: its nodes checked once, then read and written together."""

import asyncio
import math
from dataclasses import dataclass

from asyncua import Client, ua

from ddeepc.live.mapping import ENABLE, NodeMap
from ddeepc.live.timing import Timer
from ddeepc.live.transports import SERVER, Connection, NumberType, Reading
from ddeepc.live.transports.opcua.binding import Binding, bind
from ddeepc.live.transports.opcua.services import Services, standard_value
from ddeepc.live.transports.opcua.session import (
    Address,
    close_session,
    open_session,
    request_errors,
)
from ddeepc.live.transports.opcua.values import (
    Freshness,
    bad_status,
    content,
    measurement,
    number,
    number_type,
    numbers,
    state_fault,
)

SIMULATOR_NAMESPACE, SPEED = "urn:ddeepc:simulator", "simulator.speed"
SERVER_STATUS = ua.ObjectIds.Server_ServerStatus_CurrentTime, ua.ObjectIds.Server_ServerStatus_State


@dataclass(frozen=True)
class OpcUa:
    """The `Transport` to the server at `address`."""

    address: Address

    @property
    def url(self) -> str:
        return self.address.url

    async def open(self, mapping: NodeMap, write: bool, timer: Timer) -> Connection:
        lost, timeout = asyncio.Event(), self.address.timeout
        client = await open_session(self.address, lost)
        connection = _Connection(client, Services(client, timeout), lost, mapping, timer)
        try:
            with request_errors(timeout):
                await connection.bind(write)
        except BaseException:
            await connection.close()
            raise
        return connection


class _Connection:
    def __init__(
        self,
        client: Client,
        services: Services,
        lost: asyncio.Event,
        mapping: NodeMap,
        timer: Timer,
    ) -> None:
        self._client, self._mapping, self._timer = client, mapping, timer
        self._services, self.lost = services, lost
        self._bindings: dict[str, Binding] = {}
        # Set-points and actuators may rest for days with one timestamp, so they never go stale.
        self._freshness = {name: Freshness() for name in mapping.outputs + mapping.disturbances}
        self.speed = 1.0

    @property
    def kinds(self) -> dict[str, NumberType]:
        return {name: number_type(self._bindings[name].kind) for name in self._mapping.inputs}

    @property
    def places(self) -> dict[str, str]:
        protocol = self._client.uaclient.protocol
        peer = protocol and protocol.transport and protocol.transport.get_extra_info("peername")
        bound = ((name, self._bindings[name]) for name in self._mapping.inputs)
        return {name: f"{peer} {each.node.to_string()} {each.index}" for name, each in bound}

    async def close(self) -> None:
        await close_session(self._client)

    async def read(self, max_age: float) -> Reading:
        mapping = self._mapping
        measured = mapping.outputs + mapping.disturbances
        wanted = [*measured, *mapping.inputs, *mapping.readbacks, *mapping.setpoints, ENABLE]
        wanted += mapping.overrides + mapping.previews
        bindings = {signal: self._bindings[signal] for signal in wanted if signal in self._bindings}
        # The state comes last, so that it covers the values even if the request is split.
        *results, server_time, state = await self._services.read(
            [*map(Binding.read_request, bindings.values()), *map(standard_value, SERVER_STATUS)]
        )
        if fault := state_fault(state):
            return Reading(mapping.fixed | dict.fromkeys(bindings, math.nan), {SERVER: fault})
        now, unneeded = self._timer.now(), {*mapping.inputs} - {*mapping.readbacks}
        values, faults, ahead = dict(mapping.fixed), {}, {}
        for (signal, binding), result in zip(bindings.items(), results, strict=True):
            if signal in mapping.previews:
                ahead[signal.removesuffix(".ahead")], faults[signal] = numbers(result)
                continue
            data = binding.scalar(result)
            value, fault = (measurement if signal in measured else number)(data)
            if signal in measured:
                age = self._freshness[signal].age(data, now, content(server_time))
                if not fault and age * self.speed > max_age:
                    value, fault = math.nan, f"is stale (--max-age is {max_age:g} s)"
            values[signal] = value
            # Beside a read-back, an input's own node need not be readable.
            faults[signal] = None if signal in unneeded else fault
        return Reading(values, {s: f"{s} {why}" for s, why in faults.items() if why}, ahead)

    async def write(self, values: dict[str, float]) -> dict[str, str]:
        codes = await self._services.write(
            [self._bindings[signal].write_request(value) for signal, value in values.items()]
        )
        answers = zip(values, map(bad_status, codes), strict=True)
        return {signal: why for signal, why in answers if why}

    async def bind(self, write: bool) -> None:
        await self._services.read_limits()
        namespaces = await self._client.get_namespace_array()
        if SIMULATOR_NAMESPACE in namespaces:
            speed = f"ns={namespaces.index(SIMULATOR_NAMESPACE)};s={SPEED}"
            self.speed = await self._client.get_node(speed).read_value()
        self._bindings = await bind(self._client, self._services, namespaces, self._mapping, write)
