"""Which readings and set-points the loop believes. control/c/checks.c has the rule itself."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ddeepc.control._kernel import check
from ddeepc.control.checks import Rule, default_rules, known_range, replaced
from ddeepc.control.spec import Spec
from ddeepc.errors import DeePCError
from ddeepc.live.mapping import NodeMap, setpoint_of
from ddeepc.live.transports import Reading

# From c/checks.c: two verdicts, and the memory of a signal that has no reading to jump from.
_JUMPED, _INVALID, _FRESH = 2, 3, (math.nan, 0.0, 0.0, -1.0)
# In logged ranges. People type set-points, so these get far less room than readings do.
_SETPOINT_MARGIN, _SETPOINT_JUMP = 1.0, 0.5


@dataclass(frozen=True)
class Tolerances:
    """What the user states in place of the defaults from the log, in the plant's units."""

    valid: dict[str, tuple[float, float]] = field(default_factory=dict)
    """By reading or set-point: its range."""
    jumps: dict[str, float] = field(default_factory=dict)
    """By reading or set-point: the largest change in a period that is believed at once."""
    bands: dict[str, float] = field(default_factory=dict)
    """By input: how far its read-back may be from its command; see `Readback`."""
    frozen_after: dict[str, float] = field(default_factory=dict)
    """By output; see `FreezeDetector`."""


def rules_for(spec: Spec, mapping: NodeMap, stated: Tolerances) -> dict[str, Rule]:
    """Return the rule of each measurement and set-point, or refuse a fixed set-point."""
    shares = np.array([[-_SETPOINT_MARGIN], [1 + _SETPOINT_MARGIN]])
    ends = np.hstack([known_range(spec, _SETPOINT_MARGIN), spec.u_scale.undo(shares)])
    rules, spans = default_rules(spec), np.r_[spec.y_scale.span, spec.u_scale.span]
    names = *spec.outputs, *spec.inputs
    for name, row in zip(names, np.c_[ends.T, _SETPOINT_JUMP * spans].tolist(), strict=True):
        rules[setpoint_of(name)] = Rule(*row)
    inherited = {setpoint_of(y): stated.valid[y] for y in spec.outputs if y in stated.valid}
    rules = replaced(rules, inherited | stated.valid, stated.jumps)
    for signal in mapping.fixed.keys() & rules.keys():
        if not rules[signal].low <= mapping.fixed[signal] <= rules[signal].high:
            raise DeePCError(
                f"{signal} {_outside(mapping.fixed[signal], rules[signal])}. {_remedy(signal)}"
            )
    return rules


class Checks:
    """Screens one reading after another. It outlasts connections and controllers."""

    def __init__(self, rules: Mapping[str, Rule], mapping: NodeMap) -> None:
        self.rules, self._mapping = rules, mapping
        signals = *mapping.outputs, *mapping.disturbances, *mapping.setpoints
        self._memories = {signal: np.array(_FRESH) for signal in signals}
        self._setpoints: dict[str, float] = {}
        self._announced: dict[str, float] = {}
        self.alarms: dict[str, str] = {}
        """By signal, what to do about each that is outside its range."""

    def screen(self, reading: Reading) -> Reading:
        """Return `reading` with a fault for each value that is not believed.

        Such a value becomes NaN, but a set-point becomes the last one that was believed.
        """
        values, faults, self.alarms = dict(reading.values), dict(reading.faults), {}
        for signal in [signal for signal in self._memories if not math.isnan(values[signal])]:
            if fault := self._fault(signal, values[signal]):
                values[signal] = self._setpoints.get(signal, math.nan)
                kept = f", so {values[signal]:g} stays" * (signal in self._setpoints)
                faults[signal] = f"{signal} {fault}{kept}"
        believed = (s for s in self._mapping.setpoints if not math.isnan(values[s]))
        self._setpoints |= {signal: values[signal] for signal in believed}
        for signal, rule in self._limits().items():
            # Such a limit would push the output as far as a wrong set-point does.
            if values[signal] > rule.high if signal.endswith("low") else values[signal] < rule.low:
                faults[signal] = f"{signal} {_outside(values[signal], rule)}"
                self.alarms[signal] = f"{faults[signal]}, so it is not used."
                values[signal] = math.nan
        ahead = {name: self._valid(name, coming) for name, coming in reading.ahead.items()}
        self._announced = {self._signal(name): rows[0] for name, rows in ahead.items() if rows}
        return replace(reading, values=values, faults=faults, ahead=ahead)

    def _fault(self, signal: str, value: float) -> str | None:
        rule, memory = self.rules[signal], self._memories[signal]
        if value == self._announced.get(signal):
            memory[:] = _FRESH
        verdict = check(rule, memory, value)
        if verdict == _INVALID:
            self.alarms[signal] = f"{signal} {_outside(value, rule)}. {_remedy(signal)}"
            return _outside(value, rule)
        if verdict == _JUMPED:
            return f"jumped from {memory[0]:.5g} to {value:.5g}, which is not believed yet"
        return None

    def _limits(self) -> dict[str, Rule]:
        pairs = ((f"{y}.{end}", y) for y in self._mapping.outputs for end in ("low", "high"))
        overrides = self._mapping.overrides
        return {signal: self.rules[setpoint_of(y)] for signal, y in pairs if signal in overrides}

    def _signal(self, column: str) -> str:
        return setpoint_of(column) if column in self._mapping.outputs else column

    def _valid(self, column: str, coming: list[float]) -> list[float]:
        rule = self.rules[self._signal(column)]
        return [value if rule.low <= value <= rule.high else math.nan for value in coming]


def _outside(value: float, rule: Rule) -> str:
    return f"is {value:.6g}, outside its valid range of {rule.low:.4g} to {rule.high:.4g}"


def _remedy(signal: str) -> str:
    return f"If that is right, start again with --valid {signal}=LOW:HIGH."
