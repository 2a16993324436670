"""Where a plant's files lie, and how they are written. dvc.yaml names the same paths."""

import json
import math
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ddeepc.errors import DeePCError
from ddeepc.files import atomic_write

REPORT = Path("data/report/index.html")


class Layout:
    def __init__(self, plant: str) -> None:
        data, results = Path("data", plant), Path("data/results", plant)
        self.experiment = data / "experiment"
        self.hankel = data / "hankel.npz"
        self.controllers = data / "controllers"
        self.checkpoints = data / "checkpoints"
        self.trials = data / "trials.npz"
        self.training = results / "training.json"
        self.curves = results / "curves"
        self.metrics = results / "metrics.json"
        self.nominal = results / "nominal.npz"
        self.tracking = results / "tracking"
        self.timing = results / "timing.json"

    def controller(self, name: str) -> Path:
        return self.controllers / f"{name}.ddeepc"


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yield a scratch folder that becomes `path` only if the block ends without an error."""
    scratch = path.with_name(f".{path.name}.partial")
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir(parents=True)
    try:
        yield scratch
        shutil.rmtree(path, ignore_errors=True)
        scratch.replace(path)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def write_bytes(path: Path, content: bytes) -> None:
    with atomic_write(path) as scratch:
        scratch.write_bytes(content)


def write_json(path: Path, content: Any) -> None:
    """Write strict JSON, in which a figure that is not finite becomes null."""
    write_bytes(path, json.dumps(_finite(content), indent=1).encode())


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with atomic_write(path) as scratch:
        np.savez(scratch, **arrays)


def write_csv(path: Path, header: str, rows: Any) -> None:
    with atomic_write(path) as scratch:
        np.savetxt(scratch, rows, fmt="%.6g", delimiter=",", header=header, comments="")


def read_json(path: Path) -> Any:
    return json.loads(require(path).read_text())


def read_arrays(path: Path) -> dict[str, Any]:
    with np.load(require(path)) as arrays:
        return dict(arrays)


def require(path: Path) -> Path:
    if not path.exists():
        raise DeePCError(f"{path} is missing. Run `dvc repro` to make it, or `dvc pull`.")
    return path


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
