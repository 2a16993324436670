"""From signals as they were logged to evenly spaced and mended rows."""

import numpy as np

from ddeepc.errors import DeePCError
from ddeepc.phrases import counted
from ddeepc.signals.reading.alignment import aligned
from ddeepc.signals.reading.events import pace
from ddeepc.signals.reading.gaps import cut_at_gaps, fill_gaps
from ddeepc.signals.reading.on_change import SPARSE, stored_on_change
from ddeepc.signals.reading.request import Request
from ddeepc.signals.reading.sensors import drop_frozen, shutdowns, unwrap
from ddeepc.signals.reading.series import Series
from ddeepc.signals.reading.spikes import drop_dropouts, mend_spikes
from ddeepc.signals.reading.stretches import Axis, Coverage
from ddeepc.signals.reading.table import Mask, Table
from ddeepc.signals.reading.timeline import Samples, timed, untimed


def sample(
    table: Table, pieces: list[list[Series]], request: Request, spacing: float
) -> tuple[Samples, Coverage]:
    """Return the signals evenly spaced at their own period. Each has a piece from each file."""
    series, inputs = [own[0] for own in pieces], request.driving
    columns, clock = [one.column for one in series], series[0].clock
    if clock is None:
        samples = untimed(table, np.column_stack([one.values for one in series]), spacing)
    elif any(own[1:] for own in pieces) or not _share_rows(series):
        samples = aligned(table, pieces, inputs, clock)
    else:
        values = np.column_stack([one.values for one in series])
        samples = timed(table, clock.column, clock.seconds, values, inputs)
    axis, logged = Axis.of(clock, samples.seconds(series[0]), samples.rows), samples.values.copy()
    unwanted = _excluded(table, axis, request)
    samples.values[unwanted] = np.nan
    between = np.zeros(logged.shape, bool)
    for index, column in enumerate(columns):
        if index in request.loads:  # first, or it would explain an output's dropout
            drop_dropouts(table, column, samples, index)
        elif index >= inputs:
            unwrap(table, column, samples, index)
            drop_frozen(table, column, samples, index)
            mend_spikes(table, column, samples, index, inputs)
        between[:, index] = fill_gaps(table, column, samples, index, is_input=index < inputs)
    unwanted |= shutdowns(table, columns, samples, request.loads.start, inputs)
    kept, used = cut_at_gaps(table, columns, samples, unwanted)
    kept.values[between[used]] = np.nan
    return kept, Coverage.of(axis, logged, used, samples.begins)


def _excluded(table: Table, axis: Axis, request: Request) -> Mask:
    found = np.zeros(len(axis.values), bool)
    for stretch in request.exclude:
        found |= (rows := axis.within(stretch))
        table.note(
            f"left out {counted(int(rows.sum()), 'sample')} in {stretch}, as asked."
            if rows.any()
            else f"has nothing to leave out in {stretch}, since it covers {axis.span()}."
        )
    if found.all():
        raise DeePCError(
            f"{table.source} covers {axis.span()}, and all of that is excluded. "
            "Exclude less, or leave the file out."
        )
    return found


def _share_rows(series: list[Series]) -> bool:
    """Say whether each row is one sample of all the signals, and not an event of a few."""
    first = series[0]
    for one in series:
        if one.table is not first.table or not (one.clock and first.clock):
            return False
        same = np.array_equal(one.clock.since(first.clock), first.clock.seconds, equal_nan=True)
        if not same:
            return False
    sparse = [one for one in series if one.blank.mean() > SPARSE]
    if not sparse or not first.clock:
        return True
    whole = np.sum(~np.any([one.blank for one in series], axis=0))
    even = pace(first.clock.seconds)[1] >= 0.9
    return bool(even and whole > 1) and not any(_waits(one) for one in sparse)


def _waits(series: Series) -> bool:
    """Say whether a column is filled in when it changes, and not at a slower pace."""
    return pace(np.flatnonzero(~series.blank).astype(float))[1] < 0.9 and stored_on_change(
        series.values
    )
