"""What the live loop's tests share: controllers, and a loop that takes a sample when told to."""

import argparse
import asyncio
import math
import os
import socket
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from functools import cache, wraps
from itertools import count
from pathlib import Path

import numpy as np
from asyncua import ua

import ddeepc
from ddeepc.cli import run
from ddeepc.live.checks import Tolerances
from ddeepc.live.loop import Loop
from ddeepc.live.mapping import map_nodes
from ddeepc.live.presets import PRESETS
from ddeepc.live.simulation import BuiltIn
from ddeepc.live.timing import Timer
from ddeepc.live.transports.opcua.connection import OpcUa
from ddeepc.live.transports.opcua.session import Address
from ddeepc.live.transports.opcua.simulator import Simulator
from tests import heater
from tests.sharing import FOLDER, once

HIGH, RATE = 60.7, 4.6  # neither is a float32 or an integer, and both round upwards
NEVER = Tolerances(frozen_after={"T1": math.inf, "T2": math.inf})  # where a plant stands still


@cache
def regularized():
    return ddeepc.fit(
        heater.log(),
        "deepc_regularized",
        model=heater.model(),
        u_limits=(0, HIGH),
        rate_limits=RATE,
        t_ini=4,
        horizon=8,
    )


@once
def limited():
    """The default controller with a rate limit, and a small network that is quick to train."""
    effort = {"width": 16, "batches": 120, "batch_size": 48}
    return ddeepc.fit(
        heater.log(), model=heater.model(), u_limits=(0, 100), rate_limits=10, **effort
    )


@cache
def stored():
    """Return the path of a file with `limited()`, in today's format."""
    path = Path(os.environ[FOLDER], f"{os.getpid()}", "heater.ddeepc")
    path.parent.mkdir(exist_ok=True)
    limited().save(path)
    return path


@cache
def linear():
    """Today's deep_rollout, without the network that would take a minute."""
    return ddeepc.fit(heater.log(), model=heater.model(), u_limits=(0, 100), network=False)


@cache
def ranged():
    """T2 has no set-point but must stay above 36, and Q2 should be off."""
    problem = {"y_limits": {"T2": (36, None)}, "output_weights": [1, 0], "input_targets": [None, 0]}
    return ddeepc.fit(
        heater.log(), model=heater.model(), u_limits=(0, 100), network=False, **problem
    )


def column(samples, signal):
    """Return a signal's values, or for an input its commands, with NaN where there is none."""
    rows = [s.command if signal in ("Q1", "Q2") else s.values for s in samples]
    return np.array([row.get(signal, np.nan) for row in rows])


@contextmanager
def reserved_port():
    """Yield a loopback port that stays ours even while no server listens on it."""
    with socket.socket() as reservation:
        reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reservation.bind(("127.0.0.1", 0))
        yield reservation.getsockname()[1]


class ManualTimer(Timer):
    """Time that passes only in pauses, each of which lasts until the test ends it."""

    def __init__(self):
        self.time, self.pauses, self.manual = 0.0, [], True
        self.paused, self.resume = asyncio.Queue(), asyncio.Queue()

    def now(self):
        return self.time

    async def pause(self, seconds, stop):
        self.pauses.append(seconds)
        if self.manual:
            self.paused.put_nowait(None)
            await self.resume.get()
        self.time += max(seconds, 0)


