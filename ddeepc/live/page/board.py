"""The loop's state as the page takes it. The loop posts and the server reads; neither waits."""

import json
import math
import re
import secrets
import time
from collections import deque
from datetime import UTC, datetime
from typing import Any

import numpy as np

from ddeepc.control.controller import Controller
from ddeepc.live.loop import Loop
from ddeepc.live.state import UNCONTROLLED, Mode, Signal
from ddeepc.phrases import period_of

SAMPLES, _EVENTS, _PLAN_POINTS = 2000, 100, 60  # the most that are kept and drawn
_OVERDUE = 3  # periods without a sample, which raise an alarm


class Board:
    """The latest samples and events of one run."""

    def __init__(self) -> None:
        self._run = secrets.token_hex(4)  # by which an open page notices a restart
        self._rows: deque[tuple[int, str]] = deque(maxlen=SAMPLES)
        self._events: deque[tuple[float, str]] = deque(maxlen=_EVENTS)
        self._latest: dict[str, Any] = {"signals": []}
        self._taken, self._patience = math.nan, math.inf
        self._loop: Loop | None = None

    def watch(self, loop: Loop) -> None:
        self._loop, spec = loop, loop.controller.spec
        columns = sorted((*spec.inputs, *spec.outputs, *spec.disturbances), key=len, reverse=True)
        # In a flag that an engineer is to type, a tag stays whole.
        self._tags = re.compile(rf"(?<!\w)({'|'.join(map(re.escape, columns))})(?!\w|\S*=)")

    def post_event(self, text: str) -> None:
        self._events.appendleft((datetime.now(UTC).timestamp(), text))

    def post_sample(self) -> None:
        assert self._loop
        running, state = self._loop.supervisor.running, self._loop.state
        controller, sample = running.controller, state.sample
        assert sample
        row = [sample.tick, *(_numbers(each[2:7]) for each in state.signals)]
        self._rows.append((sample.tick, json.dumps(row, separators=(",", ":"))))
        planned = sample.command and state.mode is not Mode.HOLD
        active = controller.active_limits.items() if planned else ()
        gain = running.monitor.gain if running.monitor else math.nan
        self._latest = {
            "controller": f"{running.name}, every {period_of(controller.period)}",
            "at": sample.at.timestamp(),
            "interval": self._loop.interval,
            "gain": _numbers([gain])[0],
            "status": self._short(sample.status),
            "limits": [self._short(f"the {which} of {name}") for name, which in active],
            "signals": [self._row(each, running.spans[each.name]) for each in state.signals],
            "plan": _plan(controller) if planned else None,
        }
        self._taken, self._patience = time.monotonic(), max(_OVERDUE * self._loop.interval, 2)

    def as_json(self, after: int) -> str:
        """Return the present state, with the samples that came after the tick `after`."""
        assert self._loop
        state, age = self._loop.state, time.monotonic() - self._taken
        mode, alarms = [state.mode.name, state.mode.value, state.reason], [*state.alarms.values()]
        if age > self._patience and state.mode not in (Mode.OFFLINE, Mode.STOPPED):
            mode, alarms = ["OFFLINE", "No samples", ""], [UNCONTROLLED]
        shown = self._latest | {
            "run": self._run,
            "mode": dict(zip(("code", "words", "reason"), map(self._short, mode), strict=True)),
            "alarms": [*map(self._short, alarms)],
            "events": [(at, self._short(text)) for at, text in self._events.copy()],
        }
        shown["age"], shown["in_control"] = _numbers([age, state.in_control])
        rows = ",".join(row for tick, row in self._rows.copy() if tick > after)
        return f'{{"state":{json.dumps(shown)},"rows":[{rows}]}}'

    def _short(self, text: str) -> str:
        assert self._loop
        name = self._loop.controller.spec.short_name
        return self._tags.sub(lambda found: name(found[0]), text)

    def _row(self, signal: Signal, span: float) -> dict[str, Any]:
        """A reading shows a ten-thousandth of its logged range, and a setting all its digits."""
        assert self._loop
        reading = f".{min(max(3 - math.floor(math.log10(span)), 0), 12)}f"
        forms = reading, reading if signal.kind == "input" else ".9g", ".9g", ".9g", ".9g"
        numbers = *signal[2:7], signal.error, signal.limited
        return {
            "name": self._loop.controller.spec.label(signal.name),
            "tag": signal.name,
            "kind": signal.kind,
            "state": signal.words,
            "alarm": signal.alarm,
            "cells": [
                format(_setting(x) if form == ".9g" else x, form) if math.isfinite(x) else ""
                for x, form in zip(numbers, (*forms, reading, ".0%"), strict=True)
            ],
        }


def _setting(value: float) -> float:
    """Return 45.3 for what a 32-bit node holds in its place."""
    return float(str(np.float32(value))) if np.float32(value) == value else value


def _plan(controller: Controller) -> dict[str, Any] | None:
    if (plan := controller.plan) is None:
        return None
    rows = np.unique(np.linspace(0, len(plan.u) - 1, _PLAN_POINTS).round().astype(int))
    columns = np.hstack([plan.y, plan.u])[rows].T.tolist()
    return {"rows": rows.tolist(), "columns": [_numbers(column) for column in columns]}


def _numbers(values: Any) -> list[float | None]:
    """Return what JSON can hold, with no more digits than a chart could show."""
    return [float(f"{value:.8g}") if math.isfinite(value) else None for value in values]
