"""Every check of a log, gathered into one verdict."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ddeepc.diagnosis import inputs, loops, others, plant
from ddeepc.diagnosis.experiment_design import cautious, designed
from ddeepc.diagnosis.findings import Finding, Verdict, verdict_of, worst_first
from ddeepc.diagnosis.period import faster, propose_period
from ddeepc.diagnosis.proposal import ProposedExperiment, plan_experiment
from ddeepc.diagnosis.protection import Bounds
from ddeepc.identification.dynamics import Dynamics
from ddeepc.identification.held_out import HeldOut
from ddeepc.identification.identify import causes_in, identify, long_enough
from ddeepc.identification.model import Model
from ddeepc.identification.rare import FEWEST_SAMPLES, too_few_samples
from ddeepc.identification.responses import main_responses
from ddeepc.phrases import rounded
from ddeepc.signals.excerpt import excerpt
from ddeepc.signals.log import Array, Log, longest_experiment
from ddeepc.signals.rare import filled

# With these, the plausible models agree on a response that the log has not shown.
_UNKNOWN_INPUTS = {
    "input_without_effect",
    "inputs_move_together",
    "input_follows_unused",
    "input_follows_disturbance",
}
# Under control, stability with the log's own loops is a better test of the models than these.
_UNEXPLAINED = {"closed_loop", "poor_prediction"}


@dataclass(frozen=True)
class Diagnosis:
    """What `diagnose` found. What a hopeless log cannot tell is None."""

    log: Log
    findings: tuple[Finding, ...]
    proposed_period: float
    model: Model | None
    recorded: Log
    feedback: bool
    """Whether the inputs answered the outputs, at either period."""
    bounds: Bounds
    on: str | None = None
    """Where the experiment steps: "commands", "set-points", or inputs in "manual"."""

    @cached_property
    def experiment(self) -> ProposedExperiment:
        """The test that would improve the log. By default, loops that were closed stay so."""
        log, model, grave, limits = self.log, self.model, _grave(self.findings), self.bounds.u
        on = self.on or ("commands" if self.feedback else "manual")
        paths = main_responses(list(model.dynamics.responses)) if model else []
        times = [path.settling for path in paths]
        if grave & {"period_too_long", "same_row"}:
            plan = plan_experiment(log, 2, False, limits, faster(log.period))
        elif not model or self.verdict == "hopeless" or (grave & _UNEXPLAINED and on == "manual"):
            # A model that explains so little cannot say how slow the plant is.
            plan = plan_experiment(self.recorded if model else log, None, False, limits)
        elif math.inf in times and "few_moves" in grave:
            # So few steps cannot tell an integrator from a plant that needed more time.
            plan = plan_experiment(log, longest_experiment(log), False, limits)
        else:
            settling = max(filter(math.isfinite, times), default=None)
            plan = plan_experiment(log, settling, math.inf in times, limits)
            if not grave & _UNKNOWN_INPUTS:
                with threadpool_limits(1):
                    return designed(plan, log, self.recorded, model, self.bounds, on)
        return cautious(plan, log, self.recorded, on)

    @property
    def dynamics(self) -> Dynamics | None:
        return self.model.dynamics if self.model else None

    @property
    def prediction(self) -> HeldOut | None:
        return self.model.held_out if self.model else None

    @property
    def verdict(self) -> Verdict:
        return verdict_of(self.findings)

    @property
    def shows_plant(self) -> bool:
        """Whether the model's responses may be taken for the plant's, however uncertain."""
        return not _grave(self.findings) & {"closed_loop", "same_row"}

    def as_dict(self) -> dict[str, Any]:
        """Return plain values for `json.dumps`. Times are in seconds."""
        facts = self.facts()
        facts["proposals"]["experiment"] = self.experiment.as_dict()
        return facts

    def facts(self) -> dict[str, Any]:
        """Return them without the experiment, which takes seconds to design."""
        log, model, dynamics, held = self.log, self.model, self.dynamics, self.prediction
        return {
            "verdict": self.verdict,
            "findings": [asdict(finding) for finding in self.findings],
            "log": {
                "rows": len(log),
                "experiments": len(log.starts),
                "period": log.period,
                "inputs": _ranges(log.inputs, log.u),
                "outputs": _ranges(log.outputs, log.y),
                "disturbances": _ranges(log.disturbances, log.d),
                "notes": list(log.notes),
            },
            "model": model
            and {
                "nonlinear": model.nonlinear,
                "feedback": model.feedback,
                "response_error": rounded(min(model.response_error(), 100)),
            },
            "responses": [*_responses(log, dynamics)] if dynamics and self.shows_plant else [],
            "held_out": held
            and {
                "steps": held.steps,
                "outputs": {
                    name: {"explained": rounded(share), "rmse": rounded(rmse)}
                    for name, share, rmse in zip(
                        log.outputs, held.explained, held.rmse, strict=True
                    )
                },
            },
            "proposals": {
                "period": self.proposed_period,
                "t_ini": model
                and max(model.memory, model.dynamics.hankel_rows(log, None, None)[0]),
                "horizon": model and model.horizon,
            },
        }


def diagnose(
    log: Log,
    *,
    recorded: Log | None = None,
    timed: bool = True,
    u_limits: tuple[Array, Array] | None = None,
    y_limits: tuple[Array, Array] | None = None,
    sum_limits: Array | None = None,
    model: Model | None = None,
    identifier: Callable[[Log], Model] = identify,
) -> Diagnosis:
    """Say whether a controller can be learned from `log` at its present period.

    Parameters
    ----------
    log : Log
    recorded : Log, optional
        The same log before it was resampled. Averaging blurs what a controller did, and makes
        one step in an input look like two.
    timed : bool
        False if the log's period is a mere label, because its file had no times. Advice to change
        the period then says how.
    u_limits, y_limits : (low, high), optional
    sum_limits : array, optional
        The proposed experiment stays within these. A sum's row has its weights, low and high.
    model : Model, optional
        The log's model, if it has been identified already.
    identifier : callable
        Otherwise makes the model, once the log is known to allow one.
    """
    same, log = recorded is None or recorded is log, filled(log)
    recorded = log if same or recorded is None else filled(recorded)
    part = excerpt(log, 16_000, 4000)
    blocking = [
        *inputs.still_columns(log),
        *_unusable(log, plant.Periods(log.period, recorded.period, timed)),
    ]
    bounds = Bounds(u_limits, y_limits, sum_limits)
    if blocking:
        return Diagnosis(log, tuple(blocking), log.period, None, recorded, False, bounds)

    model = model or identifier(log)
    dynamics = model.dynamics
    feedback = model.feedback or (recorded is not log and causes_in(recorded).feedback)
    period = propose_period(log, list(dynamics.responses), feedback)
    periods, seldom = plant.Periods(period, recorded.period, timed), [*inputs.few_moves(recorded)]
    step_test = len(seldom) == len(log.inputs)
    findings = [
        *seldom,
        *plant.contradicted(model),
        *plant.rare_outputs(log, model),
        *inputs.excitation(part, dynamics.t_ini + dynamics.horizon, model.feedback, step_test),
        *inputs.on_off(recorded),
        *loops.loops(recorded, model),
        *others.unused_signals(log, recorded, model),
        *others.loop_columns(part),
        *inputs.following_disturbances(part),
    ]
    # Either of these two faults makes a model whose other faults are beside the point.
    at_rest = "closed_loop" in _grave(findings)
    if not at_rest and (quick := plant.too_quick(log, model, periods)):
        findings = [quick, *(each for each in findings if each.code != "same_row")]
        if quick.code != "same_row":  # an output may yet be one that no input moves
            findings += plant.links(log, model, periods, step_test)
    elif not at_rest:
        findings += plant.length(log, model)
        findings += plant.links(log, model, periods, step_test)
        findings += plant.timing(log, model, periods)
    return Diagnosis(log, worst_first(findings), period, model, recorded, feedback, bounds)


def _grave(findings: Iterable[Finding]) -> set[str]:
    return {finding.code for finding in findings if finding.severity != "note"}


def _unusable(log: Log, periods: plant.Periods) -> Iterator[Finding]:
    longest = longest_experiment(log)
    for name, count in too_few_samples(log).items():
        message = (
            f"{name} has at most {count} samples that can be used. Log at least {FEWEST_SAMPLES}"
        )
        yield Finding("too_short", "hopeless", f"{message}, and better a hundred, or leave it out.")
    if not long_enough(log):
        yield Finding(
            "too_short",
            "hopeless",
            f"The log has {len(log)} rows at this period, at most {longest} of them unbroken. "
            "Learning takes some hundreds. Log for longer"
            + (
                f", or give {periods.ask(periods.recorded)}."
                if periods.recorded < log.period
                else "."
            ),
        )


def _ranges(names: tuple[str, ...], values: Array) -> dict[str, dict[str, float]]:
    return {
        name: {"low": float(column.min()), "high": float(column.max())}
        for name, column in zip(names, values.T, strict=True)
    }


def _responses(log: Log, dynamics: Dynamics) -> Iterator[dict[str, Any]]:
    main = main_responses(list(dynamics.responses)) + main_responses(list(dynamics.loads))
    for path in (*dynamics.responses, *dynamics.loads):
        settles = math.isfinite(path.settling)
        gain, *ends = np.array([path.gain, *path.interval]) / (1 if settles else log.period)
        yield {
            "input": (log.inputs + log.disturbances)[path.input],
            "output": log.outputs[path.output],
            "gain": rounded(gain),
            "gain_interval": [rounded(end) for end in ends],
            "dead_time": rounded(path.dead_time * log.period),
            "settling_time": rounded(path.settling * log.period) if settles else None,
            "weak": path not in main,
        }
