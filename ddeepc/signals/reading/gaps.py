"""Filling short gaps, and cutting the log at long ones."""

import numpy as np

from ddeepc.errors import DeePCError
from ddeepc.phrases import counted
from ddeepc.signals.rare import SHORT_GAP
from ddeepc.signals.reading.events import pace
from ddeepc.signals.reading.on_change import SPARSE, stored_on_change
from ddeepc.signals.reading.table import Column, Mask, Table, at_rows
from ddeepc.signals.reading.timeline import Samples


def fill_gaps(table: Table, column: Column, samples: Samples, index: int, is_input: bool) -> Mask:
    """Fill the short gaps of one signal in place. Return the rows between a rare output's samples.

    Those hold the last sample, until the log has been cut.
    """
    values = samples.values[:, index]
    missing, none = np.isnan(values), np.zeros(len(values), bool)
    if not missing.any() or missing.all():
        return none
    known, gaps = np.flatnonzero(~missing), np.flatnonzero(missing)
    experiment = np.cumsum(samples.begins)
    following = np.searchsorted(known, gaps)
    before = known[np.maximum(following - 1, 0)]
    after = known[np.minimum(following, len(known) - 1)]
    mend = (before < gaps) & (experiment[before] == experiment[gaps])
    spacing = np.quantile(np.diff(known), 0.5, method="lower") if len(known) > 1 else 1
    on_change = missing.mean() > SPARSE and stored_on_change(values[known])
    held = spacing > 1 or on_change  # a slow analyser, or a value that is written when it changes
    if held and not is_input and (not on_change or pace(known.astype(float))[1] >= 0.9):
        values[gaps] = values[before]
        table.note(f"{column} has a value in only {counted(len(known), 'row')}, its samples.")
        return missing
    if not held:
        mend &= (gaps < after) & (experiment[after] == experiment[gaps])
        mend &= after - before <= SHORT_GAP + 1
    gaps, before = gaps[mend], before[mend]
    if not len(gaps):
        return none
    if is_input or held:
        values[gaps], how = values[before], "with the value before"
    else:
        values[gaps], how = np.interp(gaps, known, values[known]), "by interpolation"
    table.note(
        f"in {column}, filled {counted(len(gaps), 'missing value')} {how} "
        f"(near {at_rows(np.unique(samples.rows[gaps]))})."
    )
    return none


def cut_at_gaps(
    table: Table, columns: list[Column], samples: Samples, unwanted: Mask
) -> tuple[Samples, Mask]:
    """Leave out the `unwanted` rows and those that still lack a value, and say which are kept.

    What follows such rows is a new experiment.
    """
    missing = np.isnan(samples.values) & ~unwanted[:, None]
    lacks = np.asarray(missing.any(axis=1))
    keep = ~lacks & ~unwanted
    begins = samples.begins | np.r_[True, ~keep[:-1]]
    alone = keep & begins & np.r_[begins[1:] | ~keep[1:], True]
    if not (keep & ~alone).any():
        worst = columns[int(missing.sum(axis=0).argmax())]
        cause = f" with all values; {worst} lacks the most" if missing.any() else ""
        raise DeePCError(
            f"{table.source} has no two successive rows{cause}. Give a longer, unbroken log."
        )
    if lacks.any():
        lacking = [str(columns[i]) for i in np.flatnonzero(missing.any(axis=0))]
        firsts = samples.rows[lacks & np.r_[True, ~lacks[:-1]]]
        table.note(
            f"left out {counted(int(lacks.sum()), 'sample')} (from {at_rows(firsts)}) "
            f"with a gap in {', '.join(lacking[:3])}{', ...' * (len(lacking) > 3)} that is too "
            "long to fill or at an end. No experiment spans such a gap."
        )
    if alone.any():
        table.note(
            f"left out {counted(int(alone.sum()), 'row')} with no neighbour in time "
            f"({at_rows(samples.rows[alone])})."
        )
    keep &= ~alone
    if keep.all():
        return samples, keep
    time = None if samples.time is None else samples.time[keep]
    kept = samples.values[keep], samples.rows[keep], begins[keep]
    return Samples(*kept, samples.period, time), keep
