"""Finding each mapped node on a server, and checking that it can carry its signal."""

import re
from dataclasses import dataclass, replace

from asyncua import Client, ua
from asyncua.common.ua_utils import data_type_to_variant_type

from ddeepc.errors import DeePCError
from ddeepc.live.mapping import NodeMap
from ddeepc.live.transports.opcua.services import Services
from ddeepc.live.transports.opcua.values import NUMBERS, bad_status, content

Attribute = ua.AttributeIds
_ELEMENT = re.compile(r"(.+)\[([0-9]{1,9})\]", re.DOTALL)


@dataclass(frozen=True)
class Binding:
    """Where one signal is on the server: a whole node, or one element of an array node."""

    node: ua.NodeId
    index: int | None
    kind: ua.VariantType

    def read_request(self) -> ua.ReadValueId:
        """Return the item that asks for the signal's value."""
        return ua.ReadValueId(self.node, Attribute.Value, self._index_range())

    def scalar(self, data: ua.DataValue) -> ua.DataValue:
        """Return the answer to `read_request` with the element in place of an array."""
        if self.index is None or not isinstance(array := content(data), list):
            return data
        # Some servers ignore the index range and send the whole array.
        element = array if len(array) == 1 else array[self.index : self.index + 1]
        return replace(data, Value=ua.Variant(element[0], self.kind) if element else None)

    def write_request(self, value: float) -> ua.WriteValue:
        """Return the item that writes `value`, which the node's type must be able to hold."""
        exact = bool(value) if self.kind == ua.VariantType.Boolean else value
        variant = ua.Variant(exact if self.index is None else [exact], self.kind)
        # The value alone: many PLCs refuse a write that carries a status or a timestamp.
        data = ua.DataValue(variant, StatusCode=None)
        return ua.WriteValue(self.node, Attribute.Value, self._index_range(), data)

    def _index_range(self) -> str | None:
        return None if self.index is None else str(self.index)


class _UnsuitableNode(Exception):
    """What is wrong with one node."""


async def bind(
    client: Client, services: Services, namespaces: list[str], mapping: NodeMap, write: bool
) -> dict[str, Binding]:
    """Return each mapped signal's binding, or raise one error that names every unsuitable node.

    Parameters
    ----------
    client, services : of the open session
    namespaces : the server's namespace URIs, by index
    mapping : the node id of each signal, as text
    write : whether the actuators and the loop's own signals must be writable
    """
    targets = mapping.written
    bindings, places, faults = {}, {}, []
    for signal, text in mapping.nodes.items():
        read = signal not in targets or signal in mapping.readbacks
        written = write and signal in targets
        try:
            node, index = places[signal] = await _locate(services, text, namespaces)
            whole = signal in mapping.previews
            binding = bindings[signal] = await _inspect(client, services, node, index, whole)
            if binding.kind not in (*NUMBERS, ua.VariantType.Boolean):
                raise _UnsuitableNode(f"is a {binding.kind.name}, not a number")
            await _check_access(services, binding, read, written)
        except _UnsuitableNode as why:
            faults.append(f"{signal} ({text}) {why}")
    own_readbacks = set(zip(mapping.inputs, mapping.readbacks, strict=True))
    faults += [
        f"{target} is written to the node of {other}"
        for target in targets
        for other, place in places.items()
        if other != target and place == places.get(target) and (target, other) not in own_readbacks
    ]
    if faults:
        raise DeePCError(
            "The nodes do not fit the controller:\n  "
            + "\n  ".join(faults)
            + "\nMap each signal with --node NAME=NODE or --nodes FILE, or fix a set-point "
            "with --setpoint NAME=VALUE."
        )
    return bindings


async def _locate(
    services: Services, text: str, namespaces: list[str]
) -> tuple[ua.NodeId, int | None]:
    """Return the node and array index that `text` means."""
    if not (element := _ELEMENT.fullmatch(text)):
        return _parse(text, namespaces), None
    array = _parse(element[1], namespaces)
    if isinstance(array.Identifier, str):
        # Some PLCs serve each element as a node of its own, with the brackets in its name.
        own = _parse(text, namespaces)
        (found,) = await services.read([ua.ReadValueId(own, Attribute.NodeClass)])
        if not bad_status(found.StatusCode):
            return own, None
    return array, int(element[2])


