"""The loop against a real server in this process, whose nodes the tests tamper with."""

import asyncio
import math
import time
from contextlib import AsyncExitStack, asynccontextmanager
from itertools import count

import numpy as np
import pandas as pd
import pytest
from asyncua import ua

import ddeepc
from ddeepc.deploy.opcua.bench import BENCHES
from ddeepc.deploy.opcua.loop import Loop
from ddeepc.deploy.opcua.mapping import map_nodes
from ddeepc.deploy.opcua.pilot import Pilot
from ddeepc.deploy.opcua.security import Login
from ddeepc.deploy.opcua.session import Address
from ddeepc.deploy.opcua.simulator import Simulator
from tests import EXAMPLE

HIGH, RATE = 60.7, 4.6  # neither is a float32 or an integer, and both round upwards
Type = ua.VariantType


class Rig:
    """The heater's server with its clock stopped, and one loop at a time."""

    def __init__(self, runner, simulator, url, folder):
        self.run, self.simulator, self.url = runner.run, simulator, url
        self.nodes = simulator.nodes
        self._records = (folder / f"{n}.csv" for n in count())
        self._ids = count(1000)
        log = ddeepc.read_log(EXAMPLE, ["Q1", "Q2"], ["T1", "T2"], "time")
        self.controller = ddeepc.fit(
            log, "deepc_regularized", u_limits=(0, HIGH), rate_limits=RATE, t_ini=4, horizon=8
        )

    async def set(self, **values):
        for name, value in values.items():
            await self.nodes[name.replace("_", ".")].write_value(value)

    async def add(self, value, kind=None, writable=True):
        node = await self.simulator.server.nodes.objects.add_variable(
            ua.NodeId(next(self._ids), 2), "2:extra", value, kind
        )
        await node.set_writable(writable)
        return node

    def loop(self, nodes=None, **options):
        flags = [
            f"{signal}={node if isinstance(node, str) else node.nodeid.to_string()}"
            for signal, node in (nodes or {}).items()
        ]
        mapping = map_nodes(("Q1", "Q2"), ("T1", "T2"), True, nodes=flags)
        self.samples, self.said, self.record = [], [], next(self._records)
        return Loop(
            self.controller.copy(),
            mapping,
            Address(self.url),
            self.record,
            self.samples.append,
            self.said.append,
            **{"write": True, "max_age": math.inf} | options,
        )

    @asynccontextmanager
    async def running(self, loop):
        stop = asyncio.Event()
        self._task = asyncio.create_task(loop.run(stop))
        try:
            yield
        finally:
            stop.set()
            self.tally = await self._task

    async def until(self, words, times=1):
        """Wait for new samples whose status has these words, and return the first."""
        seen = len(self.samples)
        async with asyncio.timeout(30):
            while len(found := [s for s in self.samples[seen:] if words in s.status]) < times:
                assert not self._task.done()
                await asyncio.sleep(0.005)
        return found[0]


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with asyncio.Runner() as runner:
        simulator, stack = Simulator(BENCHES["heater"], speed=400), AsyncExitStack()
        url = runner.run(stack.enter_async_context(simulator.listening(0)))
        yield Rig(runner, simulator, url, tmp_path_factory.mktemp("records"))
        runner.run(stack.aclose())


@pytest.fixture
def rig(served):
    served.run(served.set(Q1=20.0, Q2=15.0, T1=34.5, T2=31.2, T1_setpoint=70.0, T2_setpoint=65.0))
    served.run(served.set(Q1_setpoint=80.0, Q2_setpoint=80.0))
    return served


def scene(test):
    """Run an async test on the server's event loop."""

    def run(rig):
        rig.run(test(rig))

    return run


@scene
async def test_advice_starts_from_the_actuator_and_touches_nothing(rig):
    beat = await rig.add(7)
    before = await rig.nodes["Q1"].read_data_value()
    async with rig.running(rig.loop({"loop.heartbeat": beat}, write=False)):
        first = await rig.until("advised", 6)
    assert "bumpless start" in first.status
    # Had the controller believed its own advice, it would have climbed by RATE each step.
    assert all(20 < sample.command["Q1"] <= 20 + RATE for sample in rig.samples)
    assert await rig.nodes["Q1"].read_data_value() == before
    assert await beat.read_value() == 7
    assert set(pd.read_csv(rig.record)["Q1"].dropna()) == {20}


@scene
async def test_commands_are_the_controllers_own(rig):
    async with rig.running(rig.loop()):
        first = await rig.until("written")
    twin = rig.controller.copy()
    twin.reset([20, 15], [34.5, 31.2])
    expected = twin.step([34.5, 31.2], [70, 65], [80, 80], applied=[20, 15])
    assert list(first.command.values()) == pytest.approx(expected)
    assert await rig.nodes["Q2"].read_value() == rig.samples[-1].command["Q2"]


