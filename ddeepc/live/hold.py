"""What the loop does about a frozen measurement. freeze.py says when there is one."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence

from ddeepc.live.actuators import Actuators
from ddeepc.live.freeze import FreezeDetector


class FreezeHold:
    """Puts the inputs back, and then suspends control or sheds the output until it moves again.

    Parameters
    ----------
    detector : that of the running controller
    actuators : they make the move back
    sheddable : the outputs that control may go on without
    on_event : is told in plain words when a hold begins and ends
    """

    def __init__(
        self,
        detector: FreezeDetector,
        actuators: Actuators,
        sheddable: Sequence[str],
        on_event: Callable[[str], None],
    ) -> None:
        self._detector, self._actuators = detector, actuators
        self._sheddable, self._on_event = sheddable, on_event

    @property
    def frozen(self) -> dict[str, float]:
        """The outputs that are frozen now, and the value of each."""
        return self._detector.frozen

    def replace(self, detector: FreezeDetector) -> None:
        """Use a new controller's `detector`. What is frozen stays so."""
        detector.frozen, self._detector = self.frozen, detector

    def shed(self, values: Mapping[str, float]) -> list[str]:
        """Return the outputs that may be shed and are bad; a frozen one once its move is undone."""
        frozen = {} if self._actuators.ramping else self.frozen
        return [y for y in self._sheddable if math.isnan(values[y]) or values[y] == frozen.get(y)]

    def update(
        self, tick: int, values: Mapping[str, float], active: bool, out: Collection[str]
    ) -> bool:
        """Take a sample as `FreezeDetector.update` does, and say whether control is suspended."""
        earlier = list(self.frozen)
        self._detector.update(tick, values, self._actuators.positions, active, out)
        new = [name for name in self.frozen if name not in earlier]
        if new and {*earlier} <= {*out}:
            self._begin(new)
        elif earlier and not self.frozen:
            self._actuators.start_ramp({})
            self._on_event(f"{' and '.join(earlier)} changed again, which ends the hold.")
        return self._actuators.ramping or bool(self.frozen.keys() - {*out})

    def retreat(self, active: bool) -> tuple[dict[str, float], list[str]]:
        """Return the next command of the move back, which is empty once it is over, and remarks."""
        if not active:  # the operator has the actuators now
            self._actuators.start_ramp({})
        command = self._actuators.ramp()
        remarks = [f"{name} is frozen at {value:.8g}" for name, value in self.frozen.items()]
        remarks.append("putting the inputs back" if command else "no control until it changes")
        return command, remarks

    def _begin(self, names: list[str]) -> None:
        before = self._detector.before
        self._actuators.start_ramp(before)
        inputs = ", ".join(f"{name} {u:.5g}" for name, u in before.items())
        then = "it is shed" if {*names} <= {*self._sheddable} else "the plant is NOT CONTROLLED"
        self._on_event(
            f"{' and '.join(names)} did not respond to the commands. The inputs go back to "
            f"{inputs}, and {then} until the reading changes. Check the sensor, the "
            "actuators and that the PLC runs. If all are sound, move an input by hand until "
            "the reading changes, or start again with a larger --frozen-after."
        )
