"""The Read and Write services, in requests no larger than the server takes."""

from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from asyncua import Client, ua

from ddeepc.live.transports import ConnectionLost
from ddeepc.live.transports.opcua.session import request_errors
from ddeepc.live.transports.opcua.values import number

Item = TypeVar("Item")
Result = TypeVar("Result")
LIMITS = {
    "read": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    "write": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
}


def standard_value(identifier: int) -> ua.ReadValueId:
    """Return the request for the value of a standard node, one of `ua.ObjectIds`."""
    return ua.ReadValueId(ua.NodeId(ua.Int32(identifier)), ua.AttributeIds.Value)


class Services:
    """Reads and writes for a connected `client`. A request that fails raises `ConnectionLost`.

    Requests are split to fit the server's OperationLimits. Stating those is optional, so a
    request that is refused as too large is halved and sent again.
    """

    def __init__(self, client: Client, timeout: float) -> None:
        self._client, self._timeout = client, timeout
        self._most: dict[str, int] = {}

    async def read_limits(self) -> None:
        """Ask the server how many nodes a request may hold."""
        for service, identifier in LIMITS.items():
            (data,) = await self.read([standard_value(identifier)])
            if (most := number(data)[0]) >= 1:  # 0, or no value, states no limit
                self._most[service] = int(most)

    async def read(self, items: Sequence[ua.ReadValueId]) -> list[ua.DataValue]:
        """Return one result for each of `items`, in order, with both timestamps."""

        def send(part: list[ua.ReadValueId]) -> Awaitable[list[ua.DataValue]]:
            stamps = ua.TimestampsToReturn.Both
            request = ua.ReadParameters(TimestampsToReturn=stamps, NodesToRead=part)
            return self._client.uaclient.read(request)

        return await self._split("read", items, send)

    async def write(self, items: Sequence[ua.WriteValue]) -> list[ua.StatusCode]:
        """Write `items` in order, and return the status of each."""
        write = self._client.uaclient.write
        return await self._split("write", items, lambda part: write(ua.WriteParameters(part)))

    async def _split(
        self,
        service: str,
        items: Sequence[Item],
        send: Callable[[list[Item]], Awaitable[list[Result]]],
    ) -> list[Result]:
        results: list[Result] = []
        with request_errors(self._timeout):
            while part := list(items[len(results) :][: self._most.get(service)]):
                try:
                    answers = await send(part)
                except ua.UaStatusCodeError as error:
                    if error.code != ua.StatusCodes.BadTooManyOperations or len(part) == 1:
                        raise
                    self._most[service] = len(part) // 2
                    continue
                if len(answers) != len(part):
                    raise ConnectionLost(f"{len(answers)} results for {len(part)} nodes")
                results += answers
        return results
