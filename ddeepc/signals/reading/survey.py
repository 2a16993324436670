"""Every signal in a file, before any has been chosen."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from ddeepc.errors import DeePCError
from ddeepc.signals.log import Array
from ddeepc.signals.reading.events import REGULAR, pace
from ddeepc.signals.reading.names import Key
from ddeepc.signals.reading.parts import Source, read_parts
from ddeepc.signals.reading.repeats import merge_repeats
from ddeepc.signals.reading.request import Request
from ddeepc.signals.reading.table import Table


@dataclass(frozen=True)
class Signal:
    name: str
    """As it is given to `read_log`."""
    source: str
    values: Array
    """NaN where the file reports a bad value."""
    time: Array | None
    """Seconds from the earliest time in the files."""
    clock: str | None
    """The name or position of its time column."""
    scanned: Array
    """A sum of signals that have these very times. It shows whether rows of one time are copies."""

    def _scans(self) -> Array:
        """Return the times in order, with rows of one time treated as `read_log` treats them."""
        assert self.time is not None
        time = np.sort(self.time)
        if not np.diff(time).any():
            return time
        values = self.scanned[np.argsort(self.time, kind="stable")]
        return merge_repeats(Table(self.source), time, values, np.arange(len(time)), 0)[0]

    def facts(self) -> dict[str, Any]:
        """Return plain values for `json.dumps`. Times are in seconds."""
        known = self.values[~np.isnan(self.values)]
        step, share = (np.inf, 0.0) if self.time is None else pace(self._scans())
        return {
            "name": self.name,
            "source": self.source,
            "values": len(known),
            "bad": len(self.values) - len(known),
            "low": float(known.min()),
            "high": float(known.max()),
            "time": self.clock,
            "period": float(f"{step:.4g}") if np.isfinite(step) else None,
            "even": share >= REGULAR,
            "duration": None if self.time is None else float(np.ptp(self.time)),
        }


def survey(
    source: Source | Sequence[Source], time: Key | None = None, **options: Any
) -> tuple[list[Signal], list[str]]:
    """Return the signals as they were logged, and the notes. `options` are `read_log`'s."""
    parts = list(read_parts(source, Request(time=time, **options)))
    found = [(name, one) for part in parts for name, one in part.others.items()]
    notes = [note for part in parts for note in (*part.table.notes, *part.unread)]
    clocks = [one.clock for _, one in found if one.clock and not np.isnan(one.clock.seconds).all()]
    start = min((np.nanmin(clock.since(clocks[0])) for clock in clocks), default=0.0)
    signals = []
    for name, one in found:
        seconds = one.clock.since([*clocks, one.clock][0]) - start if one.clock else None
        kept = ~one.blank if seconds is None else ~one.blank & ~np.isnan(seconds)
        if not np.isnan(one.values[kept]).all():
            clock = one.clock.column.name or str(one.clock.column.position) if one.clock else None
            times = None if seconds is None else seconds[kept]
            beside = (
                x.values[kept] for _, x in found if x.clock is one.clock and x.table is one.table
            )
            scanned = np.nansum([*islice(beside, 8)], axis=0)[:, None]
            signals.append(Signal(name, one.table.source, one.values[kept], times, clock, scanned))
    if not signals:
        reason = f" {notes[-1]}" if any(part.unread for part in parts) else " Give a log that has."
        raise DeePCError(f"{parts[0].table.source} has no column of numbers but its times.{reason}")
    return signals, list(dict.fromkeys(notes))
