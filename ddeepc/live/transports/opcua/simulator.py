"""A simulated plant behind an OPC UA server on loopback."""

import asyncio
import hmac
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from asyncua import Node, Server, ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.user_managers import UserManager

from ddeepc.errors import DeePCError
from ddeepc.live.mapping import DRIFT, setpoint_of
from ddeepc.live.presets import Preset
from ddeepc.live.timing import Clock, Timer
from ddeepc.live.transports.opcua.connection import SIMULATOR_NAMESPACE, SPEED
from ddeepc.live.transports.opcua.security import Certificates, Login
from ddeepc.live.transports.opcua.values import number
from ddeepc.plants import Heater

SHORTEST_INTERVAL = 0.01  # s; a server in Python cannot keep a faster pace
LONGEST_CATCH_UP = 100  # steps
POWER = "simulator.power"  # the heaters' strength, by which a client can wear them out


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
    preset : the plant, and how it starts
    speed : the plant's seconds in one second
    login : the one user who is let in; anyone if None
    certificates : ours and the one client's; no encryption if None
    """

    def __init__(
        self,
        preset: Preset,
        speed: float = 1.0,
        login: Login | None = None,
        certificates: Certificates | None = None,
    ) -> None:
        fastest = preset.plant.period / SHORTEST_INTERVAL
        if not 0 < speed <= fastest:
            raise DeePCError(f"--speed is {speed:g}. Give one above 0 and at most {fastest:g}.")
        self._preset, self._speed = preset, float(speed)
        self._authenticator = _Authenticator(login, certificates)
        self._rng = np.random.default_rng(0)
        self._u = np.array(preset.u_start, dtype=float)
        self._x = preset.rest(preset.u_start)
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
        clock, last = Clock(self._preset.plant.period / self._speed, Timer(), phase=0.0), -1
        while (tick := await clock.tick(stop)) is not None:
            # Unlike a controller, a plant does not pause while the machine is busy.
            await self.advance(min(tick - last, LONGEST_CATCH_UP))
            last = tick

    async def advance(self, steps: int = 1) -> None:
        """Apply the actuators' nodes for `steps` periods, and publish the measurements."""
        plant = self._preset.plant
        if POWER in self.nodes:
            power, _ = number(await self.nodes[POWER].read_data_value(raise_on_bad_status=False))
            plant = Heater(1.0 if math.isnan(power) else power)
        for i, name in enumerate(plant.inputs):
            asked, _ = number(await self.nodes[name].read_data_value(raise_on_bad_status=False))
            if not math.isnan(asked):
                self._u[i] = np.clip(asked, *self._preset.u_range)
            if self._u[i] != asked:  # the node shows what the actuator does
                await self._publish(name, self._u[i])
        with np.errstate(all="ignore"):  # a plant driven to overflow just reads NaN
            for _ in range(steps):
                self._x = plant.step(self._x, self._u[None])
        y = plant.measure(self._x)[0]
        y = y + self._preset.noise * self._rng.standard_normal(len(y))
        for name, value in zip(plant.outputs, y, strict=True):
            await self._publish(name, value)

    async def _publish(self, name: str, value: float) -> None:
        await self.nodes[name].write_value(float(value))  # which also stamps it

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
        preset, plant = self._preset, self._preset.plant
        index = await self.server.register_namespace(SIMULATOR_NAMESPACE)
        folder = await self.server.nodes.objects.add_folder(index, "Plant")
        y_target = plant.measure(preset.rest(preset.u_target))[0].round(2)
        groups = [
            (plant.outputs, plant.measure(self._x)[0], False),
            (plant.inputs, preset.u_start, True),
            (map(setpoint_of, plant.outputs), y_target, True),
            (map(setpoint_of, plant.inputs), preset.u_target, True),
            ([SPEED], [self._speed], False),
        ]
        switches = [f"{name}.manual" for name in plant.inputs]
        switches += [*(f"{name}.out_of_service" for name in plant.outputs), DRIFT]
        groups.append((switches, [0.0] * len(switches), True))
        if isinstance(plant, Heater):
            groups.append(([POWER], [plant.power], True))
        for names, values, writable in groups:
            for name, value in zip(names, values, strict=True):
                self.nodes[name] = await folder.add_variable(
                    f"ns={index};s={name}", ua.QualifiedName(name, index), float(value)
                )
                await self.nodes[name].set_writable(writable)
