"""Recognising a long table, and which of its columns hold the tags, values and times."""

import re
from dataclasses import dataclass

from ddeepc.signals.reading import quality
from ddeepc.signals.reading.names import find, is_position, matches, plain
from ddeepc.signals.reading.own_clocks import chosen_clock
from ddeepc.signals.reading.request import Request
from ddeepc.signals.reading.roles import Roles
from ddeepc.signals.reading.tags import fitting

_TAG = re.compile(
    r"(tag|var|variable|signal|sensor|item|point|channel|parameter|metric|topic|series|entity"
    r"|node|device|attribute|field|measurement|source|key)s?(name|id|path|index)?|name|path|id"
)
_SURELY_TAG = re.compile("tag|var|entity|field")
_VALUE = re.compile(r"(var|int|float|real|double|num|numeric|tag|raw|bool)?(value|val)|state|wert")


@dataclass(frozen=True)
class LongLayout:
    labels: list[int]
    """The columns that name a row's tag together, such as a device and its sensor."""
    values: list[int]
    """Several if each type of value has its own column."""
    qualities: list[int]
    clock: int
    attributes: list[int]
    """Further columns of numbers, such as a thermostat's temperature beside its state."""


def long_layout(roles: Roles, request: Request) -> LongLayout | None:
    """Return where the tags, values and times are, unless the signals are this sheet's columns."""
    header, keys = roles.header, request.signals
    names = [key for key in keys if isinstance(key, str) and not is_position(key)]
    # InfluxDB has a column of this name, and often a tag too.
    columns = [name for name in names if matches(name, header) and plain(name) != "value"]
    names = [name for name in names if name not in columns]
    tagged = (
        _SURELY_TAG.match(plain(header[i])) or _holds(roles, i, names)
        for i in roles.of_kind("text")
    )
    if columns and not (names and any(tagged)):
        return None
    clock = chosen_clock(roles, request)
    clock = roles.likeliest_clock() if clock is None else clock
    qualities = [i for i, name in enumerate(header) if quality.about(name) == ""]
    free = [i for i in range(len(header)) if i not in {clock, *roles.timing, *qualities}]
    words = [re.sub(r"\W", "", plain(name)) for name in header]
    values = [i for i in free if _VALUE.fullmatch(words[i])]
    values = [i for i in values if words[i] != "state"] or values
    free = [i for i in free if i not in values and _repeats(roles.cells(i))]
    text = [i for i in free if roles.kind(i) == "text"]
    labels = [i for i in free if _TAG.fullmatch(words[i])]
    labels = [i for i in labels if i in text] or labels * bool(values)
    if "_field" in header:  # every further column of InfluxDB's is a tag too
        labels = [i for i in text if header[i] != "result"]
    labels += [i for i in text if i not in labels and _holds(roles, i, names)]
    if not values:
        rest = set(roles.of_kind("number")) - {clock, *roles.timing, *qualities, *labels}
        values = [*rest] if len(rest) == 1 else []
    if not labels and len(text) == 1 and not any(find(key, header) for key in keys):
        # With no telling name, the one column of text must hold several tags or the wanted ones.
        labels = text * (bool(keys) or len(set(roles.cells(text[0]))) > 1)
    if clock is None or not labels or not values:
        return None
    if keys and not names and all(roles.kind(i) == "text" for i in labels):
        return None  # positions mean columns, unless the tags are numbers
    # Beside further measurements, words such as device and state do not make a table long.
    unused = set(roles.of_kind("number")) - {clock, *roles.timing, *qualities, *labels, *values}
    measured = [i for i in sorted(unused) if len(set(roles.cells(i))) > 2 and not roles.runs(i)]
    if measured and not names and not any(_SURELY_TAG.match(words[i]) for i in labels):
        return None
    asked = [i for name in columns for i in matches(name, header) if i not in (*values, *labels)]
    return LongLayout(labels, values, qualities, clock, [*dict.fromkeys([*measured, *asked])])


def _repeats(cells: list[str]) -> bool:
    """Say whether a column could hold tags; a row number cannot. A wide scan may fill a preview."""
    return len(set(cells)) < len(cells) or not any(cell.isdigit() for cell in cells)


def _holds(roles: Roles, position: int, names: list[str]) -> bool:
    tags = list(set(roles.cells(position)))
    return any(fitting(name, tags) for name in names)
