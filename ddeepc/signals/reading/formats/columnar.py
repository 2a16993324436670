"""Sources that hold whole columns: DataFrames and Parquet files."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ddeepc.errors import DeePCError
from ddeepc.signals.reading.cells import as_text, is_value, is_word
from ddeepc.signals.reading.sheet import PREVIEW, Batch, Sheet
from ddeepc.signals.reading.table import Indices, Table, check_size


class Columnar(Sheet):
    """`load(position, rows)` returns at most so many first values of a column."""

    def __init__(
        self, source: str, header: list[str], lengths: list[int], load: Callable[[int, int], Any]
    ) -> None:
        size = max(lengths, default=0)
        check_size(size, source)
        if not size:
            raise DeePCError(f"{source} has no rows. Give one row for each sample.")
        super().__init__(Table(source), header, [""] * len(header), size, lengths=lengths)
        self._load, self._first = load, 0

    def preview(self, position: int) -> list[str]:
        cells = _arrow(self._load(position, PREVIEW))[self._first :]
        if pa.types.is_temporal(cells.type) and not pa.types.is_duration(cells.type):
            cells = cells.cast(pa.string())
        return [as_text(cell) for cell in cells.to_pylist()]

    def batches(self, needed: Sequence[int], ragged: bool) -> Iterator[Batch]:
        size = max((self.lengths[i] for i in needed), default=self.size)

        @lru_cache(4)
        def whole(position: int) -> pa.Array:
            column = _arrow(self._load(position, size))
            if len(column) < size:
                column = pa.concat_arrays([column, pa.nulls(size - len(column), column.type)])
            return column[self._first :]

        def cells(position: int, kept: Indices | None) -> pa.Array:
            return whole(position) if kept is None else whole(position).take(kept)

        yield Batch(np.arange(self._first, size), cells)

    def skip_units(self) -> None:
        """Take a first row of words above numbers as the units."""
        tops = [[*_arrow(self._load(i, 2)).to_pylist(), None][:2] for i in range(len(self.header))]
        above = [as_text(top) for top, below in tops if is_value(as_text(below))]
        if sum(map(is_word, above)) > 1 and not any(map(is_value, above)):
            self.units, self._first = [as_text(top) for top, _ in tops], 1
            self.table.note("skipped row 0 above the data, as units.")


def open_frame(frame: pd.DataFrame, name: str) -> Sheet:
    """Return a DataFrame as a sheet, with its index as the last columns."""

    def load(position: int, rows: int) -> Any:
        level, head = position - frame.shape[1], frame.iloc[:rows]
        return head.iloc[:, position] if level < 0 else head.index.get_level_values(level)

    header = _frame_header(frame)
    sheet = Columnar(name, header, [len(frame)] * len(header), load)
    sheet.skip_units()
    return sheet


@contextmanager
def open_parquet(path: Path, name: str) -> Iterator[Sheet]:
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            header, fields = _parquet_columns(file.schema_arrow)

            def load(position: int, rows: int) -> Any:
                field = fields[position]
                if isinstance(field, tuple):
                    return field[0] + field[1] * np.arange(min(rows, size), dtype=float)
                first = next(file.iter_batches(rows, columns=[field])) if rows < size else None
                return (first or file.read([field])).column(0)

            size = file.metadata.num_rows
            sheet = Columnar(name, header, [size] * len(header), load)
            sheet.skip_units()
            yield sheet
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise DeePCError(
            f"{name} is not a whole Parquet file ({error}). Export it again."
        ) from error


def _parquet_columns(schema: pa.Schema) -> tuple[list[str], list[str | tuple[float, float]]]:
    """Return the header, and each column's field. An evenly spaced index has a start and a step."""
    try:
        empty = schema.empty_table().to_pandas()
        indices = (schema.pandas_metadata or {}).get("index_columns", [])
        ranges = [index["name"] for index in indices if isinstance(index, dict)]
        header = _frame_header(empty.rename_axis(ranges) if ranges else empty)
        last = [
            (float(each["start"]), float(each["step"])) if isinstance(each, dict) else each
            for each in indices
        ]
        fields = [*(field for field in schema.names if field not in indices), *last]
        if len(fields) == len(header):
            return header, fields
    except (ValueError, LookupError, TypeError, AttributeError, AssertionError, SyntaxError):
        pass
    # What pandas noted in the file is damaged, but the columns themselves may be whole.
    return [*schema.names], [*schema.names]


def _frame_header(frame: pd.DataFrame) -> list[str]:
    names = [
        # The second level of two is most often the unit.
        f"{label[0]} ({', '.join(map(str, label[1:]))})" if isinstance(label, tuple) else str(label)
        for label in frame.columns
    ]
    if frame.index.names != [None] or not isinstance(frame.index, pd.RangeIndex):
        names += ["index" if level is None else str(level) for level in frame.index.names]
    return [name.strip() for name in names]


def _arrow(values: Any) -> pa.Array:
    """Return a Series, an array or an Arrow column as plain Arrow cells, or else as text."""
    cells = values if isinstance(values, pa.Array | pa.ChunkedArray) else None
    if cells is None and values.dtype != object:
        try:
            cells = pa.array(values, from_pandas=True)
        except (pa.ArrowException, TypeError):
            cells = None
    if cells is not None:
        cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
        cells = cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
        odd = isinstance(cells.type, pa.ExtensionType) or pa.types.is_nested(cells.type)
        if not odd and not pa.types.is_binary(cells.type):
            return cells.cast(pa.large_string()) if pa.types.is_string_view(cells.type) else cells
    return pa.array([as_text(cell) for cell in values], pa.large_string())
