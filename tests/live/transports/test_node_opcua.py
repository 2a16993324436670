"""The loop against node-opcua, a server that shares no code with our client."""

import asyncio
import re
import shutil
import subprocess
from dataclasses import replace

import pandas as pd
import pytest
from asyncua import ua
from cryptography import x509

from ddeepc import DeePCError
from ddeepc.cli import main
from ddeepc.control.controller import Controller
from tests import CHECKOUT
from tests.live.harness import (
    NEVER,
    RATE,
    on_server,
    regularized,
    stored,
)
from tests.live.transports.peers import node_server

START = {"Q1": 20, "Q2": 15, "T1": 34.5, "T2": 31.2, "beat": 7}
SETPOINTS = {"T1": 70, "T2": 65, "Q1": 80, "Q2": 80}
BEAT = {"loop.heartbeat": "ns=2;s=beat"}


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with node_server(tmp_path_factory.mktemp("node")) as server:
        yield server


@pytest.fixture
def server(served):
    for name, value in (START | {f"{n}.setpoint": v for n, v in SETPOINTS.items()}).items():
        served.call("set", name, value)
    for words in ("state", "Running"), ("limits", 0, 0), ("dropOnWrite", False), ("faults",):
        served.call(*words)
    return served


def assert_written(server, sample):
    assert (sample.values["T1"], sample.values["Q2.setpoint"]) == (34.5, 80)
    assert {name: server.call("get", name) for name in ("Q1", "Q2")} == sample.command


@pytest.mark.parametrize("most", [1, 4])
@on_server
async def test_requests_keep_to_the_operation_limits(server, most):
    server.call("limits", most, 1)
    async with server.running():
        assert_written(server, await server.expect("written", 3))
    assert server.call("faults") == []


@on_server
async def test_limits_that_were_not_stated_are_learned_once(server):
    async with server.running():
        server.call("limits", 3, 1)
        assert_written(server, await server.expect("written"))
        assert set(server.call("faults")) == {"BadTooManyOperations"}
        assert_written(server, await server.expect("written", 2))
        assert server.call("faults") == []
    assert server.summary.outages == 0


@on_server
async def test_a_connection_that_fails_again_at_once_is_tried_ever_more_slowly(server):
    async def wait_after_failure():
        await server.expect("unconfirmed")
        wait = server.timer.pauses[-1]
        await server.resume()
        assert "Connected" in server.events[-1]
        return wait

    server.call("dropOnWrite", True)
    fast = replace(regularized().spec, period=0.1)
    async with server.running(controller=Controller(fast), stated=NEVER):
        assert [await wait_after_failure() for _ in range(7)] == [0.25, 0.5, 1, 2, 4, 5, 5]
        server.call("dropOnWrite", False)
        await server.expect("written", 60)
        server.call("dropOnWrite", True)
        assert await wait_after_failure() == 0


@pytest.mark.parametrize("state", ["CommunicationFault", "Suspended", "Test"])
@on_server
async def test_nothing_is_written_unless_the_server_is_running(server, state):
    server.call("state", state)
    async with server.running(BEAT):
        await server.expect(f"held: the server's state is {state}, not Running", 4)
        assert {name: server.call("get", name) for name in START} == START
        server.call("state", "Running")
        assert_written(server, last := await server.expect("written: bumpless start"))
        server.call("state", state)
        await server.expect("held", 2)
        assert_written(server, last)
        assert server.call("get", "beat") == 1
    assert pd.read_csv(server.record)["T1"].count() == 1


@on_server
async def test_a_status_with_limit_or_info_bits_keeps_its_name(server):
    codes = ua.StatusCodes
    async with server.running():
        for code, words in [
            (codes.UncertainEngineeringUnitsExceeded | 0x600, "UnitsExceeded (high limit)"),
            (codes.BadSensorFailure | 0x500, "T1 has quality BadSensorFailure (low limit)"),
            (codes.BadDeviceFailure | 0x480, "T1 has quality BadDeviceFailure"),
            (codes.GoodLocalOverride, "held: T1 has quality GoodLocalOverride, so it is not"),
            (codes.Good | 0x700, "held: T1 has quality Good (constant)"),
            (codes.Good | 0x600, "written"),
        ]:
            server.call("set", "T1.setpoint", 70, "Double", codes.GoodLocalOverride)
            server.call("set", "T1", 34.5, "Double", code)
            await server.expect(words)


