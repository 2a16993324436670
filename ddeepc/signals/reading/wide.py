"""Sheets with a column for each signal."""

from dataclasses import dataclass, field

from ddeepc.errors import DeePCError
from ddeepc.signals.reading.clock import Clock
from ddeepc.signals.reading.loops import mode_of
from ddeepc.signals.reading.names import NAMELESS, locate, matches, no_column, plain
from ddeepc.signals.reading.own_clocks import chosen_clock, own_clocks
from ddeepc.signals.reading.quality import quality_columns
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
from ddeepc.signals.reading.sheet import Selection, Sheet, collect, thinning
from ddeepc.signals.reading.table import Table


@dataclass
class _Reader:
    roles: Roles
    request: Request
    clocks: dict[int, int | None]
    qualities: dict[int, list[int]]
    """Both by the signal's position."""
    _read: dict[tuple[int, int], Clock] = field(default_factory=dict)

    def columns(self, signals: list[int]) -> list[int]:
        """Return the signals' positions, and those of their times and qualities."""
        times = [part for i in signals for part in clock_columns(self.roles, self.clocks[i])]
        qualities = [each for i in signals for each in self.qualities.get(i, [])]
        return list(dict.fromkeys([*signals, *times, *qualities]))

    def series(self, table: Table, signals: list[int]) -> list[Series]:
        cells = [Cells(table, table.at(i), self.qualities.get(i, [])) for i in signals]
        found = read_series(cells, self.request.decimal, long=False)
        for one in found:
            if (at := self.clocks[one.column.position]) is not None:
                if (id(table), at) not in self._read:
                    self._read[id(table), at] = read_clock(table, self.roles, at, self.request)
                one.clock = self._read[id(table), at]
        return found


def read_wide(roles: Roles, request: Request, alone: bool) -> Part:
    """`alone` says that no other sheet could hold a signal that this one lacks."""
    sheet, source = roles.sheet, roles.sheet.table.source
    main = chosen_clock(roles, request)
    places = [locate(key, sheet.header, source) for key in request.signals]
    own = own_clocks(roles, main, [place for place in places if place is not None])
    timing = {*roles.timing, *own.values(), *clock_columns(roles, main)}
    qualities = quality_columns(roles, {*places, *timing})
    used_up = timing.union(*qualities.values())
    modes = [i for i in roles.of_kind("text") if _holds_modes(roles.cells(i))]
    signals = [i for i in sorted([*roles.of_kind("number", "empty"), *modes]) if i not in used_up]
    lacking = None
    if None in places:
        lacking = no_column(request.signals[places.index(None)], sheet.header, source)
        if alone:
            raise lacking
    elif request.time is not None and main is None:
        raise no_column(request.time, sheet.header, source)
    if main is None and (lacking or not request.signals):
        main = roles.likeliest_clock()
        signals = [i for i in signals if i != main]
    if len(signals) == 1 and signals[0] not in places:
        places = _named_after_file(sheet, signals[0], request, places)
    chosen = {index: place for index, place in enumerate(places) if place is not None}
    _check_choice(roles, [*chosen.values()], main, own)

    clocks = {i: own.get(i, main) for i in range(len(sheet.header))}
    reader, spare = (
        _Reader(roles, request, clocks, qualities),
        [i for i in signals if i not in places],
    )
    share = share_of_others(request, sheet.size, len(reader.columns(spare)))
    wanted = Selection(reader.columns([*chosen.values()]))
    used, rest = collect(
        sheet, [wanted, Selection(reader.columns(spare), thinning(share))], bool(own)
    )
    part = Part(used, thinned=share < 1, lacking=lacking if None in places else None)
    part.chosen = dict(zip(chosen, reader.series(used, [*chosen.values()]), strict=True))
    for position in spare:
        name = sheet.header[position]
        unique = name and sheet.header.count(name) == 1
        try:
            part.others[name if unique else str(position)] = reader.series(rest, [position])[0]
        except DeePCError as error:
            part.unread += [str(error)] * (roles.kind(position) == "number")
    return part


def _holds_modes(cells: list[str]) -> bool:
    """A lone letter may stand for anything."""
    return 2 * sum(len(cell) > 2 and mode_of(cell) is not None for cell in cells) > len(cells)


def _named_after_file(
    sheet: Sheet, only: int, request: Request, places: list[int | None]
) -> list[int | None]:
    """Let a file's only signal go by the file's name, and place it if that was asked for."""
    named = [isinstance(key, str) and bool(matches(key, [sheet.title])) for key in request.signals]
    if sheet.title and (any(named) or plain(sheet.header[only]) in NAMELESS):
        sheet.header = [sheet.title if i == only else name for i, name in enumerate(sheet.header)]
    return [only if hit else place for hit, place in zip(named, places, strict=True)]


def _check_choice(roles: Roles, chosen: list[int], main: int | None, own: dict[int, int]) -> None:
    sheet = roles.sheet
    for i, position in enumerate(chosen):
        if position in (*chosen[:i], main):
            raise DeePCError(
                f"{sheet.table.source}: column {sheet.header[position] or position!r} is chosen "
                "twice. A column is one input, one output or the time."
            )
    for position in chosen if sheet.lengths else ():
        other = own.get(position, chosen[0] if main is None else main)
        lengths = sheet.lengths[position], sheet.lengths[other]
        if min(lengths) < 0.99 * max(lengths) - 1:
            names = (repr(sheet.header[i] or i) for i in (position, other))
            raise DeePCError(
                "{}: {} and {} have {:,} and {:,} values, so it is unclear which belong together. "
                "Save each signal with its times.".format(sheet.table.source, *names, *lengths)
            )
