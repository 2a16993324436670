"""MATLAB files: every numeric vector is a column, and so is each column of a matrix."""

import json
import os
import pickle
import subprocess
import sys
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ddeepc.errors import DeePCError, missing_extra
from ddeepc.signals.reading.formats.columnar import Columnar
from ddeepc.signals.reading.names import shortened
from ddeepc.signals.reading.sheet import Sheet
from ddeepc.signals.reading.table import check_size

_MOST_COLUMNS = 2000  # a wider matrix is a picture or a model
_NUMERIC = ("double", "single", "int", "uint", "logical")
_MODELICA = "name", "dataInfo", "data_2"
_DEEPEST = 8  # structures within structures
_LOAD = """import json, pickle, sys, scipy.io
variables = scipy.io.loadmat(sys.argv[1], appendmat=False, **json.loads(sys.argv[2]))
pickle.dump(variables, sys.stdout.buffer, protocol=5)"""


@contextmanager
def open_matlab(path: Path, name: str) -> Iterator[Sheet]:
    """Open a file of a version before 7.3."""
    try:
        # Variables are compressed, so their sizes are checked before any is unpacked. An object,
        # such as a datetime, has no size to give.
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"), suppress(TypeError):
            for _, shape, _ in scipy.io.whosmat(file):
                check_size(max(shape, default=0), name)
    # SciPy passes on whatever its parsers raise.
    except (
        scipy.io.matlab.MatReadError,
        *(OSError, ValueError, TypeError, LookupError, ArithmeticError, zlib.error),
    ) as error:
        raise _damaged(name, error) from error
    variables = _loaded(path, name, simplify_cells=True)
    own = {key: value for key, value in variables.items() if not key.startswith("__")}
    if {"Aclass", "name", "dataInfo", "data_2"} <= own.keys():
        yield _modelica_result(path, name)
    else:
        yield _sheet(name, dict(_arrays(own, ())))


def _loaded(path: Path, name: str, **options: bool) -> dict[str, Any]:
    """Run SciPy's reader in a process of its own, since one wrong byte can make it crash."""
    command = [sys.executable, "-P", "-Wignore", "-c", _LOAD, str(path), json.dumps(options)]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    done = subprocess.run(command, capture_output=True, env=env, check=False)
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise _damaged(name, said or "it crashes SciPy's reader")
    return dict(pickle.loads(done.stdout))


def _modelica_result(path: Path, name: str) -> Sheet:
    """Dymola and OpenModelica store the names apart, with each one's matrix, column and sign."""
    file = _loaded(path, name, chars_as_strings=False)
    try:
        turned = "Trans" in "".join(file["Aclass"][3])
        letters, places, data = (file[key].T if turned else file[key] for key in _MODELICA)
        # The first matrix holds the parameters, which do not move.
        moving = {
            "".join(row).strip("\0 "): int(column)
            for row, (matrix, column, *_) in zip(letters, places, strict=True)
            if matrix != 1 and 0 < abs(column) <= data.shape[1]
        }
    except (ValueError, TypeError, LookupError) as error:
        raise _damaged(name, error) from error
    columns = [*moving.values()]

    def load(position: int, rows: int) -> Any:
        return np.sign(columns[position]) * data[:rows, abs(columns[position]) - 1].astype(float)

    return Columnar(name, [*moving], [len(data)] * len(columns), load)


@contextmanager
def open_hdf5(path: Path, name: str) -> Iterator[Sheet]:
    """Open a file of version 7.3, which is HDF5."""
    try:
        import h5py
    except ImportError as error:
        raise missing_extra("h5py", "matlab") from error

    arrays: dict[tuple[str, ...], Any] = {}
    seen = set()

    def add(place: tuple[str, ...], item: Any) -> None:
        if item.id in seen or len(place) > _DEEPEST:
            return
        seen.add(item.id)
        if isinstance(item, h5py.Group):
            for key in item:
                # Groups such as #refs# hold the parts of others. Links may lead to other files.
                if key[0] != "#" and isinstance(item.get(key, getlink=True), h5py.HardLink):
                    add((*place, key), item[key])
        elif not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
            return
        elif h5py.check_ref_dtype(item.dtype) and item.size <= _MOST_COLUMNS:
            # A cell array, or one field of a struct array. They are named as in older files.
            at = -1 if "MATLAB_class" in item.attrs or len(place) < 2 else -2
            for number, reference in enumerate(np.ravel(item), 1):
                own = [*place]
                own[at] += str(number)
                add(tuple(own), item.file[reference])
        else:
            kind = item.attrs.get("MATLAB_class", "double")
            kind = kind.decode() if isinstance(kind, bytes) else str(kind)
            if kind.startswith(_NUMERIC) and "MATLAB_empty" not in item.attrs:
                arrays[place] = item

    try:
        with h5py.File(path, "r") as file:
            add((), file)
            yield _sheet(name, arrays)
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        raise _damaged(name, error) from error


def _damaged(name: str, error: Exception | str) -> DeePCError:
    return DeePCError(f"{name} is not a whole MATLAB file ({error}). Save it again.")


def _arrays(item: Any, place: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield the arrays within structures and cells, each with the path to it."""
    if isinstance(item, dict):
        for key, value in item.items():
            yield from _arrays(value, (*place, key))
    elif isinstance(item, list) or getattr(item, "dtype", None) == np.dtype(object):
        for number, value in enumerate(list(np.ravel(item) if hasattr(item, "ndim") else item), 1):
            yield from _arrays(value, (*place[:-1], f"{place[-1]}{number}"))
    elif isinstance(item, np.ndarray):
        yield place, item


def _sheet(name: str, arrays: dict[tuple[str, ...], Any]) -> Sheet:
    """`arrays` may be NumPy's or h5py's. The longer side of each is taken to be time."""
    arrays = {
        place: array
        for place, array in arrays.items()
        if array.dtype.kind in "fiub" and array.ndim in (1, 2) and max(array.shape) > 1
        if array.size <= _MOST_COLUMNS * max(array.shape)
    }
    if not arrays:
        raise DeePCError(
            f"{name} holds no numeric vector or matrix. Save a table, a timeseries or an iddata "
            "object as plain arrays, or export it as CSV."
        )
    header, columns = [], []
    for label, array in zip(shortened(list(arrays), "."), arrays.values(), strict=True):
        width = array.size // max(array.shape)
        for column in range(width):
            header.append(label if width == 1 else f"{label}{column + 1}" * (len(arrays) > 1))
            columns.append((array, column))

    def load(position: int, rows: int) -> Any:
        array, column = columns[position]
        if array.ndim == 1:
            return np.asarray(array[:rows], float)
        tall = array.shape[0] >= array.shape[1]
        return np.asarray(array[:rows, column] if tall else array[column, :rows], float)

    return Columnar(name, header, [max(array.shape) for array, _ in columns], load)