@on_server
async def test_array_elements_are_read_and_written_alone(server):
    server.call("set", "Temperatures", [1, 34.5, 3], "Float")
    server.call("set", "Temperatures[2]", 31.25)  # a node of its own, as on some PLCs
    server.call("set", "Demands", [7, 20, 8, 15], "Int16")
    server.call("set", "Flags", [False, True, False], "Boolean")
    elements = {
        "T1": "Temperatures[1]",
        "T2": "Temperatures[2]",
        "Q1": "Demands[1]",
        "Q2": "Demands[3]",
        "loop.enable": "Flags[1]",
        "loop.heartbeat": "Flags[2]",
    }
    async with server.running({signal: f"ns=2;s={name}" for signal, name in elements.items()}):
        sample = await server.expect("written")
        assert [sample.values[name] for name in ("T1", "T2", "Q1", "Q2")] == [34.5, 31.25, 20, 15]
        assert 20 < sample.command["Q1"] <= 20 + RATE
        assert server.call("get", "Demands") == [7, sample.command["Q1"], 8, sample.command["Q2"]]
        assert server.call("get", "Flags") == [False, True, True]
        server.call("set", "Temperatures", [1], "Float")
        await server.expect("held: T1 has quality BadIndexRangeNoData")


@on_server
async def test_a_wrong_index_is_named(server):
    server.call("set", "Pair", [1, 2])
    server.call("set", "Matrix", [[1, 2], [3, 4]])
    faults = {
        "T1": ("Pair[2]", "past the end of an array of 2"),
        "T2": ("T2[0]", "is not an array"),
        "T1.setpoint": ("Pair", "add an index"),
        "T2.setpoint": ("Matrix[0]", "several dimensions"),
        "Q1": ("Pair[0]", "is written to the node of Q2"),
        "Q2": ("Pair[0]", "is written to the node of Q1"),
    }
    loop = server.loop({signal: f"ns=2;s={name}" for signal, (name, _) in faults.items()})
    with pytest.raises(DeePCError) as caught:
        await loop.run(asyncio.Event())
    for signal, (_, words) in faults.items():
        assert re.search(rf"^  {signal} .*{words}", str(caught.value), re.MULTILINE)


@pytest.fixture
def client_certificate(tmp_path, monkeypatch):
    """Made by the manual's recipe, in the current folder."""
    if not shutil.which("openssl"):
        pytest.skip("needs openssl")
    manual = (CHECKOUT / "docs" / "live-loop.md").read_text()
    (recipe,) = re.findall(r"^openssl (?:.*\\\n)*.*", manual, re.MULTILINE)
    monkeypatch.chdir(tmp_path)
    subprocess.run(["sh", "-ec", recipe], check=True, capture_output=True)
    return tmp_path / "client.pem"


def test_the_manuals_certificate_is_an_application_instance_certificate(client_certificate):
    made = x509.load_pem_x509_certificate(client_certificate.read_bytes())
    extensions = {type(extension.value): extension.value for extension in made.extensions}
    assert not extensions[x509.BasicConstraints].ca
    assert made.subject.get_attributes_for_oid(x509.NameOID.ORGANIZATION_NAME)
    usage = extensions[x509.KeyUsage]
    assert usage.digital_signature and usage.content_commitment and usage.key_cert_sign
    assert usage.key_encipherment and usage.data_encipherment
    assert x509.ExtendedKeyUsageOID.CLIENT_AUTH in extensions[x509.ExtendedKeyUsage]


def test_the_manuals_certificate_is_refused_until_trusted(server, client_certificate, capsys):
    words = ["run", str(stored()), "--opcua", server.url, "--write", "--steps", "1"]
    words += ["--certificate", "client.pem", "--key", "client.key"]
    words += ["--server-certificate", server.certificate]
    assert main(words) == 2
    message = capsys.readouterr().err
    assert "did not accept our certificate" in message and "trusts --certificate" in message
    assert "AssertionError" not in message
    server.call("trust", str(client_certificate))
    assert main(words) == 0, capsys.readouterr().err
    assert server.call("get", "Q1") > 20
