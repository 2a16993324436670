"""Terminals that stop, and connections that are cut or slow."""

import asyncio
import os
import pty
import shutil
import signal
import subprocess
import sys
from contextlib import asynccontextmanager, suppress

import pytest

from ddeepc import DeePCError
from ddeepc.live.transports.opcua.connection import OpcUa
from ddeepc.live.transports.opcua.session import Address
from tests.live.harness import NEVER, on_server, stored
from tests.live.test_commands import started
from tests.workspace import until


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    output = tmp_path_factory.mktemp("simulator") / "out.txt"
    with started(output, "simulate", "--port", 0, "--speed", 500) as simulator:
        yield simulator.until("Try:").split()[-1]


def rows(record):
    return record.read_text().count("\n") - 1 if record.exists() else 0


@pytest.mark.parametrize("how", ["Ctrl-S", "unread pipe"])
def test_blocked_output_stops_neither_control_nor_sigterm(url, tmp_path, how):
    reader, writer = pty.openpty() if how == "Ctrl-S" else os.pipe()
    if how == "unread pipe":
        os.set_blocking(writer, False)
        with suppress(BlockingIOError):
            while os.write(writer, b"\n"):
                pass
        os.set_blocking(writer, True)
    record = tmp_path / "record.csv"
    words = ["-m", "ddeepc", "run", stored(), "--opcua", url, "--write", "--record", record]
    with subprocess.Popen([sys.executable, *words], stdout=writer, stderr=writer) as loop:
        try:
            until(lambda: rows(record) > 3)
            if how == "Ctrl-S":
                os.write(reader, b"\x13")
            stopped = rows(record)
            until(lambda: rows(record) > stopped + 60)
            loop.send_signal(signal.SIGTERM)
            assert loop.wait(60) == 0
        finally:
            loop.kill()
            os.close(reader), os.close(writer)


def test_a_run_whose_records_folder_is_removed_says_so_and_fails(url, tmp_path):
    record = tmp_path / "records" / "record.csv"
    with started(tmp_path / "out.txt", "run", stored(), "--opcua", url, "--record", record) as loop:
        until(lambda: rows(record) > 3)
        with suppress(OSError):  # the loop may put it back before all of it is gone
            shutil.rmtree(record.parent)
        loop.until("was removed with its")
        loop.until("advised", 2)
        assert loop.end(signal.SIGTERM) == 1
        assert f"Recorded {rows(record)} rows" in loop.until("Recorded")
        loop.until("INCOMPLETE")


@on_server
async def test_a_cut_between_samples_costs_none(server):
    async with server.running(stated=NEVER):
        await server.expect("written", 3)
        await server.drop_connections()
        await server.resume()
        assert "Connected" in server.events[-1] and server.timer.pauses[-2] == 0
        await server.expect("written", 2)
    assert [sample.tick for sample in server.samples] == [0, 1, 2, 3, 4]
    assert sum("bumpless start" in sample.status for sample in server.samples) == 1
    assert ",," not in server.record.read_text()


class Link:
    """A network in front of a server, which can keep its answers back or swallow requests."""

    def __init__(self):
        self.open, self.cut_next = asyncio.Event(), False
        self.open.set()

    @asynccontextmanager
    async def to(self, url):
        async def carry(reader, writer, answers):
            with suppress(OSError):
                while data := await reader.read(65536):
                    if answers:
                        await self.open.wait()
                    elif self.cut_next:
                        self.cut_next = False
                        break
                    writer.write(data)
            writer.close()

        async def serve(reader, writer):
            far = await asyncio.open_connection("127.0.0.1", int(url.rpartition(":")[2]))
            await asyncio.gather(carry(reader, far[1], False), carry(far[0], writer, True))

        async with await asyncio.start_server(serve, "127.0.0.1", 0) as near:
            try:
                yield f"opc.tcp://127.0.0.1:{near.sockets[0].getsockname()[1]}"
            finally:
                self.open.set()


@on_server
async def test_a_sample_whose_read_fails_is_taken_again(server):
    link = Link()
    async with link.to(server.url) as url:
        loop = server.loop(stated=NEVER)
        loop.transport = OpcUa(Address(url, timeout=600))
        async with server.running(loop=loop):
            await server.expect("written", 2)
            link.cut_next = True
            await server.resume()
            assert "Connection lost" in server.events[-1]
            await server.resume()
            await server.expect("written", 2)
    assert [sample.tick for sample in server.samples] == [0, 1, 2, 3]


@on_server
async def test_the_handshake_and_the_requests_have_timeouts_of_their_own(server):
    link, mapping = Link(), server.loop().mapping
    async with link.to(server.url) as url:
        link.open.clear()
        with pytest.raises(DeePCError, match=r"no answer within --connect-timeout of 0\.1 s"):
            await OpcUa(Address(url, connect_timeout=0.1)).open(mapping, False, server.timer)
        asyncio.get_running_loop().call_later(2.5, link.open.set)
        connection = await OpcUa(Address(url, timeout=2)).open(mapping, False, server.timer)
        link.open.clear()
        with pytest.raises(DeePCError, match="no answer within --timeout of 2 s"):
            await connection.read(1)
        link.open.set()
        await connection.close()
