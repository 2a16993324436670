"""Trying a controller on a model learned from the log, so that choosing needs no plant."""

import numpy as np

from ddeepc.control.controller import Controller, unchecked
from ddeepc.control.spec import Spec
from ddeepc.training.problem import Problem

# A projection misleads the network on few steps, so it takes many to show it.
STEPS, HOLD, SETTLING = 64, 80, 300


class Rehearsal:
    """Steps between random steady states of the model, all within the logged inputs' range."""

    def __init__(self, problem: Problem) -> None:
        log, limits = problem.log, problem.spec.limits
        self.plant = plant = problem.model().simulators()[0]
        rng = np.random.default_rng(problem.seed)
        levels = rng.uniform(0.15, 0.85, (10 * STEPS, len(log.inputs)))
        u = np.clip(plant.u_scale.undo(levels), limits.u_low, limits.u_high)
        x = plant.rest_near(u, np.tile(log.y.mean(axis=0), (len(u), 1)))[0]
        for _ in range(SETTLING):
            x = plant.step(x, u).clip(-10, 10)  # a model may drift for ever
        y = plant.measure(x)
        outside = ((y < limits.y_low) | (y > limits.y_high)).any(axis=1)
        chosen = np.argsort(outside, kind="stable")[:STEPS]
        self.x0, self.u0 = x[chosen], u[chosen]
        self.u_refs, self.y_refs = (np.roll(values[chosen], 1, axis=0) for values in (u, y))

    def error(self, spec: Spec) -> float:
        """Return the scaled RMSE of the constrained form plus that of the unconstrained one."""
        constrained = unchecked(Controller(spec))
        with np.errstate(all="ignore"):
            total = self._rmse(constrained) + self._rmse(constrained.copy(constrained=False))
        return total if np.isfinite(total) else np.inf

    def _rmse(self, controller: Controller) -> float:
        plant, x, applied, errors = self.plant, self.x0, self.u0, []
        steps = [controller.copy().step for _ in x]
        for _ in range(HOLD):
            y = plant.measure(x)
            rows = zip(steps, y, self.y_refs, self.u_refs, applied, strict=True)
            applied = np.clip([step(*row) for step, *row in rows], *controller.u_limits)
            x = plant.step(x, applied)
            errors.append(y - self.y_refs)
        scaled = np.array(errors) / controller.spec.y_scale.span
        return float(np.sqrt((scaled**2 @ controller.spec.cost.q).mean()))
