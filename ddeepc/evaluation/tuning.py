"""Choosing a controller's settings from a grid, on a validation scenario."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ddeepc.control.controller import Controller
from ddeepc.evaluation.closed_loop import Feedback, run
from ddeepc.evaluation.scenario import Conditions, Scenario
from ddeepc.plants import Plant
from ddeepc.signals.log import Array

# An edge of the grid that beats its inside by less than this lies on a plateau.
_LEVEL = 1.001


@dataclass(frozen=True)
class Tuned:
    settings: dict[str, float]
    rmse: float
    tried: int
    at_edge: list[str]
    """Settings for which a wider grid might do better."""


class _SideBySide(Feedback):
    """Another controller in each trial, so that one batched simulation scores them all."""

    def __init__(self, controllers: list[Controller]) -> None:
        self._copies = controllers

    def start(self, u: Array, y: Array) -> None:
        for controller, past_u, past_y in zip(self._copies, u, y, strict=True):
            controller.reset(past_u, past_y)


def tune(
    build: Callable[..., Controller],
    grid: Mapping[str, Sequence[float]],
    plant: Plant,
    scenario: Scenario,
) -> Tuned:
    """Return the combination from `grid` for which `build(**settings)` has the least RMSE."""
    axes = {name: sorted(set(values)) for name, values in grid.items()}
    candidates = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    policy = _SideBySide([build(**settings) for settings in candidates])
    with np.errstate(all="ignore"):
        done = run(plant, policy, scenario, Conditions(trials=len(candidates)))
        rmse = np.sqrt((((done.y - done.y_ref) / scenario.y_span) ** 2).mean(axis=(1, 2)))
    rmse = np.where(np.isfinite(rmse), rmse, np.inf)
    best = int(np.argmin(rmse))
    settings = candidates[best]

    def still_falling(name: str, values: list[float]) -> bool:
        inner = [i for i, other in enumerate(candidates) if other[name] in values[1:-1]]
        return len(values) > 1 and rmse[inner].min(initial=np.inf) > _LEVEL * rmse[best]

    at_edge = [name for name, values in axes.items() if still_falling(name, values)]
    return Tuned(settings, float(rmse[best]), len(candidates), at_edge)
