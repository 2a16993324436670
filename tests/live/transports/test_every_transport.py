"""One suite of the loop's tests, on two OPC UA servers and two Modbus devices."""

import asyncio
import math

import numpy as np
import pandas as pd
import pytest

import ddeepc
from ddeepc.live.presets import PRESETS
from ddeepc.live.simulation import BuiltIn
from ddeepc.live.state import Mode
from tests import heater, thermostat
from tests.live.harness import HIGH, NEVER, RATE, limited, on_server, regularized
from tests.live.transports.peers import SERVERS

PERIOD = 10.0
START = {"Q1": 20, "Q2": 15, "T1": 34.5, "T2": 31.25}
SETPOINTS = {"T1_setpoint": 70, "T2_setpoint": 65, "Q1_setpoint": 80, "Q2_setpoint": 80}


@pytest.fixture(scope="module", params=SERVERS, ids=lambda start: start.__name__)
def served(request, tmp_path_factory):
    with request.param(tmp_path_factory.mktemp("peer")) as server:
        yield server


@pytest.fixture
def server(served):
    served.places.clear()
    served.run(served.make(**START, **SETPOINTS))
    return served


async def inputs(server):
    return [await server.get(name) for name in ("Q1", "Q2")]


@on_server
async def test_the_loop_reaches_its_setpoint_and_its_record_can_be_fitted(server):
    plant = BuiltIn(PRESETS["heater"])
    await server.make(T1_setpoint=50, T2_setpoint=40, Q1=0, Q2=0)
    async with server.running(controller=limited().copy()) as loop:
        for sample in range(160):
            if sample == 80:
                await server.drop_connections()
                assert loop.state.mode is Mode.OFFLINE
                server.timer.time += 20 * PERIOD
                await server.resume()
            written = dict(zip(plant.inputs, await inputs(server), strict=True))
            for name, value in plant.advance(written).items():
                await server.put(name, value)
            await server.expect("written")
        assert loop.state.in_control == pytest.approx(160 / 180, abs=0.01)
    record = pd.read_csv(server.record)
    for part in record[60:80], record[140:]:
        assert part[["T1", "T2"]].median().tolist() == pytest.approx([50, 40], abs=0.5)
    log = ddeepc.read_log(server.record, *heater.COLUMNS)
    assert (log.period, len(log.starts)) == (PERIOD, 2)
    short = {"model": heater.model(), "t_ini": 3, "horizon": 5}
    assert ddeepc.fit([log, heater.log()], "deepc_regularized", **short).inputs == ("Q1", "Q2")


@on_server
async def test_advice_starts_from_the_actuator_and_touches_nothing(server):
    await server.make("uint16", loop_heartbeat=7)
    async with server.running(write=False):
        await server.expect("advised: bumpless start")
        await server.expect("advised", 5)
    # Had the controller believed its own advice, it would have climbed by RATE each step.
    assert all(20 < sample.command["Q1"] <= 20 + RATE for sample in server.samples)
    assert await inputs(server) == [20, 15] and await server.get("loop.heartbeat") == 7
    assert set(pd.read_csv(server.record)["Q1"].dropna()) == {20}


@on_server
async def test_commands_are_the_controllers_own(server):
    async with server.running():
        first = await server.expect("written")
    twin = regularized().copy()
    twin.reset([20, 15], [34.5, 31.25])
    expected = twin.step([34.5, 31.25], [70, 65], [80, 80], applied=[20, 15])
    assert list(first.command.values()) == pytest.approx(expected)
    assert await inputs(server) == [*first.command.values()]


@on_server
async def test_writes_have_the_nodes_type_and_keep_the_limits_after_rounding(server):
    await server.make(Q1=40)
    await server.make("uint16", Q2=40)
    async with server.running(stated=NEVER):
        await server.expect("written", 12)
    u = np.array([[40, 40]] + [list(s.command.values()) for s in server.samples if s.command])
    assert np.abs(np.diff(u, axis=0)).max() <= RATE + 1e-12
    assert HIGH - 1e-4 < u[:, 0].max() <= HIGH and u[:, 1].max() == 60
    assert await inputs(server) == list(u[-1])


