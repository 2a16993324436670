"""Choosing a controller's settings from a grid, on a validation scenario."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ddeepc.control.controller import Controller
from ddeepc.evaluation.closed_loop import Feedback, Flags, run
from ddeepc.evaluation.scenario import Conditions, Scenario
from ddeepc.plants import Plant
from ddeepc.signals.log import Array

# An edge of the grid that beats its inside by less than this lies on a plateau.
_LEVEL = 1.001
# Settings that amplify the noise vary by some 2 % from one draw to the next, which is more than
# the best ones differ. A single draw would pick the luckiest.
_NOISE_DRAWS = 3


@dataclass(frozen=True)
class Tuned:
    settings: dict[str, float]
    rmse: float
    """Of the scaled true outputs, under `sensor_noise`."""
    tried: int
    at_edge: list[str]
    """Settings for which a wider grid might do better."""
    sensor_noise: float = 0.0


class _SideBySide(Feedback):
    """Another controller in each trial, so that one batched simulation scores them all.

    All get the same sensor noise, which is drawn anew for each run.
    """

    def __init__(self, controllers: list[Controller], noise: Array, seed: int) -> None:
        self._copies, self._noise = controllers, noise
        # A stream that no scored run draws from, whatever its seed.
        self._rng = np.random.default_rng([seed, 2])

    def start(self, u: Array, y: Array) -> None:
        for controller, past_u, past_y in zip(self._copies, u, self._noisy(y), strict=True):
            controller.reset(past_u, past_y)

    def act(
        self, x: Array, y: Array, y_ref: Array, u_ref: Array, applied: Array
    ) -> tuple[Array, Flags]:
        return super().act(x, self._noisy(y), y_ref, u_ref, applied)

    def _noisy(self, y: Array) -> Array:
        return y + self._noise * self._rng.standard_normal(y.shape[1:])


def tune(
    build: Callable[..., Controller],
    grid: Mapping[str, Sequence[float]],
    plant: Plant,
    scenario: Scenario,
    sensor_noise: float = 0.0,
    seed: int = 0,
) -> Tuned:
    """Return the combination from `grid` for which `build(**settings)` has the least RMSE.

    Parameters
    ----------
    build : callable
        Makes a controller from one value of each setting.
    grid : mapping
        The values to try, by setting.
    plant : Plant
    scenario : Scenario
        Never one that is scored.
    sensor_noise : float
        Standard deviation, as a fraction of the scenario's `y_span`. Without it, settings
        that only work on exact measurements would win.
    seed : int
        Of that noise.
    """
    axes = {name: sorted(set(values)) for name, values in grid.items()}
    candidates = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    controllers = [build(**settings) for settings in candidates]
    policy = _SideBySide(controllers, sensor_noise * scenario.y_span, seed)
    draws = []
    with np.errstate(all="ignore"):
        for _ in range(_NOISE_DRAWS if sensor_noise else 1):
            done = run(plant, policy, scenario, Conditions(trials=len(candidates)))
            draws.append(
                np.sqrt((((done.y - done.y_ref) / scenario.y_span) ** 2).mean(axis=(1, 2)))
            )
    rmse = np.mean(draws, axis=0)
    rmse = np.where(np.isfinite(rmse), rmse, np.inf)
    best = int(np.argmin(rmse))
    settings = candidates[best]

    def still_falling(name: str, values: list[float]) -> bool:
        inner = [i for i, other in enumerate(candidates) if other[name] in values[1:-1]]
        return len(values) > 1 and rmse[inner].min(initial=np.inf) > _LEVEL * rmse[best]

    at_edge = [name for name, values in axes.items() if still_falling(name, values)]
    return Tuned(settings, float(rmse[best]), len(candidates), at_edge, sensor_noise)
