"""What to do at one sample: control, advise or hold. Nothing here touches the network."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from ddeepc.control.controller import Status
from ddeepc.control.drift import Drift
from ddeepc.live.actuators import Actuators
from ddeepc.live.candidate import Candidate
from ddeepc.live.disturbances import screened
from ddeepc.live.hold import FreezeHold
from ddeepc.live.mapping import ENABLE, NodeMap
from ddeepc.live.overrides import Overrides
from ddeepc.live.stepper import Stepper, columns_of
from ddeepc.live.transports import NumberType, Reading

_GAVE_WAY = Status.SOFTENED | Status.SET_POINT_UNMET | Status.TARGET_UNMET


@dataclass(frozen=True)
class Decision:
    """The outcome of one sample; by default, to hold and write nothing."""

    values: dict[str, float]
    """The reading as it is recorded: NaN for what cannot be trusted."""
    remarks: list[str]
    command: dict[str, float] = field(default_factory=dict)
    write: bool = False
    """Whether `command` goes to the actuators."""
    held: bool = True
    """Whether control is suspended, and with it the heartbeat."""


class Supervisor:
    """Turns each reading into a decision, for the whole of a run.

    Parameters
    ----------
    running, mapping : the first controller, and the names of its signals
    write : whether the actuators may be moved at all
    on_event : is told in plain words when a measurement freezes or the plant has changed
    probe_on_drift : whether test moves wait until the plant has changed
    """

    def __init__(
        self,
        running: Candidate,
        mapping: NodeMap,
        write: bool,
        on_event: Callable[[str], None],
        probe_on_drift: bool = False,
    ) -> None:
        self.running, self._mapping, self._write = running, mapping, write
        self._on_event, self._probe_on_drift = on_event, probe_on_drift
        self._stepper = Stepper(running.controller, mapping)
        self._actuators = Actuators(running.controller, mapping)
        self._overrides = Overrides(mapping, self._actuators)
        self._hold = FreezeHold(running.detector, self._actuators, mapping.shed, on_event)
        self.drift: Drift | None = None
        """How the plant has changed from the running controller's model, if it has."""

    def connected(self, kinds: dict[str, NumberType]) -> None:
        """Start afresh on a connection whose nodes have the types `kinds`. A freeze carries on."""
        self._actuators.set_types(kinds)
        self._actuators.require_room(self.running.fitted_limits)
        self._stepper.restart()

    def replace(self, candidate: Candidate) -> None:
        """Have `candidate` take over from the next sample on, or refuse it and change nothing."""
        self._actuators.require_room(candidate.fitted_limits)
        self._hold.replace(candidate.detector)
        if candidate.probe and self.running.probe:
            candidate.probe.take_over(self.running.probe)
        self.running, self.drift = candidate, None
        self._stepper.replace(candidate.controller)
        self._actuators.take_limits(candidate.controller)

    def decide(self, tick: int, reading: Reading) -> Decision:
        """Return what to do about `reading`, taken `tick` periods after the start."""
        mapping, controller = self._mapping, self.running.controller
        read, absurd = screened(reading.values, controller.spec, mapping.shed)
        missing = reading.missing + absurd
        if faults := reading.faults or self._overrides.unknown(read):
            return Decision(read, faults + missing)
        if mapping.overrides or mapping.shed:
            missing += self._overrides.apply(
                controller, self.running.fitted_limits, self._hold.shed(read)
            )
        out = controller.out_of_service
        values = read | dict.fromkeys(out, math.nan)
        active = self._write and bool(values.get(ENABLE, True))
        probing = active and not (self._probe_on_drift and self.drift is None)
        command: dict[str, float] = {}
        remarks = ["no output is in service"]
        if len(out) < len(mapping.outputs):
            values, command, remarks = self._step(tick, values, reading.ahead, probing)
            if not command:
                return Decision(values, remarks + missing)
        self._actuators.observe(values)
        if self._hold.update(tick, values | {name: read[name] for name in out}, active, out):
            return self._hold_frozen(values, active, missing)
        if not command:
            return Decision(values, remarks + missing)
        remarks += missing + self._stepper.stand_ins(values) + self._detect_drift(tick, values)
        if self._write and not active:
            remarks.append(f"{ENABLE} is off")
        command = self._actuators.rounded(command)
        return Decision(values, remarks, command, active and bool(command), held=False)

    def confirm(self, accepted: dict[str, float]) -> None:
        """Take the part of the last command that the server accepted."""
        self._actuators.confirm(accepted)

    def _step(
        self, tick: int, values: dict[str, float], ahead: Mapping[str, list[float]], probing: bool
    ) -> tuple[dict[str, float], dict[str, float], list[str]]:
        """Return `values` with any test moves in their set-points, the command, and remarks."""
        controller, probe = self.running.controller, self.running.probe
        if probe:
            probe.advance(probing)
            values, ahead = probe.with_setpoints(values), probe.with_previews(ahead)
        command, remarks = self._stepper.step(
            tick, probe.hidden(values) if probe else values, ahead
        )
        if command and controller.status & _GAVE_WAY:
            remarks += [
                f"the {what} of {name} gives way" for name, what in controller.gave_way.items()
            ]
        if command and probe:
            command, remarks = probe.added(command, values), remarks + ["probing"] * probing
        return values, command, remarks

    def _detect_drift(self, tick: int, values: dict[str, float]) -> list[str]:
        if not (monitor := self.running.monitor):
            return []
        y, applied, d, y_ref, _ = columns_of(values, self._mapping)
        monitor.update(tick, applied, y, y_ref, d)
        earlier, self.drift = self.drift, monitor.drift
        if self.drift and not earlier:
            self._on_event(
                f"The plant has changed: {self.drift}. Control goes on, but may be sluggish or "
                "oscillate. Check the actuators and sensors, then fit the controller to new data."
            )
        elif earlier and not self.drift:
            self._on_event("The plant agrees with the controller's model again.")
        return [f"drift: {self.drift}"] if self.drift else []

    def _hold_frozen(self, values: dict[str, float], active: bool, missing: list[str]) -> Decision:
        self._stepper.restart()  # its history is of a plant that did not respond
        command, remarks = self._hold.retreat(active)
        values = values | dict.fromkeys(self._hold.frozen, math.nan)
        return Decision(values, remarks + missing, command, bool(command))
