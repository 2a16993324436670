"""What only Modbus has, against libmodbus."""

import asyncio
import math
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ddeepc import DeePCError
from ddeepc.cli import main
from ddeepc.live.transports.modbus.connection import Modbus
from ddeepc.live.transports.modbus.points import Point
from tests.live.harness import HIGH, NEVER, RATE, linear, on_server, stored
from tests.live.test_commands import started
from tests.live.transports.peers import libmodbus_server

PLACES = {
    "T1": "input 1 int16 scale=0.1 offset=-50",
    "T2": "input 2 float32",
    "T1.setpoint": "input 4 float32 low-first",
    "T2.setpoint": "input 6 int32 low-first scale=0.001 unit=7",
    "Q1.setpoint": "holding 9 uint32",
    "Q2.setpoint": "holding 11 uint16",
    "Q1": "holding 1 int16 scale=-0.25",
    "Q2": "holding 2 float32",
    "loop.enable": "input 20 bit=3",
}


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with libmodbus_server(tmp_path_factory.mktemp("device")) as server:
        yield server


@pytest.fixture
def server(served):
    """The registers are filled by hand, and count from 0."""
    t2, wanted, q2 = (struct.unpack(">2H", struct.pack(">f", x)) for x in (31.25, 70.1, 15))
    served.run(served.store(4, 0, [845, *t2, *wanted[::-1], 65536 - 536, 0, *[0] * 12, 8]))
    served.run(served.store(3, 0, [65536 - 80, *q2, 0, 0, 0, 0, 0, 0, 80, 80]))
    served.places = dict(PLACES)
    served.call("refuse", 0, 0, 0)
    return served


@on_server
async def test_types_word_orders_scales_and_units_are_read_and_written(server):
    async with server.running(stated=NEVER):
        before, first = server.call("requests"), await server.expect("written")
        assert server.call("requests") - before == 7  # adjoining points share one
        await server.expect("written", 12)
    read = [first.values[name] for name in PLACES]
    assert read == pytest.approx([34.5, 31.25, 70.1, 65, 80, 80, 20, 15, 1])
    assert 20 + RATE - 0.25 < first.command["Q1"] <= 20 + RATE
    assert server.call("get", 3, 0) == 65536 - math.floor(4 * HIGH)


@on_server
async def test_without_qualities_the_numbers_and_exceptions_must_tell(server):
    async with server.running(max_age=45, stated=NEVER):
        await server.store(4, 0, [32767])
        await server.expect("held: T1 is 32767, the end of its type")
        await server.store(4, 0, [846])
        server.call("refuse", 4, 1, 4)
        assert "T1" not in (await server.expect("held: T2 cannot be read (device failure)")).status
        server.call("refuse", 6, 0, 1)  # it has only the function for several registers
        await server.expect("written")
        server.call("refuse", 16, 1, 3)
        await server.expect("Q2 refused the write (illegal value)")
        server.call("refuse", 0, 0, 0)
        await server.expect("written")
        await server.expect("T2 is stale (--max-age is 45 s)")


@on_server
async def test_a_device_that_falls_silent_is_an_outage(server, monkeypatch):
    monkeypatch.setattr(server, "transport", lambda: Modbus.at(server.url, 1, 1, 1.5))
    async with server.running(stated=NEVER):
        await server.expect("written")
        server.call("refuse", 3, 0, 255)
        await server.resume()
        assert "no answer from unit 1 within --timeout" in server.events[-1]
        server.call("refuse", 0, 0, 0)
        await server.resume()
        await server.expect("written")


@pytest.mark.parametrize(
    ("signal", "text", "words"),
    [
        ("T1", "ns=2;s=T1", "is not mapped"),
        ("T1", "holding 0 int16", "must start from 1"),
        ("T1", "holding 40001 int16", "40001 in a manual is `holding 1`"),
        ("T1", "holding 30", "needs a type"),
        ("T1", "register 30 int16", "is no Modbus point"),
        ("T1", "holding 30 int16 uint16", "keep one"),
        ("T1", "holding 30 int16 scale=0", "not 0"),
        ("T1", "holding 30 int16 unit=300", "from 0 to 255"),
        ("T1", "holding 30 int16 count=2", "leave out the count"),
        ("T1", "coil 3 float32", "unknown word float32"),
        ("Q1", "input 30 int16", "cannot be written"),
        ("Q1", "holding 30 bit=1", "cannot be written"),
        ("Q1", "holding 10 int16", "is written over Q1.setpoint"),
    ],
)
@on_server
async def test_an_unsuitable_point_is_named_before_anything_is_written(server, signal, text, words):
    with pytest.raises(DeePCError, match=f"\n  {signal} .*{words}"):
        await server.loop({signal: text}).run(asyncio.Event())
    assert await server.get("Q2") == 15 and not server.record.exists()


@on_server
async def test_coming_set_points_are_an_array(server):
    await server.store(4, 100, [70, 70, 40])
    loop = server.loop({"T1.ahead": "input 101 uint16 count=3"}, linear())
    connection = await loop.transport.open(loop.mapping, False, server.timer)
    assert (await connection.read(math.inf)).ahead == {"T1": [70, 70, 40]}
    await connection.close()


@given(
    st.sampled_from(["int16", "uint16", "int32", "uint32", "float32"]),
    st.sampled_from([1, 0.1, -0.025, 100 / 27648]),
    st.floats(-20, 20),
    st.floats(-1e40, 1e40),
    st.floats(-200, 10),
    st.floats(30, 1e20) | st.just(math.inf),
)
def test_a_value_stays_within_its_limits_on_the_wire(kind, scale, offset, value, low, high):
    point = Point("holding", 0, kind, True, scale, offset)
    if (fitted := point.number_type.nearest(value, low, high)) is not None:
        assert low <= fitted <= high
        assert point.number_type.value_of(point.stored(point.registers(fitted))[0]) == fitted


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--modbus 127.0.0.1", "Give --addresses-from 0 or"),
        ("--modbus tcp://127.0.0.1 --addresses-from 0", "HOST or HOST:PORT"),
        ("--modbus 127.0.0.1 --addresses-from 0 --user op", "no login and no encryption"),
        ("--opcua opc.tcp://127.0.0.1 --unit 2", "are for --modbus"),
    ],
)
def test_a_wrong_flag_is_named(flags, words, capsys):
    assert main(["run", str(stored()), *flags.split()]) == 2 and words in capsys.readouterr().err


def test_the_simulators_own_command_line_runs_and_libmodbus_reads_it(
    served, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    with started(
        tmp_path / "out", "simulate", stored(), "--modbus", "--port=0", "--speed=200"
    ) as simulator:
        words = simulator.until("Try:").split()[2:]
        assert 30 < served.call("ask", words[-1].split(":")[1], 0) < 70
        assert main([*words, "--write", "--steps=20"]) == 0
    out, err = capsys.readouterr()
    assert "at 200 times real time" in err and out.count("written") > 10
