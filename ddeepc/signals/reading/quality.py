"""Quality columns, and the values that they mark as bad.

Makers agree on little, but each has one code for good, and most of a log has it. So any code that
is not the column's good one counts as bad, whatever it means.
"""

import re

import numpy as np

from ddeepc.signals.reading.names import plain, split_unit, words_of
from ddeepc.signals.reading.numbers import tidy
from ddeepc.signals.reading.roles import Roles
from ddeepc.signals.reading.table import Column, Mask

_SURE = {"quality", "qual", "qualität", "qc", "validity", "valid", "dataintegrity"}
_SURE |= {"questionable", "isgood", "good"}
# These may just as well be a pump's state, or a flow.
_UNSURE = {"status", "sts", "q", "flag"}
_FILLING = {"code", "data", "opc", "value", "is", "detail"}
_BAD = re.compile(
    r"bad|uncertain|invalid|questionable|doubtful|suspect|stale|(?<!de)fault|error|fail|overrid"
    r"|not ?(good|conn)|^\*$|^nok$|offline|time ?out|no data|schlecht|unsicher|forced|substitut",
    re.IGNORECASE,
)
_DENIED = re.compile(r"^(no|kein|without)[ _]?(error|fault|fail|fehler)", re.IGNORECASE)
_ROCKWELL = {"E", "D", "S", "U"}  # error, disabled, stale, uninitialised; blank is good
# OPC DA's good, and that of Profibus and WinCC. Their last two bits only say which limit is met.
_OPC_GOOD = 0xC0, 0x80
_OTHER_GOOD = 0, 1, 100
_FIRST_VALUE = 133, 150, 44  # AVEVA's marks on the value with which an export opens


def about(name: str) -> str | None:
    """Return whose quality a column of this name may hold: '' if it does not say. Else None."""
    name = re.sub(r"(?i)opc", " opc ", re.sub(r"\.\d+$", "", name))
    words = [word for word in words_of(name) if word not in _FILLING]
    if len(words) > 1 and words[0] in _SURE | _UNSURE and words[-1] not in _SURE | _UNSURE:
        words = [*words[1:], words[0]]
    return plain("".join(words[:-1])) if words and words[-1] in _SURE | _UNSURE else None


def quality_columns(roles: Roles, taken: set[int | None]) -> dict[int, list[int]]:
    """Return each signal's quality columns: those named after it, or else those that follow it."""
    names = ["".join(words_of(name)) for name in roles.header]
    bare = {"".join(words_of(split_unit(name)[0])): i for i, name in enumerate(roles.header)}
    found: dict[int, list[int]] = {}
    signal = None  # the last column that was no quality
    for position, name in enumerate(roles.header):
        owner = None if position in taken else about(name)
        if owner is None or not _holds_marks(roles, position):
            signal = position
        elif owner in bare and bare[owner] != position:
            found.setdefault(bare[owner], []).append(position)
        elif signal is not None and (names[signal].startswith(owner) or owner.isdecimal()):
            found.setdefault(signal, []).append(position)
        else:
            signal = position
    return found


def marked_bad(column: Column, sure: bool) -> Mask:
    """Return the rows whose quality is not good.

    Unless the column is `sure` to be a quality, or its name says so, only marks count that can
    mean nothing else.
    """
    encoded = tidy(column.cells).dictionary_encode()
    marks, index = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    if len(marks) > 100:
        return np.zeros(len(index), bool)
    usual = int(np.bincount(index).argmax())
    if not marks[usual] and set(marks) <= {"", "*", *_ROCKWELL}:
        return np.asarray(index != usual)
    bad = np.array([bool(_BAD.search(mark) and not _DENIED.match(mark)) for mark in marks])
    codes = _codes(marks)
    known = ~np.isnan(codes)
    bits = np.nan_to_num(codes).astype(np.int64) % 2**32  # some write them as signed numbers
    if 0xC0 in codes or codes[usual] == 0x80:
        bad |= known & ~np.isin(bits & 0xFC, _OPC_GOOD)
    elif 0 in codes and bits.max() >= 2**16:  # OPC UA, whose low half is only information
        bad |= bits >= 2**16
    elif (sure or _is_sure(column.name)) and codes[usual] in _OTHER_GOOD:
        bad |= known & (codes != codes[usual])
    rows = bad[index]
    rows[0] &= codes[index[0]] not in _FIRST_VALUE
    return np.asarray(rows)


def _is_sure(name: str) -> bool:
    return bool(_SURE & set(words_of(re.sub(r"(?i)opc", " ", name))))


def _holds_marks(roles: Roles, position: int) -> bool:
    """Numbers with fractions are a measurement, whatever their name. So is a heater named Q1."""
    codes = _codes(roles.cells(position))
    codes = codes[~np.isnan(codes)]
    if (codes % 1).any():
        return False
    usual = np.median(codes) if len(codes) else 0
    opc = usual in _OPC_GOOD or 0xC0 in codes or np.abs(codes).max(initial=0) >= 2**16
    return bool(_is_sure(roles.header[position]) or opc or (not usual and (codes <= 0).all()))


def _codes(marks: list[str]) -> np.ndarray:
    # Without 0x, hexadecimal shows by a letter in some mark, or by its good code.
    pairs = [mark for mark in marks if re.fullmatch(r"[\dA-F]{2}", mark, re.IGNORECASE)]
    bare = len(pairs) == sum(map(bool, marks)) and {"80", "C0"} & {*map(str.upper, pairs)}
    return np.array([_code(f"0x{mark}" if bare and mark else mark) for mark in marks])


def _code(mark: str) -> float:
    try:
        number = {"true": 1, "false": 0}.get(mark.lower(), mark.replace(",", "."))
        code = float(int(mark, 16) if mark.lower().startswith("0x") else number)
    except (ValueError, OverflowError):
        return np.nan
    return code if abs(code) < 2**32 else np.nan
