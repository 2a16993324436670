"""The conditions of a score. Two scores are comparable only if their conditions' digests agree."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ddeepc.evaluation.closed_loop import NOMINAL
from ddeepc.evaluation.scenario import Conditions, Scenario
from ddeepc.plants import simulate
from ddeepc.signals.log import fingerprint
from ddeepc.study.shared.experiment import ExperimentData
from ddeepc.study.shared.files import code_digest, digest_of

_SCORING_CODE = "evaluation/closed_loop.py", "evaluation/metrics.py", "evaluation/scenario.py"


@dataclass(frozen=True)
class Case:
    """One closed-loop test that every strategy takes."""

    scenario: Scenario
    conditions: Conditions = NOMINAL


def scored_on(experiment: ExperimentData) -> str:
    """Name the simulator or the learned model that stands for the plant."""
    if facts := experiment.simulator:
        arguments = json.dumps(facts["arguments"], sort_keys=True)
        return f"{facts['simulator']} {arguments}, code {facts.get('code_sha256', '')[:8]}"
    # One log can give several models, as with another seed. Their responses tell them apart.
    response = simulate(experiment.plant, experiment.x0, experiment.log.u[:20])
    model, log = digest_of(_rounded(response)), fingerprint(experiment.log)
    return f"model {model[:8]}, learned from log {log[:8]}"


def conditions_digest(experiment: ExperimentData, *cases: Case) -> str:
    facts = [scored_on(experiment), [_rounded(asdict(case)) for case in cases]]
    return digest_of([facts, code_digest(*_SCORING_CODE)])[:12]


def scoring_facts(experiment: ExperimentData, cases: Mapping[str, Case]) -> dict[str, Any]:
    """Return the conditions as MLflow's `params`, and the `nominal` digest and `scenario`."""
    scenario, trials = cases["nominal"].scenario, cases["trials"].conditions
    bias = cases["input_bias"].conditions.input_bias / experiment.u_scale.span
    evaluation = {key: getattr(trials, key) for key in ("trials", "spread", "seed")}
    evaluation["input_bias"] = _rounded(bias[0])
    evaluation["sensor_noise"] = cases["sensor_noise"].conditions.sensor_noise
    params = {"conditions": conditions_digest(experiment, *cases.values())}
    params["scored_on"] = scored_on(experiment)
    params |= {f"evaluation.{key}": str(value) for key, value in evaluation.items()}
    facts = _rounded(asdict(scenario))
    params |= {f"scenario.{key}": json.dumps(facts[key])[:500] for key in ("hold", "y_refs")}
    nominal = conditions_digest(experiment, cases["nominal"])
    scored = facts | experiment.simulator
    return {"params": params, "nominal": nominal, "scenario": scored, "spread": trials.spread}


def scoring_in(nominal: Mapping[str, Any]) -> dict[str, Any]:
    """Return those facts from the arrays of nominal.npz; none if an earlier release wrote it."""
    return json.loads(str(nominal.get("scoring", "{}")))


def _rounded(value: Any) -> Any:
    """Keep the digits on which two machines agree."""
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if np.iterable(value):
        return [_rounded(each) for each in value]
    return float(f"{value:.7g}") if isinstance(value, float) else value
