"""Where an actuator is, from its commands and from a read-back that may be wrong.

A read-back has an offset, a lag and the valve's stiction. Were each command a move from it, an
offset would ratchet the valve to a limit, and stiction would keep it still. So within a band, the
position that the controller is told lies between the read-back and the command, and comes to rest
at the command. A read-back that leaves the band has failed, or shows an override. Only the outputs
can tell which, and until they do the commands count.
"""

import math
from enum import Enum

PERSISTS = 3  # samples beyond the band, which no glitch lasts
_PACE = 0.5  # of its way to the command, which the position goes in each sample
_RESOLUTION = 0.05  # of the band; a lesser change of the read-back may be noise
_APPROACH = 0.1  # of the gap; an actuator that closes so much in a sample is on its way


class Finding(Enum):
    FOLLOWS = "follows"
    OVERRIDDEN = "does not follow its commands"
    FALSE = "has a false read-back"


class Readback:
    """One actuator. All values are in its unit, and a gap is the command less the read-back."""

    def __init__(self, band: float) -> None:
        self.band, self.finding = band, Finding.FOLLOWS
        self.position = self.origin = math.nan
        """Where the controller takes it to be, and from where the rate limit counts."""
        self.departed = 0
        """For how many samples the read-back has been beyond the band."""
        self._reading = self._gap = math.nan
        self._play = math.nan  # the part of the gap that is no lag
        self._taken = math.nan  # the last reading that was acted on, or found false
        self._rested, self._pushed = math.nan, 0.0  # where it last moved to, and our moves since
        self._gaps: dict[bool, float] = {}  # at which it last moved down, and up
        self._untried = 0.0  # the gap that it may need for a move that it has not yet made

    @property
    def undecided(self) -> bool:
        return self.finding is Finding.FOLLOWS and self.departed >= PERSISTS

    def observe(self, command: float, reading: float, driven: bool) -> None:
        """Take a sample. Unless `driven`, someone else has the actuator, whatever its command."""
        gap, moved = command - reading, reading - self._reading
        within = abs(gap) <= self.band
        if math.isnan(self._reading):
            self._play, self._rested, self._gap, driven = gap * within, reading, gap, False
        elif driven:
            self._learn(command, reading, gap)
        left = gap - self._play
        enough = min(_APPROACH * abs(left), _RESOLUTION * self.band)
        on_its_way = not self.departed and moved * math.copysign(1, left) > enough
        self.departed = 0 if within or on_its_way else self.departed + 1
        if self.finding is Finding.FALSE and within and self._has_moved(reading):
            self.finding = Finding.FOLLOWS
        self._reading, self._gap = reading, gap
        self.position = self.origin = command
        if self.finding is Finding.FALSE:
            return
        if not driven:
            self.start_from_reading()
        elif self.finding is Finding.OVERRIDDEN or not self.departed:
            # To hide a lag from the controller would make it overshoot.
            self._play += 0 if on_its_way else _PACE * left
            self._settle()

    def start_from_reading(self) -> None:
        """Take the actuator to be where it reads, whatever it was last sent."""
        self._settle()
        self.origin, self.departed = self.position, 0

    def decide(self, real: bool) -> None:
        """Take the outputs' word on whether the read-back's departure is real."""
        self.finding = Finding.OVERRIDDEN if real else Finding.FALSE
        if real:
            self._settle()
        self._taken = self._reading

    def _has_moved(self, reading: float) -> bool:
        return abs(reading - self._taken) > _RESOLUTION * self.band

    def _settle(self) -> None:
        self._play = min(max(self._play, min(self._gap, 0)), max(self._gap, 0))
        if self.finding is Finding.OVERRIDDEN:
            # Commands wait as close by as the actuator has been seen to need, so no bump follows.
            low, high = sorted(({False: -self._untried, True: self._untried} | self._gaps).values())
            self._play = min(max(self._play, low), high)
        self.position = self._reading + self._play
        # A read-back that merely stays behind may be frozen, so commands come back to it gradually.
        if self.finding is Finding.OVERRIDDEN and self._has_moved(self._reading):
            self.origin = self.position
        self._taken = self._reading

    def _learn(self, command: float, reading: float, gap: float) -> None:
        """Note the gap at which the actuator follows a move of ours. That also ends an override."""
        self._pushed += command - self.position
        if _RESOLUTION * self.band < abs(gap) <= self.band and self.finding is Finding.FOLLOWS:
            self._untried = self.band
        moved = reading - self._rested
        if abs(moved) <= _RESOLUTION * self.band:
            return
        if moved * self._pushed > 0 and max(abs(gap), abs(self._gap)) <= self.band:
            self._gaps[moved > 0] = (max if moved > 0 else min)(gap, self._gap)
            self.finding = Finding.FOLLOWS
        self._rested, self._pushed = reading, 0.0
