"""Reading, writing and hashing the pipeline's files. Each appears only when it is whole."""

import hashlib
import json
import math
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from ruamel.yaml import YAML

from ddeepc.errors import DeePCError
from ddeepc.files import atomic_write

PACKAGE = Path(__file__).resolve().parents[2]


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


def yaml_editor() -> YAML:
    """Return a parser that writes a file back as it was, with its comments."""
    yaml = YAML()
    yaml.indent(sequence=4, offset=2)
    yaml.width, yaml.preserve_quotes = 4096, True
    return yaml


def require(path: Path) -> Path:
    """Return `path`, which an earlier stage must have written."""
    if not path.exists():
        raise DeePCError(f"{path} is missing. Run `dvc repro` to make it, or `dvc pull`.")
    return path


def files_in(source: Path) -> list[Path]:
    """Return the file `source`, or the files below that folder but hidden and compiled ones."""
    if not source.is_dir():
        return [source]
    return sorted(
        path
        for path in source.rglob("*")
        if path.is_file()
        and path.suffix not in (".pyc", ".so", ".pyd", ".dvc")
        and not any(part.startswith((".", "~$")) for part in path.relative_to(source).parts)
    )


def file_digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def digest_of(facts: Any) -> str:
    """Return a hash of plain values and arrays."""
    return file_digest(json.dumps(facts, default=lambda value: value.tolist()).encode())


def unix_text(path: Path) -> bytes:
    """Return a file's content with plain line ends, since git may have changed them on Windows."""
    return path.read_bytes().replace(b"\r\n", b"\n")


def code_digest(*parts: str | Path) -> str:
    """Return a hash of these parts of the installed package, such as "control", or whole paths."""
    digest = hashlib.sha256()
    for part in parts:
        for file in files_in(PACKAGE / part):
            digest.update(unix_text(file))
    return digest.hexdigest()


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
