"""Trying a controller on a predictor learned from the log, so that choosing needs no plant."""

import numpy as np

from ddeepc.control.controller import Controller
from ddeepc.control.spec import Spec
from ddeepc.training.identify import fit_predictor
from ddeepc.training.problem import Problem

SET_POINTS, HOLD, SETTLING = 12, 80, 300
_BATCHES = 100  # a rough predictor is enough to rank controllers


class Rehearsal:
    """Random steady states of the predictor, from the middle of the logged inputs' range."""

    def __init__(self, problem: Problem, effort: int) -> None:
        log, limits = problem.log, problem.spec.limits
        self.plant = plant = fit_predictor(log, problem.seed, batches=min(_BATCHES, effort))
        levels = np.random.default_rng(problem.seed).uniform(
            0.2, 0.8, (10 * SET_POINTS, len(log.inputs))
        )
        u = np.clip(plant.u_scale.undo(levels), limits.u_low, limits.u_high)
        x = np.full((len(u), len(plant.linear)), 0.5)
        for _ in range(SETTLING):
            x = plant.step(x, u).clip(-10, 10)  # a predictor may drift for ever
        y = plant.measure(x)
        outside = ((y < limits.y_low) | (y > limits.y_high)).any(axis=1)
        chosen = np.argsort(outside, kind="stable")[: SET_POINTS + 1]
        self.x0, self.u_refs, self.y_refs = x[chosen[:1]], u[chosen], y[chosen]

    def error(self, spec: Spec) -> float:
        """Return the scaled RMSE of the constrained form plus that of the unconstrained one."""
        constrained = Controller(spec)
        with np.errstate(all="ignore"):
            total = self._rmse(constrained) + self._rmse(constrained.copy(constrained=False))
        return total if np.isfinite(total) else np.inf

    def _rmse(self, controller: Controller) -> float:
        plant, x, applied, errors = self.plant, self.x0, self.u_refs[0], []
        low, high = controller.u_limits
        controller.reset(applied, self.y_refs[0])
        for u_ref, y_ref in zip(self.u_refs[1:], self.y_refs[1:], strict=True):
            for _ in range(HOLD):
                y = plant.measure(x)[0]
                applied = controller.step(y, y_ref, u_ref, applied).clip(low, high)
                x = plant.step(x, applied[None])
                errors.append(y - y_ref)
        scaled = np.array(errors) / controller.spec.y_scale.span
        return float(np.sqrt((scaled**2 @ controller.spec.cost.q).mean()))
