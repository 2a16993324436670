"""The one state of the loop. The page, the record and the terminal all show this."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple

from ddeepc.control.controller import Status
from ddeepc.live.mapping import ENABLE, NodeMap, setpoint_of
from ddeepc.live.record import Sample
from ddeepc.live.supervisor import Decision, Supervisor

RECENT = 200  # samples
UNCONTROLLED = "The plant is not controlled."
# Of an output's logged range. Noise takes one that rests on a limit so far beyond it, and one that
# is so near its set-point has reached it.
_SLIGHT, _NEAR = 0.005, 0.02
_QUIET = 20  # samples, within which an alarm that comes back makes no second event


class Mode(Enum):
    STARTING = "Starting"
    CONTROL = "In control"
    ADVICE = "Advising only"
    MANUAL = "All inputs in manual"
    HOLD = "Holding"
    REFUSED = "Writes refused"
    OFFLINE = "No connection"
    STOPPED = "Stopped"


class Signal(NamedTuple):
    """One column. NaN stands for what it lacks, and an infinite limit for none."""

    name: str
    kind: str
    """"output", "input" or "disturbance"."""
    value: float
    wanted: float = math.nan
    """An output's set-point, or an input's command."""
    low: float = -math.inf
    high: float = math.inf
    target: float = math.nan
    words: str = "normal"
    alarm: bool = False
    error: float = math.nan
    """The mean distance from its set-point, over the `RECENT` samples."""
    limited: float = math.nan
    """The share of those at or beyond a limit."""


@dataclass(frozen=True)
class State:
    mode: Mode = Mode.STARTING
    reason: str = ""
    sample: Sample | None = None
    """The latest. Without a connection it is the last that there was, as are the `signals`."""
    signals: tuple[Signal, ...] = ()
    alarms: dict[str, str] = field(default_factory=dict)
    """By subject."""
    in_control: float = math.nan
    """The share of all periods so far."""

    @property
    def headline(self) -> str:
        return f"{self.mode.value}: {self.reason}." if self.reason else f"{self.mode.value}."


class Watch:
    """Works out each state, and tells `on_event` how it differs from the one before."""

    def __init__(
        self, supervisor: Supervisor, mapping: NodeMap, write: bool, on_event: Callable[[str], None]
    ) -> None:
        self._supervisor, self._mapping, self._write = supervisor, mapping, write
        self._on_event, self.state = on_event, State()
        self._mode = (Mode.CONTROL if write else Mode.ADVICE), ""
        self._settings: dict[str, float] = {}
        self._raised: dict[str, int] = {}
        self._controlled = 0
        columns = *mapping.outputs, *mapping.inputs
        self._recent = {name: deque[tuple[float, bool]](maxlen=RECENT) for name in columns}

    def without_samples(self, mode: Mode, reason: str = "") -> None:
        self.state = replace(self.state, mode=mode, reason=reason, alarms=self._alarm_of(mode))

    def _alarm_of(self, mode: Mode) -> dict[str, str]:
        return {"mode": UNCONTROLLED} if self._write and mode is not Mode.CONTROL else {}

    def take(self, sample: Sample, decision: Decision, refused: Mapping[str, str]) -> None:
        mode, reason = self._mode_of(sample, decision, refused)
        signals = tuple(map(self._with_recent, self._signals(sample, mode, refused)))
        self._controlled += mode is Mode.CONTROL
        own = dict(self._alarms(decision, signals, refused))
        alarms = self._alarm_of(mode) | self._supervisor.alarms | own | dict(self._standing())
        self.state = State(
            mode, reason, sample, signals, alarms, self._controlled / (sample.tick + 1)
        )

        # A hold's reasons carry its readings, which change with every sample.
        if mode is not Mode.OFFLINE and (mode, reason * (mode is not Mode.HOLD)) != self._mode:
            self._mode = mode, reason * (mode is not Mode.HOLD)
            self._on_event(self.state.headline)
        for words in self._changes(sample):
            self._on_event(words)
        for subject, words in own.items():
            if sample.tick - self._raised.get(subject, -math.inf) > _QUIET:
                self._on_event(words)
            self._raised[subject] = sample.tick

    def _mode_of(
        self, sample: Sample, decision: Decision, refused: Mapping[str, str]
    ) -> tuple[Mode, str]:
        if sample.outcome == "unconfirmed":
            return Mode.OFFLINE, "the last write got no answer"
        if sample.outcome == "held":
            return Mode.HOLD, "; ".join(decision.remarks)
        if sample.outcome == "refused":
            return Mode.REFUSED, ", ".join(refused)
        if sample.outcome == "written":
            return Mode.CONTROL, ""
        if not self._write:
            return Mode.ADVICE, ""
        return (
            (Mode.MANUAL, "") if sample.values.get(ENABLE, 1) else (Mode.ADVICE, f"{ENABLE} is off")
        )

    def _changes(self, sample: Sample) -> Iterator[str]:
        """Say what the operator has switched or set. At first, only switches that are on count."""
        for signal in self._mapping.overrides:
            (name, _, what), value = signal.rpartition("."), sample.values[signal]
            switch = what in ("manual", "out_of_service")
            before = self._settings.get(signal, 0 if switch else value)
            if math.isnan(value) or what in ("age", "price"):
                continue
            self._settings[signal] = value
            if switch and bool(value) != bool(before):
                words = (
                    ("in automatic", "in manual")
                    if what == "manual"
                    else ("back in service", "out of service")
                )
                yield f"{name} is {words[bool(value)]}."
            elif not switch and value != before:
                yield f"The {what} limit of {name} is now {value:.7g}."

    def _standing(self) -> Iterator[tuple[str, str]]:
        """Yield the alarms that have had an event of their own."""
        if drift := self._supervisor.drift:
            yield "drift", f"The plant has changed: {drift}."
        if self._supervisor.running.controller.verdict == "doubtful":
            yield "verdict", "This controller was judged doubtful when it was made."

    def _alarms(
        self, decision: Decision, signals: tuple[Signal, ...], refused: Mapping[str, str]
    ) -> Iterator[tuple[str, str]]:
        supervisor, columns = self._supervisor, {each.name for each in signals}
        if not decision.held and Status.OUTSIDE_DATA in supervisor.running.controller.status:
            yield "outside", "The plant is far outside the range that the controller learned from."
        for each in signals:
            if each.alarm and each.name not in supervisor.running.controller.distrusted:
                yield each.name, f"{each.name}: {each.words}."
        for signal, why in supervisor.faults.items():
            if signal and signal not in columns and signal not in supervisor.alarms:
                yield signal, f"{why}."
        for signal in refused.keys() - columns:
            yield signal, f"{signal} refused the write ({refused[signal]})."
        for name, words in supervisor.overrides.problems.items():
            yield f"{name} limits", f"{words}."

    def _signals(self, sample: Sample, mode: Mode, refused: Mapping[str, str]) -> Iterator[Signal]:
        mapping, controller = self._mapping, self._supervisor.running.controller
        limits, planned = controller.spec.limits, bool(sample.command) and mode is not Mode.HOLD
        plan = controller.active_limits | controller.gave_way if planned else {}
        for j, name in enumerate(mapping.outputs):
            wanted = sample.values.get(setpoint_of(name), math.nan)
            signal = Signal(
                name, "output", sample.values[name], wanted, limits.y_low[j], limits.y_high[j]
            )
            yield self._judged(
                signal, self._output_states(signal, plan.get(name), controller.spec.seen.span[j])
            )
        for i, (name, readback) in enumerate(zip(mapping.inputs, mapping.readbacks, strict=True)):
            numbers = (
                sample.values[readback],
                sample.command.get(name, math.nan),
                limits.u_low[i],
                limits.u_high[i],
            )
            signal = Signal(name, "input", *numbers, controller.input_targets[i])
            yield self._judged(
                signal, self._input_states(signal, plan.get(name), i, name in refused)
            )
        for name in mapping.disturbances:
            signal = Signal(name, "disturbance", sample.values[name])
            yield self._judged(signal, [(math.isnan(signal.value), "no good value", True)])

    @staticmethod
    def _judged(signal: Signal, states: list[tuple[object, str, bool]]) -> Signal:
        """The first that applies is shown, and says whether it is an alarm."""
        words, alarm = next((each[1:] for each in states if each[0]), ("normal", False))
        return signal._replace(words=words, alarm=alarm)

    def _output_states(
        self, signal: Signal, plan: str | None, span: float
    ) -> list[tuple[object, str, bool]]:
        (name, _, value, wanted, low, high, *_), supervisor = signal, self._supervisor
        controller, error = supervisor.running.controller, value - wanted
        unreachable = wanted < low or wanted > high or plan == "set-point"
        side = "above" if error > 0 else "below"
        return [
            (name in supervisor.overrides.switched_off, "out of service", False),
            (name in supervisor.hold.frozen, "frozen reading", True),
            (name in controller.distrusted, f"result {controller.distrusted.get(name)}", True),
            (name in controller.rare and math.isnan(value), "waiting for a result", False),
            (name in supervisor.shed, "no good value, so estimated", True),
            (math.isnan(value), "no good value", True),
            (value > high + _SLIGHT * span, "above its high limit", True),
            (value < low - _SLIGHT * span, "below its low limit", True),
            (
                unreachable and abs(error) > _NEAR * span,
                f"{side} its set-point, out of reach",
                True,
            ),
            (value > high - _SLIGHT * span, "at its high limit", False),
            (value < low + _SLIGHT * span, "at its low limit", False),
            (name not in controller.tracked, "within its range", False),
        ]

    def _input_states(
        self, signal: Signal, plan: str | None, i: int, refused: bool
    ) -> list[tuple[object, str, bool]]:
        (name, _, value, command, low, high, *_), supervisor = signal, self._supervisor
        running, at = supervisor.running, value if math.isnan(command) else command
        rate, near = (
            running.controller.rate_limits[i],
            1e-4 * running.controller.spec.u_scale.span[i],
        )
        return [
            (refused, "write refused", True),
            (name in supervisor.overrides.without_room, "no room within its limits", False),
            (name in running.controller.manual, "in manual", False),
            (f"{name} OVERRIDDEN" in supervisor.alarms, "not following", False),
            (f"{name} FALSE" in supervisor.alarms, "false read-back", False),
            (math.isnan(value), "no good value", True),
            (at >= high - near, "at its high limit", False),
            (at <= low + near, "at its low limit", False),
            (abs(command - value) >= rate - near, "at its rate limit", False),
            (rate < running.fitted_limits.rate[i], f"rate limited to {rate:g}", False),
            (plan == "target", "held off its target", False),
        ]

    def _with_recent(self, signal: Signal) -> Signal:
        if (recent := self._recent.get(signal.name)) is None:
            return signal
        if not math.isnan(signal.value):
            span = self._supervisor.running.spans[signal.name]
            limited = min(signal.value - signal.low, signal.high - signal.value) < _SLIGHT * span
            recent.append((abs(signal.value - signal.wanted), bool(limited)))
        errors = [error for error, _ in recent if not math.isnan(error)] * (signal.kind == "output")
        bounded = recent and (math.isfinite(signal.low) or math.isfinite(signal.high))
        return signal._replace(
            error=sum(errors) / len(errors) if errors else math.nan,
            limited=sum(limited for _, limited in recent) / len(recent) if bounded else math.nan,
        )
