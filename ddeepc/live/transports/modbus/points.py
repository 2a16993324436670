"""Where a signal is on a Modbus device, and how its registers make a number.

A mapping writes that as `TABLE ADDRESS [TYPE] [OPTION...]`, such as `holding 12 int16 scale=0.1`.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddeepc.live.transports import NumberType

TABLES = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}  # with the function that reads each
MOST = 120  # registers or bits in a request, of the 125 that Modbus allows
_TYPES = "int16", "uint16", "int32", "uint32", "float32"
_ORDERS = "high-first", "low-first"


class Unsuitable(Exception):
    """What is wrong with one point, in words that follow its name."""


@dataclass(frozen=True)
class Point:
    table: str
    address: int
    """As it is sent, from 0."""
    kind: str = "bool"
    low_first: bool = False
    """Whether the less significant register of a pair comes first."""
    scale: float = 1.0
    offset: float = 0.0
    """The value is `scale` times the stored number, plus `offset`."""
    unit: int = 1
    bit: int | None = None
    count: int = 1

    @classmethod
    def parse(cls, text: str, first: int, unit: int) -> "Point":
        """`first` is the number of each table's first entry, and `unit` the usual device."""
        table, address, *words = [*text.lower().split(), "", ""]
        if table not in TABLES or not re.fullmatch("[0-9]{1,9}", address):
            raise Unsuitable(
                "is no Modbus point such as `holding 12 int16 scale=0.1`, `input 4 float32`, "
                "`coil 3` or `discrete 0`"
            )
        given: dict[str, Any] = {"unit": unit}
        for word in filter(None, words):
            key, value = _option(word, table in ("holding", "input"))
            if key in given and (key != "unit" or sum("unit=" in each for each in words) > 1):
                raise Unsuitable(f"has {word} beside another of its kind; keep one")
            given[key] = value
        if "bit" in given and given.keys() - {"bit", "unit"}:
            raise Unsuitable("is one bit, which has no type, scale or count")
        if table in ("holding", "input") and not given.keys() & {"kind", "bit"}:
            raise Unsuitable(f"needs a type: one of {', '.join(_TYPES)}")
        point = cls(table, int(address) - first, **given)
        if not 0 <= point.address <= 2**16 - point.size or point.size > MOST:
            raise Unsuitable(
                f"must start from {first} to {65535 + first}, and be under {MOST} long"
            )
        return point

    @property
    def size(self) -> int:
        """Its registers, or bits."""
        return self.count * (2 if self.kind.endswith("32") else 1)

    @property
    def writable(self) -> bool:
        """One bit of a register is not: writing it could undo a change to another."""
        return self.table in ("holding", "coil") and self.bit is None

    @property
    def number_type(self) -> NumberType:
        return NumberType(self.kind, np.dtype(self.kind).type, self.scale, self.offset)

    def overlaps(self, other: "Point") -> bool:
        ends = self.address + self.size, other.address + other.size
        same = (self.unit, self.table) == (other.unit, other.table)
        return same and max(self.address, other.address) < min(ends)

    def stored(self, registers: Sequence[int]) -> list[float]:
        """Return the numbers that its `registers` hold, before any scale."""
        if self.kind == "bool":
            return [float(each >> (self.bit or 0) & 1) for each in registers]
        words = np.array(registers, ">u2").reshape(self.count, -1)[
            :, :: -1 if self.low_first else 1
        ]
        with np.errstate(invalid="ignore"):  # a signalling NaN
            return [*np.frombuffer(words.tobytes(), np.dtype(self.kind).newbyteorder(">")).tolist()]

    def registers(self, value: float) -> list[int]:
        """Return what holds `value`, which its `number_type` must be able to."""
        if self.kind == "bool":
            return [int(bool(value))]
        stored = (value - self.offset) / self.scale
        stored = stored if self.kind == "float32" else round(stored)
        with np.errstate(over="ignore"):
            content = np.array(stored, np.dtype(self.kind).newbyteorder(">")).tobytes()
        return [*np.frombuffer(content, ">u2")[:: -1 if self.low_first else 1].tolist()]

    def is_pegged(self, stored: float) -> bool:
        """Say whether it is at an end of its type, by which many devices mean a broken sensor."""
        if "int" not in self.kind:
            return False
        ends = np.iinfo(self.kind)
        return stored == ends.max or 0 > stored == ends.min


def _option(word: str, register: bool) -> tuple[str, Any]:
    key, _, text = word.partition("=")
    if register and (word in _TYPES or word in _ORDERS):
        return ("kind", word) if word in _TYPES else ("low_first", word == _ORDERS[1])
    whole = {"unit": range(256)} | ({"bit": range(16), "count": range(1, MOST)} if register else {})
    if key in whole:
        if re.fullmatch("[0-9]{1,3}", text) and int(text) in whole[key]:
            return key, int(text)
        raise Unsuitable(
            f"has {word}; give a whole number from {whole[key][0]} to {whole[key][-1]}"
        )
    if register and key in ("scale", "offset"):
        try:
            if math.isfinite(float(text)) and (float(text) or key == "offset"):
                return key, float(text)
        except ValueError:
            pass
        raise Unsuitable(f"has {word}; give a finite number{', not 0' * (key == 'scale')}")
    known = [*_TYPES, *_ORDERS, "scale=", "offset=", "bit=", "count="] * register
    raise Unsuitable(f"has the unknown word {word}; it takes {', '.join([*known, 'unit='])}")
