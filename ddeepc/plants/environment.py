"""A Gymnasium environment as a plant."""

import copy
import pkgutil
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ddeepc.errors import DeePCError, missing_extra
from ddeepc.plants.base import Array

_PROBES = 20  # steps in which an attribute must change to be found as state


class Gymnasium:
    """An environment whose actions and observations are `Box` spaces, stepped without episodes.

    One environment serves all trials. So a state is a row of numbers, which is written into its
    attributes before each step and read back afterwards, followed by the observed outputs.

    Parameters
    ----------
    env : str
        A registered id, or ``module:Class``.
    options : dict
        Its own arguments.
    inputs : list of str
        Names for the entries of an action.
    outputs : dict
        The entries of an observation to control, as ``{name: index}``; by default all.
    period : float
        Seconds between samples; by default the environment's `dt`, or else 1.
    state : list of str
        The attributes that hold the state, such as ``data.qpos``. By default they are all numbers
        and arrays that change as it runs.
    """

    def __init__(
        self,
        env: str,
        options: Mapping[str, Any] | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Mapping[str, int] | None = None,
        period: float | None = None,
        state: Sequence[str] | None = None,
    ) -> None:
        self._env, self.maker = _make(env, options or {})
        observation = np.ravel(self._env.reset(seed=0)[0])
        actions = int(np.prod(self._env.action_space.shape))
        self.inputs = tuple(inputs or (f"u{k + 1}" for k in range(actions)))
        outputs = outputs or {f"y{k + 1}": k for k in range(len(observation))}
        self.outputs, self._observed = tuple(outputs), list(outputs.values())
        if len(self.inputs) != actions or not {*self._observed} <= {*range(len(observation))}:
            raise DeePCError(
                f"{env} has {actions} actions and {len(observation)} observations. Give one name "
                "for each action, and count the observations from 0"
            )
        self.period = float(period or getattr(self._env.unwrapped, "dt", 1.0))
        # The oracle's finite differences must stand above the observations' rounding.
        self.resolution = float(np.finfo(np.result_type(observation, np.float32)).eps)
        self._slots = [_Slot(self._env.unwrapped, name) for name in state or ()] or self._changing()
        self._ends = np.cumsum([0, *(slot.read().size for slot in self._slots)])
        self.x0 = self._read(self._env.reset(seed=0)[0])
        self._require_whole_state(env)

    def step(self, x: Array, u: Array, rng: np.random.Generator | None = None) -> Array:
        self._env.unwrapped.np_random = rng or _Quiet(np.random.PCG64(0))
        after = np.full(x.shape, np.nan)
        for trial in np.flatnonzero(np.isfinite(np.hstack([x, u])).all(axis=1)):
            for slot, start, end in zip(self._slots, self._ends, self._ends[1:], strict=False):
                slot.write(x[trial, start:end])
            after[trial] = self._advance(u[trial])
        return after

    def measure(self, x: Array) -> Array:
        return x[:, -len(self.outputs) :]

    def _advance(self, u: Array) -> Array:
        return self._read(self._env.step(u.reshape(self._env.action_space.shape).copy())[0])

    def _read(self, observation: Any) -> Array:
        values = (slot.read().ravel() for slot in self._slots)
        return np.concatenate([*values, np.ravel(observation)[self._observed]], dtype=float)

    def _actions(self) -> Array:
        space = copy.deepcopy(self._env.action_space)
        space.seed(0)
        return np.array([space.sample().ravel() for _ in range(_PROBES)], float)

    def _changing(self) -> list["_Slot"]:
        """Return the numeric attributes that change, of the environment and of its wrappers."""
        layers = [self._env]
        while layers[-1] is not self._env.unwrapped:
            layers.append(layers[-1].env)
        slots = [_Slot(layer, name) for layer in layers for name in vars(layer)]
        first = {slot: slot.read().copy() for slot in slots if slot.numeric()}
        changed = set()
        for action in self._actions():
            self._env.step(action.reshape(self._env.action_space.shape))
            changed |= {s for s in first if s.numeric() and not np.array_equal(s.read(), first[s])}
        return [s for s in first if s in changed and s.numeric() and s.read().size == first[s].size]

    def _require_whole_state(self, env: str) -> None:
        ends = []
        for _ in range(2):
            x = self.x0[None]
            for action in self._actions():
                x = self.step(x, action[None])
            ends.append(self.measure(x))
        if not np.allclose(ends[0], ends[1], rtol=1e-5, atol=0, equal_nan=True):
            found = ", ".join(slot.name for slot in self._slots) or "none"
            raise DeePCError(
                f"{env} does not repeat a run from the same state (attributes: {found}). List "
                "all that hold its state under `state`, and draw its noise from self.np_random"
            )


def _make(env: str, options: Mapping[str, Any]) -> tuple[Any, Any]:
    """Return the environment, and the class or function that made it."""
    try:
        import gymnasium
    except ModuleNotFoundError as error:
        raise missing_extra("gymnasium", "gym") from error

    # Gymnasium's own module:Name-v0 imports the module, and then looks the id up.
    if ":" in env and "-" not in env:
        maker = pkgutil.resolve_name(env)
        made = maker(**options)
    else:
        made = gymnasium.make(env, max_episode_steps=-1, disable_env_checker=True, **options)
        maker = type(made.unwrapped)
    for space in made.action_space, made.observation_space:
        if not isinstance(space, gymnasium.spaces.Box):
            raise DeePCError(f"{env} has the space {space}. Wrap it so that both spaces are Box")
    return made, maker


class _Slot:
    """One attribute, by its dotted name. It keeps its type and shape when it is written."""

    def __init__(self, root: Any, name: str) -> None:
        self.name, self._root = name, root
        *self._parents, self._last = name.split(".")

    def _owner(self) -> Any:
        owner = self._root
        for parent in self._parents:
            owner = getattr(owner, parent)
        return owner

    def numeric(self) -> bool:
        try:
            return self.read().dtype.kind in "biuf"
        except (ValueError, TypeError):  # such as a list of unlike things
            return False

    def read(self) -> Array:
        return np.asarray(getattr(self._owner(), self._last))

    def write(self, values: Array) -> None:
        owner = self._owner()
        old = getattr(owner, self._last)
        like = np.asarray(old)
        # A state that starts at the integer 0 has become a float by now. Others are counters.
        new = (values if like.dtype.kind == "f" else values.round().astype(like.dtype)).copy()
        new = new.reshape(like.shape)
        if isinstance(old, np.ndarray | np.generic):
            setattr(owner, self._last, new[()])
        elif new.ndim:
            kind: Any = type(old)
            limit = {"maxlen": old.maxlen} if hasattr(old, "maxlen") else {}  # of a deque
            items = list(new) if isinstance(old[0], np.ndarray) else new.tolist()
            setattr(owner, self._last, kind(items, **limit))
        else:
            setattr(owner, self._last, new.item())


class _Quiet(np.random.Generator):
    """Draws each common distribution's mean, for the runs that have no disturbances."""

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return super().normal(loc, 0 * np.asarray(scale), size)

    def standard_normal(self, size: Any = None, *_: Any, **__: Any) -> Any:
        return self.normal(size=size)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return self.normal(np.add(low, high) / 2, size=size)

    def random(self, size: Any = None, *_: Any, **__: Any) -> Any:
        return self.normal(0.5, size=size)
