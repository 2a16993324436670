"""One signal with its own times: its pace, and for how long each of its values holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath

import numpy as np

from ddeepc.errors import DeePCError
from ddeepc.signals.log import Array
from ddeepc.signals.reading.clock import Clock
from ddeepc.signals.reading.on_change import jumps, stored_on_change
from ddeepc.signals.reading.repeats import merge_repeats, usual_step
from ddeepc.signals.reading.series import Series
from ddeepc.signals.reading.table import Indices, Mask, Table
from ddeepc.signals.reading.timeline import SHORT_GAP, round_period

# Shares of the times between values that keep to the pace. With the first, the pace is a period;
# with the second, a longer silence is a fault.
PACED, REGULAR = 0.6, 0.8


@dataclass(frozen=True)
class Events:
    """One signal's values in the order of time. NaN reports a bad value."""

    time: Array
    values: Array
    rows: Indices

    def __getitem__(self, index: slice | Indices) -> "Events":
        return Events(self.time[index], self.values[index], self.rows[index])

    @cached_property
    def pace(self) -> tuple[float, float]:
        return pace(self.time)

    @cached_property
    def on_change(self) -> bool:
        silent = (np.diff(self.time) > 1.5 * self.pace[0]).any()
        return len(self.time) < 3 or bool(silent and stored_on_change(self.values))

    @cached_property
    def jumps(self) -> Mask:
        return jumps(self.values[:, None])


def pace(time: Array) -> tuple[float, float]:
    """Return the usual time between values, and the share of them that keep to it."""
    steps = np.abs(np.diff(time[~np.isnan(time)]))
    steps = steps[steps > 0]
    if not len(steps):
        return np.inf, 0.0
    near = np.abs(steps / np.quantile(steps, 0.5, method="lower") - 1) <= 0.35
    return float(steps[near].mean()), float(near.mean())


def runs_of(pieces: Sequence[Series], base: Clock, is_input: bool) -> list[Events]:
    """Return a signal's events, which may come from several files: one run for each restart."""
    parts = []
    for one in pieces:
        assert one.clock
        time = one.clock.since(base)
        events = Events(time, one.values, one.table.rows)[
            np.flatnonzero(~one.blank & ~np.isnan(time))
        ]
        steps = np.diff(events.time)
        parts.append(events[::-1] if (steps < 0).sum() > 3 * (steps > 0).sum() else events)
    _require_one_sensor(pieces, parts)
    events = joined(parts)
    if not len(events.time):
        raise DeePCError(f"{one.table.source}: {one.column} has no value with a time. Add them.")
    back = np.flatnonzero(np.diff(events.time) < -3.5 * events.pace[0]) + 1
    # Many steps back, or steps between files, only show that the rows were not sorted.
    cuts = [] if parts[1:] or len(back) > 0.02 * len(events.time) else back.tolist()
    bounds = zip([0, *cuts], [*cuts, len(events.time)], strict=True)
    return [tidied(pieces[0].table, events[a:b], is_input) for a, b in bounds]


def _require_one_sensor(pieces: Sequence[Series], parts: Sequence[Events]) -> None:
    """Exports of one signal may overlap, but then they agree."""
    ordered = [part[np.argsort(part.time, kind="stable")] for part in parts]
    filled = sorted(
        (k for k, x in enumerate(ordered) if len(x.time)), key=lambda k: ordered[k].time[0]
    )
    reach = filled[0] if filled else 0  # the piece that ends last, so far
    for k in filled[1:]:
        early, late = ordered[reach], ordered[k]
        shared = late[np.flatnonzero(late.time <= early.time[-1])]
        gaps = np.abs(np.interp(shared.time, early.time, early.values) - shared.values)
        same_times = np.isin(shared.time, early.time).mean() > 0.9 if len(gaps) else False
        moves = np.nan_to_num(np.abs(np.diff(early.values)))
        allowed = np.quantile(moves, 0.25 if same_times else 0.95) if len(moves) else np.inf
        if len(gaps) > SHORT_GAP and (gaps > allowed).mean() > 0.5:
            one, other = pieces[reach].table.source, pieces[k].table.source
            raise DeePCError(
                f"{one} and {other} both hold {pieces[k].column} over the same times, with other "
                "values, so they are two signals. A file's only signal also goes by the file's "
                f"name: give {PurePath(one).stem!r} or {PurePath(other).stem!r}. Otherwise "
                "leave one file out, or rename its column."
            )
        reach = k if late.time[-1] > early.time[-1] else reach


def joined(parts: Sequence[Events]) -> Events:
    return Events(
        *(
            np.concatenate([getattr(one, name) for one in parts])
            for name in ("time", "values", "rows")
        )
    )


def tidied(table: Table, events: Events, is_input: bool) -> Events:
    events = events[np.argsort(events.time, kind="stable")]
    if not np.diff(events.time).any():
        return events[-1:]
    time, values, rows = merge_repeats(
        table, events.time, events.values[:, None], events.rows, int(is_input)
    )
    return Events(time, values[:, 0], rows)


def period_of(events: Events) -> float:
    (step, share), steps = events.pace, np.diff(events.time)
    if share >= PACED:
        exact = (np.abs(steps / usual_step(events.time) - 1) < 1e-5).mean() >= share - 1e-9
        return round_period(step, 1e-6 if exact else 5e-3)
    if not len(steps):
        return np.inf
    # What is stored on change comes fastest while it moves, which is when it tells most.
    mean = np.minimum(steps, np.quantile(steps, 0.99)).mean()
    return round_period(max(np.quantile(steps, 0.25), mean / 20), 0.1)


def lifetime(events: Events, is_input: bool, period: float, leads: bool = False) -> float:
    """Return for how long a value holds if no other follows. `leads`: it sets the period."""
    (step, share), steps = events.pace, np.diff(events.time)
    slow = step > 1.5 * period
    if events.on_change or (
        is_input and (share < REGULAR or (slow and np.diff(events.values).all()))
    ):
        return np.inf
    if share < REGULAR:
        return max((SHORT_GAP + 1.5) * step, 10 * float(np.quantile(steps, 0.9)))
    if is_input:
        return (SHORT_GAP + 1.5) * max(step, period)
    return 3 * step if slow else (0.6 if leads else 1.5) * period
