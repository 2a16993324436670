"""The operator's page in a real browser, with the loop on node-opcua."""

import asyncio
import base64
import math
import os
import socket
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import ddeepc
from ddeepc import Controller, DeePCError
from ddeepc.live.presets import PRESETS
from ddeepc.live.simulation import BuiltIn, Learned
from ddeepc.signals.excitation import random_steps
from tests.live.harness import linear, stored
from tests.live.transports.peers import node_server
from tests.study.browser import browser
from tests.workspace import until

NAME = '<img src=x onerror="window.ran=1"> <b>T2</b>'
LOOK = """
const all = (query) => [...document.querySelectorAll(query)];
const texts = (query) => all(query).map((e) => e.textContent);
const box = (query) => all(query).at(-1)?.getBoundingClientRect().toJSON();
const charts = all(".js-plotly-plot");
return {
  mode: texts("#mode")[0], reason: texts("#reason")[0], age: texts("#age")[0],
  alarms: texts("#alarms li"), count: texts("#count")[0], facts: texts("#facts")[0],
  status: texts("#status")[0], events: all("#events li").map((e) => e.lastChild.textContent),
  rows: all("#signals tr").map((row) => [...row.children].map((e) => e.textContent)),
  captions: texts("figcaption"), stale: document.body.classList.contains("stale"),
  traces: charts.map((chart) => Object.fromEntries(chart.data.map((t) => [t.name, t.y]))),
  ranges: charts.map((chart) => chart.layout.xaxis.range),
  markup: all("img, b").length + (window.ran ?? 0), header: box("header"), last: box("#signals td"),
  cut: all("#signals td").filter((e) => e.scrollWidth > e.clientWidth).length,
  screen: [innerWidth, innerHeight], chart: charts[0]?.getBoundingClientRect().toJSON(),
  fetched: performance.getEntriesByType("resource").map((entry) => entry.name),
};
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with node_server(tmp_path_factory.mktemp("node")) as server:
        yield server


@pytest.fixture(scope="module")
def send(tmp_path_factory):
    with browser(tmp_path_factory.mktemp("profile")) as send:
        yield send


class Page:
    """A loop with its page. The `plant` has its signals on the server, some under other `names`."""

    def __init__(self, server, send, stack, capsys, file, plant, names=()):
        self.server, self.send, self.plant, self._capsys = server, send, plant, capsys
        self._names, self._runner = dict(names), stack.enter_context(asyncio.Runner())
        server.places.clear()
        server.call("state", "Running")
        for name in plant.mapped:
            own = self._names.get(name, name)
            server.kinds[own] = "bool" if name in plant.switches else "float32"
            server.places[own] = self._runner.run(server.place(own, None))
            self.put(own, plant.values[name])
        flags = [f"--node={signal}={node}" for signal, node in server.places.items()]
        loop = server.command(stack, file, "--write", "--page", "--page-port", 0, *flags)
        running = server.running(loop=loop)
        self._runner.run(running.__aenter__())
        stack.callback(lambda: self._runner.run(running.__aexit__(None, None, None)))
        self.terminal, self.stop = "", stack.close
        self.address = self.said().partition("page is at ")[2].split()[0]
        send("url", url=self.address)

    def said(self):
        self.terminal += self._capsys.readouterr().err
        return self.terminal

    def put(self, name, value):
        self._runner.run(self.server.put(name, value))

    def play(self, samples=1, moving=True):
        for _ in range(samples):
            written = {u: self._runner.run(self.server.get(u)) for u in self.plant.inputs}
            for name, value in self.plant.advance(written).items() if moving else ():
                self.put(self._names.get(name, name), value)
            self._runner.run(self.server.resume())
        return self.server.samples[-samples:]

    def look(self, condition=None):
        """Return what the page shows, once that is the last sample or meets the `condition`."""
        last = self.server.samples[-1]

        def is_current(seen):
            traces = seen["traces"]
            return traces and len(traces[-1]["measured"]) >= last.tick + 1

        script = {"script": LOOK, "args": []}
        return until(
            lambda: (condition or is_current)(x := self.send("execute/sync", **script)) and x
        )

    def after(self, moving=True, **changes):
        for name, value in changes.items():
            self.put(name.replace("_", ".", 1), value)
        self.play(1, moving)
        return self.look()

    def keep_picture(self, name):
        if folder := os.environ.get("DDEEPC_PICTURES"):
            picture = base64.b64decode(self.send("screenshot", method="GET"))
            Path(folder, f"{name}.png").write_bytes(picture)


@pytest.fixture
def page(server, send, tmp_path, capsys):
    Controller(replace(linear().spec, outputs=("T1", NAME))).save(tmp_path / "c")
    plant = BuiltIn(PRESETS["heater"])
    plant.mapped += ["T1.low", "T1.high"]
    plant.values |= {"T1.setpoint": 45.0, "T2.setpoint": 40.0}
    names = {x: x.replace("T2", NAME) for x in plant.values if x.startswith("T2")}
    with ExitStack() as stack:
        yield Page(server, send, stack, capsys, tmp_path / "c", plant, names)


def test_it_shows_trends_and_numbers_that_can_be_zoomed_and_keeps_names_as_text(page):
    page.put("T1.high", 44.6)
    page.put("T1.low", -151325)
    samples, seen = page.play(60), page.look()
    first = seen["traces"][0]
    assert first["measured"] == pytest.approx([s.values["T1"] for s in samples], abs=1e-4)
    assert (first["set-point"][-1], first["high"][-1]) == pytest.approx((45, 44.6))
    assert first["plan"][-1] == pytest.approx(44.6, abs=0.3)
    assert seen["rows"][1][0] == NAME and NAME in seen["captions"][1] and not seen["markup"]
    assert all(url.startswith(page.address) for url in seen["fetched"])
    # So near its set-point, nothing is wrong.
    assert (seen["mode"], seen["count"]) == ("In control", "No alarms")
    _, state, value, *settings, error, limited = seen["rows"][0]
    assert (state, settings) == ("at its high limit", ["45", "-151325", "44.6", ""])
    errors = [abs(s.values["T1"] - 45) for s in samples]
    assert (float(value), float(error)) == pytest.approx(
        (samples[-1].values["T1"], np.mean(errors)), abs=0.01
    )
    assert 30 < int(limited[:-1]) < 95 and "In control for 100 %" in seen["facts"]

    x, y = int(seen["chart"]["x"]), int(seen["chart"]["y"]) + 60
    moves = [
        {"type": "pointerMove", "x": x + each, "y": y, "duration": 50} for each in (300, 350, 500)
    ]
    drag = [
        moves[0],
        {"type": "pointerDown", "button": 0},
        *moves[1:],
        {"type": "pointerUp", "button": 0},
    ]
    page.send("actions", actions=[{"type": "pointer", "id": "mouse", "actions": drag}])
    zoomed = page.look(lambda now: now["ranges"][3] != seen["ranges"][3])["ranges"]
    spans = (np.ptp(pd.to_datetime(each[3], format="ISO8601")) for each in (zoomed, seen["ranges"]))
    assert next(spans) < next(spans) / 3
    page.play(2)
    assert page.look(lambda now: now["rows"] != seen["rows"])["ranges"][3] == zoomed[3]


def test_mode_alarms_record_and_terminal_agree_in_every_state(page):
    page.play(40)
    modes = []

    def expect(seen, mode, outcome):
        modes.append(outcome)
        assert seen["mode"] == mode and seen["status"].startswith(outcome)
        assert ("The plant is not controlled." in seen["alarms"]) == (mode != "In control")
        assert all(event in page.said() for event in seen["events"])
        return seen

    seen = expect(page.after(loop_enable=0), "Advising only", "advised")
    assert seen["reason"] == "loop.enable is off" and seen["events"][0].startswith("Advising")
    seen = expect(
        page.after(loop_enable=1, Q1_manual=1, Q2_manual=1), "All inputs in manual", "advised"
    )
    assert "Q2 is in manual." in seen["events"]
    seen = expect(
        page.after(Q1_manual=0, Q2_manual=0, Q1_rate=2, T1_out_of_service=1),
        "In control",
        "written",
    )
    assert seen["rows"][2][1] in ("rate limited to 2", "at its rate limit")

    # In a hold, the operator's changes show all the same.
    changes = {"Q1": math.nan, "T1_out_of_service": 0, "Q2_manual": 1, "Q2_high": 70}
    page.put("Q1.rate", 100)
    seen = expect(page.after(False, **changes), "Holding", "held")
    assert [row[1] for row in seen["rows"][::2]] == ["normal", "no good value"]
    assert seen["rows"][3][1::4] == ["in manual", "70"] and len(seen["alarms"]) == 2
    assert "The high limit of Q2 is now 70." in seen["events"]
    page.keep_picture("hold")

    page.put("Q1", 35)
    seen = expect(
        page.after(Q2_manual=0, T1_low=50, T1_high=40, Q2_low=math.nan), "In control", "written"
    )
    assert any("T1 keeps its last limits" in alarm for alarm in seen["alarms"])
    assert any(alarm.startswith("Q2.low has quality Bad") for alarm in seen["alarms"])
    seen = expect(
        page.after(T1_low=44, T1_high=60, T1_setpoint=33, Q2_low=0), "In control", "written"
    )
    assert "T1: above its set-point, out of reach." in seen["alarms"]

    page.server.call("lock", page.server.places["Q2"][7:], True)
    assert expect(page.after(), "Writes refused", "refused")["rows"][3][1] == "write refused"
    page.server.call("lock", page.server.places["Q2"][7:], False)

    page._runner.run(page.server.drop_connections())
    seen = page.look(lambda now: now["mode"] == "No connection")
    assert (
        seen["stale"] and seen["age"].startswith("Old values") and seen["rows"][0][1] == "not known"
    )
    page.stop()
    seen = page.look(lambda now: now["mode"] == "The loop does not answer")
    assert seen["stale"] and seen["alarms"]
    record = pd.read_csv(page.server.record)
    assert record["status"][40:].str.partition(":")[0].tolist() == modes


def test_a_loop_that_hangs_is_not_shown_as_in_control(page, monkeypatch):
    monkeypatch.setattr("ddeepc.live.page.board._OVERDUE", 0.2)
    page.play(2)
    seen = page.look(lambda now: now["mode"] == "No samples")
    assert seen["stale"] and seen["alarms"] == ["The plant is not controlled."]


def test_sixteen_long_tags_fit_on_a_tablet_with_mode_and_alarms_in_view(
    server, send, tmp_path, capsys
):
    rng = np.random.default_rng(0)
    u = random_steps(np.zeros(8), np.ones(8), 500, 8, rng)
    y = 151_000 + 1000 * lfilter([0, 0.2], [1, -0.8], u, axis=0) + rng.normal(0, 1, u.shape)
    tags = (
        [f"SITE1.CDU2.COLUMN_C201.{kind % k}" for k in range(8)]
        for kind in ("FC210%d_REFLUX_FLOW.OP", "TI210%d_TOP_TEMPERATURE.PV")
    )
    log = ddeepc.Log(u, y, 5, inputs=next(tags), outputs=next(tags))
    known = {
        name: {"gain": dict.fromkeys(np.delete(log.inputs, j), 0)}
        for j, name in enumerate(log.outputs)
    }
    controller = ddeepc.fit(
        log,
        known=known,
        u_limits=(0, 1),
        y_limits=(151_100, 151_900),
        input_targets=[0.25] * 8,
        horizon=10,
    )
    controller.save(tmp_path / "c")
    with ExitStack() as stack:
        page = Page(server, send, stack, capsys, tmp_path / "c", Learned(controller))
        page.play(20)
        for name in log.outputs[:3]:
            page.put(name, math.nan)
        page.play(1, moving=False)
        for width, height in (1024, 680), (1366, 640), (768, 940):
            size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
            send("goog/cdp/execute", cmd="Emulation.setDeviceMetricsOverride", params=size)
            page.look(lambda now: now["mode"] == "Holding")
            seen = page.look(lambda now, own=(width, height): (*now["screen"],) == own)
            page.keep_picture(f"tags {width}")
            assert seen["last"]["bottom"] <= height and seen["last"]["right"] <= width
            assert not seen["cut"]
        assert seen["rows"][0][0] == "TI2100_TOP_TEMPERATURE.PV" and seen["rows"][8][6] == "0.25"
        send("execute/sync", script="scrollTo(0, 1200)", args=[])
        seen = page.look()
        assert seen["last"]["bottom"] < 0 == seen["header"]["top"] and len(seen["alarms"]) == 4
        send("goog/cdp/execute", cmd="Emulation.clearDeviceMetricsOverride", params={})


def test_it_is_read_only_and_stuck_browsers_delay_no_sample(server, page):
    address = page.address
    port = int(address.rpartition(":")[2])
    with ExitStack() as stack:
        for request in [
            b"",
            b"GET / HT",
            b"GET /plotly.min.js HTTP/1.0\r\nHost: localhost\r\n\r\n",
        ] * 5:
            stack.enter_context(socket.create_connection(("127.0.0.1", port))).sendall(request)
        assert {sample.outcome for sample in page.play(30)} == {"written"}
        client = stack.enter_context(httpx.Client(base_url=address, trust_env=False, timeout=60))
        assert len(client.get("/state?after=9").json()["rows"]) == 20
        assert client.post("/state").status_code == 501
        assert client.get("/board.py").status_code == 404
        assert client.get("/", headers={"Host": "other.invalid"}).status_code == 403
        with pytest.raises(DeePCError, match="another with --page-port"):
            server.command(stack, stored(), "--page-port", port)
