"""Changing a log's period without letting an effect come before its cause."""

import math

import numpy as np

from ddeepc.signals.log import Log


def resample(log: Log, period: float) -> Log:
    """Return `log` at another period."""
    ratio = period / log.period
    if math.isclose(ratio, 1):
        return log
    us, ys = [], []
    for part in log.experiments():
        at = np.arange(int(len(part) / ratio) + 1) * ratio
        total = np.vstack([0 * part.u[:1], part.u.cumsum(0)])
        edges = np.column_stack([np.interp(at, np.arange(len(total)), c) for c in total.T])
        us.append(np.diff(edges, axis=0) / ratio)
        ys.append(part.y[at[:-1].astype(int)])
    starts = np.cumsum([0, *map(len, us)])[:-1]
    return Log(
        np.vstack(us),
        np.vstack(ys),
        period,
        inputs=log.inputs,
        outputs=log.outputs,
        starts=starts,
        notes=log.notes,
    )
