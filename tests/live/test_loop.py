"""The loop against a real server in this process, whose nodes the tests tamper with."""

import asyncio
import math
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from asyncua import ua

import ddeepc
from ddeepc.cli import main
from ddeepc.control.controller import Controller
from ddeepc.control.spec import Verdict
from ddeepc.live.transports.opcua.security import Login
from tests import heater, loads
from tests.live.harness import (
    HIGH,
    NEVER,
    RATE,
    limited,
    on_server,
)

Type = ua.VariantType
PERIOD = 10.0


@on_server
async def test_a_stuck_actuator_is_recorded_as_stuck_and_winds_nothing_up(server):
    await server.simulator.advance(200)
    valve, stuck = await server.add(20.0), await server.add(20.0, writable=False)
    by_uri = f"nsu=urn:ddeepc:simulator;i={stuck.nodeid.Identifier}"
    async with server.running({"Q1": valve, "Q1.readback": by_uri}):
        assert "Q1 does not follow its commands" in (await server.play(40))[-1].status
    record = pd.read_csv(server.record)
    assert set(record["Q1"].dropna()) == {20}
    assert 20 < record["Q1.command"][20:].max() <= 20 + 2 * RATE + HIGH / 10
    followed = record.dropna()
    assert list(followed["Q2"]) == list(followed["Q2.command"])


def quality(name):
    return ua.DataValue(ua.Variant(30.0), ua.StatusCode(getattr(ua.StatusCodes, name)))


@on_server
async def test_unusable_values_hold_the_actuators_until_they_mend(server):
    async with server.running():
        await server.expect("written")
        for signal, value, words in [
            ("T1", quality("BadSensorFailure"), "T1 has quality BadSensorFailure"),
            ("T2", quality("UncertainLastUsableValue"), "T2 has quality Uncertain"),
            ("T1", math.inf, "T1 is inf"),
            ("T2", 1e300, "T2 is 1e+300, outside its valid range"),
            ("T1_setpoint", math.nan, "T1.setpoint is nan"),
            ("Q2_setpoint", quality("BadNoCommunication"), "Q2.setpoint has quality"),
        ]:
            await server.set(**{signal: value, "Q1": 5.0})  # and an operator takes over
            await server.expect(f"held: {words}", 3)
            assert await server.nodes["Q1"].read_value() == 5
            await server.set(**{signal: 30.0})
            resumed = await server.expect("written: bumpless start")
            assert abs(resumed.command["Q1"] - 5) <= RATE


@on_server
async def test_a_steady_reading_stays_fresh_and_a_later_setpoint_is_followed(server):
    await server.set(Q1=0.0, Q2=0.0, T1=21.0, T2=21.0, T1_setpoint=10.0, T2_setpoint=10.0)
    async with server.running(controller=limited().copy()):
        assert (await server.expect("written", 40)).command == {"Q1": 0, "Q2": 0}
        await server.set(T1_setpoint=45.0)
        assert (await server.expect("written", 5)).command["Q1"] > 10


@on_server
async def test_max_age_makes_a_measurement_stale_but_never_a_setpoint(server):
    async with server.running(max_age=3.9 * PERIOD, stated=NEVER):
        await server.expect("written")
        await server.set(T1=30.0)
        for words in ["written"] * 4 + ["held: T1 is stale (--max-age is 39 s)"] * 3:
            await server.set(T2=30.0)  # the same value, newly stamped
            await server.expect(words)
        await server.set(T1=30.0)
        await server.expect("written")
    assert not any(word in s.status for s in server.samples for word in ("setpoint", "T2"))


@on_server
async def test_a_refused_write_is_reported_and_stops_the_heartbeat(server):
    actuator, beat = await server.add(10.0), await server.add(False)
    async with server.running({"Q1": actuator, "loop.heartbeat": beat}, stated=NEVER):
        await server.expect("written")
        await actuator.set_writable(False)
        stuck, last_beat = await actuator.read_value(), await beat.read_data_value()
        await server.expect("Q1 refused the write (BadUserAccessDenied)", 4)
        assert await beat.read_data_value() == last_beat
        await actuator.set_writable(True)
        assert (await server.expect("written")).command["Q1"] <= stuck + RATE
    assert server.summary.outcomes == {"written": 2, "refused": 4}
    assert (last_beat.Value.Value, await beat.read_value()) == (True, False)