@scene
async def test_writes_have_the_nodes_type_and_keep_the_limits_after_rounding(rig):
    nodes = {"Q1": await rig.add(40.0, Type.Float), "Q2": await rig.add(40, Type.UInt16)}
    async with rig.running(rig.loop(nodes)):
        await rig.until("written", 12)
    u = np.array([[40, 40]] + [list(s.command.values()) for s in rig.samples if s.command])
    assert np.abs(np.diff(u, axis=0)).max() <= RATE + 1e-12
    assert HIGH - 1e-4 < u[:, 0].max() <= HIGH
    assert u[:, 1].max() == 60
    written = [(await node.read_data_value()).Value for node in nodes.values()]
    assert [value.VariantType for value in written] == [Type.Float, Type.UInt16]
    assert [value.Value for value in written] == list(u[-1])


@scene
async def test_a_stuck_actuator_is_recorded_as_stuck_and_winds_nothing_up(rig):
    stuck = await rig.add(11.0, writable=False)
    by_uri = f"nsu=urn:ddeepc:simulator;i={stuck.nodeid.Identifier}"
    async with rig.running(rig.loop({"Q1.readback": by_uri})):
        await rig.until("written", 6)
    record = pd.read_csv(rig.record)
    assert set(record["Q1"].dropna()) == {11}
    assert 11 < record["Q1.command"].max() <= 11 + RATE
    followed = record.dropna()
    assert list(followed["Q2"]) == list(followed["Q2.command"])


def quality(name):
    return ua.DataValue(ua.Variant(30.0), ua.StatusCode(getattr(ua.StatusCodes, name)))


@scene
async def test_unusable_values_hold_the_actuators_until_they_mend(rig):
    async with rig.running(rig.loop()):
        await rig.until("written")
        for signal, value, words in [
            ("T1", quality("BadSensorFailure"), "T1 has quality BadSensorFailure"),
            ("T2", quality("UncertainLastUsableValue"), "T2 has quality Uncertain"),
            ("T1", math.inf, "T1 is inf"),
            ("T2", 1e300, "a value is absurdly far"),
            ("T1_setpoint", math.nan, "T1.setpoint is nan"),
            ("Q2_setpoint", quality("BadNoCommunication"), "Q2.setpoint has quality"),
        ]:
            await rig.set(**{signal: value})
            await rig.until(f"held: {words}")
            await rig.set(Q1=5.0)  # an operator takes over
            await rig.until(f"held: {words}", 3)
            assert await rig.nodes["Q1"].read_value() == 5
            await rig.set(**{signal: 30.0})
            resumed = await rig.until("written")
            assert abs(resumed.command["Q1"] - 5) <= RATE
    assert sum("bumpless start" in sample.status for sample in rig.samples) >= 7


@scene
async def test_a_frozen_measurement_is_stale_but_a_resting_setpoint_is_not(rig):
    async def refresh(*names):
        while True:
            await rig.set(**dict.fromkeys(names, 30.0))  # the same value, newly stamped
            await asyncio.sleep(0.005)

    live = asyncio.create_task(refresh("T2"))
    async with rig.running(rig.loop(max_age=None)):
        await rig.until("held: T1 is stale (--max-age is 30 s)", 3)
        revived = asyncio.create_task(refresh("T1"))
        await rig.until("written", 5)
    live.cancel()
    revived.cancel()
    assert not any("setpoint" in sample.status for sample in rig.samples)


@scene
async def test_a_refused_write_is_reported_and_stops_the_heartbeat(rig):
    actuator, beat = await rig.add(10.0), await rig.add(False)
    async with rig.running(rig.loop({"Q1": actuator, "loop.heartbeat": beat})):
        await rig.until("written")
        await actuator.set_writable(False)
        await rig.until("Q1 refused the write (BadUserAccessDenied)")
        stuck, last_beat = await actuator.read_value(), await beat.read_data_value()
        await rig.until("refused:", 3)
        assert await beat.read_data_value() == last_beat
        await actuator.set_writable(True)
        assert (await rig.until("written")).command["Q1"] <= stuck + RATE
    assert rig.tally.outcomes["refused"] >= 4
    assert await beat.read_value() is bool(rig.tally.outcomes["written"] % 2)


@scene
async def test_the_enable_node_decides_who_drives(rig):
    switch, beat = await rig.add(False), await rig.add(7, Type.Int16)
    async with rig.running(rig.loop({"loop.enable": switch, "loop.heartbeat": beat})):
        await rig.until("loop.enable is off", 3)
        assert await rig.nodes["Q1"].read_value() == 20
        assert await beat.read_value() in (0, 1)
        await switch.write_value(True)
        assert 20 < (await rig.until("written")).command["Q1"] <= 20 + RATE


