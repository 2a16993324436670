"""Running a Lightning module quietly and reproducibly, with progress and checkpoints."""

import hashlib
import logging
import pickle
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities import rank_zero_only
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader

from ddeepc.control.spec import Layer, Spec
from ddeepc.errors import DeePCError
from ddeepc.files import atomic_write
from ddeepc.progress import OnProgress, Progress
from ddeepc.training.monitor import Monitor

_SECONDS_BETWEEN_CHECKPOINTS = 3.0
_CURVE_POINTS = 50


class Module(pl.LightningModule):
    """One Lightning step runs a whole epoch of batches.

    Lightning's own work a step would otherwise take as long as these small batches do. Each
    epoch draws from a generator of its own, so a resumed run equals an unbroken one.
    """

    def __init__(self, seed: int, epochs: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.seed, self.epochs = seed, epochs
        self.curves: dict[str, list[list[float]]] = {"train_loss": [], "validation_loss": []}

    def train_epoch(self, optimizer: torch.optim.Optimizer, rng: np.random.Generator) -> float:
        raise NotImplementedError

    def validation_loss(self) -> float:
        raise NotImplementedError

    def remember(self, loss: float) -> None:
        """Keep the present weights as the best, in buffers so that checkpoints hold them."""
        self.best = torch.nn.Buffer(parameters_to_vector(self.parameters()).detach())
        self.best_loss = torch.nn.Buffer(torch.tensor(loss, dtype=torch.float64))

    @torch.no_grad()
    def recall(self) -> None:
        """Go back to the best weights."""
        sizes = [parameter.numel() for parameter in self.parameters()]
        for parameter, best in zip(self.parameters(), self.best.split(sizes), strict=True):
            parameter.copy_(best.view_as(parameter))

    def training_step(self, *_: Any) -> None:
        done = self.current_epoch + 1
        rng = np.random.default_rng([self.seed, done])
        loss = self.train_epoch(self.trainer.optimizers[0], rng)
        if not np.isfinite(loss):
            raise DeePCError("Training diverged. Lower learning_rate, or try another seed.")
        if done in (1, self.epochs) or done % max(1, self.epochs // _CURVE_POINTS) == 0:
            with torch.no_grad():
                losses = {"train_loss": loss, "validation_loss": self.validation_loss()}
            for name, value in losses.items():
                self.curves[name].append([done, value])
            if self.logger:
                self.logger.log_metrics(losses, step=done)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["curves"] = self.curves

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.curves = checkpoint["curves"]


class _Watch(pl.Callback):
    def __init__(self, progress: OnProgress | None, checkpoint: Path | None, key: str) -> None:
        self.progress, self.checkpoint, self.key = progress, checkpoint, key
        self.saved = -np.inf

    def on_save_checkpoint(self, trainer: pl.Trainer, module: Any, checkpoint: Any) -> None:
        checkpoint["key"] = self.key

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        if self.checkpoint and time.monotonic() > self.saved + _SECONDS_BETWEEN_CHECKPOINTS:
            with atomic_write(self.checkpoint) as scratch:
                trainer.save_checkpoint(scratch)
            self.saved = time.monotonic()
        if self.progress:
            done = module.epochs if trainer.should_stop else trainer.current_epoch + 1
            self.progress(Progress("controller", done, module.epochs))


def train(module: Module, spec: Spec, monitor: Monitor) -> None:
    """Run all of the module's epochs, from the checkpoint if that was made for this `spec`."""
    key, (progress, checkpoint, logger) = _key(spec), monitor
    with _quiet(), _outside_any_cluster() as alone:
        trainer = pl.Trainer(
            accelerator="cpu",
            devices=1,
            max_epochs=module.epochs,
            logger=logger or False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            callbacks=[_Watch(progress, checkpoint, key)],
            **alone,
        )
        resume = checkpoint if checkpoint and _holds(checkpoint, key) else None
        # Lightning steps once for each item of a loader, and a module draws its own batches. So
        # one empty item makes an epoch. Its own generator leaves PyTorch's global one alone.
        one_step: DataLoader[Any] = DataLoader([0], generator=torch.Generator())  # type: ignore[arg-type]
        try:
            trainer.fit(module, one_step, ckpt_path=resume, weights_only=True)
        except SystemExit as stop:  # how Lightning reports both Ctrl-C and SIGTERM
            if trainer.received_sigterm:
                raise SystemExit(143) from stop
            raise KeyboardInterrupt from stop
        except RuntimeError as error:
            if "allocate" not in str(error):
                raise
            raise DeePCError("Training ran out of memory. Lower the width or batch_size.") from None
    if checkpoint:
        checkpoint.unlink(missing_ok=True)


def trained(spec: Spec, layers: list[Layer], module: Module) -> Spec:
    return replace(spec, layers=tuple(layers), origin=spec.origin | {"curves": module.curves})


def _key(spec: Spec) -> str:
    """Hash everything that training depends on: the origin holds the data's hashes and settings."""
    with np.printoptions(floatmode="unique", threshold=10_000):
        text = repr(replace(spec, hankel=np.zeros(0)))
    return hashlib.sha256(text.encode() + spec.hankel.tobytes()).hexdigest()


def _holds(checkpoint: Path, key: str) -> bool:
    if not checkpoint.exists():
        return False
    try:
        return torch.load(checkpoint, weights_only=True)["key"] == key
    except (OSError, RuntimeError, EOFError, LookupError, TypeError, pickle.UnpicklingError):
        raise DeePCError(
            f"{checkpoint} is not a training checkpoint. Delete it, or choose another path."
        ) from None


@contextmanager
def _outside_any_cluster() -> Iterator[dict[str, Any]]:
    """Yield a Trainer's arguments for one process, also inside a job of SLURM, LSF or MPI.

    Lightning would take the job's tasks for the ranks of one training, log from the first alone,
    and resume from any hpc_ckpt file in its root folder.
    """
    marked: Any = rank_zero_only
    rank, marked.rank = marked.rank, 0
    try:
        with tempfile.TemporaryDirectory() as empty:
            yield {"plugins": [LightningEnvironment()], "default_root_dir": empty}
    finally:
        marked.rank = rank


@contextmanager
def _quiet() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
