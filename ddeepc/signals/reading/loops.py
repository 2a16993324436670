"""The set-point and mode columns that a control system keeps beside a loop's input and output."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ddeepc.errors import DeePCError
from ddeepc.signals.log import Array
from ddeepc.signals.reading.names import Key, keys_of, listed, matches, split_unit, words_of
from ddeepc.signals.reading.table import Table

_SET_POINT = {
    "sp",
    "sv",
    "spt",
    "setpoint",
    "set",
    "ref",
    "reference",
    "target",
    "soll",
    "sollwert",
}
_MODE = {"mode", "auto", "automatic", "manual", "betriebsart"}
_PARTS = _SET_POINT | _MODE | {"point", "pv", "op", "out", "output", "mv", "cv", "co", "valve"}
# Cascade, remote and ratio modes close the loop too. Tracking, overrides and initialising open it.
_AUTOMATIC = re.compile(r"a|aut(o(mati[ck])?)?|[br]?cas(c(ade)?)?|rem(ote)?|ratio|closed")
_MANUAL = re.compile(r"m|i?man(ual|uell)?|hand|lo|oos|rout|track(ing)?|trk")
_IDLE = 0.25  # an input in manual moves in less than this share of the rows that it does otherwise


def names_set_point(name: str) -> bool:
    return bool(_SET_POINT.intersection(words_of(split_unit(name)[0]))) and not names_mode(name)


def names_mode(name: str) -> bool:
    return bool(_MODE.intersection(words_of(split_unit(name)[0])))


def same_loop(one: str, other: str) -> bool:
    """Say whether two names differ only in the part of a loop, as FIC1.SP and FIC1.OP do."""
    stems = ([w for w in words_of(split_unit(x)[0]) if w not in _PARTS] for x in (one, other))
    return (stem := next(stems)) == next(stems) and bool(stem)


def mode_of(cell: str) -> float | None:
    """Return 1 for a word such as AUTO or CAS, 0 for one such as MAN, and None for any other."""
    words = re.findall(r"\w+", cell.casefold())
    if not words or not all(_AUTOMATIC.fullmatch(w) or _MANUAL.fullmatch(w) for w in words):
        return None
    return float(not any(map(_MANUAL.fullmatch, words)))


def by_owner(given: Any, role: str, owners: Sequence[Key], kind: str) -> dict[int, Key]:
    """Return the columns of the argument `role` by the place of their input or output.

    It is a dict, or else gives one column for each of the `owners`.
    """
    if not isinstance(given, Mapping):
        columns = keys_of(given, role, optional=True)
        if columns and len(columns) != len(owners):
            raise DeePCError(
                f"{role} is {given!r}. Give one column for each {kind}, or say whose each is, "
                f"as in {owners[0]}=COLUMN."
            )
        return dict(enumerate(columns))
    found, names = {}, [*map(str, owners)]
    for owner, column in given.items():
        places = matches(str(owner), names)
        if not places or places[0] in found:
            raise DeePCError(
                f"{role} names {owner!r}. Name each {kind} at most once; they are {listed(names)}."
            )
        found[places[0]] = keys_of([column], role)[0]
    return found


def as_automatic(table: Table, name: str, codes: Array, commands: Array) -> Array:
    """Return 1 where a mode's code means that the loop was closed, and 0 where it was in manual.

    Every maker has its own codes, but an input in manual mostly rests. Failing that, 0 is manual.
    """
    kinds, own = np.unique(codes, return_inverse=True)
    if len(kinds) > max(20, len(codes) // 50):
        raise DeePCError(
            f"{table.source}: {name} has {len(kinds):,} different values, so it is no mode. "
            "Name the column that says whether the loop was in automatic or in manual."
        )
    moved = np.diff(commands, prepend=commands[0]) != 0
    busy = np.bincount(own, moved) / np.bincount(own)
    # Averaging onto a grid leaves a fraction in the row of a change.
    whole = kinds % 1 == 0
    manual = busy < _IDLE * busy.max(where=whole, initial=0)
    if not manual[whole].any():
        manual = (kinds == 0) if set(kinds[whole]) <= {0, 1} or kinds[1:].size else busy < _IDLE
    if not np.array_equal(manual[whole], kinds[whole] == 0):
        said = (
            f"{', '.join(f'{code:g}' for code in kinds[whole & which])} as {word}"
            for which, word in ((manual, "manual"), (~manual, "automatic"))
            if (whole & which).any()
        )
        table.note(f"in {name}, took {' and '.join(said)}, by how often the input moves.")
    return np.asarray(1.0 - manual[own])
