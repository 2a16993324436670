"""A plant's trained controllers. They travel between processes as the bytes of their files."""

from dataclasses import dataclass, replace

import numpy as np

from ddeepc.control.controller import Controller
from ddeepc.control.storage import from_bytes, to_bytes
from ddeepc.evaluation.closed_loop import Feedback, run
from ddeepc.evaluation.metrics import score
from ddeepc.evaluation.scenario import Scenario
from ddeepc.study.shared.experiment import ExperimentData
from ddeepc.study.shared.files import require
from ddeepc.study.shared.paths import PlantPaths

UNTUNED = "deepc_regularized_untuned"
# The paper also shows these without the projection.
ALSO_UNCONSTRAINED = "deep_i", "deep_ii"
_ORDER = "deepc", UNTUNED, "deepc_regularized", "deep_i", "deep_ii"


@dataclass(frozen=True)
class Strategy:
    """A control strategy that is scored: one form of a controller, open loop or the oracle."""

    controller: str
    """The name of its file and MLflow run, or of a baseline that has neither."""
    file: bytes = b""
    constrained: bool = True
    network: bool = True
    """False is deep_rollout's linear controller alone."""

    @property
    def form(self) -> str:
        """How it differs from the controller as stored, in a word; empty if it does not."""
        return "unconstrained" if not self.constrained else "" if self.network else "linear"

    @property
    def name(self) -> str:
        return f"{self.controller}_{self.form}" if self.form else self.controller

    def load(self) -> Controller:
        spec = from_bytes(self.file)
        return Controller(spec if self.network else replace(spec, layers=()), self.constrained)


def trained_strategies(plant: str) -> list[Strategy]:
    """Return each form of each of the plant's controllers, in the result table's order."""
    files = {path.stem: path for path in require(PlantPaths(plant).controllers).glob("*.ddeepc")}
    strategies = []
    for name in [*(name for name in _ORDER if name in files), *sorted(files.keys() - set(_ORDER))]:
        file = files[name].read_bytes()
        if name in ALSO_UNCONSTRAINED:
            strategies.append(Strategy(name, file, constrained=False))
        if from_bytes(file).forecast:
            strategies.append(Strategy(name, file, network=False))
        strategies.append(Strategy(name, file))
    return strategies


def serialize(controller: Controller) -> bytes:
    """Return the content of the controller's file."""
    return to_bytes(controller.spec)


def deserialize(file: bytes) -> Controller:
    """Return the controller whose file has this content."""
    return Controller(from_bytes(file))


def validate(file: bytes, experiment: ExperimentData, validation: Scenario) -> dict[str, float]:
    """Return the figures of `metrics.score` for a controller on the validation scenario."""
    controller = deserialize(file)
    scenario = replace(validation, warmup=max(validation.warmup, controller.t_ini))
    with np.errstate(all="ignore"):
        done = run(experiment.plant, Feedback(controller), scenario)
        return score(done, scenario, experiment.u_scale.span)
