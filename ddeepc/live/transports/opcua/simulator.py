"""A simulated plant behind an OPC UA server on loopback."""

import asyncio
import hmac
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

from asyncua import Node, Server, ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.user_managers import UserManager

from ddeepc.errors import DeePCError
from ddeepc.live.simulation import Simulation
from ddeepc.live.transports.opcua.connection import SIMULATOR_NAMESPACE, SPEED
from ddeepc.live.transports.opcua.security import Certificates, Login
from ddeepc.live.transports.opcua.values import number


@dataclass
class _Authenticator(UserManager):
    """Lets in the one user and the one client certificate, where they are set."""

    login: Login | None
    certificates: Certificates | None

    def get_user(
        self, iserver: Any, username: Any = None, password: Any = None, certificate: Any = None
    ) -> User | None:
        if self.certificates and certificate != self.certificates.peer:
            return None
        if self.login and not (
            username == self.login.user
            and hmac.compare_digest((password or "").encode(), self.login.password.encode())
        ):
            return None
        return User(role=UserRole.User)


class Simulator:
    """Serves each signal as the Double `ns=2;s=NAME`, where `ddeepc run` looks by default.

    Parameters
    ----------
    simulation : the plant's signals
    speed : the plant's seconds in one second
    login : the one user who is let in; anyone if None
    certificates : ours and the one client's; no encryption if None
    """

    def __init__(
        self,
        simulation: Simulation,
        speed: float = 1.0,
        login: Login | None = None,
        certificates: Certificates | None = None,
    ) -> None:
        simulation.check_speed(speed)
        self._simulation, self._speed = simulation, float(speed)
        self._authenticator = _Authenticator(login, certificates)
        self.server = Server(user_manager=self._authenticator)
        self.nodes: dict[str, Node] = {}

    @asynccontextmanager
    async def listening(self, port: int) -> AsyncIterator[str]:
        """Serve the nodes on `port`, and yield the URL. Port 0 takes any free one."""
        await self.server.init()
        await self._secure()
        await self._add_nodes()
        self.server.set_server_name("ddeepc simulator")
        self.server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
        try:
            await self.server.start()
        except OSError as error:
            raise DeePCError(
                f"Cannot listen on port {port} ({error.strerror}). Choose another with --port."
            ) from None
        try:
            assert self.server.bserver is not None
            yield f"opc.tcp://127.0.0.1:{self.server.bserver.port}"
        finally:
            await self.server.stop()

    async def run(self, stop: asyncio.Event) -> None:
        """Step the plant once a period until `stop`."""
        await self._simulation.keep_pace(self.advance, self._speed, stop)

    async def advance(self, steps: int = 1) -> None:
        """Apply the actuators' nodes for `steps` periods, and publish the measurements."""
        written = {
            name: number(await self.nodes[name].read_data_value(raise_on_bad_status=False))[0]
            for name in self._simulation.driving
        }
        for name, value in self._simulation.advance(written, steps).items():
            await self.nodes[name].write_value(value)  # which also stamps it

    def places(self) -> dict[str, str]:
        """Return each signal's node, as a mapping names it."""
        return {name: node.nodeid.to_string() for name, node in self.nodes.items()}

    async def _secure(self) -> None:
        server, policy = self.server, ua.SecurityPolicyType
        token = ua.UserNameIdentityToken if self._authenticator.login else ua.AnonymousIdentityToken
        server.set_identity_tokens([token])
        if not (ours := self._authenticator.certificates):
            server.set_security_policy([policy.NoSecurity])
            return
        await server.set_application_uri(ours.uri)
        await server.load_certificate(ours.own)
        await server.load_private_key(ours.key)
        server.set_security_policy(
            [policy.Basic256Sha256_SignAndEncrypt, policy.Aes256Sha256RsaPss_SignAndEncrypt]
        )

    async def _add_nodes(self) -> None:
        index = await self.server.register_namespace(SIMULATOR_NAMESPACE)
        folder = await self.server.nodes.objects.add_folder(index, "Plant")
        for name, value in (self._simulation.values | {SPEED: self._speed}).items():
            place = ua.NodeId(ua.String(name), ua.Int16(index))
            self.nodes[name] = await folder.add_variable(
                place, ua.QualifiedName(name, index), value
            )
            await self.nodes[name].set_writable(name not in (*self._simulation.readings, SPEED))
