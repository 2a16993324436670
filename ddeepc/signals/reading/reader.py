"""The steps from a source to a `Log`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ddeepc.errors import DeePCError
from ddeepc.phrases import counted
from ddeepc.signals.log import Log, join
from ddeepc.signals.rare import dated
from ddeepc.signals.reading.loops import as_automatic, by_owner
from ddeepc.signals.reading.names import Key, is_position, keys_of, matches, plain
from ddeepc.signals.reading.others import others_at
from ddeepc.signals.reading.parts import Source, grouped, read_parts
from ddeepc.signals.reading.request import Request
from ddeepc.signals.reading.sampling import sample
from ddeepc.signals.reading.stretches import Coverage, stretches_of
from ddeepc.signals.reading.table import Column, Table
from ddeepc.signals.resampling import checked_period, resample

MAX_NOTES = 30


def read_log(
    source: Source | Sequence[Source],
    inputs: Key | Sequence[Key],
    outputs: Key | Sequence[Key],
    time: Key | None = None,
    period: float | None = None,
    *,
    disturbances: Key | Sequence[Key] | None = None,
    spacing: float | None = None,
    ignore: Key | Sequence[Key] | None = None,
    set_points: Mapping[Key, Key] | Key | Sequence[Key] | None = None,
    modes: Mapping[Key, Key] | Key | Sequence[Key] | None = None,
    exclude: str | Sequence[str | tuple[Any, Any]] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | int | None = None,
) -> Log:
    """Read a plant's log from text, Excel, Parquet, MATLAB or TDMS files, or from a DataFrame.

    Short gaps and isolated sensor spikes are mended. An output with a value in only some rows is
    NaN between them. Each file, restart of the clock and long gap
    begins a separate experiment; files that each hold some of the signals are matched by time.
    ``Log.notes`` says what was found and done.

    Parameters
    ----------
    source : path, DataFrame, or a list of them
        Up to ten million rows in all.
    inputs, outputs : sequence of str or int
        Columns by name or 0-based position, or the tags of a long table. Case, stray spaces and a
        unit in brackets may differ.
    time : str or int, optional
        The column of times: dates, times of day, or numbers, which are seconds unless the file
        names another unit or they are epoch values. Without it, rows are `spacing` or else
        `period` apart, unless each signal has its own times.
    period : float, optional
        Seconds between the rows of the result. By default the log's own, or 1 without `time`.
    disturbances : sequence of str or int, optional
        Columns that act on the plant and are measured, but are not ours to set.
    spacing : float, optional
        Seconds between the rows of a file that has no times. They are then resampled to `period`.
    ignore : sequence of str or int, optional
        Other columns that are known not to act on the plant, and that the diagnosis should not see.
    set_points, modes : dict, optional
        The column with an output's set-point, as in ``{"FIC1.PV": "FIC1.SP"}``, and the one that
        says whether an input was in automatic, as in ``{"FIC1.OP": "FIC1.MODE"}``.
    exclude : sequence of str or of pairs, optional
        Stretches to leave out, such as ``"100..250"``: in the numbers of the time column, in dates
        like ``2024-03-01T08:00`` or times of day, or in the rows of a file without times.
    encoding : str, optional
        Of a text file, such as ``"cp1250"``.
    decimal : {".", ","}, optional
        The decimal mark in cells such as ``1,234``.
    dayfirst : bool, optional
        Whether ``01/02/2024`` is in February.
    sheet : str or int, optional
        A workbook's sheet, by name or 0-based position.

    The last four are worked out from the file; an error names the one to give when they cannot be.

    Examples
    --------
    >>> import pandas as pd
    >>> frame = pd.DataFrame({"t (min)": [0, 1, 2], "Valve": [0, 5, 5], "Level": [1, 1, 2]})
    >>> read_log(frame, inputs=["valve"], outputs=["level"], time="t")
    Log(3 rows in 1 experiment(s), period=60, inputs=['valve'], outputs=['level'])
    """
    period = None if period is None else checked_period(period)
    columns = {"inputs": inputs, "outputs": outputs, "disturbances": disturbances, "ignore": ignore}
    loops = {"set_points": set_points, "modes": modes, "exclude": exclude}
    options = {"encoding": encoding, "decimal": decimal, "dayfirst": dayfirst, "sheet": sheet}
    return read_recording(
        source, time=time, period=period, spacing=spacing, **columns, **loops, **options
    ).at(period)


class Recording(NamedTuple):
    """The files' logs, each at its own period."""

    logs: list[tuple[str, Log]]
    timed: bool
    """Whether it is known how far apart the rows are, so that they may be resampled."""
    coverage: list[Coverage]
    """Of the inputs, the disturbances and the outputs, in that order."""

    def at(self, period: float | None) -> Log:
        """Return one log, by default at the longest of the files' periods."""
        return _joined(self.logs, period)


