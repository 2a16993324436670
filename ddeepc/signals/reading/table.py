"""Columns of one source, before their cells are understood."""

from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ddeepc.errors import DeePCError

MAX_ROWS = 10_000_000

Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]


@dataclass
class Column:
    name: str  # empty without a header
    position: int
    unit: str
    cells: pa.Array
    noun: str = "column"  # or "tag", in a long table

    def __str__(self) -> str:
        return f"{self.noun} {self.name or self.position!r}"

    def cell(self, index: int | np.integer) -> str:
        """Return one cell, quoted for a message."""
        return repr(str(self.cells[int(index)].as_py() or "").strip()[:60])


@dataclass
class Table:
    source: str
    columns: list[Column] = field(default_factory=list)
    # Each row's number as an editor or a spreadsheet shows it.
    rows: Indices = field(default_factory=lambda: np.zeros(0, np.int64))
    restarts: list[int] = field(default_factory=list)  # where the header comes again
    separator: str = ""
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        self.notes.append(f"{self.source}: {text}")

    def part(self, kept: Indices) -> "Table":
        """Return some of the rows. Notes on them go to this table."""
        columns = [replace(column, cells=column.cells.take(kept)) for column in self.columns]
        return replace(self, columns=columns, rows=self.rows[kept], restarts=[])

    def at(self, position: int) -> Column:
        return next(column for column in self.columns if column.position == position)

    def error(self, column: Column, index: int, text: str) -> DeePCError:
        """Return an error about one cell. `text` continues a sentence that the cell begins."""
        return DeePCError(
            f"{self.source}, row {self.rows[index]}, {column}: {column.cell(index)} {text}"
        )


def check_size(rows: float, source: str) -> None:
    if rows > MAX_ROWS:
        raise DeePCError(
            f"{source} has more than {MAX_ROWS:,} rows, which is the limit. "
            "Export a shorter stretch, or the same stretch at a longer period."
        )


def at_rows(rows: Indices | list[int]) -> str:
    """Return 'row 7' or 'rows 7, 9, 12 and 5 more': short, however many there are."""
    shown = ", ".join(str(row) for row in rows[:3])
    more = f" and {len(rows) - 3:,} more" if len(rows) > 3 else ""
    return f"row {shown}" if len(rows) == 1 else f"rows {shown}{more}"


def option(name: str, value: str) -> str:
    """Spell an option for both Python and the command line."""
    return f'{name}="{value}" (--{name} {value})'
