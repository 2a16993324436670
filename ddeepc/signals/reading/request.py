"""What the user asks to be read, checked once."""

from dataclasses import dataclass

from ddeepc.errors import DeePCError
from ddeepc.signals.reading.names import Key
from ddeepc.signals.reading.stretches import Stretch
from ddeepc.signals.reading.table import option


@dataclass(frozen=True)
class Request:
    """Without `signals`, everything in a file is read."""

    signals: tuple[Key, ...] = ()
    """The inputs, the disturbances, any set-points and modes, and the outputs, in that order."""
    driving: int = 0
    """How many of them come before the outputs. Those hold their values between samples."""
    time: Key | None = None
    loads: range = range(0)
    """The places of the disturbances."""
    exclude: tuple[Stretch, ...] = ()
    encoding: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            marks = f"{option('decimal', ',')} or {option('decimal', '.')}"
            raise DeePCError(f"decimal is {self.decimal!r}. Give {marks}.")
        if self.dayfirst not in (None, True, False):
            raise DeePCError(f"dayfirst is {self.dayfirst!r}. Give True or False.")

    @property
    def keys(self) -> tuple[Key, ...]:
        return self.signals if self.time is None else (*self.signals, self.time)
