"""Undoing what a failed sensor made the controller do, before control goes on without it or holds.

freeze.py says when a reading does not respond, and hindsight.py whether one that has gone bad had
been misleading the controller.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence

from ddeepc.live.actuators import Actuators
from ddeepc.live.freeze import FreezeDetector


class Hold:
    """Puts the inputs back, and then suspends control or sheds the output until it is sound again.

    Parameters
    ----------
    detectors : those of the running controller
    actuators : they make the move back
    sheddable : the outputs that control may go on without
    on_event : is told in plain words when a hold begins and ends
    """

    def __init__(
        self,
        detectors: Sequence[FreezeDetector],
        actuators: Actuators,
        sheddable: Sequence[str],
        on_event: Callable[[str], None],
    ) -> None:
        self._detectors, self._actuators = detectors, actuators
        self._sheddable, self._on_event = sheddable, on_event
        self._lost: set[str] = set()
        self._suspects: list[str] = []

    @property
    def frozen(self) -> dict[str, float]:
        """The outputs that are frozen now, and the value of each."""
        return {name: y for each in self._detectors for name, y in each.frozen.items()}

    def replace(self, detectors: Sequence[FreezeDetector]) -> None:
        """Use a new controller's `detectors`. What is frozen stays so."""
        for new, old in zip(detectors, self._detectors, strict=True):
            new.frozen = old.frozen
        self._detectors = detectors

    def shed(self, values: Mapping[str, float]) -> list[str]:
        """Return the outputs that may be shed and are bad; a frozen one once its move is undone."""
        frozen = {} if self._actuators.ramping else self.frozen
        return [y for y in self._sheddable if math.isnan(values[y]) or y in frozen]

    def lose(
        self,
        lost: Collection[str],
        active: bool,
        before_surprise: Callable[[Collection[str]], dict[str, float] | None],
    ) -> None:
        """Take the outputs that are bad or out of service, and undo what new ones have caused."""
        new = [name for name in lost if name not in self._lost and name not in self.frozen]
        self._lost = {*lost}
        if self._suspects and self._lost.isdisjoint(self._suspects):
            self._suspects = []
            if not self.frozen:
                self._actuators.start_ramp({})
        if new and active and not self._actuators.ramping and (before := before_surprise(new)):
            self._suspects = new
            self._actuators.start_ramp(before)
            self._on_event(
                f"{' and '.join(new)} read strangely just before it was lost. The inputs go back "
                f"to {_listed(before)}, in case the controller was misled."
            )

    def update(
        self, tick: int, values: Mapping[str, float], active: bool, out: Collection[str]
    ) -> bool:
        """Take a sample as `FreezeDetector.update` does, and say whether control is suspended."""
        earlier = list(self.frozen)
        for detector in self._detectors:
            inputs = self._actuators.positions if detector.noisy else self._actuators.driving
            # What one detector has found is none of the other's business.
            others = self.frozen.keys() - detector.frozen.keys()
            detector.update(tick, values, inputs, active, {*out, *others})
        new = [name for name in self.frozen if name not in earlier]
        if new and {*earlier} <= {*out}:
            self._begin(new)
        elif earlier and not self.frozen:
            self._actuators.start_ramp({})
            self._on_event(f"{' and '.join(earlier)} changed again, which ends the hold.")
        return self._actuators.ramping or bool(self.frozen.keys() - {*out})

    def retreat(self, active: bool) -> tuple[dict[str, float], list[str]]:
        """Return the next command of any move back, which is empty once it is over, and remarks."""
        if not active:  # the operator has the actuators now
            self._actuators.start_ramp({})
        command = self._actuators.ramp()
        remarks = [f"{name} is frozen at {value:.8g}" for name, value in self.frozen.items()]
        if command or remarks:
            remarks.append("putting the inputs back" if command else "no control until it changes")
        return command, remarks

    def _begin(self, names: list[str]) -> None:
        before = next(each.before for each in self._detectors if names[0] in each.frozen)
        self._actuators.start_ramp(before)
        then = "it is shed" if {*names} <= {*self._sheddable} else "the plant is NOT CONTROLLED"
        self._on_event(
            f"{' and '.join(names)} did not respond to the commands. The inputs go back to "
            f"{_listed(before)}, and {then} until the reading changes. Check the sensor, the "
            "actuators and that the PLC runs. If all are sound, move an input by hand until "
            "the reading changes, or start again with a larger --frozen-after."
        )


def _listed(inputs: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {u:.5g}" for name, u in inputs.items())
