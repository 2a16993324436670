"""What `check` and `fit` share: the options that name logs, columns and limits."""

import argparse
import csv
import math
import os
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ddeepc.diagnosis.period import at_working_period
from ddeepc.errors import DeePCError
from ddeepc.signals.log import Log
from ddeepc.signals.reading.reader import Recording, read_recording


def add_log_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "logs",
        nargs="*",
        type=Path,
        metavar="LOG",
        help="Read these text, Excel, Parquet, MATLAB or TDMS files, or archives of them.",
    )
    add(
        "--inputs",
        type=_columns,
        metavar="A,B",
        help="Name the signals that you set, by column name, tag or position from 0.",
    )
    add(
        "--outputs",
        type=_columns,
        metavar="C,D",
        help="Name the signals that you control.",
    )
    add(
        "--disturbances",
        type=_columns,
        default=[],
        metavar="E,F",
        help="Name the measured signals that act on the plant, but are not yours to set.",
    )
    add(
        "--ignore",
        type=_columns,
        default=[],
        metavar="G,H",
        help="Name other columns that you know not to act on the plant.",
    )
    many: dict[str, Any] = {"action": "append", "default": []}
    add(
        "--set-point",
        **many,
        metavar="C=COLUMN",
        help="Name the column with the set-point at which an output was held during the log.",
    )
    add(
        "--mode",
        **many,
        metavar="A=COLUMN",
        help="Name the column that says whether an input was in automatic or in manual.",
    )
    add(
        "--exclude",
        **many,
        metavar="FROM..TO",
        help="Leave out a stretch, given in the time column's numbers, in dates such as "
        "2024-03-01T08:00, in times of day, or in the rows of a file without times.",
    )
    add("--time", metavar="T", help="Name the column of times.")
    add(
        "--spacing",
        type=positive,
        metavar="S",
        help="Give the seconds between the rows of a file without times.",
    )
    add(
        "--period",
        type=positive,
        metavar="P",
        help="Give the controller's period in seconds. By default the log suggests one. Without "
        "--time or --spacing, this states the time between two rows.",
    )
    add = parser.add_argument_group("where a file is ambiguous").add_argument
    add("--encoding", help="Name the file's encoding, such as cp1252.")
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="Say whether the decimal mark is a point or a comma.",
    )
    add(
        "--dayfirst",
        action=argparse.BooleanOptionalAction,
        help="Say whether 03/04 is the 3rd of April.",
    )
    add("--sheet", help="Choose this sheet of a workbook.")


def positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")


def file_options(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in ("encoding", "decimal", "dayfirst", "sheet")}


def read(args: argparse.Namespace, paths: Sequence[Path]) -> Recording:
    names = "inputs", "outputs", "disturbances", "ignore", "time", "period", "spacing"
    given = {name: getattr(args, name) for name in (*names, "exclude")}
    given |= {key: owned(args, key) for key in ("set_points", "modes")}
    return read_recording(list(paths), **given, **file_options(args))


def read_at_period(args: argparse.Namespace) -> tuple[Log, Log, Recording]:
    """Return the log at the given or proposed period, then as recorded, and what the files held."""
    recording = read(args, args.logs)
    return *at_working_period(recording, args.period), recording


def require_writable(flag: str, path: Path, protected: Iterable[Path]) -> None:
    """Refuse, before any work is done, a path that cannot or must not be written."""
    try:
        for other in protected:
            same = path.exists() and other.exists() and path.samefile(other)
            if same or os.path.realpath(path) == os.path.realpath(other):
                raise DeePCError(f"{flag} would overwrite {other}. Choose another path.")
        if path.exists() and not path.is_file():
            raise DeePCError(f"{flag} {path} is a folder or a device. Give the name of a file.")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise DeePCError(
            f"Cannot write {path}: {error.strerror}. Give {flag} a path that can be written."
        ) from error


def _columns(text: str) -> list[str]:
    """Split at commas; a name that holds one goes in double quotes."""
    cells = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))
    names = [name.strip() for name in cells if name.strip()]
    if not names:
        raise argparse.ArgumentTypeError("name at least one column")
    return names


def owned(args: argparse.Namespace, key: str) -> Any:
    """Return options like A=COLUMN as a dict. Bare columns go with the signals in order."""
    if not (given := args.set_point if key == "set_points" else args.mode):
        return getattr(args, key)
    pairs = [item.partition("=") for item in given]
    named = {owner.strip(): column.strip() for owner, _, column in pairs if column.strip()}
    return named if len(named) == len(given) else [x for item in given for x in item.split(",")]
