"""Who is told about a training run, and where it is saved."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ddeepc.progress import OnProgress

if TYPE_CHECKING:
    from pytorch_lightning.loggers import Logger


class Monitor(NamedTuple):
    """The arguments of `fit` that have no bearing on the controller."""

    progress: OnProgress | None = None
    checkpoint: Path | None = None
    logger: "Logger | None" = None
