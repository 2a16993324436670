"""What the fitted responses and the held-out predictions say about the plant."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ddeepc.diagnosis.findings import Finding
from ddeepc.diagnosis.period import MOST_TO_SETTLE, faster, rows_wanted
from ddeepc.identification.model import Model
from ddeepc.identification.regression import LONGEST_DEAD_TIME
from ddeepc.identification.responses import Response, main_responses
from ddeepc.phrases import counted, duration, figure, period_of, rounded
from ddeepc.signals.log import Log

SETTLINGS = 5  # a log should last this many settling times
_NOTHING, _LITTLE = 0.005, 0.04  # of an output's movement
# A response whose `doubt` is below this stands out clearly from the noise.
_CLEAR, _CLEAR_IN_A_LOOP = 0.08, 0.1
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
        # A step test has no move to spare for the held-out rows.
        share = prediction.explained[j] if prediction and not step_test else 1.0
        doubt = min((path.doubt for path in paths if path.output == j), default=math.inf)
        if doubt == math.inf or (share < _NOTHING and doubt > _CLEAR and not model.feedback):
            yield Finding(
                "output_unexplained",
                "hopeless",
                f"No input explains {name}. Check the columns, add the input that drives it, "
                "leave it out, or move the inputs further and hold them for longer.",
            )
        elif share < 0.5:
            yield _poor_prediction(log, model, periods, name, share, doubt)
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
    elif unsure := {each.output for each in paths} - {x.output for x in paths if _has_sign(x)}:
        yield Finding(
            "undetermined",
            "doubtful",
            f"The log does not even show which way {log.outputs[min(unsure)]} ends up after a "
            "step. Log for longer, and hold each input's or set-point's steps for longer.",
        )


def contradicted(model: Model) -> Iterator[Finding]:
    for words in model.contradictions:
        remedy = "The model obeys the statement. Check it and its units, or test that response."
        yield Finding("contradicted", "doubtful", f"{words} {remedy}")


def rare_outputs(log: Log, model: Model) -> Iterator[Finding]:
    for name, rows in model.rare.items():
        yield Finding(
            "rare_output",
            "note",
            f"{name} is sampled about every {duration(rows * log.period)}, so it is learned from "
            f"its {int(log.measured[name].sum()):,} samples alone. Between samples the controller "
            "acts on its estimate.",
        )


def _has_sign(path: Response) -> bool:
    return math.isinf(path.settling) or math.prod(path.interval) > 0


def too_quick(log: Log, model: Model, periods: Periods) -> Finding | None:
    """Find a plant whose responses all come within a row or two, and so do not show in the log."""
    paths = main_responses(list(model.dynamics.responses))
    pairs = [_in_step(log, j) for j in range(len(log.outputs))]
    if paths and all(path.prompt for path in paths) and not (all(pairs) and model.feedback):
        path = max(paths, key=lambda path: abs(path.size))
        i, j, gain, same_row = path.input, path.output, path.gain, model.same_row
    elif pairs[0] and all(pairs):
        (i, gain), j, same_row = pairs[0], 0, True
    else:
        return None
    name, output, by = log.inputs[i], log.outputs[j], f"by about {figure(gain, 2)} for each unit"
    if periods.recorded < log.period:
        remedy = f"Give {periods.ask(periods.recorded)}."
    else:
        remedy = f"Log faster: every {period_of(faster(log.period))} or less."
    if same_row:
        return Finding(
            "same_row",
            "doubtful",
            f"{output} moves with {name} within the same row, {by}. The log cannot show which is "
            f"the cause, or whether something else moves both. {remedy}",
        )
    return Finding(
        "period_too_long",
        "doubtful",
        f"{output} answers {name} within a row or two, {by}. The log cannot show how, and a "
        f"controller at this period would be slower than a plain PI. {remedy}",
    )


def timing(log: Log, model: Model, periods: Periods) -> Iterator[Finding]:
    """Find what makes the plant hard to control at the log's period."""
    dynamics = model.dynamics
    paths = main_responses(list(dynamics.responses))
    if not paths:
        return
    longer = (
        f"A period of {period_of(periods.proposed)} suits it better: "
        f"give {periods.ask(periods.proposed)}."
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
            f"{duration(dynamics.dead_time * log.period)}, or {dynamics.dead_time} samples. "
            + (
                f"That is more than the model can span. {longer}"
                if too_long
                else "The proposed horizons cover that."
            ),
        )
    for name, band in zip(log.inputs, model.dead_bands, strict=False):
        if band:
            yield Finding(
                "dead_band",
                "note",
                f"{name} seems to stick: it acts only after it has turned back by about "
                f"{figure(band, 1)}. The model is of what then acts, and the controller is calmer. "
                "It may still hunt by that much, so have the actuator looked at.",
            )
    if dynamics.inverse:
        wrong = max(paths, key=lambda path: path.inverse)
        yield Finding(
            "inverse_response",
            "note",
            f"After a move of {log.inputs[wrong.input]}, {log.outputs[wrong.output]} first goes "
            f"the wrong way, for about {duration(wrong.inverse * log.period)}. No controller can "
            "settle it sooner than that.",
        )
    for j in sorted({path.output for path in paths if math.isinf(path.settling)}):
        yield Finding(
            "integrating",
            "note",
            f"{log.outputs[j]} does not settle within the log: it integrates, as a level does, "
            "is unstable, or is slower than the log can show.",
        )
    if periods.proposed > 2.9 * log.period or (
        MOST_TO_SETTLE < max(path.settling for path in paths) < math.inf and not model.feedback
    ):
        yield Finding(
            "period_too_short",
            "note",
            f"The plant is slow for this period, which makes the controller larger. {longer}",
        )


