"""What the page shows. The loop posts to it and the server reads it; neither has to wait."""

import json
import math
import secrets
import time
from collections import deque
from datetime import UTC, datetime
from typing import Any

import numpy as np

from ddeepc.control.controller import Controller, Status
from ddeepc.live.loop import Loop
from ddeepc.live.record import Sample
from ddeepc.live.stepper import columns_of

SAMPLES, _EVENTS, _PLAN_POINTS = 2000, 30, 60  # the most that are kept and drawn
_OVERDUE = 3  # periods without a sample, which raise an alarm
_SLIGHT = 0.005  # of its range; noise takes an output that rests on a limit so far beyond it


class Board:
    """The latest samples and events of one run."""

    def __init__(self) -> None:
        self._run = secrets.token_hex(4)  # by which an open page notices a restart
        self._rows: deque[tuple[int, str]] = deque(maxlen=SAMPLES)
        self._events: deque[tuple[str, str]] = deque(maxlen=_EVENTS)
        self._latest: dict[str, Any] = {"signals": [], "alarms": [], "status": "starting"}
        self._due = math.inf

    def post_event(self, text: str) -> None:
        self._events.appendleft((f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC", text))

    def post_sample(self, sample: Sample, loop: Loop) -> None:
        running = loop.supervisor.running
        controller = running.controller
        signals = _signals(sample, loop)
        row = [sample.tick, *(signal["numbers"] for signal in signals)]
        self._rows.append((sample.tick, json.dumps(row, separators=(",", ":"))))
        gain = running.monitor.gain if running.monitor else math.nan
        self._latest = {
            "controller": f"{running.name} ({controller.method})",
            "mode": "writing to the actuators" if loop.write else "advising only",
            "period": controller.period,
            "gain": _numbers([gain])[0],
            "status": sample.status,
            "limits": [
                f"the {which} of {controller.spec.label(name)}"
                for name, which in controller.active_limits.items()
                if sample.outcome != "held"
            ],
            "signals": signals,
            "plan": _plan(controller) if sample.command and sample.outcome != "held" else None,
            "alarms": _alarms(sample, loop, signals),
        }
        self._due = time.monotonic() + max(_OVERDUE * loop.interval, 2)

    def as_json(self, after: int) -> str:
        """Return the present state, with the samples that came after the tick `after`."""
        state = self._latest | {"run": self._run, "events": list(self._events.copy())}
        state["overdue"] = time.monotonic() > self._due
        rows = ",".join(row for tick, row in self._rows.copy() if tick > after)
        return f'{{"state":{json.dumps(state)},"rows":[{rows}]}}'


def _signals(sample: Sample, loop: Loop) -> list[dict[str, Any]]:
    """Describe each column. Its numbers are the value, the set-point or command, low and high."""
    running = loop.supervisor.running
    controller, limits = running.controller, running.controller.spec.limits
    y, u, d, y_ref, _ = columns_of(sample.values, loop.mapping)
    commands = [sample.command.get(name, math.nan) for name in controller.inputs]
    groups = {
        "output": (controller.outputs, np.c_[y, y_ref, limits.y_low, limits.y_high]),
        "input": (controller.inputs, np.c_[u, commands, limits.u_low, limits.u_high]),
        "disturbance": (controller.disturbances, np.c_[d, np.full((len(d), 3), np.nan)]),
    }
    held = sample.outcome == "held"
    gave_way, active = ({}, {}) if held else (controller.gave_way, controller.active_limits)
    spans = dict(zip(controller.outputs, controller.spec.y_scale.span.tolist(), strict=True))
    signals = []
    for kind, (names, table) in groups.items():
        for name, row in zip(names, table.tolist(), strict=True):
            (value, wanted, low, high), slight = row, _SLIGHT * spans.get(name, 0)
            switched_off = loop.mapping.switched(name, "out_of_service", sample.values)
            unreachable = wanted < low or wanted > high or gave_way.get(name) == "set-point"
            # The first that applies is shown, and says whether it is an alarm.
            states = [
                (switched_off, "out of service", False),
                (name in loop.supervisor.hold.frozen, "frozen", True),
                (name in controller.out_of_service, "shed", True),
                (name in controller.distrusted, controller.distrusted.get(name), True),
                (math.isnan(value) and name in controller.rare, "between samples", False),
                (math.isnan(value), "no good value", True),
                (name in controller.manual, "in manual", False),
                (max(low - value, value - high) > slight, "beyond a limit", True),
                (unreachable, "short of its set-point", True),
                (name in active, f"at its {active.get(name)}", False),
                (gave_way.get(name) == "limit", "at a limit", False),
                (gave_way.get(name) == "target", "away from its target", False),
                (kind == "input" and wanted in (low, high), "at a limit", False),
                (kind == "output" and name not in controller.tracked, "within its range", False),
                (True, "ok", False),
            ]
            state, alarm = next((words, alarm) for applies, words, alarm in states if applies)
            signals.append(
                {
                    "name": controller.spec.label(name),
                    "kind": kind,
                    "numbers": _numbers(row),
                    "state": state,
                    "alarm": alarm,
                }
            )
    return signals


def _plan(controller: Controller) -> dict[str, Any] | None:
    if (plan := controller.plan) is None:
        return None
    rows = np.unique(np.linspace(0, len(plan.u) - 1, _PLAN_POINTS).round().astype(int))
    columns = np.hstack([plan.y, plan.u])[rows].T.tolist()
    return {"rows": rows.tolist(), "columns": [_numbers(column) for column in columns]}


def _alarms(sample: Sample, loop: Loop, signals: list[dict[str, Any]]) -> list[str]:
    controller, alarms = loop.supervisor.running.controller, []
    if sample.outcome not in ("written", "advised"):
        alarms.append(f"The plant is not controlled ({sample.status}).")
    elif Status.OUTSIDE_DATA in controller.status:
        alarms.append("The plant is far outside the range that the controller learned from.")
    if drift := loop.supervisor.drift:
        alarms.append(f"The plant has changed: {drift}.")
    alarms += loop.supervisor.alarms.values()
    if controller.verdict == "doubtful":
        alarms.append("The controller's verdict is doubtful.")
    return alarms + [f"{each['name']}: {each['state']}." for each in signals if each["alarm"]]


def _numbers(values: list[float]) -> list[float | None]:
    """Return what JSON can hold, with no more digits than a chart could show."""
    return [float(f"{value:.7g}") if math.isfinite(value) else None for value in values]
