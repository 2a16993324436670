"""Every check of a log, gathered into one verdict."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ddeepc.diagnosis import inputs, plant
from ddeepc.diagnosis.experiment import Experiment, plan_experiment
from ddeepc.diagnosis.findings import Finding, Verdict, rounded, verdict_of, worst_first
from ddeepc.diagnosis.period import propose_period
from ddeepc.models.dynamics import Dynamics, estimate_dynamics
from ddeepc.models.held_out import HeldOut, held_out
from ddeepc.models.responses import main_responses
from ddeepc.signals.excerpt import excerpt
from ddeepc.signals.log import Array, Log

_FEWEST_ROWS = 50
_SHORTEST_EXPERIMENT = 25


@dataclass(frozen=True)
class Diagnosis:
    """What `diagnose` found. What a hopeless log cannot tell is None."""

    log: Log
    findings: tuple[Finding, ...]
    proposed_period: float
    experiment: Experiment
    dynamics: Dynamics | None = None
    """Holds the proposed `t_ini` and `horizon`, which suit the log's own period."""
    prediction: HeldOut | None = None

    @property
    def verdict(self) -> Verdict:
        return verdict_of(self.findings)

    def as_dict(self) -> dict[str, Any]:
        """Return plain values for `json.dumps`. Times are in seconds."""
        log, dynamics, held = self.log, self.dynamics, self.prediction
        return {
            "verdict": self.verdict,
            "findings": [asdict(finding) for finding in self.findings],
            "log": {
                "rows": len(log),
                "experiments": len(log.starts),
                "period": log.period,
                "inputs": _ranges(log.inputs, log.u),
                "outputs": _ranges(log.outputs, log.y),
                "notes": list(log.notes),
            },
            "responses": list(_responses(log, dynamics)) if dynamics else [],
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
                "t_ini": dynamics and dynamics.t_ini,
                "horizon": dynamics and dynamics.horizon,
                "experiment": asdict(self.experiment),
            },
        }


def diagnose(
    log: Log, *, recorded: Log | None = None, u_limits: tuple[Array, Array] | None = None
) -> Diagnosis:
    """Say whether a controller can be learned from `log` at its present period.

    Parameters
    ----------
    log : Log
    recorded : Log, optional
        The same log before it was resampled. Averaging blurs what a controller did, and makes
        one step in an input look like two.
    u_limits : (low, high), optional
        The proposed experiment stays within these.
    """
    recorded = log if recorded is None else recorded
    part = excerpt(log, 16_000, 4000)
    blocking = [*inputs.still_columns(log), *_unusable(log)]
    if blocking:
        experiment = plan_experiment(log, None, False, u_limits)
        return Diagnosis(log, tuple(blocking), log.period, experiment)

    dynamics = estimate_dynamics(log)
    paths = main_responses(list(dynamics.responses))
    settling = max((path.settling for path in paths if path.settling < math.inf), default=None)
    longest = int(np.diff([*part.starts, len(part)]).max())
    ahead = np.clip((settling or 40) / 2, 10, 100) + dynamics.dead_time / 2
    prediction = held_out(part, int(min(max(ahead, dynamics.dead_time + 5), longest // 4)))
    period = propose_period(log, list(dynamics.responses))
    findings = [
        *inputs.few_moves(recorded),
        *inputs.excitation(part, dynamics.t_ini + dynamics.horizon),
        *inputs.feedback(recorded),
        *plant.length(log, dynamics, prediction),
        *plant.links(log, dynamics, prediction),
        *plant.timing(log, dynamics, period),
    ]
    integrating = any(math.isinf(path.settling) for path in paths)
    if integrating and any(finding.code == "few_moves" for finding in findings):
        # So few steps cannot tell an integrator from a plant that needed more time.
        integrating, settling = False, longest
    experiment = plan_experiment(log, settling, integrating, u_limits)
    return Diagnosis(log, worst_first(findings), period, experiment, dynamics, prediction)


def _unusable(log: Log) -> Iterator[Finding]:
    longest = np.diff([*log.starts, len(log)]).max()
    if len(log) < _FEWEST_ROWS or longest < _SHORTEST_EXPERIMENT:
        yield Finding(
            "too_short",
            "hopeless",
            f"The log has {len(log)} rows at this period, at most {longest} of them unbroken. "
            "Learning takes some hundreds. Log for longer, or choose a shorter period.",
        )


def _ranges(names: tuple[str, ...], values: Array) -> dict[str, dict[str, float]]:
    return {
        name: {"low": float(column.min()), "high": float(column.max())}
        for name, column in zip(names, values.T, strict=True)
    }


def _responses(log: Log, dynamics: Dynamics) -> Iterator[dict[str, Any]]:
    main = main_responses(list(dynamics.responses))
    for path in dynamics.responses:
        settles = math.isfinite(path.settling)
        yield {
            "input": log.inputs[path.input],
            "output": log.outputs[path.output],
            "gain": rounded(path.gain if settles else path.gain / log.period),
            "dead_time": rounded(path.dead_time * log.period),
            "settling_time": rounded(path.settling * log.period) if settles else None,
            "weak": path not in main,
        }
