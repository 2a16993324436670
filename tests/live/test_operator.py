"""The operator's switches, limits and forecasts, through a server's nodes."""

import asyncio
import math

import numpy as np
import pandas as pd
import pytest
from asyncua import ua

from ddeepc import DeePCError
from ddeepc.live.mapping import map_nodes
from tests.live.harness import (
    column,
    linear,
    on_server,
    ranged,
    regularized,
)

BAD = ua.DataValue(ua.Variant(0.0), ua.StatusCode(ua.StatusCodes.BadSensorFailure))


@pytest.fixture
def server(served):
    served.run(served.set(T1_setpoint=45.0, T2_setpoint=40.0, Q1=36.0, Q2=30.0))
    served.run(served.simulator.advance(200))
    return served


@on_server
async def test_a_range_needs_no_set_point_and_can_be_moved(server):
    low = await server.add(38.0)
    async with server.running({"T2.low": low, "T2.setpoint": "ns=2;s=absent"}, ranged()):
        for limit in 38.0, 35.0:
            await low.write_value(limit)
            late = (await server.play(90))[-20:]
            assert column(late, "T2").mean() == pytest.approx(
                limit + 0.2, abs=0.35
            )  # noise keeps it in
            assert column(late, "T1").mean() == pytest.approx(45, abs=0.1)
        assert "the target of Q2 gives way" in late[-1].status
    assert pd.read_csv(server.record)["T2.low"].unique().tolist() == [38, 35]


@on_server
async def test_an_input_in_manual_is_not_written_and_the_other_takes_over(server):
    switch = await server.add(False)
    async with server.running({"Q2.manual": switch}, ranged()):
        await server.play(60)
        await switch.write_value(True)
        await server.set(Q2=50.0)
        samples = await server.play(80)
        assert (
            await server.nodes["Q2"].read_value() == 50 and "Q2 is in manual" in samples[0].status
        )
        assert np.isnan(column(samples, "Q2")).all()
        assert column(samples, "T1")[-20:].mean() == pytest.approx(45, abs=0.1)
        await switch.write_value(ua.DataValue(ua.Variant(True), BAD.StatusCode))
        await server.expect("held: Q2.manual has quality")
        await switch.write_value(False)
        assert column(await server.play(60), "Q2")[-1] < 30


@on_server
async def test_input_limits_narrow_but_never_widen(server):
    high, rate = await server.add(BAD.Value), await server.add(2.0)
    await high.write_value(BAD)
    await server.set(T1_setpoint=90.0)
    async with server.running({"Q1.high": high, "Q1.rate": rate, "Q2.high": "70"}, linear()):
        await server.expect("held: Q1.high has had no good value")
        await high.write_value(50.0)
        commands = column(await server.play(12), "Q1")
        assert commands[-1] == 50 and np.diff(commands, prepend=36).max() == pytest.approx(2)
        await high.write_value(BAD)
        assert (await server.expect("written", 2)).command["Q1"] == 50
        await high.write_value(0.0)
        assert "Q1" not in (await server.expect("Q1 is left alone")).command
        await high.write_value(500.0)
        samples = await server.play(40)
        assert column(samples, "Q1").max() == 100 and column(server.samples[1:], "Q2").max() <= 70
        assert "the set-point of T1 gives way" in samples[-1].status


@pytest.mark.parametrize("how", ["switched", "shed", "absurd"])
@on_server
async def test_control_goes_on_without_an_output(server, how):
    switch = await server.add(False)
    shed = [] if how == "switched" else ["T2"]
    sensor = await server.add(40.0)
    nodes = {"T2": sensor, "T2.out_of_service": switch}

    async def play(samples, broken):
        for _ in range(samples):
            await server.simulator.advance()
            fault = 1e30 if how == "absurd" else BAD
            await sensor.write_value(fault if broken else await server.nodes["T2"].read_value())
            await server.resume()
        return server.samples[-samples:]

    async with server.running(nodes, linear(), shed):
        await play(30, False)
        if not shed:
            assert (await play(1, True))[0].outcome == "held"
            await switch.write_value(True)
        steady = await play(20, True)
        await server.set(T1_setpoint=48.0)
        moved = await play(60, True)
        assert {sample.outcome for sample in steady + moved} == {"written"}
        assert abs(column(steady, "Q2").mean() - 30) < 2 and np.isnan(column(moved, "T2")).all()
        assert column(moved, "T1")[-15:].mean() == pytest.approx(48, abs=0.1)
        await switch.write_value(False)
        assert column(await play(60, False), "T2")[-15:].mean() == pytest.approx(40, abs=0.1)


@on_server
async def test_a_frozen_output_is_shed_once_its_move_is_undone(server):
    async with server.running({"T2": await server.add(36.0)}, linear(), ["T2"]):
        samples = await server.play(120)
    assert any("putting the inputs back" in sample.status for sample in samples)
    assert "T2 is shed" in samples[-1].status and samples[-1].outcome == "written"
    assert column(samples, "T1")[-15:].mean() == pytest.approx(45, abs=0.1)
    assert column(samples, "Q2")[-1] < 45


@on_server
async def test_with_no_output_left_the_loop_holds(server):
    async with server.running(controller=linear(), shed=["T1", "T2"]):
        await server.play(3)
        await server.set(T1=math.nan, T2=math.nan)
        await server.expect("held: no output is in service")
        assert (await server.play(1))[0].outcome == "written"


@on_server
async def test_coming_set_points_are_met_in_time(server):
    coming, errors = await server.add([45.0] * 30), []
    wanted = np.where(np.arange(100) < 30, 45.0, 55.0)
    for nodes in {}, {"T1.ahead": coming}:
        await server.set(Q1=36.0, Q2=30.0)
        await server.simulator.advance(200)
        async with server.running(nodes, linear()):
            for k in range(60):
                await server.set(T1_setpoint=float(wanted[k]))
                await coming.write_value(wanted[k + 1 : k + 31].tolist())
                await server.play(1)
            errors.append(np.abs(column(server.samples, "T1") - wanted[:60]).mean())
            await coming.write_value(ua.DataValue(ua.Variant([1.0]), BAD.StatusCode))
            await server.expect("T1.ahead has quality" if nodes else "written")
    assert errors[1] < 2 / 3 * errors[0]
    with pytest.raises(DeePCError, match=r"T1\.ahead .* is one number"):
        await server.loop({"T1.ahead": server.nodes["T2"]}, linear()).run(asyncio.Event())


@pytest.mark.parametrize(
    "options",
    [
        {"nodes": {"Q1.manual": "1"}},
        {"nodes": {"loop.drift": "i=1"}},
        {"shed": ["T1"]},
        {"probe_size": 0.03},
    ],
)
def test_other_methods_refuse_at_once(server, options):
    with pytest.raises(DeePCError, match=r"(?i)fit deep_rollout"):
        server.loop(controller=regularized(), **options)


def test_a_column_keeps_a_name_that_an_override_would_have():
    mapping = map_nodes(["Q"], ["T", "T.low", "loop.drift"], False, nodes=["T.low=i=1", "T.high=5"])
    assert (mapping.overrides, mapping.written) == (("T.high",), ["Q"])
    with pytest.raises(DeePCError, match="--shed Q is no output"):
        map_nodes(["Q"], ["T"], False, shed=["Q"])