class Driver:
    """Runs one loop at a time against `url`, in lockstep with the test, whatever the load."""

    def __init__(self, url, folder):
        self.url = url
        self._records = (folder / f"{n}.csv" for n in count())

    def loop(self, nodes=None, controller=None, shed=(), **options):
        controller = (controller or regularized()).copy()
        flags = [
            f"{signal}={node if isinstance(node, str) else node.nodeid.to_string()}"
            for signal, node in (nodes or {}).items()
        ]
        self.samples, self.events, self.record = [], [], next(self._records)
        self.timer = ManualTimer()
        return Loop(
            controller,
            map_nodes(
                controller.inputs,
                controller.outputs,
                controller.needs_u_ref,
                disturbances=controller.disturbances,
                tracked=controller.tracked,
                shed=shed,
                nodes=flags,
            ),
            self.transport(),
            self.record,
            self.samples.append,
            self.events.append,
            **{"write": True, "timer": self.timer} | options,
        )

    def transport(self):
        return OpcUa(Address(self.url))

    def command(self, stack, *words):
        """Return the loop of `ddeepc run`, with all that its flags start, but on our timer."""
        parser = argparse.ArgumentParser()
        run.add_arguments(parser)
        self.samples, self.record = [], next(self._records)
        words = *words, "--opcua", self.url, "--record", self.record
        loop = run.prepare(parser.parse_args(map(str, words)), stack)
        shown, said, self.events = loop.on_sample, loop.on_event, []
        loop.on_event = lambda text: (self.events.append(text), said(text))
        loop.on_sample = lambda sample: (self.samples.append(sample), shown(sample))
        loop.timer = self.timer = ManualTimer()
        return loop

    @asynccontextmanager
    async def running(self, *arguments, loop=None, **options):
        stop, loop = asyncio.Event(), loop or self.loop(*arguments, **options)
        self._task = asyncio.create_task(loop.run(stop))
        self._task.add_done_callback(self.timer.paused.put_nowait)
        try:
            await self._next_pause()
            yield loop
        finally:
            stop.set()
            self.timer.manual = False
            self.timer.resume.put_nowait(None)
            self.summary = await self._task

    async def resume(self):
        """Let the loop go on to its next pause: past one sample, or one try to connect."""
        self.timer.resume.put_nowait(None)
        await self._next_pause()

    async def expect(self, words, times=1):
        """Take samples, each of which must have these words in its status; return the last."""
        for _ in range(times):
            taken = len(self.samples)
            await self.resume()
            assert len(self.samples) == taken + 1, self.events
            assert words in self.samples[-1].status
        return self.samples[-1]

    async def _next_pause(self):
        await asyncio.wait_for(self.timer.paused.get(), 120)
        if self._task.done():
            self._task.result()
            raise AssertionError("the loop ended early")


class HeaterServer(Driver):
    """The heater's server. Its plant stands still unless a test advances it."""

    def __init__(self, runner, simulator, url, folder):
        super().__init__(url, folder)
        self.run, self.simulator, self.nodes = runner.run, simulator, simulator.nodes
        self._ids = count(1000)

    @contextmanager
    def entered(self, loop):
        """`running`, for a test that is not async."""
        stack = AsyncExitStack()
        self.run(stack.enter_async_context(self.running(loop=loop)))
        try:
            yield
        finally:
            self.run(stack.aclose())

    async def set(self, **values):
        for name, value in values.items():
            await self.nodes[name.replace("_", ".", 1)].write_value(value)

    async def add(self, value, kind=None, writable=True):
        node = await self.simulator.server.nodes.objects.add_variable(
            ua.NodeId(next(self._ids), 2), "2:extra", value, kind
        )
        await node.set_writable(writable)
        return node

    async def play(self, samples):
        """Take samples while the plant runs, and return them."""
        for _ in range(samples):
            await self.simulator.advance()
            await self.resume()
        return self.samples[-samples:]

    async def drop_connections(self):
        for transport in list(self.simulator.server.iserver.asyncio_transports):
            transport.close()
        await self._next_pause()
        assert "Connection lost" in self.events[-1]


@contextmanager
def heater_server(folder):
    with asyncio.Runner() as runner:
        simulator, stack = Simulator(BuiltIn(PRESETS["heater"])), AsyncExitStack()
        url = runner.run(stack.enter_async_context(simulator.listening(0)))
        try:
            yield HeaterServer(runner, simulator, url, folder)
        finally:
            runner.run(stack.aclose())


def on_server(test):
    """Run an async test on the event loop of its fixture `server`."""

    @wraps(test)
    def run(server, **fixtures):
        server.run(test(server, **fixtures))

    return run
