"""One connection to a plant: its nodes checked once, then read and written together."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass

from asyncua import Client, ua
from asyncua.common.ua_utils import data_type_to_variant_type

from ddeepc.deploy.opcua.mapping import ENABLE, HEARTBEAT, NodeMap
from ddeepc.deploy.opcua.session import Address, close_session, open_session, talking
from ddeepc.deploy.opcua.values import NUMBERS, Freshness, complaint, content, number
from ddeepc.errors import DeePCError

SIMULATOR_NAMESPACE, SPEED = "urn:ddeepc:simulator", "simulator.speed"
SERVER_TIME = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServerStatus_CurrentTime))
Attribute = ua.AttributeIds


@dataclass(frozen=True)
class Reading:
    values: dict[str, float]
    """Every signal that is read or fixed; NaN if it cannot be used."""
    faults: list[str]
    """Why, for each NaN."""


class Link:
    """The mapped nodes of one session. Requests that fail as a whole raise `ConnectionLost`."""

    def __init__(self, client: Client, mapping: NodeMap) -> None:
        self._client, self._mapping = client, mapping
        self._ids: dict[str, ua.NodeId] = {}
        # Set-points and actuators may rest for days with one timestamp, so they never go stale.
        self._freshness = {name: Freshness() for name in mapping.outputs}
        self.kinds: dict[str, ua.VariantType] = {}
        self.speed = 1.0
        """Plant seconds in a second. Only our simulator can set it, so no real plant is hurried."""

    @classmethod
    async def open(cls, address: Address, mapping: NodeMap, write: bool) -> Link:
        """Connect, and name every node that cannot play its part."""
        link = cls(await open_session(address), mapping)
        try:
            with talking():
                await link._bind(write)
        except BaseException:
            await link.close()
            raise
        return link

    async def close(self) -> None:
        await close_session(self._client)

    async def read(self, max_age: float) -> Reading:
        """Read all signals in one request. `max_age` is in the plant's seconds."""
        mapping = self._mapping
        wanted = [*mapping.outputs, *mapping.readbacks, *mapping.setpoints, ENABLE]
        signals = [signal for signal in wanted if signal in self._ids]
        with talking():
            *results, server_time = await self._get(
                [(node, Attribute.Value) for node in [*map(self._ids.get, signals), SERVER_TIME]]
            )
        now = time.monotonic()
        values, faults = dict(mapping.fixed), []
        for signal, data in zip(signals, results, strict=True):
            value, fault = number(data)
            if signal in self._freshness:
                age = self._freshness[signal].age(data, now, content(server_time))
                if not fault and age * self.speed > max_age:
                    value, fault = float("nan"), f"is stale (--max-age is {max_age:g} s)"
            values[signal] = value
            if fault:
                faults.append(f"{signal} {fault}")
        return Reading(values, faults)

    async def write(self, values: dict[str, float]) -> list[str]:
        """Write in one request, each value as its node's type; return the refusals."""
        data = []
        for signal, value in values.items():
            kind = self.kinds[signal]
            exact = bool(value) if kind == ua.VariantType.Boolean else value
            # The value alone: many PLCs refuse a write that carries a status or a timestamp.
            data.append(ua.DataValue(ua.Variant(exact, kind), StatusCode=None))
        with talking():
            codes = await self._client.uaclient.write_attributes(
                [self._ids[signal] for signal in values], data
            )
            answers = zip(values, map(complaint, codes), strict=True)
            return [f"{signal} refused the write ({why})" for signal, why in answers if why]

    async def _get(self, items: Sequence[tuple[ua.NodeId | None, int]]) -> list[ua.DataValue]:
        request = ua.ReadParameters(TimestampsToReturn=ua.TimestampsToReturn.Both)
        request.NodesToRead = [ua.ReadValueId(node, attribute) for node, attribute in items]
        return await self._client.uaclient.read(request)

    async def _bind(self, write: bool) -> None:
        mapping = self._mapping
        namespaces = await self._client.get_namespace_array()
        if SIMULATOR_NAMESPACE in namespaces:
            speed = f"ns={namespaces.index(SIMULATOR_NAMESPACE)};s={SPEED}"
            self.speed = await self._client.get_node(speed).read_value()
        targets = [s for s in (*mapping.inputs, HEARTBEAT) if s in mapping.nodes]
        faults = []
        for signal, text in mapping.nodes.items():
            try:
                self._ids[signal] = _resolve(text, namespaces)
                self.kinds[signal] = await self._inspect(signal, write and signal in targets)
            except _Unfit as why:
                faults.append(f"{signal} ({text}) {why}")
        for target in targets:
            for other, node in self._ids.items():
                own_readback = (target, other) in zip(
                    mapping.inputs, mapping.readbacks, strict=True
                )
                if other != target and node == self._ids.get(target) and not own_readback:
                    faults.append(f"{target} is written to the node of {other}")
        if faults:
            raise DeePCError(
                "The nodes do not fit the controller:\n  "
                + "\n  ".join(faults)
                + "\nMap each signal with --node NAME=NODE or --nodes FILE, or fix a set-point "
                "with --setpoint NAME=VALUE."
            )

    async def _inspect(self, signal: str, written: bool) -> ua.VariantType:
        """Return the node's type. A bad value is no fault here: the loop holds until it mends."""
        asked = Attribute.DataType, Attribute.ValueRank, Attribute.UserAccessLevel, Attribute.Value
        declared, rank, access, data = await self._get([(self._ids[signal], a) for a in asked])
        if why := complaint(declared.StatusCode):
            raise _Unfit(
                "is not a variable"
                if why == "BadAttributeIdInvalid"
                else f"is not to be found on the server ({why})"
            )
        kind = await data_type_to_variant_type(self._client.get_node(content(declared)))
        if kind == ua.VariantType.Variant:  # an abstract type such as Number: go by the value
            kind = (data.Value and data.Value.VariantType) or ua.VariantType.Double
        if isinstance(content(data), list) or (isinstance(n := content(rank), int) and n >= 0):
            raise _Unfit("is an array, not one number")
        switch = kind == ua.VariantType.Boolean and signal not in self._mapping.inputs
        if kind not in NUMBERS and not switch:
            raise _Unfit(f"is a {kind.name}, not a number")
        if isinstance(rights := content(access), int):
            if written and not rights >> ua.AccessLevel.CurrentWrite & 1:
                raise _Unfit("cannot be written by this user")
            read = signal != HEARTBEAT and (
                signal not in self._mapping.inputs or signal in self._mapping.readbacks
            )
            if read and not rights >> ua.AccessLevel.CurrentRead & 1:
                raise _Unfit("cannot be read by this user")
        return kind


class _Unfit(Exception):
    """What is wrong with one node."""


def _resolve(text: str, namespaces: list[str]) -> ua.NodeId:
    """Parse a node id. One with `nsu=` gets the index that its namespace has in this session."""
    try:
        node = ua.NodeId.from_string(text)
        if uri := getattr(node, "NamespaceUri", None):
            if uri not in namespaces:
                raise _Unfit(f"is in none of the server's namespaces: {', '.join(namespaces)}")
            node = ua.NodeId(node.Identifier, ua.Int16(namespaces.index(uri)))
        ua.ua_binary.nodeid_to_binary(node)  # numbers out of range fail only here
    except _Unfit:
        raise
    except Exception:
        raise _Unfit("is not a node id such as ns=2;s=Tank.Level or ns=3;i=1001") from None
    return node
