"""Reading the records of a live loop, and testing a controller's model against them."""

from pathlib import Path

import numpy as np
import pandas as pd

from ddeepc.control.drift import DriftMonitor
from ddeepc.control.spec import Spec
from ddeepc.live.mapping import setpoint_of
from ddeepc.live.record import own_columns
from ddeepc.signals.spreadsheet import unescaped

_MOST_ROWS = 200_000  # the latest, so that a look takes seconds however long the loop has run
_BETWEEN_RECORDS = 1000  # ticks, so that no reader bridges the gap


def read_records(folder: Path, spec: Spec, since: pd.Timestamp) -> pd.DataFrame:
    """Return the rows recorded after `since` by loops with the columns and period of `spec`.

    The index is (tick, utc), with ticks that run on from one record to the next. The columns are
    the inputs, the outputs, the disturbances and the outputs' set-points.
    """
    changed = (path for path in folder.glob("*.csv") if path.stat().st_mtime > since.timestamp())
    tables = [table for path in changed if len(table := _read(path, spec, since))]
    first, parts = 0, []
    for table in sorted(tables, key=lambda each: each.index[0][1]):
        ticks, utc = table.index.get_level_values(0), table.index.get_level_values(1)
        ticks = ticks - ticks[0] + first
        parts.append(table.set_axis(pd.MultiIndex.from_arrays([ticks, utc])))
        first = ticks[-1] + _BETWEEN_RECORDS
    return pd.concat(parts).tail(_MOST_ROWS) if parts else pd.DataFrame()


def replay(spec: Spec, rows: pd.DataFrame) -> DriftMonitor:
    """Return the monitor of a loop that had run `spec` during the `rows` of `read_records`."""
    monitor, ticks = DriftMonitor(spec), rows.index.get_level_values(0).tolist()
    u, y, d, y_ref = np.hsplit(rows.to_numpy(), np.cumsum([spec.m, spec.p, len(spec.disturbances)]))
    for k in range(1, len(rows)):
        if ticks[k] == ticks[k - 1] + 1:
            monitor.update(ticks[k], u[k - 1], y[k], y_ref[k], d[k])
    return monitor


def _read(path: Path, spec: Spec, since: pd.Timestamp) -> pd.DataFrame:
    """Return one record's rows, or none if the file is something else."""
    names = [*spec.inputs, *spec.outputs, *spec.disturbances]
    own = own_columns(names)
    try:
        table = pd.read_csv(path, on_bad_lines="skip", low_memory=False).rename(columns=unescaped)
    except (OSError, ValueError):
        return pd.DataFrame()
    if not {*names, *own} <= {*table.columns}:
        return pd.DataFrame()
    utc = pd.to_datetime(table[own.utc], format="ISO8601", utc=True, errors="coerce")
    ticks = pd.to_numeric(table[own.time], errors="coerce") / spec.period
    # A row without a status is still being written.
    whole = (utc > since) & table[own.status].notna() & np.isfinite(ticks)
    if not abs(ticks.diff().median() - 1) < 1e-3:
        return pd.DataFrame()
    ticks = (ticks / ticks.diff().median())[whole].round().astype(int)
    rows = table[whole].reindex(columns=[*names, *map(setpoint_of, spec.outputs)])
    rows = rows.apply(pd.to_numeric, errors="coerce").astype(float)
    return rows.set_axis(pd.MultiIndex.from_arrays([ticks, utc[whole]]))