@on_server
async def test_a_command_that_comes_far_too_late_is_not_written(server):
    def slowly(node, attribute):
        server.timer.time += 4 * PERIOD
        return ua.DataValue(ua.Variant(30.0))

    sensor = await server.add(30.0)
    server.simulator.server.set_attribute_value_callback(sensor.nodeid, slowly)
    async with server.running({"T1": sensor}):
        await server.expect("held: the command came too late to be written", 2)
    assert await server.nodes["Q1"].read_value() == 20


@on_server
async def test_a_login_refused_on_reconnecting_ends_the_run_with_its_record(server):
    users = server.simulator.server.iserver.user_manager
    with pytest.raises(ddeepc.DeePCError, match="refused the login"):
        async with server.running():
            await server.expect("written", 2)
            await server.drop_connections()
            users.login = Login("someone", "else")
            try:
                await server.resume()
            finally:
                users.login = None
    assert len(pd.read_csv(server.record)) == 2


@on_server
async def test_a_server_that_ignores_indices_has_elements_read_but_never_written(server):
    array = await server.add([1.0, 33.0, 3.0])
    name = array.nodeid.to_string()
    async with server.running({"T1": f"{name}[1]"}):
        assert (await server.expect("written")).values["T1"] == 33
        await array.write_value([], Type.Double)
        await server.expect("held: T1 is not a number")
    await array.write_value([1.0, 2.0])
    with pytest.raises(ddeepc.DeePCError, match=r"Q1 .* could overwrite the whole array"):
        await server.loop({"Q1": f"{name}[0]"}).run(asyncio.Event())
    assert await array.read_value() == [1, 2]


@on_server
async def test_every_unsuitable_node_is_named_before_anything_is_written(server):
    nodes = {
        "T1": "ns=2;s=Nowhere",
        "T2": await server.add("warm"),
        "Q1": await server.add(1.0, writable=False),
        "Q2": "ns=2;s=Q1.setpoint",
        "T1.setpoint": await server.add([1.0, 2.0]),
        "T2.setpoint": "Tank.Level",
        "Q2.setpoint": "i=85",
        "Q1.readback": "nsu=urn:other;i=1",
        "Q2.readback": "ns=99999;i=1",
    }
    with pytest.raises(ddeepc.DeePCError) as caught:
        await server.loop(nodes).run(asyncio.Event())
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
    assert not server.record.exists()
    assert not server.samples


@on_server
async def test_an_integer_node_that_could_never_move_is_refused(server):
    slow = ddeepc.fit(
        heater.log(), "deepc_regularized", model=heater.model(), rate_limits=0.5, t_ini=2, horizon=4
    )
    loop = server.loop({"Q1": await server.add(1, Type.Int32)}, slow)
    with pytest.raises(ddeepc.DeePCError, match="Q1 is of type Int32"):
        await loop.run(asyncio.Event())


@on_server
async def test_the_simulators_actuators_saturate_and_ignore_nonsense(server):
    await server.set(Q1=250.0, Q2=7.0)
    await server.simulator.advance()
    await server.set(Q2=math.nan)
    await server.simulator.advance()
    assert [await server.nodes[name].read_value() for name in ("Q1", "Q2")] == [100, 7]
    assert 20 < await server.nodes["T1"].read_value() < 80


async def room(server, outdoor):
    """Return nodes for `loads.controller()`, at rest on its set-point."""
    nodes = {signal: await server.add(0.0) for signal in ("u1", "y1", "y1.setpoint")}
    return nodes | {"outdoor": await server.add(outdoor, writable=False)}


@on_server
async def test_a_measured_load_is_fed_forward_and_recorded_for_the_next_fit(server):
    nodes, x = await room(server, [7.0, 0.0]), loads.PLANT.x0
    weather, outdoor = nodes["outdoor"], np.repeat([0.0, 0.9, 0.3], [5, 30, 25])
    nodes["outdoor"] = f"{weather.nodeid.to_string()}[1]"
    async with server.running(nodes, loads.controller()):
        for d in outdoor.tolist():
            await weather.write_value([7.0, d])
            await nodes["y1"].write_value(loads.PLANT.measure(x).item())
            await server.expect("written")
            x = loads.PLANT.step(x, np.array([await nodes["u1"].read_value(), d]))
    log = ddeepc.read_log(server.record, ["u1"], ["y1"], "time", disturbances=["outdoor"])
    assert log.d[:, 0].tolist() == outdoor.tolist()
    assert log.u[30] == pytest.approx(-0.6, abs=0.1)
    assert np.abs(log.y).max() < 0.02  # the load alone moves it by 0.03 in one sample


