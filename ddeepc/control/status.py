"""What a step did."""

from enum import Flag


class Status(Flag):
    """Flags that combine; `str(status)` gives plain words. The values are those in c/model.h."""

    OK = 0
    PROJECTED = 1
    """The proposed plan broke a limit, so the QP ran."""
    SOFTENED = 2
    """The plan passes an output limit, which could not be met at a reasonable cost."""
    HELD = 4
    """A measurement or reference was missing, not finite or not believed, so control is suspended.

    The last input is held. Soon after a jump of an output, the input before that jump is.
    """
    OUTSIDE_DATA = 8
    """An output is beyond the logged range by more than half of that range."""
    UNFINISHED = 16
    """The QP stopped early. The command is still within the input limits."""
    SATURATED = 32
    """The command rests on an input or rate limit."""
    APPLIED_MISSING = 64
    """A value of `applied` was not finite, so that input is taken to have followed its command."""
    DISTURBANCE_MISSING = 128
    """A value of `d` was not finite, so that disturbance is taken to be as it last was."""
    SET_POINT_UNMET = 256
    """A set-point cannot be reached within the limits, or with the inputs that are left."""
    TARGET_UNMET = 512
    """An input cannot rest at its target without giving up a limit or a set-point."""
    IMPLAUSIBLE = 1024
    """A value has jumped, or is outside its valid range, and counts as missing."""
    UNMEASURED = 2048
    """An output is out of service, so nothing corrects its drift."""
    CAUTIOUS = 4096
    """The plan moves inputs apart that the log moved together, so it does that slowly."""
    OVERDUE = 8192
    """A rare output has had no sample for three of its usual intervals. Its estimate is used."""

    def __str__(self) -> str:
        return ", ".join(_WORDS[flag] for flag in self) or "ok"


_WORDS = {
    Status.PROJECTED: "projected",
    Status.SOFTENED: "output limits softened",
    Status.HELD: "held (missing or bad value)",
    Status.OUTSIDE_DATA: "outside the data",
    Status.UNFINISHED: "QP unfinished",
    Status.SATURATED: "input saturated",
    Status.APPLIED_MISSING: "an applied input is missing",
    Status.DISTURBANCE_MISSING: "a disturbance is missing",
    Status.SET_POINT_UNMET: "a set-point is out of reach",
    Status.TARGET_UNMET: "an input target is out of reach",
    Status.IMPLAUSIBLE: "a value is not believed",
    Status.UNMEASURED: "an output is out of service",
    Status.CAUTIOUS: "moving slowly where the log never went",
    Status.OVERDUE: "a sample is overdue",
}
