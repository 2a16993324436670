"""What to do at one sample: control, advise or hold. Nothing here touches the network."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ddeepc.control.controller import Status
from ddeepc.control.drift import Drift
from ddeepc.live.actuators import Actuators
from ddeepc.live.candidate import Candidate
from ddeepc.live.checks import Checks
from ddeepc.live.hindsight import Hindsight
from ddeepc.live.hold import Hold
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
    on_event : is told in plain words when an alarm or a hold begins, or the plant has changed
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
        self._checks = Checks(running.rules, mapping)
        self._stepper = Stepper(running.controller, mapping)
        self._actuators = Actuators(running.controller, mapping, running.stated.bands)
        self.overrides = Overrides(mapping, self._actuators)
        self._hindsight = Hindsight(running.controller.spec)
        self.hold = Hold(running.detectors, self._actuators, mapping.shed, on_event)
        self._samples = dict.fromkeys(mapping.rare, math.nan)
        self.drift: Drift | None = None
        """How the plant has changed from the running controller's model, if it has."""
        self.alarms: dict[str, str] = {}
        """What is wrong although control may go on, by its subject."""
        self.faults: dict[str, str] = {}
        """Why each signal of the last reading could not be used."""
        self.shed: list[str] = []

    @property
    def bands(self) -> dict[str, float]:
        return self._actuators.bands

    def connected(self, kinds: dict[str, NumberType]) -> None:
        """Go on with a connection whose inputs' nodes have the types `kinds`."""
        self._actuators.set_types(kinds)
        self._actuators.require_room(self.running.fitted_limits)

    def replace(self, candidate: Candidate) -> None:
        """Have `candidate` take over from the next sample on, or refuse it and change nothing."""
        self._actuators.require_room(candidate.fitted_limits)
        self.hold.replace(candidate.detectors)
        if candidate.probe and self.running.probe:
            candidate.probe.take_over(self.running.probe)
        self.running, self.drift, self._checks.rules = candidate, None, candidate.rules
        self._stepper.replace(candidate.controller)
        self._actuators.take_limits(candidate.controller)

    def decide(self, tick: int, reading: Reading) -> Decision:
        """Return what to do about `reading`, taken `tick` periods after the start."""
        decision = self._decide(tick, self._checks.screen(reading))
        earlier = self.alarms
        self.alarms = self._checks.alarms | self._actuators.alarms | self.running.unattended()
        self.alarms |= self.running.distrusted()
        for subject in self.alarms.keys() - earlier.keys():
            self._on_event(self.alarms[subject])
        return decision

    def confirm(self, accepted: dict[str, float]) -> None:
        """Take the part of the last command that the server accepted."""
        self._actuators.confirm(accepted)

    def _decide(self, tick: int, reading: Reading) -> Decision:
        mapping, controller, read = self._mapping, self.running.controller, reading.values
        dispensable = mapping.dispensable(read)
        faults = {s: why for s, why in reading.faults.items() if s not in dispensable}
        missing = [why for s, why in reading.faults.items() if s in dispensable]
        # Without the others, nobody knows where the actuators are, or who has them.
        blind = bool(faults.keys() - {*mapping.outputs, *mapping.setpoints})
        self.faults, unknown = reading.faults, self.overrides.unknown(read)
        self._samples |= {name: read[name] for name in mapping.rare if not math.isnan(read[name])}
        if mapping.overrides or mapping.shed or mapping.rare:  # in a hold too, so that they show
            unseen = [name for name, last in self._samples.items() if math.isnan(last)]
            bad = [name for name in self.hold.shed(read) if name not in mapping.rare]
            self.shed = [name for name in bad if name in self.shed or not blind] + unseen
            missing += self.overrides.apply(controller, self.running.fitted_limits, self.shed)
        if blind or unknown:
            return Decision(read, [*faults.values(), *unknown * (not blind), *missing])
        out, active = controller.out_of_service, self._write and bool(read.get(ENABLE, True))
        values = read | dict.fromkeys(out, math.nan)
        waiting = self._observe(tick, values, active)
        values |= dict.fromkeys(self._actuators.doubted, math.nan)
        missing += self._actuators.remarks
        if faults or waiting:
            return self._retreat(values, active, [*faults.values(), *waiting, *missing])
        probing = active and not (self._probe_on_drift and self.drift is None)
        command: dict[str, float] = {}
        remarks = ["no output is in service"]
        if len(out) < len(mapping.outputs):
            values, command, remarks = self._step(tick, values, reading, probing)
            if not command:
                return Decision(values, remarks + missing)
        # A rare output rests between samples, and has an alarm of its own.
        untested = *out, *mapping.rare
        if self.hold.update(tick, values | {name: read[name] for name in out}, active, untested):
            self._stepper.restart()  # its history is of readings that were false
            return self._retreat(values, active, missing)
        if not command:
            return Decision(values, remarks + missing)
        remarks += missing + self._stepper.stand_ins(values) + self._detect_drift(tick, values)
        if self._write and not active:
            remarks.append(f"{ENABLE} is off")
        command = self._actuators.rounded(command)
        return Decision(values, remarks, command, active and bool(command), held=False)

    def _observe(self, tick: int, values: dict[str, float], active: bool) -> list[str]:
        """Find where the actuators are and which outputs are lost. Return any reason to wait."""
        actuators, outputs = self._actuators, self.running.outputs
        waiting = actuators.observe(values, active, self._stepper.starts_at(tick))
        rare = self._mapping.rare
        y, readbacks, d, _, _ = columns_of(values | dict.fromkeys(rare, math.nan), self._mapping)
        self._hindsight.add(tick, np.array([*actuators.positions.values()]), readbacks, y, d)
        if (departed := actuators.undecided) and (
            real := self._hindsight.bears_out(departed, outputs)
        ) is not None:
            actuators.decide(real)
            if real:
                self._stepper.restart()  # its history has moves that were never made
        lost = [
            name for name in self._mapping.outputs if math.isnan(values[name]) and name not in rare
        ]
        self.hold.lose(lost, active, partial(self._hindsight.before_surprise, outputs=outputs))
        return waiting

    def _step(
        self, tick: int, values: dict[str, float], reading: Reading, probing: bool
    ) -> tuple[dict[str, float], dict[str, float], list[str]]:
        """Return `values` with any test moves in their set-points, the command, and remarks."""
        controller, probe = self.running.controller, self.running.probe
        ahead: Mapping[str, list[float]] = reading.ahead
        if probe:
            probe.advance(probing)
            values, ahead = probe.with_setpoints(values), probe.with_previews(ahead)
        positions = zip(self._mapping.readbacks, self._actuators.positions.values(), strict=True)
        believed = values | dict(positions) | self._samples
        if np.any(reading.ripple):
            ripples = zip(self._mapping.outputs, reading.ripple, strict=True)
            believed |= {y: values[y] - x for y, x in ripples if y not in self._samples}
        command, remarks = self._stepper.step(
            tick, probe.hidden(believed) if probe else believed, ahead
        )
        if command and controller.status & _GAVE_WAY:
            unmet = controller.gave_way.items() - controller.active_limits.items()
            remarks += [f"the {what} of {name} gives way" for name, what in sorted(unmet)]
        if command and probe:
            command, remarks = probe.added(command, believed), remarks + ["probing"] * probing
        return values, command, remarks

    def _detect_drift(self, tick: int, values: dict[str, float]) -> list[str]:
        if not (monitor := self.running.monitor):
            return []
        y, applied, d, y_ref, _ = columns_of(values, self._mapping)
        estimated = np.isin(self._mapping.outputs, self._mapping.rare)
        y = np.where(estimated, self.running.controller.estimate, y)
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

    def _retreat(self, values: dict[str, float], active: bool, reasons: list[str]) -> Decision:
        """Hold, and write only what undoes a failed sensor's moves."""
        command, remarks = self.hold.retreat(active)
        if command:
            self._stepper.restart()
        values = values | dict.fromkeys(self.hold.frozen, math.nan)
        return Decision(values, remarks + reasons, command, bool(command))
