"""Long tables, as historians export them: one row for each tag and time."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ddeepc.errors import DeePCError
from ddeepc.signals.reading.attributes import WithAttributes
from ddeepc.signals.reading.clock import Clock
from ddeepc.signals.reading.long_layout import LongLayout
from ddeepc.signals.reading.names import find, listed, no_column
from ddeepc.signals.reading.numbers import is_blank, is_text, tidy
from ddeepc.signals.reading.request import Request
from ddeepc.signals.reading.roles import Roles
from ddeepc.signals.reading.series import (
    Cells,
    Part,
    Series,
    clock_columns,
    read_clock,
    read_series,
    share_of_others,
)
from ddeepc.signals.reading.sheet import Batch, Selection, collect, thinning
from ddeepc.signals.reading.table import Column, Indices, Table
from ddeepc.signals.reading.tags import JOIN, fitting, names_of, tags_of

_MOST_TAGS = 5000


def read_long(roles: Roles, layout: LongLayout, request: Request) -> Part:
    sheet, keys = roles.sheet, [str(key) for key in request.signals]
    if layout.attributes:
        sheet = WithAttributes(sheet, layout)
    if request.time is not None and not find(request.time, sheet.header):
        raise no_column(request.time, sheet.header, sheet.table.source)
    seen: dict[str, bool] = {}  # every tag, and whether it may be one of those asked for

    def wanted(batch: Batch) -> Indices:
        tags = tags_of([batch.cells(i, None) for i in layout.labels])
        for tag in (distinct := tags.dictionary.to_pylist()):
            if tag not in seen:
                seen[tag] = any(fitting(key, [tag]) for key in keys)
        if len(seen) > 100 * _MOST_TAGS:
            raise DeePCError(f"{sheet.table.source} has too many tags. Export those you need.")
        return np.flatnonzero(np.array([seen[tag] for tag in distinct])[tags.indices.to_numpy()])

    columns = [*layout.labels, *layout.values, *layout.qualities]
    columns += clock_columns(roles, layout.clock)
    share = share_of_others(request, sheet.size, len(columns))
    used, rest = collect(sheet, [Selection(columns, wanted), Selection(columns, thinning(share))])
    # WinCC adds rows of its own, such as $RT_OFF$.
    tags = [tag for tag in seen if tag.strip(JOIN) and not tag.startswith("$RT_")]
    names = dict(zip(tags, names_of(tags), strict=True))
    label, value = (used.at(positions[0]) for positions in (layout.labels, layout.values))
    if not tags:
        raise DeePCError(f"{used.source}: {label} names no tag. Export the tags' names too.")
    used.note(
        f"read as a long table of {len(tags):,} tags, named in {label}, with their values in "
        f"{value} and their times in {used.at(layout.clock)}."
    )
    part = Part(used, thinned=share < 1, wide=False)
    chosen: dict[int, str] = {}
    for index, key in enumerate(keys):
        found = [tag for tag in tags if names[tag] == key] or fitting(key, tags)
        if found[1:] or (found and found[0] in chosen.values()):
            problem = "fits the tags" if found[1:] else "and another name both mean"
            raise DeePCError(
                f"{used.source}: {key!r} {problem} {listed([names[tag] for tag in found])}. "
                "Give each signal once, by its full name."
            )
        if found:
            chosen[index] = found[0]
        elif not part.lacking:
            part.lacking = DeePCError(
                f"{used.source} has no tag {key!r}. Its tags are {listed([*names.values()])}. "
                "Give one of these."
            )
    reader = _Reader(roles, layout, request, names)
    part.chosen = dict(zip(chosen, reader.together(used, [*chosen.values()]), strict=True))
    spare = [tag for tag in tags if tag not in chosen.values()][:_MOST_TAGS]
    reader.each(rest, spare, part)
    return part


@dataclass
class _Reader:
    roles: Roles
    layout: LongLayout
    request: Request
    names: dict[str, str]

    def together(self, table: Table, tags: list[str]) -> list[Series]:
        parts = self._split(table, tags)
        found = read_series([cells for cells, _ in parts], self.request.decimal, long=True)
        return [replace(one, clock=clock) for one, (_, clock) in zip(found, parts, strict=True)]

    def each(self, table: Table, tags: list[str], part: Part) -> None:
        """Add the tags that can be read to the part's other signals; many hold text."""
        try:
            parts = self._split(table, tags)
        except DeePCError as error:
            parts = []
            part.unread.append(str(error))
        for cells, clock in parts:
            try:
                if len(cells.table.rows):
                    one = read_series([cells], self.request.decimal, long=True)[0]
                    part.others[cells.column.name] = replace(one, clock=clock)
            except DeePCError:
                part.unread.append(f"{table.source}: {cells.column} cannot be read as numbers.")

    def _split(self, table: Table, tags: list[str]) -> list[tuple[Cells, Clock]]:
        layout = self.layout
        encoded = tags_of([table.at(i).cells for i in layout.labels])
        places = {tag: place for place, tag in enumerate(tags)}
        owner = np.array([places.get(tag, -1) for tag in encoded.dictionary.to_pylist()], int)
        owner = owner[encoded.indices.to_numpy()]
        if (owner < 0).all():
            return []
        table, owner = table.part(np.flatnonzero(owner >= 0)), owner[owner >= 0]
        # All tags' dates are read together, so that all get the same order of day and month.
        clock = read_clock(table, self.roles, layout.clock, self.request)
        order = np.argsort(owner, kind="stable")
        groups = np.split(order, np.searchsorted(owner[order], np.arange(1, len(tags))))
        parts = []
        for tag, rows in zip(tags, groups, strict=True):
            own = table.part(rows)
            cells = reduce(_either, (own.at(i).cells for i in layout.values))
            column = Column(self.names[tag], layout.values[0], "", cells, "tag")
            times = replace(clock, seconds=clock.seconds[rows])
            if clock.origin is None and len(rows):  # each tag passes midnight by itself
                times = read_clock(own, self.roles, layout.clock, self.request)
            parts.append((Cells(own, column, layout.qualities), times))
        return parts


def _either(first: pa.Array, second: pa.Array) -> pa.Array:
    """Return the cells of `first`, and those of `second` where it has none."""
    if not is_text(first) and not is_text(second):
        first, second = (cells.cast(pa.float64(), safe=False) for cells in (first, second))
        return pc.if_else(is_blank(first), second, first)
    first, second = tidy(first), tidy(second)
    return pc.if_else(
        pc.is_in(pc.utf8_lower(first), pa.array(["", "null"], first.type)), second, first
    )
