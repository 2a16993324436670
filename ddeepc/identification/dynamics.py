"""Dead time, settling time and the horizons that follow from them."""

from dataclasses import dataclass

from ddeepc.identification.responses import Response, main_responses
from ddeepc.signals.log import Log, longest_experiment

LONGEST_RESPONSE = 400


@dataclass(frozen=True)
class Dynamics:
    """How a plant answers its inputs, in samples."""

    dead_time: int
    """Samples of no answer, beyond the one that every sampled plant has; the slowest input's."""
    settling: int
    """Samples until a step is 95 % complete; `LONGEST_RESPONSE` if it does not settle."""
    inverse: int
    """Samples for which a response still points the wrong way."""
    responses: tuple[Response, ...] = ()
    """Each pair of input and output that the log shows to be linked."""
    loads: tuple[Response, ...] = ()
    """The same for the measured disturbances, which are numbered after the inputs."""

    @classmethod
    def of(cls, responses: list[Response], settable: int) -> "Dynamics":
        """Return the slowest timings that matter, among those of the first `settable` inputs."""
        loads = tuple(path for path in responses if path.input >= settable)
        responses = [path for path in responses if path.input < settable]
        main = main_responses(responses)
        dead = max((path.dead_time for path in main), default=0)
        settling = max((path.settling for path in main), default=1)
        inverse = max((path.inverse for path in main), default=0)
        return cls(dead, int(min(settling, LONGEST_RESPONSE)), inverse, tuple(responses), loads)

    @property
    def t_ini(self) -> int:
        """Past rows for Hankel matrices: they must hold the inputs still on their way."""
        return min(max(10, self.dead_time + 6), 60)

    @property
    def horizon(self) -> int:
        """Their future rows: they must reach past the dead time and an inverse response."""
        return min(max(10, max(self.dead_time, self.inverse) + 8), 60)

    def hankel_rows(
        self, log: Log, t_ini: int | None, horizon: int | None, times: int = 1
    ) -> tuple[int, int]:
        """Return the Hankel matrices' past and future rows: as given, or as the log allows."""
        room = max(longest_experiment(log) // 3, 10)
        return t_ini or min(times * self.t_ini, room), horizon or min(times * self.horizon, room)