def _parse(text: str, namespaces: list[str]) -> ua.NodeId:
    """Parse a node id. One with `nsu=` gets the index that its namespace has in this session."""
    try:
        node = ua.NodeId.from_string(text)
        if uri := getattr(node, "NamespaceUri", None):
            if uri not in namespaces:
                known = ", ".join(namespaces)
                raise _UnsuitableNode(f"is in none of the server's namespaces: {known}")
            node = ua.NodeId(node.Identifier, ua.Int16(namespaces.index(uri)))
        ua.ua_binary.nodeid_to_binary(node)  # numbers out of range fail only here
    except _UnsuitableNode:
        raise
    except Exception:
        raise _UnsuitableNode("is not a node id such as ns=2;s=Tank.Level or ns=3;i=1001") from None
    return node


async def _inspect(
    client: Client, services: Services, node: ua.NodeId, index: int | None, whole: bool
) -> Binding:
    """Find the node's type, and check its shape. A bad value is no fault: the loop holds on it."""
    asked = Attribute.DataType, Attribute.ValueRank, Attribute.Value
    declared, rank, data = await services.read([ua.ReadValueId(node, a) for a in asked])
    if why := bad_status(declared.StatusCode):
        raise _UnsuitableNode(
            "is not a variable"
            if why == "BadAttributeIdInvalid"
            else f"is not to be found on the server ({why})"
        )
    _check_shape(content(rank), content(data), index, whole)
    kind = await data_type_to_variant_type(client.get_node(content(declared)))
    if kind == ua.VariantType.Variant:  # an abstract type such as Number: go by the value
        kind = (data.Value and data.Value.VariantType) or ua.VariantType.Double
    return Binding(node, index, kind)


def _check_shape(rank: int | None, value: object, index: int | None, whole: bool) -> None:
    if isinstance(value, list):
        dimensions = 2 if value and isinstance(value[0], list) else 1
    elif value is not None or rank is None:
        dimensions = 0
    else:  # no value yet; the ranks below -1 allow both a scalar and an array
        dimensions = (
            int(whole or index is not None) if rank < -1 else 0 if rank == -1 else max(rank, 1)
        )
    if dimensions > 1:
        raise _UnsuitableNode("is an array of several dimensions; map a scalar or a plain array")
    if whole and (index is not None or not dimensions):
        raise _UnsuitableNode(
            "is one number; map a whole array, with the next period's value first"
        )
    if dimensions and index is None and not whole:
        raise _UnsuitableNode("is an array, not one number; add an index from 0, as in NODE[0]")
    if not dimensions and index is not None:
        raise _UnsuitableNode("is not an array; leave out the index")
    if isinstance(value, list) and index is not None and index >= len(value):
        raise _UnsuitableNode(f"is past the end of an array of {len(value)}; indices start at 0")


async def _check_access(services: Services, binding: Binding, read: bool, written: bool) -> None:
    (access,) = await services.read([ua.ReadValueId(binding.node, Attribute.UserAccessLevel)])
    if isinstance(rights := content(access), int):
        if written and not rights >> ua.AccessLevel.CurrentWrite & 1:
            raise _UnsuitableNode("cannot be written by this user")
        if read and not rights >> ua.AccessLevel.CurrentRead & 1:
            raise _UnsuitableNode("cannot be read by this user")
    if written and binding.index is not None:
        # A server that ignores index ranges would replace the whole array by our one element.
        (data,) = await services.read([binding.read_request()])
        if not isinstance(part := content(data), list) or len(part) != 1:
            why = bad_status(data.StatusCode) or "it ignores the index"
            raise _UnsuitableNode(
                f"is not served alone ({why}), so writing it could overwrite the whole array"
            )