def read_recording(
    source: Source | Sequence[Source],
    *,
    inputs: Any,
    outputs: Any,
    disturbances: Any = None,
    ignore: Any = None,
    set_points: Any = None,
    modes: Any = None,
    exclude: Any = None,
    time: Key | None = None,
    period: float | None = None,
    spacing: float | None = None,
    **options: Any,
) -> Recording:
    """Do all that `read_log` does but resample. `period` only labels rows of unknown spacing."""
    inputs, outputs = keys_of(inputs, "inputs"), keys_of(outputs, "outputs")
    set_points = by_owner(set_points, "set_points (--set-point)", outputs, "output")
    modes = by_owner(modes, "modes (--mode)", inputs, "input")
    driving = [*inputs, *keys_of(disturbances, "disturbances", optional=True)]
    loads = range(len(inputs), len(driving))
    # Loops may share a mode, and a cascade's inner set-point is the outer loop's input.
    driving += [
        k for k in dict.fromkeys([*set_points.values(), *modes.values()]) if k not in driving
    ]
    signals, held = (*driving, *outputs), len(driving)
    time = None if time is None else keys_of([time], "time")[0]
    request = Request(signals, held, time, loads, (*stretches_of(exclude),), **options)
    ignored = keys_of(ignore, "ignore", optional=True)
    if spacing is not None and time is not None:
        raise DeePCError("spacing is for a file without times. Give time or spacing, not both.")
    spacing = None if spacing is None else checked_period(spacing, "spacing")

    logs: list[tuple[str, Log]] = []
    names: list[str] = []
    known, coverage = True, []
    for parts in grouped(list(read_parts(source, request)), request):
        pieces = [[p.chosen[i] for p in parts if i in p.chosen] for i in range(len(signals))]
        first, columns = pieces[0][0], [own[0].column for own in pieces]
        table = parts[0].table
        if parts[1:]:
            table = Table(f"{table.source} and {counted(len(parts) - 1, 'other')}")
        own = _names(signals, columns, request)
        names = names or own
        _check_same_columns(table, columns, own, names)
        known &= bool(first.clock or spacing)
        samples, used = sample(table, pieces, request, spacing or period or 1.0)
        drawn = np.r_[: loads.stop, held : len(signals)]
        coverage.append(used._replace(low=used.low[:, drawn], high=used.high[:, drawn]))
        u, d, _, y = np.hsplit(samples.values, [loads.start, loads.stop, held])
        logged = dict(zip(driving, samples.values.T, strict=False))
        automatic = {
            names[i]: as_automatic(table, str(columns[driving.index(key)]), logged[key], u[:, i])
            for i, key in modes.items()
        }
        log = Log(
            u,
            y,
            samples.period,
            inputs=names[: loads.start],
            outputs=names[held:],
            d=d,
            disturbances=names[loads.start : loads.stop],
            set_points={names[held + j]: logged[key] for j, key in set_points.items()},
            automatic=automatic,
            starts=np.flatnonzero(samples.begins).tolist(),
            notes=[*(note for part in parts for note in part.table.notes), *table.notes],
            others=others_at(samples, parts, first, ignored),
        )
        log.positions = {
            name: column.position
            for name, column in zip(names, columns, strict=True)
            if not column.name
        }
        logs.append((table.source, dated(log)))
    return Recording(logs, known, coverage)


def _joined(logs: list[tuple[str, Log]], period: float | None) -> Log:
    period = period or max(log.period for _, log in logs)
    parts = []
    for source, log in logs:
        try:
            parts.append(resample(log, period))
        except DeePCError as error:
            raise DeePCError(f"{source}: {error}") from error
    log = join(parts) if parts[1:] else parts[0]
    notes = list(dict.fromkeys(log.notes))
    if len(notes) > MAX_NOTES:
        more = len(notes) - MAX_NOTES + 1
        notes[MAX_NOTES - 1 :] = [f"{more} more notes; read fewer files or columns to see them."]
    log.notes = tuple(notes)
    return log


def _names(keys: Sequence[Key], columns: list[Column], request: Request) -> list[str]:
    """Return the user's names, and the header's for columns given by position."""
    names, inputs = [], request.driving
    for i, (key, column) in enumerate(zip(keys, columns, strict=False)):
        if isinstance(key, str) and (not is_position(key) or matches(key, [column.name])):
            names.append(key)
        else:
            names.append(column.name or (f"u{i + 1}" if i < inputs else f"y{i - inputs + 1}"))
    return [
        f"{name} {column.position}" if names.count(name) > 1 else name
        for name, column in zip(names, columns, strict=False)
    ]


def _check_same_columns(
    table: Table, columns: list[Column], own: list[str], first: list[str]
) -> None:
    """Refuse positions that mean one signal in one file and another in the next."""
    for name, expected, column in zip(own, first, columns, strict=True):
        if column.name and plain(name) != plain(expected):
            if plain(name) in map(plain, first):
                raise DeePCError(
                    f"{table.source} has {name!r} at position {column.position}, where the first "
                    f"file has {expected!r}. Give the columns by name."
                )
            table.note(f"took {column} to be the first file's {expected!r}.")
