"""The steps from a source to a `Log`."""

import os
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ddeepc.errors import DeePCError
from ddeepc.signals.log import Log, inputs_as_disturbances, join
from ddeepc.signals.reading.clock import in_seconds, read_moments
from ddeepc.signals.reading.gaps import cut_at_gaps, fill_gaps
from ddeepc.signals.reading.names import Key, is_position, matches, plain
from ddeepc.signals.reading.numbers import drop_fillers, read_numbers
from ddeepc.signals.reading.resampling import checked_period, resample
from ddeepc.signals.reading.sources import open_file, open_frame
from ddeepc.signals.reading.spikes import mend_spikes
from ddeepc.signals.reading.table import Column, Table, check_size, option
from ddeepc.signals.reading.timeline import Samples, timed, untimed

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

MAX_NOTES = 30


def read_log(
    source: Source | Sequence[Source],
    inputs: Key | Sequence[Key],
    outputs: Key | Sequence[Key],
    time: Key | None = None,
    period: float | None = None,
    *,
    disturbances: Key | Sequence[Key] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | int | None = None,
) -> Log:
    """Read a plant's log from delimited text, xlsx, Parquet or a DataFrame.

    Short gaps and isolated sensor spikes are mended. Each file, restart of the clock and long gap
    begins a separate experiment. ``Log.notes`` says what was found and done.

    Parameters
    ----------
    source : path, DataFrame, or a list of them
        Up to ten million rows in all.
    inputs, outputs : sequence of str or int
        Columns by name or 0-based position. Case, stray spaces and a unit in brackets may differ.
    time : str or int, optional
        The column of times: dates, times of day, or numbers, which are seconds unless the file
        names another unit or they are epoch values. Without it, rows are `period` apart.
    period : float, optional
        Seconds between the rows of the result. By default the log's own, or 1 without `time`.
    disturbances : sequence of str or int, optional
        Columns that act on the plant and are measured, but are not ours to set.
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
    >>> frame = pd.DataFrame({"t (min)": [0, 1, 2], "Valve": [0, 5, 5], "Level": [1, 1, 2]})
    >>> read_log(frame, inputs=["valve"], outputs=["level"], time="t")
    Log(3 rows in 1 experiment(s), period=60, inputs=['valve'], outputs=['level'])
    """
    u_keys, y_keys = _keys(inputs, "inputs"), _keys(outputs, "outputs")
    none = disturbances is None or (isinstance(disturbances, list | tuple) and not disturbances)
    d_keys = [] if none else _keys(disturbances, "disturbances")
    signals = [*u_keys, *d_keys, *y_keys]  # a disturbance is read and mended as an input is
    keys = signals if time is None else [*signals, *_keys([time], "time")]
    period = None if period is None else checked_period(period)
    if decimal not in (None, ".", ","):
        raise DeePCError(
            f"decimal is {decimal!r}. Give {option('decimal', ',')} or {option('decimal', '.')}."
        )
    if dayfirst not in (None, True, False):
        raise DeePCError(f"dayfirst is {dayfirst!r}. Give True or False.")

    sources, split = _sources(source), len(u_keys) + len(d_keys)
    logs: list[tuple[str, Log]] = []
    names: list[str] = []
    total = 0
    for number, one in enumerate(sources):
        if isinstance(one, pd.DataFrame):
            table = open_frame(one, f"DataFrame {number}" if sources[1:] else "The DataFrame", keys)
        else:
            table = open_file(one, keys, encoding, sheet)
        total += len(table.rows)
        check_size(total, "The log" if number else table.source)
        own = _names(signals, table.columns, split)
        names = names or own
        _check_same_columns(table, own, names)
        samples = _samples(table, split, len(signals), period, decimal, dayfirst)
        log = Log(
            samples.values[:, :split],
            samples.values[:, split:],
            samples.period,
            inputs=names[:split],
            outputs=names[split:],
            starts=np.flatnonzero(samples.begins).tolist(),
            notes=table.notes,
        )
        logs.append((table.source, log))
    return inputs_as_disturbances(_joined(logs, period), len(d_keys))


def _samples(
    table: Table,
    inputs: int,
    signals: int,
    period: float | None,
    decimal: str | None,
    dayfirst: bool | None,
) -> Samples:
    """Return the table's signals evenly spaced at their own period, and mended."""
    columns, clock = table.columns[:signals], next(iter(table.columns[signals:]), None)
    time = read_moments(table, clock, dayfirst) if clock else None
    numbers = read_numbers(table, table.columns if time is None else columns, decimal)
    if clock and time is None:
        time = in_seconds(table, clock, numbers.pop())
    for column, values in zip(columns, numbers, strict=True):
        drop_fillers(table, column, values)
    if clock and time is not None:
        samples = timed(table, clock, time, np.column_stack(numbers), inputs)
    else:
        samples = untimed(table, np.column_stack(numbers), period or 1.0)
    for index, column in enumerate(columns):
        if index >= inputs:
            mend_spikes(table, column, samples, index, inputs)
        fill_gaps(table, column, samples, index, is_input=index < inputs)
    return cut_at_gaps(table, columns, samples)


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


def _sources(source: object) -> list[Source]:
    single = isinstance(source, str | bytes | os.PathLike | pd.DataFrame) or hasattr(source, "read")
    sources = list(source) if isinstance(source, Iterable) and not single else [source]
    wrong = [one for one in sources if not isinstance(one, str | os.PathLike | pd.DataFrame)]
    if wrong or not sources:
        given = f"a {type(source).__name__}" if wrong else "empty"
        raise DeePCError(
            f"The source is {given}. Give a path, a pandas DataFrame, or a list of them; "
            "for arrays, use ddeepc.Log(u, y, period)."
        )
    return sources


def _keys(given: Any, role: str) -> list[Key]:
    keys = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not keys or any(type(k) is bool or not isinstance(k, str | int | np.integer) for k in keys):
        raise DeePCError(f"{role} is {given!r}. Give columns by name or by 0-based position.")
    return [str(key) if isinstance(key, str) else int(key) for key in keys]


def _names(keys: list[Key], columns: list[Column], inputs: int) -> list[str]:
    """Return the user's names, and the header's for columns given by position."""
    names = []
    for i, (key, column) in enumerate(zip(keys, columns, strict=False)):
        if isinstance(key, str) and (not is_position(key) or matches(key, [column.name])):
            names.append(key)
        else:
            names.append(column.name or (f"u{i + 1}" if i < inputs else f"y{i - inputs + 1}"))
    return [
        f"{name} {column.position}" if names.count(name) > 1 else name
        for name, column in zip(names, columns, strict=False)
    ]


def _check_same_columns(table: Table, own: list[str], first: list[str]) -> None:
    """Refuse positions that mean one signal in one file and another in the next."""
    for name, expected, column in zip(own, first, table.columns, strict=False):
        if column.name and plain(name) != plain(expected):
            if plain(name) in map(plain, first):
                raise DeePCError(
                    f"{table.source} has {name!r} at position {column.position}, where the first "
                    f"file has {expected!r}. Give the columns by name."
                )
            table.note(f"took {column} to be the first file's {expected!r}.")
