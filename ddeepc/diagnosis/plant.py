"""What the fitted responses and the held-out predictions say about the plant."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ddeepc.diagnosis.findings import Finding, rounded
from ddeepc.diagnosis.period import MOST_TO_SETTLE
from ddeepc.errors import counted
from ddeepc.identification.dynamics import Dynamics
from ddeepc.identification.model import Model
from ddeepc.identification.regression import LONGEST_DEAD_TIME
from ddeepc.identification.responses import main_responses
from ddeepc.signals.log import Log

_SETTLINGS = 5  # a log should last this many settling times
_ROWS_AN_INPUT = 75
_NOTHING = 0.005  # of an output's movement
# Two standard errors of this size would double a gain, or take it away.
_LARGEST_ERROR = 0.35


class Periods(NamedTuple):
    """The periods that could be had in place of a log's own, in seconds."""

    proposed: float
    recorded: float
    timed: bool

    def ask(self, period: float) -> str:
        """Say how to get a period. Without times, --period alone would only relabel the rows."""
        return f"--spacing {self.recorded:g} " * (not self.timed) + f"--period {period:g}"


def links(log: Log, model: Model, periods: Periods, step_test: bool) -> Iterator[Finding]:
    """Find outputs that the inputs do not explain, and inputs whose effect is none or unknown."""
    dynamics, prediction = model.dynamics, model.held_out
    paths = dynamics.responses
    for j, name in enumerate(log.outputs):
        # Under feedback an output moves little, and mostly as the disturbances drive it.
        # A step test has no move to spare for the held-out rows.
        share = prediction.explained[j] if prediction and not (model.feedback or step_test) else 1.0
        if all(path.output != j for path in paths) or share < _NOTHING:
            yield Finding(
                "output_unexplained",
                "hopeless",
                f"No input explains {name}. Check the columns, add the input that drives it, "
                "leave it out, or move the inputs further and hold them for longer.",
            )
        elif share < 0.5:
            slow = periods.proposed > 1.9 * log.period
            yield Finding(
                "poor_prediction",
                "hopeless" if share < 0.1 and not slow else "doubtful",
                f"On held-out rows the inputs explain only {share:.0%} of {name}'s movement"
                + (
                    f" at this period, which is too short. Give {periods.ask(periods.proposed)}."
                    if slow
                    else ": too little data, too much noise or disturbance, or a plant far from "
                    "linear. Log for longer, with larger steps around one operating point."
                ),
            )
    if prediction is None:
        yield Finding(
            "not_validated",
            "doubtful",
            "No part of the log can be spared to test a prediction on. Log for longer.",
        )
    if not paths:
        return
    for i, name in enumerate(log.inputs):
        if all(path.input != i for path in paths):
            yield Finding(
                "input_without_effect",
                "doubtful",
                f"{name} has no visible effect on any output. Leave it out, or move it further.",
            )
    for i, name in enumerate(log.disturbances, len(log.inputs)):
        if all(path.input != i for path in dynamics.loads):
            message = f"{name} has no visible effect on any output, and could be left out."
            yield Finding("disturbance_without_effect", "note", message)
    if (error := model.response_error()) > _LARGEST_ERROR:
        yield Finding(
            "undetermined",
            "doubtful",
            f"The log leaves the plant's responses uncertain by about {min(error, 1):.0%} or more. "
            "Log for longer, with larger steps in each input or in the set-points.",
        )
    yield from _independence(log, dynamics)


def timing(log: Log, model: Model, periods: Periods) -> Iterator[Finding]:
    """Find what makes the plant hard to control at the log's period."""
    dynamics = model.dynamics
    paths = main_responses(list(dynamics.responses))
    if not paths:
        return
    longer = (
        f"A period of {periods.proposed:g} s suits it better: give {periods.ask(periods.proposed)}."
        if periods.proposed > log.period
        else "A longer log with more steps would allow a longer period."
    )
    if dynamics.dead_time > 2:
        slowest = max(paths, key=lambda path: path.dead_time)
        too_long = dynamics.dead_time > LONGEST_DEAD_TIME
        yield Finding(
            "dead_time",
            "doubtful" if too_long else "note",
            f"{log.outputs[slowest.output]} answers {log.inputs[slowest.input]} only after about "
            f"{dynamics.dead_time} samples. "
            + (
                f"That is more than the model can span. {longer}"
                if too_long
                else "The proposed horizons cover that."
            ),
        )
    if dynamics.inverse:
        yield Finding(
            "inverse_response",
            "note",
            f"An output first goes the wrong way, for about {dynamics.inverse} samples. "
            "No controller can settle sooner than that.",
        )
    for j in sorted({path.output for path in paths if math.isinf(path.settling)}):
        yield Finding(
            "integrating",
            "note",
            f"{log.outputs[j]} does not settle within the log: it integrates, as a level does, "
            "is unstable, or is slower than the log can show.",
        )
    settling = max(path.settling for path in paths)
    if periods.proposed > 2.9 * log.period or MOST_TO_SETTLE < settling < math.inf:
        yield Finding(
            "period_too_short",
            "note",
            f"The plant is slow for this period, which makes the controller larger. {longer}",
        )
    elif settling - dynamics.dead_time < 4:
        yield Finding(
            "period_too_long",
            "note",
            "The plant settles within a few samples. For faster control, "
            + (
                f"give {periods.ask(periods.recorded)}."
                if periods.recorded < log.period
                else "log faster."
            ),
        )


def length(log: Log, model: Model) -> Iterator[Finding]:
    """Find a log that is short for its plant."""
    dynamics, prediction = model.dynamics, model.held_out
    times = [path.settling for path in main_responses(list(dynamics.responses))]
    settling = max(filter(math.isfinite, times), default=1.0)
    rows, wanted = len(log), _ROWS_AN_INPUT * (1 + len(log.inputs))
    if rows >= max(wanted, _SETTLINGS * settling):
        return
    predicts = prediction is not None and prediction.explained.min() >= 0.95
    if rows >= 2 * settling and (
        predicts or model.response_error() < (0.1 if model.feedback else 0.01)
    ):
        yield Finding(
            "too_short",
            "note",
            "The log is short but clean enough to predict well. A longer one would pin down "
            "the slow part of the response.",
        )
    elif rows < _SETTLINGS * settling:
        yield Finding(
            "too_short",
            "doubtful",
            f"The log lasts only {rounded(rows / settling, 2):g} settling times, so the gains "
            f"are uncertain. Log for at least {_SETTLINGS}, and better 20.",
        )
    else:
        yield Finding(
            "too_short",
            "doubtful",
            f"{rows} rows are few for {counted(len(log.inputs), 'input')}. Log at least {wanted}.",
        )


def _independence(log: Log, dynamics: Dynamics) -> Iterator[Finding]:
    m, p = len(log.inputs), len(log.outputs)
    gains = np.zeros((p, m))
    for path in dynamics.responses:
        gains[path.output, path.input] = path.size
    if p > m:
        reason = f"There are more outputs ({p}) than inputs ({m})"
    elif gains.any(axis=1).all() and np.linalg.cond(gains) > 20:
        reason = "The inputs move the outputs in nearly the same proportions"
    else:
        return
    yield Finding(
        "outputs_tied",
        "note",
        f"{reason}, so not every set of set-points can be reached. "
        "The controller then seeks a compromise, which the outputs' weights decide.",
    )