@on_server
async def test_unusable_values_hold_the_actuators_until_they_mend(server):
    async with server.running():
        await server.expect("written")
        for signal, value in ("T1", math.nan), ("T2", 1e30), ("T1.setpoint", math.nan):
            await server.put(signal, value)
            await server.put("Q1", 5)  # and an operator takes over
            await server.expect(f"held: {signal} ", 3)
            assert await server.get("Q1") == 5
            await server.put(signal, 30)
            assert abs((await server.expect("written: bumpless start")).command["Q1"] - 5) <= RATE


@on_server
async def test_a_frozen_value_stops_the_heartbeat_until_it_moves(server):
    await server.make("uint16", loop_heartbeat=0)
    async with server.running(controller=limited().copy()):
        for _ in range(30):
            await server.put("T1", 34.5)  # with a fresh stamp, where there are any
            if "held" in (await server.expect("")).status:
                break
        await server.put("loop.heartbeat", 9)
        await server.expect("putting the inputs back", 2)
        await server.drop_connections()
        await server.resume()
        await server.expect("is frozen at", 12)
        await server.expect("no control until it changes")
        assert await inputs(server) == [20, 15] and await server.get("loop.heartbeat") == 9
        for name, value in ("T1", 34.6), ("T2", 31.3):
            await server.put(name, value)
        await server.expect("written: bumpless start")
        assert await server.get("loop.heartbeat") < 2
    record = pd.read_csv(server.record)
    assert record[["T1", "T2"]].isna().any(axis=1).equals(record["status"].str.startswith("held"))
    assert record["Q1.command"].dropna().diff().abs().max() <= 10 + 1e-9


@on_server
async def test_the_switches_decide_who_drives(server):
    await server.make("bool", loop_enable=0, Q2_manual=1, loop_heartbeat=0)
    async with server.running(controller=limited().copy()):
        await server.expect("loop.enable is off", 3)
        assert await inputs(server) == [20, 15] and not await server.get("loop.heartbeat")
        await server.put("loop.enable", 1)
        assert 20 < (await server.expect("written")).command["Q1"] <= 30
        assert await server.get("Q2") == 15 and await server.get("loop.heartbeat")
    assert [each for each in server.events[1:] if "set-point" not in each] == [
        "Advising only: loop.enable is off.",
        "Q2 is in manual.",
        "In control.",
    ]


@on_server
async def test_an_overrun_is_reported_and_its_periods_are_skipped(server):
    async with server.running():
        await server.expect("written")
        server.timer.time += 12 * PERIOD
        await server.resume()
        await server.expect("written", 2)
    assert [sample.tick for sample in server.samples] == [0, 13, 14]
    assert server.summary.missed == 12
    assert "Overrun: skipped 12 periods before 130 s." in server.events


@on_server
async def test_a_boolean_takes_a_relay_which_goes_on_switching_through_a_hold(server):
    server.places.clear()
    await server.make(heat=35, heat_setpoint=35)
    await server.make("bool", relay=0, loop_enable=1)
    y, u, rng = [35.0], [], np.random.default_rng(0)
    async with server.running(controller=thermostat.controller()):
        for k in range(500):
            await server.put("heat", math.nan if 300 <= k < 380 else y[-1] + rng.normal(0, 0.02))
            await server.expect("held" if 300 <= k < 380 else "")
            u.append(await server.get("relay"))
            y.append(thermostat.advance(y[-1], u[-1]))
        await server.put("loop.enable", 0)
        await server.expect("advised", 30)
        assert await server.get("relay") == u[-1]
    for part in y[100:300], y[300:380], y[400:]:
        assert np.mean(part) == pytest.approx(35, abs=0.3)
    assert np.all(np.greater_equal(thermostat.shortest_times(u), [thermostat.OFF, thermostat.ON]))
    record = pd.read_csv(server.record)
    assert record["relay"][:500].tolist() == u and record["relay.command"][200:300].std() < 0.05


@on_server
async def test_a_boolean_needs_a_relay(server):
    await server.make("bool", Q1=0)
    with pytest.raises(ddeepc.DeePCError, match="--relay Q1=ON:OFF"):
        await server.loop().run(asyncio.Event())
