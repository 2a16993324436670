"""Two loops on one plant, and PLCs that change a command."""

import asyncio

import numpy as np
import pytest

from ddeepc import DeePCError
from tests.live.harness import NEVER, Driver, on_server
from tests.live.test_readback import settled, started


@on_server
async def test_a_second_writer_on_this_computer_is_refused_however_it_spells_the_nodes(
    server, tmp_path
):
    other = Driver(server.url.replace("127.0.0.1", "localhost") + "/", tmp_path)
    spelt = {name: f"nsu=urn:ddeepc:simulator;s={name}" for name in ("Q1", "Q2")}
    async with server.running(stated=NEVER):
        with pytest.raises(DeePCError, match="another writer: a loop on this computer writes Q1"):
            await other.loop(spelt).run(asyncio.Event())
        assert not other.record.exists()
        async with other.running(write=False):
            await other.expect("advised")
        own = {"Q1": await server.add(1.0), "Q2": await server.add(1.0)}
        for nodes in own, {"loop.enable": await server.add(False)}:
            async with other.running(nodes):
                await other.resume()
    async with other.running():
        await other.expect("written")


def beside(first, second, samples):
    """Run two loops on one plant, as from two computers."""
    for _ in range(samples):
        second.x, second.u = first.x.copy(), first.u.copy()
        first.u = second.run(1, 45, 40)[0]
        first.run(1)


@pytest.mark.parametrize("rate", [2, np.inf])
def test_a_loop_that_comes_second_gives_way_and_the_first_goes_on(rate):
    first, second = settled(None, rate), started(None, rate)
    second.rng = np.random.default_rng(1)
    with pytest.raises(DeePCError, match="another writer: something else is moving Q"):
        beside(first, second, 40)
    first.run(100)
    assert np.abs(np.array(first.outputs[200:]) - [45, 40]).max() < 1
    assert not first.supervisor.alarms


def test_a_loop_that_was_there_first_says_that_there_is_another_writer():
    trial = settled(None)
    for k in range(10):
        trial.u = trial.u + np.array([3.0 * (-1) ** k, 0])
        trial.run(1)
    (event,) = trial.events
    assert "another writer" in event and "Q1 has another writer" in trial.remarks
    assert not trial.ever_held


@pytest.mark.parametrize(
    ("plc", "said"),
    [
        (lambda u, last: np.round(u * 2) / 2, False),
        (lambda u, last: np.minimum(u, 33), True),
        (lambda u, last: np.clip(u, last - 1, last + 1), True),
        (lambda u, last: last, True),
    ],
    ids=["rounds", "clamps", "slows", "ignores"],
)
def test_a_plc_that_changes_commands_stops_nothing(plc, said):
    trial = started(None)
    for _ in range(30):
        last = trial.u
        trial.run(1, 45, 40)
        trial.u = plc(trial.u, last)
    assert any("overwriting Q1" in event for event in trial.events) == said


def test_an_operators_single_change_is_no_second_writer():
    trial = started(None)
    trial.run(2, 45, 40)
    trial.u = np.array([70.0, 5.0])
    assert np.abs(trial.run(1)[0] - [70, 5]).max() <= 2
    trial.run(50)
    assert not trial.events
