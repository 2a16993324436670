"""The steps from a source to a `Log`."""

import numpy as np
import pandas as pd

from ddeepc.signals.log import Log, join
from ddeepc.signals.reading.resampling import resample


def read_log(
    source,
    inputs,
    outputs,
    time=None,
    period=None,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | int | None = None,
) -> Log:
    """Read comma-separated logs."""
    logs = []
    for one in source if isinstance(source, list | tuple) else [source]:
        frame = (
            one
            if isinstance(one, pd.DataFrame)
            else pd.read_csv(one, encoding=encoding, skipinitialspace=True)
        )

        def name(c, frame=frame):
            return c if c in frame.columns else frame.columns[int(c)]

        u, y = [name(c) for c in inputs], [name(c) for c in outputs]
        step = period or 1.0 if time is None else float(np.median(np.diff(frame[name(time)])))
        log = Log(frame[u], frame[y], step, inputs=u, outputs=y)
        logs.append(resample(log, period) if period else log)
    return join(logs)