@on_server
async def test_an_unusable_disturbance_keeps_its_last_good_value_and_control_goes_on(server):
    nodes = await room(server, 0.25)
    async with server.running(nodes, loads.controller(), max_age=2.5):
        await server.expect("written")
        for value, words in [
            (quality("BadSensorFailure"), "has quality BadSensorFailure"),
            (math.inf, "is inf"),
            (1e30, "is 1e+30, outside its valid range"),
        ]:
            await nodes["y1"].write_value(0.0)
            await nodes["outdoor"].write_value(value)
            sample = await server.expect(f"written: outdoor {words}")
            assert sample.status.endswith("; using the last good outdoor, 0.25")
        await nodes["outdoor"].write_value(0.25)
        for words in ["written"] * 3 + ["outdoor is stale (--max-age is 2.5 s); using the last"]:
            await nodes["y1"].write_value(0.0)
            await server.expect(words)
        assert await nodes["u1"].read_value() == pytest.approx(0, abs=1e-6)
        await nodes["y1.setpoint"].write_value(0.5)
        assert (await server.expect("is stale")).command["u1"] > 0.05
    record = pd.read_csv(server.record)
    assert record["outdoor"].isna().equals(record["status"].str.contains("last good"))


@on_server
async def test_the_first_good_disturbance_after_a_start_or_restart_is_no_step(server):
    nodes = await room(server, math.nan)
    outdoor = nodes["outdoor"]
    async with server.running(nodes, loads.controller()):
        await server.expect("bumpless start; outdoor is nan; no feedforward from outdoor yet")
        await outdoor.write_value(0.9)
        await server.expect("written", 3)
        await outdoor.write_value(math.nan)
        await server.drop_connections()
        server.timer.time += 20
        await server.resume()
        await server.expect("using the last good outdoor, 0.9", 2)
        await outdoor.write_value(-0.9)
        await server.expect("written", 3)
        assert max(abs(sample.command["u1"]) for sample in server.samples) < 1e-6
        await outdoor.write_value(0.0)
        assert (await server.expect("written", 4)).command["u1"] < -0.1


@on_server
async def test_a_disturbances_node_is_checked_and_is_never_one_that_is_written(server):
    nodes = await room(server, "mild")
    for change, words in [
        ({}, "outdoor .* is a String"),
        ({"outdoor": nodes["u1"]}, "u1 is written to the node of outdoor"),
    ]:
        with pytest.raises(ddeepc.DeePCError, match=words):
            await server.loop(nodes | change, loads.controller()).run(asyncio.Event())


@pytest.mark.parametrize(
    ("verdict", "words"),
    [
        (Verdict("good", ("All is well.",)), "Verdict: good.\n  - All is well.\n"),
        (
            Verdict("doubtful", ("Tä\x1b[2J\r\n\x9b\u202e is weak.", "Log more.")),
            "!\nVerdict: doubtful. DO NOT TRUST THIS CONTROLLER YET.\n"
            "  - Tä\\x1b[2J\\r\\n\\x9b\\u202e is weak.\n  - Log more.\n",
        ),
        (None, "Verdict: none. This file was written before"),
    ],
    ids=["good", "doubtful", "none"],
)
def test_the_command_shows_the_verdict_and_then_runs(server, tmp_path, capsys, verdict, words):
    file, nodes = tmp_path / "room.ddeepc", server.run(room(server, 0.25))
    Controller(replace(loads.controller().spec, verdict=verdict)).save(file)
    flags = [f"--node={signal}={node.nodeid.to_string()}" for signal, node in nodes.items()]
    flags += ["--opcua", server.url, "--write", "--steps=1", f"--record={tmp_path / 'record.csv'}"]
    with ThreadPoolExecutor(1) as pool:  # the command needs this thread for its signal handlers
        done = threading.Event()
        serving = pool.submit(server.run, asyncio.to_thread(done.wait))
        try:
            assert main(["run", str(file), *flags]) == 0
        finally:
            done.set()
        serving.result()
    out, err = capsys.readouterr()
    assert words in err.partition("Connected")[0]
    assert "  outdoor 0.25000  u1 " in out and "written" in out
