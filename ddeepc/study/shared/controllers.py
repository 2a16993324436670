"""A plant's trained controllers. They travel between processes as the bytes of their files."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ddeepc.control.controller import Controller
from ddeepc.control.spec import METHODS
from ddeepc.control.storage import from_bytes, to_bytes
from ddeepc.evaluation.closed_loop import Feedback, run
from ddeepc.evaluation.metrics import score
from ddeepc.evaluation.replay import replayed_error
from ddeepc.evaluation.scenario import Conditions, Scenario
from ddeepc.signals.log import Log
from ddeepc.study.shared.experiment import ExperimentData
from ddeepc.study.shared.files import require
from ddeepc.study.shared.methods import UNTUNED
from ddeepc.study.shared.own_controllers import OwnController
from ddeepc.study.shared.paths import OURS, OWN, PlantPaths

# The paper also shows these without the projection.
ALSO_UNCONSTRAINED = "deep_i", "deep_ii"
_ORDER = [*dict.fromkeys(["deepc", UNTUNED, *METHODS])]
_LOAD, _LOAD_STEPS = 0.1, 4  # the largest, as a share of the excitation range


@dataclass(frozen=True)
class Strategy:
    """A control strategy that is scored: one form of a controller, open loop or the oracle."""

    controller: str
    """The name of its file and MLflow run, or of a baseline that has neither."""
    file: bytes = b""
    constrained: bool = True
    network: bool = True
    """False is deep_rollout's linear controller alone."""
    own: bool = False
    """Whether it is a class of the user's."""

    @property
    def form(self) -> str:
        """How it differs from the controller as stored, in a word; empty if it does not."""
        return "unconstrained" if not self.constrained else "" if self.network else "linear"

    @property
    def name(self) -> str:
        return f"{self.controller}_{self.form}" if self.form else self.controller

    def load(self) -> Controller:
        if self.own:
            return cast(Controller, OwnController.from_bytes(self.file))
        spec = from_bytes(self.file)
        return Controller(spec if self.network else replace(spec, layers=()), self.constrained)


def trained_strategies(plant: str) -> list[Strategy]:
    """Return each form of each of the plant's controllers, in the result table's order."""
    folder = require(PlantPaths(plant).controllers)
    files = {path.stem: path for path in folder.iterdir() if path.suffix in (OURS, OWN)}
    strategies = []
    for name in [*(name for name in _ORDER if name in files), *sorted(files.keys() - set(_ORDER))]:
        stored = Strategy(name, files[name].read_bytes(), own=files[name].suffix == OWN)
        spec = None if stored.own else from_bytes(stored.file)
        if spec and spec.method in ALSO_UNCONSTRAINED:
            strategies.append(replace(stored, constrained=False))
        if spec and spec.forecast:
            strategies.append(replace(stored, network=False))
        strategies.append(stored)
    return strategies


def serialize(controller: Controller | OwnController) -> bytes:
    """Return the content of the controller's file."""
    if isinstance(controller, OwnController):
        return controller.to_bytes()
    return to_bytes(controller.spec)


def deserialize(file: bytes) -> Controller:
    """Return the controller whose file has this content."""
    return Controller(from_bytes(file))


def validate(
    file: bytes, experiment: ExperimentData, validation: Scenario, own: bool = False
) -> dict[str, float]:
    """Return the figures of `metrics.score` on the validation scenario, and `error`.

    That is the geometric mean of two mean absolute errors: through the set-points, and after load
    steps at the middle one. The RMSE hardly tells controllers apart. It comes from the first
    samples after each step, in which the inputs of all rest on their limits.

    If the log has set-points, as a loop's record does, `error` is that of its replay instead.
    """
    controller = Strategy("", file, own=own).load()
    policy, span = Feedback(controller), experiment.u_scale.span
    distances = np.abs(validation.u_refs - validation.u_refs.mean(axis=0)) @ (1 / span)
    middle = [distances.argmin()] * (1 + _LOAD_STEPS)
    at_one = replace(validation, y_refs=validation.y_refs[middle], u_refs=validation.u_refs[middle])
    loads = np.random.default_rng(0).uniform(-_LOAD, _LOAD, at_one.u_refs.shape) * span
    loads[0] = 0  # in which it settles, unscored
    with np.errstate(all="ignore"):
        steps = run(experiment.plant, policy, validation)
        upset = run(experiment.plant, policy, at_one, Conditions(input_bias=loads))
        first, second = (np.abs(validation.errors(x.y[0], x.y_ref)) for x in (steps, upset))
        error = float(np.sqrt(first.mean() * second[validation.hold :].mean()))
        if not own and (model := experiment.model) and _is_replayable(experiment.log, validation):
            error = replayed_error(controller, model, experiment.log)
        return score(steps, validation, span) | {"error": error}


def _is_replayable(log: Log, validation: Scenario) -> bool:
    tracked = {*np.delete(log.outputs, validation.untracked)}
    closed = all(mode.mean() > 0.5 for mode in log.automatic.values())
    return bool(tracked) and tracked <= log.set_points.keys() and closed
