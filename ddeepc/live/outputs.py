"""What a controller file tells of each output: its model, its range and its timing."""

from dataclasses import dataclass

import numpy as np

from ddeepc.control.spec import Spec
from ddeepc.live.output_model import OutputModel, from_steps, from_windows

LONGEST_HOLD = 120  # samples
_UNSETTLED = 0.5  # of its slope, which an output keeps until the forecast's end


@dataclass(frozen=True)
class Output:
    """Values are in the plant's units, and times in samples."""

    model: OutputModel
    span: float
    """The output's range in the log."""
    quantum: float
    """The least difference between two of its logged values."""
    delay: int
    """How late a response may be, since a dead time may have grown since the log."""
    longest_hold: int
    """How long a sensor that updates slowly may keep a value."""
    settling: int
    """How long it takes to settle, or to cross its range if it never does."""
    integrates: bool
    """Whether it fails to settle by itself, as a level or an unstable output does."""


def outputs_of(spec: Spec) -> list[Output]:
    """Describe the outputs by the step responses in `spec`, or else by its Hankel columns."""
    (u, y), (past, future) = spec.logged_windows(), spec.hankel_rows
    lags, outputs = max(past, future), []
    for j, span in enumerate(spec.seen.span.tolist()):
        if spec.forecast:
            units = spec.y_scale.span[j] / np.append(spec.u_scale.span, spec.d_scale.span)
            model = from_steps(spec.forecast.steps[:, j] * units, np.ptp(u, axis=(0, 1)), span)
        else:  # without responses, the Hankel rows are all that can reach over the dead time
            model = from_windows(u, y[:, :, j], lags, span)
        gaps = np.diff(np.unique(y[:, :, j]))
        quantum = float(gaps.min()) if len(gaps) else 0.0
        delay = max(3, future // 2, int(spec.limits.skipped_rows[j]) // 2)
        longest_hold, settling = min(2 * lags, LONGEST_HOLD), len(model.impulse) + len(model.b)
        integrates = bool(spec.forecast and model.a[0] ** len(model.b) > _UNSETTLED)
        outputs.append(Output(model, span, quantum, delay, longest_hold, settling, integrates))
    return outputs
