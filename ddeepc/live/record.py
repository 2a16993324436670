"""The loop's record: a CSV file that `ddeepc fit` reads."""

import csv
import io
import math
import os
from collections.abc import Callable, Container
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import compress, count
from pathlib import Path
from typing import Any, NamedTuple

from ddeepc.control.spec import Spec
from ddeepc.errors import DeePCError
from ddeepc.live.mapping import NodeMap, setpoint_of
from ddeepc.live.spool import Spool
from ddeepc.phrases import counted
from ddeepc.signals.spreadsheet import escaped

_BACKLOG, _PATIENCE = 50_000, 5.0  # rows that wait for a hung disk, and seconds at the end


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


def record_columns(spec: Spec) -> dict[str, Any]:
    """Return the arguments by which `read_log` reads this controller's record."""
    columns = {key: [*getattr(spec, key)] for key in ("inputs", "outputs", "disturbances")}
    set_points = {name: setpoint_of(name) for name in compress(spec.outputs, spec.tracked)}
    return columns | {"time": _own(spec).time, "set_points": set_points}


def is_record(path: Path, spec: Spec) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.readline(100_000).rstrip().endswith(",".join(_own(spec)[1:]).encode())
    return False


def _own(spec: Spec) -> OwnColumns:
    return own_columns({*spec.inputs, *spec.outputs, *spec.disturbances})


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
    """One row for each sample, written in the background as soon as it is whole.

    That is one period later: a row's inputs are what the actuators did after its measurement,
    which only the next read-back tells. What is not known stays empty.

    Parameters
    ----------
    path : the file to create
    mapping : names the columns
    period : the plant's seconds between ticks
    on_event : is told when rows are lost, from the thread that writes them
    """

    def __init__(
        self, path: Path, mapping: NodeMap, period: float, on_event: Callable[[str], None]
    ) -> None:
        self.path, self.incomplete = path, False
        self.rows = 0
        """Those that are in the file at `path`."""
        self._mapping, self._period, self._on_event = mapping, period, on_event
        self._waiting: Sample | None = None
        names = [*mapping.inputs, *mapping.outputs, *mapping.disturbances]
        commands = [f"{name}.command" for name in mapping.inputs]
        own = own_columns(names)
        header = [own.time, *names, *mapping.setpoints, *mapping.overrides, *commands]
        self._header = [*map(escaped, [*header, own.utc, own.status])]
        try:
            self._create()
        except OSError as error:
            raise DeePCError(
                f"Cannot create {path}: {error.strerror}. Name another file with --record."
            ) from None
        self._spool = Spool(self._append, _BACKLOG)

    def add(self, sample: Sample) -> None:
        """Finish the last row with this sample's read-back, and keep this one waiting."""
        adjacent = self._waiting is not None and sample.tick == self._waiting.tick + 1
        self.finish_row(sample.values if adjacent else {})
        self._waiting = sample

    def finish_row(self, readback: dict[str, float]) -> None:
        """Write the waiting row, with its inputs from the signals in `readback`."""
        sample, self._waiting = self._waiting, None
        if sample is None:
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
        self._spool.put([f"{sample.tick * self._period:.15g}", *cells, utc, sample.status])

    def close(self) -> None:
        """Write the waiting row without its inputs, and close the file."""
        self.finish_row({})
        self._spool.put([])  # only to see that the file is still there
        if self._spool.close(_PATIENCE):
            self._close_file()
        else:
            self._lose(f"{self.path} does not answer, so its last rows are lost.")

    def _append(self, cells: list[str], dropped: int) -> None:
        if self._file.closed:
            return
        if dropped:
            self._lose(f"{self.path} did not answer for long, which cost {dropped} rows.")
        try:
            # Writing to a file that has been removed never fails.
            if not (self.path.exists() and os.fstat(self._file.fileno()).st_nlink):
                self._start_again()
            if cells:
                self._write(cells)
                self.rows += 1
        except OSError as error:  # a full disk is no reason to stop controlling
            self._close_file()
            self._lose(f"Cannot write {self.path}: {error.strerror}. Going on without a record.")

    def _start_again(self) -> None:
        if os.fstat(self._file.fileno()).st_nlink:
            self._on_event(f"{self.path} was moved, so the record starts again there.")
        else:
            rows = counted(self.rows, "row")
            self._lose(f"{self.path} was removed with its {rows}. The record starts again there.")
        self._close_file()
        self.rows = 0
        self._create()

    def _create(self) -> None:
        with suppress(FileExistsError):  # opening gives the better message
            self.path.parent.mkdir(parents=True)
        # Unbuffered, since a thread that hangs in a buffer would keep Python from exiting.
        self._file = self.path.open("xb", buffering=0)
        self._write(self._header)

    def _write(self, cells: list[str]) -> None:
        csv.writer(line := io.StringIO(), lineterminator="\n").writerow(cells)
        left = line.getvalue().encode()
        while left:
            left = left[self._file.write(left) :]

    def _close_file(self) -> None:
        with suppress(OSError):  # every row was written, or its failure reported
            self._file.close()

    def _lose(self, why: str) -> None:
        self.incomplete = True
        self._on_event(why)
