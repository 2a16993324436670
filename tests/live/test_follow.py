"""`ddeepc run --follow`, against a real registry."""

import signal
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import psutil
import pytest

import ddeepc
from ddeepc import Controller, DeePCError
from ddeepc.control.spec import Verdict
from ddeepc.study.shared.controllers import serialize
from ddeepc.tracking import follower
from ddeepc.tracking.registry import rollback
from ddeepc.tracking.runs import register
from ddeepc.tracking.store import open_store
from tests import heater
from tests.live.harness import column, linear, regularized
from tests.workspace import until

MODEL = "heater-deep_rollout"
CHAMPION = f"models:/{MODEL}@champion"


def promote(controller):
    with open_store() as client:
        version = register(client, "heater", "deep_rollout", serialize(controller)).version
        client.set_model_version_tag(MODEL, version, "replaced", "1")
        client.set_registered_model_alias(MODEL, "champion", version)


def test_the_loop_takes_what_is_sound_and_nothing_else(server, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.setattr(follower, "PAUSE", 0.05)
    calmer = ddeepc.fit(
        heater.log(), model=heater.model(), u_limits=(0, 100), network=False, calm=3, t_ini=30
    )
    promote(linear())
    said = []

    def play_until(words):
        def seen():
            server.run(server.play(1))
            said.append(capsys.readouterr().err)
            return words in "".join(said[start:])

        start = len(said)
        until(seen, pause=0.02)

    server.run(server.set(T1_setpoint=45.0, T2_setpoint=40.0))
    with ExitStack() as stack:
        loop = server.command(stack, CHAMPION, "--write", "--follow", "--node", "Q1.high=80")
        stack.enter_context(server.entered(loop))
        server.run(server.play(200))
        promote(calmer)
        play_until(f"to {MODEL} version 2")
        assert "version 2 took over" in server.samples[-1].status
        assert loop.supervisor.running.controller.u_limits[1].tolist() == [80, 100]
        rollback(MODEL)
        play_until(f"to {MODEL} version 1")

        spec = linear().spec
        doubtful = Controller(replace(spec, verdict=Verdict("doubtful", ("It is \x1b[2Jwild.",))))
        for controller, words in [
            (regularized(), "other set-points"),
            (Controller(replace(spec, period=5.0)), "period is 5 s"),
            (Controller(replace(spec, outputs=("T2", "T1"))), "Its outputs are"),
            (doubtful, r"doubtful: It is \x1b[2Jwild"),
        ]:
            promote(controller)
            play_until(words)

        (tmp_path / "mlflow.db").rename(tmp_path / "away")
        play_until("so the controller stays")
        (tmp_path / "away").rename(tmp_path / "mlflow.db")
        play_until("answers again")
        (poller,) = [
            p for p in psutil.Process().children() if "ddeepc.tracking.poller" in p.cmdline()
        ]
        poller.send_signal(signal.SIGSTOP)  # as a registry that never answers
        server.run(server.play(50))
        poller.kill()
        play_until("answers again")
        assert loop.supervisor.running.name == f"{MODEL} version 1"

    assert [s.tick for s in server.samples] == [*range(len(server.samples))]
    assert {s.outcome for s in server.samples} == {"written"}
    assert sum("bumpless start" in s.status for s in server.samples) == 1
    assert np.abs(column(server.samples[150:], "T1") - 45).max() < 0.5
    moves = np.abs(np.diff(column(server.samples, "Q1")))
    changes = [s.tick - 1 for s in server.samples if "took over" in s.status]
    assert len(changes) == 2 and moves[changes].max() < 2 * moves[100:199].max()
    with ExitStack() as stack, pytest.raises(DeePCError, match="no doubtful controller"):
        server.command(stack, CHAMPION, "--follow")