def length(log: Log, model: Model) -> Iterator[Finding]:
    """Find a log that is short for its plant."""
    dynamics, prediction = model.dynamics, model.held_out
    times = [path.settling for path in main_responses(list(dynamics.responses))]
    settling = max(filter(math.isfinite, times), default=1.0)
    rows, wanted = len(log), rows_wanted(log)
    if rows >= max(wanted, SETTLINGS * settling):
        return
    predicts = prediction is not None and prediction.explained.min() >= 0.95
    if rows >= 2 * settling and (
        predicts or model.response_error() < (0.1 if model.feedback else 0.03)
    ):
        yield Finding(
            "too_short",
            "note",
            "The log is short but clean enough to predict well. A longer one would pin down "
            "the slow part of the response.",
        )
    elif rows < SETTLINGS * settling:
        yield Finding(
            "too_short",
            "doubtful",
            f"The log lasts only {figure(rows / settling, 2)} settling times, so the gains "
            f"are uncertain. Log for at least {SETTLINGS}, and better 20.",
        )
    else:
        yield Finding(
            "too_short",
            "doubtful",
            f"{rows} rows are few for {counted(len(log.inputs), 'input')}. Log at least {wanted}.",
        )


def _poor_prediction(
    log: Log, model: Model, periods: Periods, name: str, share: float, doubt: float
) -> Finding:
    """Weigh a prediction by how clearly the responses stand out from what it could not foresee."""
    told = f"On held-out rows the inputs explain only {rounded(share):.0%} of {name}'s movement"
    if periods.proposed > 1.9 * log.period:
        remedy = f"Give {periods.ask(periods.proposed)}."
        return Finding("poor_prediction", "doubtful", f"{told} at this short period. {remedy}")
    # A loop cancels disturbances that no model can foresee, so even the true one explains less.
    if model.feedback:
        clear = doubt < (_CLEAR if share < _LITTLE else _CLEAR_IN_A_LOOP)
    else:
        clear = doubt < _CLEAR and share >= _LITTLE
    if clear:
        rest = "The rest is noise or disturbance, from which the responses still stand out clearly."
        return Finding("poor_prediction", "note", f"{told}. {rest}")
    return Finding(
        "poor_prediction",
        "doubtful",
        f"{told}: too little data, too much noise or disturbance, or a plant far from linear. "
        "Log for longer, with larger steps around one operating point"
        + (", or add steps to the controller's commands." if model.feedback else "."),
    )


def _in_step(log: Log, j: int) -> tuple[int, float] | None:
    """Return an input and a factor that give output j's changes of the same row, short and long."""
    for i, u in enumerate(log.u.T):
        pairs = [(u[n:] - u[:-n], log.y[n:, j] - log.y[:-n, j]) for n in (1, len(u) // 20)]
        factor = pairs[1][0] @ pairs[1][1] / (pairs[1][0] @ pairs[1][0] + 1e-300)
        if all(np.mean((y - factor * x) ** 2) < 0.3 * np.mean(y**2) for x, y in pairs):
            return i, float(factor)
    return None
