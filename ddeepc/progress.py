"""How training tells where it stands."""

from collections.abc import Callable
from typing import NamedTuple


class Progress(NamedTuple):
    phase: str
    """Either "predictor" or "controller"."""
    done: int
    total: int


OnProgress = Callable[[Progress], None]
