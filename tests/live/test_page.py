"""The operator's page, in a real browser."""

import socket
from contextlib import ExitStack
from dataclasses import replace

import httpx
import pytest

from ddeepc import Controller, DeePCError
from tests.live.harness import linear, stored
from tests.study.browser import browser
from tests.workspace import until

NAME = '<img src=x onerror="window.ran=1"> <b>T2</b>'
LOOK = """
const texts = (query) => [...document.querySelectorAll(query)].map((e) => e.textContent);
return {
  alarms: texts("#alarms li"), states: texts("#signals td:last-child"),
  names: texts("#signals td:first-child"), captions: texts("figcaption"),
  traces: [...document.querySelectorAll(".js-plotly-plot")].map(
    (chart) => Object.fromEntries(chart.data.map((trace) => [trace.name, trace.y]))),
  lines: document.querySelectorAll("path.js-line").length,
  markup: document.querySelectorAll("img, b").length + (window.ran ?? 0),
  fetched: performance.getEntriesByType("resource").map((entry) => entry.name),
};
"""


@pytest.fixture
def page(server, tmp_path, capsys, monkeypatch):
    """Yield the page's address, and a call that stops its loop."""
    monkeypatch.setattr("ddeepc.live.page.board._OVERDUE", 0.2)
    Controller(replace(linear().spec, outputs=("T1", NAME))).save(tmp_path / "c")
    server.run(server.set(T1_setpoint=45.0, Q2_manual=0.0))
    nodes = f"{NAME}=ns=2;s=T2", f"{NAME}.setpoint=40", "T1.high=44", "Q2.manual=ns=2;s=Q2.manual"
    flags = [word for node in nodes for word in ("--node", node)]
    with ExitStack() as stack:
        loop = server.command(stack, tmp_path / "c", "--write", "--page", "--page-port", 0, *flags)
        stack.enter_context(server.entered(loop))
        yield capsys.readouterr().err.partition("page is at ")[2].split()[0], stack.close


def test_it_shows_trends_states_and_alarms_and_keeps_names_as_text(server, page, tmp_path):
    address, stop = page
    with browser(tmp_path / "profile") as send:

        def look_until(condition):
            return until(
                lambda: condition(seen := send("execute/sync", script=LOOK, args=[])) and seen
            )

        send("url", url=address)
        samples = server.run(server.play(60))
        seen = look_until(lambda s: len(s["traces"]) == 4 and len(s["traces"][3]["measured"]) == 60)
        first = seen["traces"][0]
        assert first["measured"] == pytest.approx([s.values["T1"] for s in samples], abs=1e-4)
        assert (first["set-point"][-1], first["high"][-1]) == (45, 44) and seen["lines"] > 12
        assert first["plan"][-1] == pytest.approx(44, abs=0.3)
        assert seen["names"][1] == NAME and NAME in seen["captions"][1] and not seen["markup"]
        assert any(alarm.startswith("T1: ") for alarm in seen["alarms"])
        assert all(url.startswith(address) for url in seen["fetched"])

        server.run(server.set(Q2_manual=1.0))
        server.run(server.play(1))
        look_until(lambda s: s["states"][3] == "in manual")
        server.run(server.set(T2=float("nan")))
        server.run(server.resume())
        seen = look_until(lambda s: s["states"][1] == "no good value")
        assert any("not controlled" in alarm and NAME in alarm for alarm in seen["alarms"])
        assert not seen["markup"]
        look_until(lambda s: "No samples arrive" in s["alarms"][0])
        stop()
        look_until(lambda s: "does not answer" in s["alarms"][0])


def test_it_is_read_only_and_stuck_browsers_delay_no_sample(server, page):
    address, _ = page
    port = int(address.rpartition(":")[2])
    with ExitStack() as stack:
        for request in [
            b"",
            b"GET / HT",
            b"GET /plotly.min.js HTTP/1.0\r\nHost: localhost\r\n\r\n",
        ] * 5:
            stack.enter_context(socket.create_connection(("127.0.0.1", port))).sendall(request)
        assert {sample.outcome for sample in server.run(server.play(30))} == {"written"}
        client = stack.enter_context(httpx.Client(base_url=address, trust_env=False, timeout=60))
        assert len(client.get("/state?after=9").json()["rows"]) == 20
        assert client.post("/state").status_code == 501
        assert client.get("/board.py").status_code == 404
        assert client.get("/", headers={"Host": "other.invalid"}).status_code == 403
        with pytest.raises(DeePCError, match="another with --page-port"):
            server.command(stack, stored(), "--page-port", port)
