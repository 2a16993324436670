"""What to do at one sample: control, advise or hold. Nothing here touches the network."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from asyncua import ua

from ddeepc.control.controller import Controller
from ddeepc.deploy.opcua.actuators import Actuators
from ddeepc.deploy.opcua.connection import Reading
from ddeepc.deploy.opcua.disturbances import screened
from ddeepc.deploy.opcua.freeze import FreezeDetector
from ddeepc.deploy.opcua.mapping import ENABLE, NodeMap
from ddeepc.deploy.opcua.stepper import Stepper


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
    controller, mapping : the controller, and the names of its signals
    write : whether the actuators may be moved at all
    frozen_after : thresholds by output; see `FreezeDetector`
    on_event : is told in plain words when a measurement freezes, and when it moves again
    """

    def __init__(
        self,
        controller: Controller,
        mapping: NodeMap,
        write: bool,
        frozen_after: Mapping[str, float],
        on_event: Callable[[str], None],
    ) -> None:
        self._spec, self._write, self._on_event = controller.spec, write, on_event
        self._stepper = Stepper(controller, mapping)
        self._actuators = Actuators(controller, mapping)
        self._detector = FreezeDetector(controller, frozen_after)

    def connected(self, kinds: dict[str, ua.VariantType]) -> None:
        """Start afresh on a connection whose nodes have the types `kinds`. A freeze carries on."""
        self._actuators.set_types(kinds)
        self._stepper.restart()

    def decide(self, tick: int, reading: Reading) -> Decision:
        """Return what to do about `reading`, taken `tick` periods after the start."""
        values, absurd = screened(reading.values, self._spec)
        missing = reading.missing + absurd
        if reading.faults:
            return Decision(values, reading.faults + missing)
        command, remarks = self._stepper.step(tick, values)
        remarks += missing
        if not command:
            return Decision(values, remarks)
        active = self._write and bool(values.get(ENABLE, True))
        self._actuators.observe(values)
        self._detect_freeze(tick, values, active)
        if self._detector.frozen:
            return self._hold_frozen(values, active, missing)
        remarks += self._stepper.stand_ins(values)
        if self._write and not active:
            remarks.append(f"{ENABLE} is off")
        return Decision(values, remarks, self._actuators.rounded(command), active, held=False)

    def confirm(self, accepted: dict[str, float]) -> None:
        """Take the part of the last command that the server accepted."""
        self._actuators.confirm(accepted)

    def _detect_freeze(self, tick: int, values: dict[str, float], active: bool) -> None:
        detector, earlier = self._detector, list(self._detector.frozen)
        detector.update(tick, values, self._actuators.positions, active)
        if detector.frozen and not earlier:
            self._actuators.start_ramp(detector.before)
            names = " and ".join(detector.frozen)
            inputs = ", ".join(f"{name} {u:.5g}" for name, u in detector.before.items())
            self._on_event(
                f"{names} did not respond to the commands. The inputs go back to {inputs}, and "
                "the plant is NOT CONTROLLED until the reading changes. Check the sensor, the "
                "actuators and that the PLC runs. If all are sound, move an input by hand until "
                "the reading changes, or start again with a larger --frozen-after."
            )
        elif earlier and not detector.frozen:
            self._actuators.start_ramp({})
            self._on_event(f"{' and '.join(earlier)} changed again, which ends the hold.")

    def _hold_frozen(self, values: dict[str, float], active: bool, missing: list[str]) -> Decision:
        frozen = self._detector.frozen
        self._stepper.restart()  # its history is of a plant that did not respond
        if not active:  # the operator has the actuators now
            self._actuators.start_ramp({})
        command = self._actuators.ramp()
        remarks = [f"{name} is frozen at {value:.8g}" for name, value in frozen.items()]
        remarks.append("putting the inputs back" if command else "no control until it changes")
        remarks += missing
        return Decision(values | dict.fromkeys(frozen, math.nan), remarks, command, bool(command))
