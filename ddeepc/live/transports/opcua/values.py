"""Judging what is read: its type, its quality and its age."""

import math
from datetime import datetime
from typing import Any

import numpy as np
from asyncua import ua

from ddeepc.live.transports import NumberType

NUMBERS: dict[ua.VariantType, Any] = {
    ua.VariantType.SByte: np.int8,
    ua.VariantType.Byte: np.uint8,
    ua.VariantType.Int16: np.int16,
    ua.VariantType.UInt16: np.uint16,
    ua.VariantType.Int32: np.int32,
    ua.VariantType.UInt32: np.uint32,
    ua.VariantType.Int64: np.int64,
    ua.VariantType.UInt64: np.uint64,
    ua.VariantType.Float: np.float32,
    ua.VariantType.Double: np.float64,
}
_LIMITS = {1: "low limit", 2: "high limit", 3: "constant"}
# Good qualities of a value that someone has put in the sensor's place.
_NOT_MEASURED = "GoodLocalOverride", "GoodEdited", "GoodFaultStateActive", "GoodNoData"


def content(data: ua.DataValue) -> Any:
    """Return the Python value in `data`; None if it has none."""
    return None if data.Value is None else data.Value.Value


def status_name(code: int) -> str:
    """Return the name of a 32-bit status code. Its low 16 bits are flags, and no part of that."""
    return ua.StatusCode(ua.UInt32(code & 0xFFFF0000)).name


def bad_status(code: ua.StatusCode | None) -> str | None:
    """Return the name of a Bad or Uncertain status, with any limit that it flags; else None."""
    if code is None or not code.value >> 30:  # a server may leave a Good status out
        return None
    return _quality(code.value)


def _limit(code: int) -> str | None:
    return _LIMITS.get(code >> 8 & 3)


def _quality(code: int) -> str:
    return f"{status_name(code)} ({_limit(code)})" if _limit(code) else status_name(code)


def state_fault(data: ua.DataValue) -> str | None:
    """Return why a server whose ServerStatus.State is `data` cannot be used; None if it runs."""
    state, fault = number(data)
    if fault:
        return f"the server's state {fault}"
    if state == ua.ServerState.Running:
        return None
    name = next((known.name for known in ua.ServerState if known == state), f"{state:g}")
    return f"the server's state is {name}, not Running"


def number(data: ua.DataValue) -> tuple[float, str | None]:
    """Return the usable value in `data` and None, or NaN and what is wrong with it."""
    value = content(data)
    if quality := bad_status(data.StatusCode):
        return math.nan, f"has quality {quality}"
    if not isinstance(value, int | float):
        return math.nan, "is not a number"
    return (float(value), None) if math.isfinite(value) else (math.nan, f"is {value}")


def measurement(data: ua.DataValue) -> tuple[float, str | None]:
    """As `number`, for a value that must also be the sensor's own. No command moves any other."""
    value, fault = number(data)
    code = data.StatusCode.value if data.StatusCode else 0
    if not fault and (status_name(code) in _NOT_MEASURED or _limit(code) == "constant"):
        return math.nan, f"has quality {_quality(code)}, so it is not measured"
    return value, fault


def numbers(data: ua.DataValue) -> tuple[list[float], str | None]:
    """Return the array in `data` and None, or no values and what is wrong with it."""
    values = content(data)
    if quality := bad_status(data.StatusCode):
        return [], f"has quality {quality}"
    if not (isinstance(values, list) and all(isinstance(each, int | float) for each in values)):
        return [], "is not an array of numbers"
    return values, None


def number_type(kind: ua.VariantType) -> NumberType:
    """Return what a node of this `kind`, one of `NUMBERS` or else Boolean, can hold."""
    return NumberType(kind.name, NUMBERS.get(kind, np.bool_))


class Freshness:
    """How long ago a measurement last had a new value or a new timestamp.

    The age runs on our clock, since a PLC's is often wrong. Only at first sight is the timestamp
    compared with the server's time; a skew then costs no more than the wait for the next update.
    """

    def __init__(self) -> None:
        self._seen: tuple[object, datetime | None] | None = None
        self._since = 0.0

    def age(self, data: ua.DataValue, now: float, server_time: object) -> float:
        """Return the seconds of age of `data`, read at `now` on our clock and `server_time`."""
        # Many servers stamp every read with their own time, so the source's stamp comes first.
        stamp = data.SourceTimestamp or data.ServerTimestamp
        seen = content(data), stamp
        if self._seen is None and stamp and isinstance(server_time, datetime):
            self._since = now - max((server_time - stamp).total_seconds(), 0.0)
        elif seen != self._seen:
            self._since = now
        self._seen = seen
        return now - self._since
