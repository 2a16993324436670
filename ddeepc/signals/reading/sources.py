"""Opening each kind of source as a table."""

import os
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ddeepc.errors import DeePCError
from ddeepc.signals.reading.cells import as_text, is_word
from ddeepc.signals.reading.grid import Grid
from ddeepc.signals.reading.layout import Row
from ddeepc.signals.reading.names import Key, locate, matches
from ddeepc.signals.reading.table import Column, Table, check_size, option
from ddeepc.signals.reading.text import text_rows

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as plain xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"%PDF": "a PDF. Export the data as CSV",
    b"MATLAB": "a MATLAB file. Export the data as CSV",
    b"\x89HDF": "an HDF5 file. Export the data as CSV, or pass a DataFrame",
}


def open_file(
    file: str | os.PathLike[str], keys: Sequence[Key], encoding: str | None, sheet: Key | None
) -> Table:
    """Return the columns `keys` of a file, whose content and not its name tells its kind."""
    name = os.fspath(file)
    path = Path(os.path.expanduser(name))  # noqa: PTH111 (Path's raises for an unknown user)
    try:
        if not path.is_file():
            state = "is not a file" if path.exists() else "does not exist"
            raise DeePCError(f"{name} {state}. Give the path of a log file.")
        with path.open("rb") as stream:
            start = stream.read(8)
        if not start:
            raise DeePCError(f"{name} is empty. Give a file with one row an instant.")
        for mark, kind in _FOREIGN.items():
            if start.startswith(mark) and not (mark == b"MATLAB" and path.suffix != ".mat"):
                raise DeePCError(f"{name} is {kind}.")
        if start.startswith(b"PK\x03\x04"):
            return _workbook(path, name, keys, sheet)
        if start.startswith(b"PAR1\x15") or path.suffix.lower() == ".parquet":
            return _parquet(path, name, keys)
        table = Table(name)
        with closing(text_rows(path, table, keys, encoding)) as rows:
            return Grid(rows, table, keys).read()
    except OSError as error:
        raise DeePCError(
            f"{name} cannot be read ({error.strerror or error}). "
            "Check its permissions, and close any program that locks it."
        ) from error


def open_frame(frame: pd.DataFrame, name: str, keys: Sequence[Key]) -> Table:
    """Return the columns `keys` of a DataFrame, whose index counts as its last columns."""
    check_size(len(frame), name)
    header = _frame_header(frame)
    return _frame_table(frame, name, header, {i: i for i in locate(keys, header, name)})


def _frame_header(frame: pd.DataFrame) -> list[str]:
    names = [
        # The second level of two is most often the unit.
        f"{label[0]} ({', '.join(map(str, label[1:]))})" if isinstance(label, tuple) else str(label)
        for label in frame.columns
    ]
    if frame.index.names != [None] or not isinstance(frame.index, pd.RangeIndex):
        names += ["index" if level is None else str(level) for level in frame.index.names]
    return [name.strip() for name in names]


def _frame_table(
    frame: pd.DataFrame, name: str, header: list[str], places: dict[int, int]
) -> Table:
    """`places` maps a position in `header` to the same column's position in `frame`."""
    if frame.shape[0] == 0:
        raise DeePCError(f"{name} has no rows. Give one row an instant.")
    table = Table(name, rows=np.arange(len(frame)))
    for position, place in places.items():
        level = place - frame.shape[1]
        series = frame.iloc[:, place] if level < 0 else frame.index.get_level_values(level)
        table.columns.append(Column(header[position], position, "", _arrow(series)))
    top = [column.cells[0].as_py() for column in table.columns]
    if len(frame) > 1 and all(isinstance(cell, str) and is_word(cell) for cell in top):
        table.rows = table.rows[1:]
        for column, unit in zip(table.columns, top, strict=True):
            column.unit, column.cells = unit, column.cells[1:]
        table.note("skipped row 0 above the data, as units.")
    return table


def _arrow(series: Any) -> pa.Array:
    if series.dtype != object:
        try:
            cells = pa.array(series, from_pandas=True)
            cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
            if not isinstance(cells.type, pa.ExtensionType) and not pa.types.is_nested(cells.type):
                return cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
        except (pa.ArrowException, TypeError):
            pass
    return pa.array([as_text(cell) for cell in series], pa.large_string())


def _parquet(path: Path, name: str, keys: Sequence[Key]) -> Table:
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            check_size(file.metadata.num_rows, name)
            empty = file.schema_arrow.empty_table().to_pandas()
            indices = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
            # An evenly spaced index is stored as its range, which an empty table loses.
            ranges = [index["name"] for index in indices if isinstance(index, dict)]
            header = _frame_header(empty.rename_axis(ranges) if ranges else empty)
            positions = locate(keys, header, name)
            fields = [field for field in file.schema_arrow.names if field not in indices]
            stored = sorted(i for i in positions if i < len(fields))
            chosen = file.read([fields[i] for i in stored], use_pandas_metadata=True)
            frame = chosen.to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise DeePCError(
            f"{name} is not a whole Parquet file ({error}). Export it again."
        ) from error
    order = [*stored, *range(len(fields), len(header))]
    return _frame_table(frame, name, header, {i: order.index(i) for i in positions})


def _workbook(path: Path, name: str, keys: Sequence[Key], sheet: Key | None) -> Table:
    import openpyxl

    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        try:
            with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book:
                return _choose_sheet(book.worksheets, name, keys, sheet).read()
        # openpyxl passes on whatever the zip and XML readers raise.
        except (
            zipfile.BadZipFile,
            zlib.error,
            LookupError,
            ValueError,
            TypeError,
            SyntaxError,
            OSError,
        ) as error:
            raise DeePCError(
                f"{name} is not a whole xlsx workbook ({error}). "
                "Save it as xlsx or CSV, or unpack it if it is an archive."
            ) from error


def _choose_sheet(sheets: list[Any], name: str, keys: Sequence[Key], sheet: Key | None) -> Grid:
    titles = [page.title for page in sheets]
    if sheet is not None:
        found = matches(sheet, titles) if isinstance(sheet, str) else []
        found = found or [i for i in range(len(titles)) if str(i) == str(sheet).strip()]
        if not found:
            raise DeePCError(f"{name} has no sheet {sheet!r}. Give one of {titles}.")
        sheets = [sheets[found[0]]]
    grids, errors = {}, []
    for page in sheets:
        table = Table(f"{name}, sheet {page.title!r}" if len(titles) > 1 else name)
        try:
            grids[page.title] = Grid(_sheet_rows(page), table, keys)
        except DeePCError as error:
            errors.append(str(error))
    if not grids:
        # A sheet with numbers but without a column is the likelier one to be meant.
        errors.sort(key=lambda text: "no rows of numbers" in text)
        raise DeePCError(errors[0] if errors else f"{name} has no sheet of cells. Add the data.")
    if len(grids) > 1:
        raise DeePCError(
            f"{name}: the sheets {list(grids)} all have these columns. "
            f"Choose one, as in {option('sheet', next(iter(grids)))}."
        )
    return next(iter(grids.values()))


def _sheet_rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some writers declare a wrong size
    width = 0
    for number, values in enumerate(page.iter_rows(values_only=True), 1):
        # A sheet leaves out a row's last cells when they are empty.
        width = max(width, len(values))
        yield number, [as_text(value) for value in values] + [""] * (width - len(values))
