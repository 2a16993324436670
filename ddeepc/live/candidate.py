"""A controller made ready for the loop. That takes a moment, so it can be done between samples."""

import math

import numpy as np

from ddeepc.control.controller import Controller, unchecked
from ddeepc.control.drift import DriftMonitor
from ddeepc.errors import DeePCError
from ddeepc.live.checks import Tolerances, rules_for
from ddeepc.live.freeze import FreezeDetector
from ddeepc.live.mapping import NodeMap
from ddeepc.live.outputs import outputs_of
from ddeepc.live.probe import Probe

_DISTRUSTED = {
    "implausible": "gave an implausible result, which is ignored unless the next bears it out.",
    "overdue": "has had no new sample for three of its usual intervals. Check its analyser.",
}


class Candidate:
    """`controller`, with all that the loop works out from its model.

    Parameters
    ----------
    controller, mapping : the controller, and the names of its signals
    stated : what replaces the defaults of its checks
    probe_size : see `Probe`; 0 for no test moves
    name : what events call it, such as "version 3"
    """

    def __init__(
        self,
        controller: Controller,
        mapping: NodeMap,
        stated: Tolerances,
        probe_size: float = 0.0,
        name: str = "",
    ) -> None:
        self.controller, self.name, self.fitted_limits = controller, name, controller.spec.limits
        if used := [*mapping.overrides, *mapping.previews, *(["--shed"] * bool(mapping.shed))] or (
            controller.rare
        ):
            if not controller.spec.forecast:
                raise DeePCError(
                    f"This {controller.method} file cannot use {', '.join(used)}. Leave that out, "
                    "or fit deep_rollout with this release."
                )
            if not controller.spec.estimator and any(x.endswith(".age") for x in used):
                raise DeePCError("This file is too old to use an age. Fit it with this release.")
            controller.set_limits()  # builds the larger QP now, and not within a sample
        self.stated, self.rules = stated, rules_for(controller.spec, mapping, stated)
        unchecked(controller)  # the loop checks each reading first, for all that depends on it
        # But only the controller knows what a rare output's sample should be.
        controller.set_checks(jumps={name: self.rules[name].jump for name in controller.rare})
        self.rules |= {name: self.rules[name]._replace(jump=math.inf) for name in controller.rare}
        self.outputs = outputs_of(spec := controller.spec)
        ranges = [*spec.seen.span, *spec.u_scale.span, *spec.d_scale.span]
        self.spans = dict(zip(spec.outputs + spec.inputs + spec.disturbances, ranges, strict=True))
        self.detectors = [
            FreezeDetector(controller, self.outputs, stated.frozen_after, noisy)
            for noisy in (False, True)
        ]
        self.monitor = DriftMonitor(controller.spec) if controller.spec.forecast else None
        self.probe = Probe(controller, mapping, probe_size) if probe_size else None

    def distrusted(self) -> dict[str, str]:
        """Return an alarm for each rare output whose sample was refused, or is overdue."""
        return {
            f"{name} {why}": f"{name} {_DISTRUSTED[why]} Control goes on with its estimate."
            for name, why in self.controller.distrusted.items()
        }

    def unattended(self) -> dict[str, str]:
        """Return an alarm for each output that is out of service and does not settle by itself."""
        outputs = zip(self.controller.outputs, self.outputs, strict=True)
        drifting = {name for name, output in outputs if output.integrates}
        return {
            f"{name} drifts": f"{name} does not settle by itself, and is not measured. The inputs "
            "keep it in balance by the model alone, so it WILL DRIFT. Watch it another way."
            for name in drifting and drifting.intersection(self.controller.out_of_service)
        }


def require_trusted(controller: Controller) -> None:
    """Refuse a controller whose verdict is doubtful."""
    if controller.verdict == "doubtful":
        raise DeePCError(f"Its verdict is doubtful: {' '.join(controller.reasons)}")


def require_match(controller: Controller, running: Controller) -> None:
    """Refuse a controller that needs other signals, or another period, than the `running` one."""
    for what in "inputs", "outputs", "disturbances", "tracked":
        new, old = getattr(controller, what), getattr(running, what)
        if new != old:
            kind = "outputs with a set-point" if what == "tracked" else what
            raise DeePCError(f"Its {kind} are {list(new)}, but the loop's are {list(old)}.")
    if controller.rare.keys() != running.rare.keys():
        new, old = [*controller.rare], [*running.rare]
        raise DeePCError(f"Its rare outputs are {new}, but the loop's are {old}.")
    if not np.array_equal(controller.spec.relays, running.spec.relays):
        raise DeePCError("Its relays or their least times are not the loop's.")
    if controller.needs_u_ref != running.needs_u_ref:
        raise DeePCError(f"It is {controller.method}, which reads other set-points.")
    if not math.isclose(controller.period, running.period, rel_tol=1e-3):
        raise DeePCError(
            f"Its period is {controller.period:g} s, but the loop's is {running.period:g} s."
        )
