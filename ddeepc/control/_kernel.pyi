from typing import Any

from numpy.typing import ArrayLike, NDArray

from ddeepc.signals.log import Array

def check(rule: tuple[float, float, float, bool], memory: Array, value: float, /) -> int: ...

class Kernel:
    def step(
        self,
        y: ArrayLike | None,
        y_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        applied: ArrayLike | None = None,
        d: ArrayLike | None = None,
        age: ArrayLike | None = None,
    ) -> Array: ...
    def _bind(
        self,
        sizes: dict[str, int],
        tables: dict[str, NDArray[Any]],
        layers: list[tuple[NDArray[Any], NDArray[Any]]],
        state: dict[str, NDArray[Any]],
        solves: bool,
        /,
    ) -> None: ...
    def _reset(self, u: Array, y: Array, d: Array, rows: int, /) -> bool: ...
    def _set_limits(self, limits: Array, /) -> bool: ...
    def _set_prices(self, prices: Array, /) -> bool: ...
    def _active_limit(self, column: int, /) -> int: ...
    def _set_mode(self, column: int, taken: bool, /) -> None: ...
    def _rollout(
        self,
        given: dict[str, Any],
        layers: list[tuple[NDArray[Any], NDArray[Any]]],
        first: int,
        end: int,
        gradient_bound: float,
        /,
    ) -> None: ...
