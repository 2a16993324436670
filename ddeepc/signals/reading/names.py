"""Finding the columns that the user means."""

import re
import unicodedata
from collections.abc import Callable, Sequence

from ddeepc.errors import DeePCError
from ddeepc.signals.spreadsheet import unescaped

Key = str | int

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


def locate(keys: Sequence[Key], header: Sequence[str], source: str) -> list[int]:
    """Return the position of each of `keys`. A column without a name has '' in `header`."""
    positions = [_locate(key, header, source) for key in keys]
    for i, position in enumerate(positions):
        if position in positions[:i]:
            raise DeePCError(
                f"{source}: column {header[position] or position!r} is chosen twice. "
                "A column is one input, one output or the time."
            )
    return positions


def _locate(key: Key, header: Sequence[str], source: str) -> int:
    found = matches(key, header) if isinstance(key, str) else []
    if len(found) == 1:
        return found[0]
    if found:
        choices = " and ".join(f"{header[i]!r} (position {i})" for i in found[:5])
        raise DeePCError(
            f"{source}: {key!r} fits the columns {choices}. Give the full name or the position."
        )
    last = len(header) - 1
    if is_position(key):
        if 0 <= int(key) <= last:
            return int(key)
        raise DeePCError(f"{source} has no column {key}. Give a position from 0 to {last}.")
    if not any(header):
        raise DeePCError(
            f"{source} has no header, so no column is named {key!r}. "
            f"Give the columns by position, from 0 to {last}."
        )
    names = [name for name in header if name]
    listed = ", ".join(repr(name[:60]) for name in names[:40]) + ", ..." * (len(names) > 40)
    raise DeePCError(
        f"{source} has no column {key!r}. Its columns are {listed}. "
        f"Give one of these, or a position from 0 to {last}."
    )
