"""The rows of a text file or a workbook, told apart from remarks and totals."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from functools import partial
from itertools import chain, islice

import numpy as np
import pyarrow as pa

from ddeepc.errors import DeePCError
from ddeepc.phrases import counted
from ddeepc.signals.reading.cells import is_value, is_word
from ddeepc.signals.reading.formats.layout import Row, find_layout, is_comment, is_heading
from ddeepc.signals.reading.names import Key, plain
from ddeepc.signals.reading.sheet import PREVIEW, Batch, Sheet
from ddeepc.signals.reading.table import Indices, Table, at_rows

_BATCH = 300  # rows held as Python objects at a time; more would wake the garbage collector
_MOST_LABELS = 100_000
_SUMMARY = re.compile(
    r"\s*((grand |sub)?totals?|sum|summe|gesamt|average|avg|mean|median|min(imum)?|max(imum)?"
    r"|count|std ?(dev)?)[\s:.]*",
    re.IGNORECASE,
)


class Kind(Enum):
    DATA = auto()
    BLANK = auto()
    REMARK = auto()
    HEADER = auto()
    CUT = auto()
    LABELLED = auto()  # data amid data; a summary or a setting above or below it


class Grid(Sheet):
    """Rows of cells, among which the header and the data have been found."""

    def __init__(self, rows: Iterator[Row], table: Table, keys: Sequence[Key], size: int) -> None:
        self.rest = rows
        self.sample = list(islice((row for row in rows if "".join(row[1]).strip()), PREVIEW))
        self.layout = layout = find_layout(self.sample, keys, table.source, table.separator == " ")
        super().__init__(table, layout.header, layout.units, size)
        self.width = len(layout.header)
        self.names = [plain(name) for name in layout.header]
        self.labels = Counter(cells[0] for _, cells in self.sample)
        self.positions: Sequence[int] = ()
        self.needed = layout.needed

    def preview(self, position: int) -> list[str]:
        rows = (cells for _, cells in self.sample[self.layout.data_at :])
        return [cells[position].strip() if position < len(cells) else "" for cells in rows]

    def batches(self, needed: Sequence[int], ragged: bool) -> Iterator[Batch]:
        table, layout, first = self.table, self.layout, None
        self.positions, self.needed = needed, 0 if ragged else layout.needed
        data = self._data()
        while batch := list(islice(data, _BATCH)):
            numbers, rows = zip(*batch, strict=True)
            first = first or numbers[0]
            yield Batch(np.array(numbers, np.int64), partial(_column, rows))
        if first is None:
            raise DeePCError(f"{table.source} has no rows of numbers below its header. Add them.")
        above = [
            n for i, (n, _) in enumerate(self.sample[: layout.data_at]) if i != layout.header_at
        ]
        if above:
            table.note(f"skipped {at_rows(above)} above the data, as a title or units.")
        if layout.header_at is None:
            table.note(f"no header; the data begins in row {first}.")
        elif not any(map(is_word, layout.header)):
            table.note(f"took the numbers in row {self.sample[layout.header_at][0]} as the header.")

    def _data(self) -> Iterator[Row]:
        """Yield the data rows, each at least as wide as the header."""
        remarks: list[int] = []
        cut: list[int] = []
        labelled: list[Row] = []
        total, probe = 0, self.layout.numeric[0]
        # Text that has begun a row of data, such as a tag, spares the next such row the checks.
        usual: set[str] = set()
        for number, cells in chain(self.sample[self.layout.data_at :], self.rest):
            if len(cells) == self.width and cells[probe * (cells[0] in usual)][:1].isdigit():
                kind = Kind.DATA
            else:
                kind = self._kind(number, cells)
                if kind is Kind.DATA and probe and len(usual) < _MOST_LABELS:
                    usual.add(cells[0])
                cells = [] if kind is Kind.CUT else cells
                cells = cells + [""] * (self.width - len(cells))
            if kind is Kind.REMARK or (kind is Kind.LABELLED and not total):
                remarks.append(number)
            elif kind is Kind.LABELLED:
                labelled.append((number, cells))
            elif kind is Kind.HEADER:
                self.table.restarts.append(total)
            elif kind is not Kind.BLANK:
                if kind is Kind.CUT:
                    cut.append(number)
                total += 1 + len(labelled)
                yield from labelled
                labelled.clear()
                yield number, cells
        remarks += [number for number, _ in labelled]
        if len(cut) > max(total / 10, 2):
            raise DeePCError(
                f"{self.table.source}, {at_rows(cut)}: there are fewer cells than the "
                f"{self.width} columns, so it is unclear which is which. Give every row all its "
                "cells, and quote names that hold the separator."
            )
        if remarks:
            self.table.note(
                f"skipped {counted(len(remarks), 'row')} of text or totals ({at_rows(remarks)})."
            )
        if cut:
            self.table.note(
                f"ignored {counted(len(cut), 'row')} with too few cells ({at_rows(cut)})."
            )

    def _kind(self, number: int, cells: list[str]) -> Kind:
        layout = self.layout
        label = next((cell for cell in cells if cell.strip()), None)
        if label is None:
            return Kind.BLANK
        if not is_value(label):
            first = layout.numeric[0]
            wordy = first >= len(cells) or not is_value(cells[first])
            if wordy and self._is_header(number, cells):
                return Kind.HEADER
            if _SUMMARY.fullmatch(label) and (self.labels[label] < 2 or 0 in layout.numeric):
                return Kind.REMARK
            if cells[0] in ("#group", "#datatype", "#default"):  # InfluxDB's, above each table
                return Kind.REMARK
            if is_comment(cells) and (0 in layout.numeric or len(cells) != self.width):
                return Kind.REMARK
            if wordy and is_heading(cells, layout.numeric):
                return Kind.REMARK
            if len(cells) < self.needed and not any(map(is_value, cells)):
                return Kind.REMARK
        if len(cells) < self.needed:
            return Kind.CUT
        if self.table.separator == " " and len(cells) <= layout.numeric[-1]:
            return Kind.CUT  # between blanks, an empty cell leaves no trace
        if "".join(cells[self.width :]).strip() and not self._ends_in_remark(cells):
            raise DeePCError(
                f"{self.table.source}, row {number}: there are {len(cells)} cells for "
                f"{self.width} columns, so it is unclear which is which. Remove the extra "
                "separator, or put quotes around the cell that holds it."
            )
        if layout.numeric[0] == 0 and 0 not in self.positions and is_word(cells[0]):
            return Kind.LABELLED
        return Kind.DATA

    def _is_header(self, number: int, cells: list[str]) -> bool:
        if sum(map(is_word, cells[: self.width])) < min(len(self.positions), self.width / 2):
            return False
        names = [plain(cell).removeprefix("#") for cell in cells]
        chosen = [self.names[i] for i in self.positions if self.names[i]]
        if not chosen or not set(chosen) <= set(names):
            return False
        if any(names[i : i + 1] != [self.names[i]] for i in self.positions if self.names[i]):
            raise DeePCError(
                f"{self.table.source}, row {number}: the header comes again with the columns in "
                "another order. Save each part as a file of its own, and give them all."
            )
        return True

    def _ends_in_remark(self, cells: list[str]) -> bool:
        """Say whether the surplus cells are text after the values, which moves none of them."""
        numeric = self.layout.numeric
        last = max([numeric[-1], *self.positions])
        after = next(cell for cell in cells[last + 1 :] if cell.strip())
        return not is_value(after) and not any(is_word(cells[i]) for i in numeric)


def _column(rows: Sequence[list[str]], position: int, kept: Indices | None) -> pa.Array:
    chosen = rows if kept is None else [rows[i] for i in kept.tolist()]
    return pa.array([cells[position] for cells in chosen], pa.large_string())
