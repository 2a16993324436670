"""The loop's record: a CSV file that `ddeepc fit` reads."""

import csv
import math
from collections.abc import Callable, Container, Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import NamedTuple

from ddeepc.errors import DeePCError
from ddeepc.live.mapping import NodeMap
from ddeepc.signals.spreadsheet import escaped


@dataclass(frozen=True)
class Sample:
    """What was read and decided at one tick."""

    tick: int
    at: datetime
    values: dict[str, float]
    command: dict[str, float]
    """By input; empty when there was nothing to write or advise."""
    status: str

    @property
    def outcome(self) -> str:
        """The status without its remarks: written, advised, held, refused or unconfirmed."""
        return self.status.partition(":")[0]


class OwnColumns(NamedTuple):
    """The names of a record's columns that are not signals."""

    time: str
    utc: str
    status: str


def own_columns(signals: Container[str]) -> OwnColumns:
    """Return those names in the record of a plant with these `signals`, which keep theirs."""
    return OwnColumns(*(f"loop.{name}" if name in signals else name for name in OwnColumns._fields))


def record_path(chosen: Path | None, stem: str) -> Path:
    """Return `chosen` if it is free; without one, a free name from `stem` and the time."""
    if chosen is None:
        start = f"{stem}-{datetime.now(UTC):%Y%m%d-%H%M%S}"
        paths = (Path(f"{start}{f'-{n}' if n > 1 else ''}.csv") for n in count(1))
        return next(path for path in paths if not path.exists())
    with suppress(OSError):  # opening it will say what is wrong
        if chosen.exists():
            raise DeePCError(
                f"{chosen} exists, and a record is never overwritten. Name a new file."
            )
    return chosen


class Record:
    """One row for each sample, flushed as soon as it is whole.

    That is one period later: a row's inputs are what the actuators did after its measurement,
    which only the next read-back tells. What is not known stays empty.

    Parameters
    ----------
    path : the file to create
    mapping : names the columns
    period : the plant's seconds between ticks
    on_event : is told once if the file can no longer be written
    """

    def __init__(
        self, path: Path, mapping: NodeMap, period: float, on_event: Callable[[str], None]
    ) -> None:
        self.path, self.rows, self.failed = path, 0, False
        self._mapping, self._period, self._on_event = mapping, period, on_event
        self._waiting: Sample | None = None
        names = [*mapping.inputs, *mapping.outputs, *mapping.disturbances]
        commands = [f"{name}.command" for name in mapping.inputs]
        own = own_columns(names)
        header = [own.time, *names, *mapping.setpoints, *mapping.overrides, *commands]
        try:
            with suppress(FileExistsError):  # opening gives the better message
                path.parent.mkdir(parents=True)
            self._file = path.open("x", newline="", encoding="utf-8")
            self._write(map(escaped, [*header, own.utc, own.status]))
        except OSError as error:
            raise DeePCError(
                f"Cannot create {path}: {error.strerror}. Name another file with --record."
            ) from None

    def add(self, sample: Sample) -> None:
        """Finish the last row with this sample's read-back, and keep this one waiting."""
        adjacent = self._waiting is not None and sample.tick == self._waiting.tick + 1
        self.finish_row(sample.values if adjacent else {})
        self._waiting = sample

    def finish_row(self, readback: dict[str, float]) -> None:
        """Write the waiting row, with its inputs from the signals in `readback`."""
        sample, self._waiting = self._waiting, None
        if sample is None or self.failed:
            return
        mapping = self._mapping
        read = *mapping.outputs, *mapping.disturbances, *mapping.setpoints, *mapping.overrides
        numbers = [
            *(readback.get(signal, math.nan) for signal in mapping.readbacks),
            *(sample.values[signal] for signal in read),
            *(sample.command.get(name, math.nan) for name in mapping.inputs),
        ]
        cells = ["" if math.isnan(number) else repr(number) for number in numbers]
        utc = sample.at.isoformat(timespec="milliseconds")
        try:
            self._write([f"{sample.tick * self._period:.15g}", *cells, utc, sample.status])
            self.rows += 1
        except OSError as error:  # a full disk is no reason to stop controlling
            self.failed = True
            self._on_event(
                f"Cannot write {self.path}: {error.strerror}. Going on without a record."
            )

    def close(self) -> None:
        """Write the waiting row without its inputs, and close the file."""
        self.finish_row({})
        with suppress(OSError):  # every row was flushed, or its failure reported
            self._file.close()

    def _write(self, cells: Iterable[str]) -> None:
        csv.writer(self._file, lineterminator="\n").writerow(cells)
        self._file.flush()