@scene
async def test_an_overrun_is_reported_and_its_periods_are_skipped(rig):
    async with rig.running(rig.loop()):
        await rig.until("written")
        time.sleep(0.3)  # twelve periods
        await rig.until("written", 3)
    gaps = np.diff([sample.tick for sample in rig.samples]) - 1
    assert gaps.max() >= 10
    assert rig.tally.missed == gaps.sum()
    assert any(f"Overrun: skipped {gaps.max()} " in line for line in rig.said)


@scene
async def test_a_command_that_comes_far_too_late_is_not_written(rig):
    def slowly(node, attribute):
        time.sleep(0.1)  # four periods
        return ua.DataValue(ua.Variant(30.0))

    sensor = await rig.add(30.0)
    rig.simulator.server.set_attribute_value_callback(sensor.nodeid, slowly)
    await rig.loop({"T1": sensor}, steps=2).run(asyncio.Event())
    assert [s.status for s in rig.samples] == ["held: the command came too late to be written"] * 2
    assert await rig.nodes["Q1"].read_value() == 20


def test_a_short_gap_keeps_the_history_and_a_long_one_starts_afresh(rig):
    mapping = map_nodes(("Q1", "Q2"), ("T1", "T2"), True)
    pilot = Pilot(rig.controller.copy(), mapping, dict.fromkeys(mapping.inputs, Type.Double))
    twin, u, y_ref = rig.controller.copy(), [20.0, 15.0], [35.0, 31.5]

    def both(tick, y):
        signals = [*mapping.inputs, *mapping.outputs, *mapping.setpoints]
        command, _ = pilot.command(tick, dict(zip(signals, u + y + y_ref + u, strict=True)))
        assert list(command.values()) == pytest.approx(twin.step(y, y_ref, u, applied=u))

    twin.reset(u, [34.5, 31.2])
    both(0, [34.5, 31.2])
    for _ in range(2):
        twin.step(None, y_ref, u, applied=u)
    both(3, [34.8, 31.4])
    twin.reset(u, [35.1, 31.6])
    both(7, [35.1, 31.6])


@scene
async def test_a_login_refused_on_reconnecting_ends_the_run_with_its_record(rig):
    gate = rig.simulator.server.iserver.user_manager
    with pytest.raises(ddeepc.DeePCError, match="refused the login"):
        async with rig.running(rig.loop()):
            await rig.until("written", 2)
            gate.login = Login("someone", "else")
            try:
                for transport in list(rig.simulator.server.iserver.asyncio_transports):
                    transport.close()
                await asyncio.wait([rig._task], timeout=30)
            finally:
                gate.login = None
    assert len(pd.read_csv(rig.record)) == len(rig.samples)


@scene
async def test_every_unfit_node_is_named_before_anything_is_written(rig):
    nodes = {
        "T1": "ns=2;s=Nowhere",
        "T2": await rig.add("warm"),
        "Q1": await rig.add(1.0, writable=False),
        "Q2": "ns=2;s=Q1.setpoint",
        "T1.setpoint": await rig.add([1.0, 2.0]),
        "T2.setpoint": "Tank.Level",
        "Q2.setpoint": "i=85",
        "Q1.readback": "nsu=urn:other;i=1",
        "Q2.readback": "ns=99999;i=1",
    }
    with pytest.raises(ddeepc.DeePCError) as caught:
        await rig.loop(nodes).run(asyncio.Event())
    faults = {line.split()[0]: line for line in str(caught.value).splitlines()[1:-1]}
    expected = [
        "BadNodeIdUnknown",
        "is a String",
        "cannot be written",
        "written to the node of Q1.setpoint",
        "is an array",
        "not a node id",
        "not a variable",
        "none of the server's namespaces",
        "not a node id",
    ]
    for signal, words in zip(nodes, expected, strict=True):
        assert words in faults[signal]
    assert not rig.record.exists()
    assert not rig.samples


@scene
async def test_an_integer_node_that_could_never_move_is_refused(rig):
    loop = rig.loop({"Q1": await rig.add(1, Type.Int32)})
    log = ddeepc.read_log(EXAMPLE, ["Q1", "Q2"], ["T1", "T2"], "time")
    loop.controller = ddeepc.fit(log, "deepc_regularized", rate_limits=0.5, t_ini=2, horizon=4)
    with pytest.raises(ddeepc.DeePCError, match="Q1 is of type Int32"):
        await loop.run(asyncio.Event())


@scene
async def test_the_simulators_actuators_saturate_and_ignore_nonsense(rig):
    await rig.set(Q1=250.0, Q2=7.0)
    await rig.simulator.advance()
    await rig.set(Q2=math.nan)
    await rig.simulator.advance()
    assert [await rig.nodes[name].read_value() for name in ("Q1", "Q2")] == [100, 7]
    assert 21 < await rig.nodes["T1"].read_value() < 40
