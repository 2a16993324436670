"""Finding the columns that the user means."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ddeepc.errors import DeePCError
from ddeepc.signals.spreadsheet import unescaped

Key = str | int

NAMELESS = ("", "value", "val", "state", "y", "data", "wert")  # names that tell nothing
_BRACKETED = re.compile(r"\s*[(\[{]([^\[{]*)[)\]}]\s*$|\s*[/,]\s*(\S+)\s*$")


def split_unit(name: str) -> tuple[str, str]:
    """Split 'Heater 1 (%)' or 'Heater 1 / %' into 'Heater 1' and '%'."""
    name = unicodedata.normalize("NFKC", name)
    found = _BRACKETED.search(name)
    return (name[: found.start()], (found[1] or found[2] or "").strip()) if found else (name, "")


def plain(name: str) -> str:
    """Return `name` without what people do not see as a difference."""
    name = unicodedata.normalize("NFKC", unescaped(name))
    return re.sub(r"[\s_\u200b\ufeff]+", "", name).casefold()


def words_of(name: str) -> list[str]:
    """Split 'Valve2_timeStamp' into valve, 2, time and stamp."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W\d_]+|\d+", spaced.casefold())


def is_position(key: Key) -> bool:
    return isinstance(key, int) or key.strip().isdecimal()


def matches(key: str, header: Sequence[str]) -> list[int]:
    """Return the columns that fit `key` best."""
    ways: list[tuple[str, Callable[[str], str]]] = [
        (key.strip(), lambda name: unescaped(name).strip()),
        (plain(key), plain),
        (plain(key), lambda name: plain(split_unit(name)[0])),
    ]
    for wanted, form in ways:
        if wanted and (found := [i for i, name in enumerate(header) if form(name) == wanted]):
            return found
    return []


def find(key: Key, header: Sequence[str]) -> list[int]:
    """Return the columns that `key` may mean: by name, or else by position."""
    if isinstance(key, str) and (named := matches(key, header)):
        return named
    return [int(key)] if is_position(key) and 0 <= int(key) < len(header) else []


def shortened(paths: Sequence[tuple[str, ...]], separator: str) -> list[str]:
    """Return the last part of each path, or the whole path where that alone is not unique."""
    lasts = Counter(path[-1] for path in paths)
    return [path[-1] if lasts[path[-1]] == 1 else separator.join(path) for path in paths]


def listed(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:60]) for name in names[:40]) + ", ..." * (len(names) > 40)


def locate(key: Key, header: Sequence[str], source: str) -> int | None:
    """Return the one column that `key` means, or None. A column without a name has '' there."""
    found = find(key, header)
    if found[1:]:
        choices = " and ".join(f"{header[i]!r} (position {i})" for i in found[:5])
        raise DeePCError(
            f"{source}: {key!r} fits the columns {choices}. Give the full name or the position."
        )
    return found[0] if found else None


def no_column(key: Key, header: Sequence[str], source: str) -> DeePCError:
    last = len(header) - 1
    if is_position(key):
        return DeePCError(f"{source} has no column {key}. Give a position from 0 to {last}.")
    if not any(header):
        return DeePCError(
            f"{source} has no header, so no column is named {key!r}. "
            f"Give the columns by position, from 0 to {last}."
        )
    return DeePCError(
        f"{source} has no column {key!r}. Its columns are {listed([n for n in header if n])}. "
        f"Give one of these, or a position from 0 to {last}."
    )


def keys_of(given: Any, role: str, optional: bool = False) -> list[Key]:
    """Return the argument `role` as a list of names and positions."""
    keys = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if optional and (given is None or not keys):
        return []
    if not keys or any(type(k) is bool or not isinstance(k, str | int | np.integer) for k in keys):
        raise DeePCError(f"{role} is {given!r}. Give columns by name or by 0-based position.")
    return [str(key) if isinstance(key, str) else int(key) for key in keys]
