"""From signals as they were logged to evenly spaced and mended rows."""

import numpy as np

from ddeepc.signals.reading.alignment import aligned
from ddeepc.signals.reading.events import pace
from ddeepc.signals.reading.gaps import cut_at_gaps, fill_gaps
from ddeepc.signals.reading.on_change import SPARSE, stored_on_change
from ddeepc.signals.reading.sensors import drop_frozen, unwrap
from ddeepc.signals.reading.series import Series
from ddeepc.signals.reading.spikes import drop_dropouts, mend_spikes
from ddeepc.signals.reading.table import Table
from ddeepc.signals.reading.timeline import Samples, timed, untimed


def sample(
    table: Table, pieces: list[list[Series]], inputs: int, loads: int, spacing: float
) -> Samples:
    """Return the signals evenly spaced at their own period. Each has a piece from each file.

    The last `loads` of the `inputs` are measured disturbances.
    """
    series = [own[0] for own in pieces]
    columns, clock = [one.column for one in series], series[0].clock
    if clock is None:
        samples = untimed(table, np.column_stack([one.values for one in series]), spacing)
    elif any(own[1:] for own in pieces) or not _share_rows(series):
        samples = aligned(table, pieces, inputs, clock)
    else:
        values = np.column_stack([one.values for one in series])
        samples = timed(table, clock.column, clock.seconds, values, inputs)
    for index, column in enumerate(columns):
        if inputs - loads <= index < inputs:  # first, or it would explain an output's dropout
            drop_dropouts(table, column, samples, index)
        elif index >= inputs:
            unwrap(table, column, samples, index)
            drop_frozen(table, column, samples, index)
            mend_spikes(table, column, samples, index, inputs)
        fill_gaps(table, column, samples, index, is_input=index < inputs)
    return cut_at_gaps(table, columns, samples)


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
