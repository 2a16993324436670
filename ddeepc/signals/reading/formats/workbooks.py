"""Excel workbooks, new and old."""

import io
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from typing import IO, Any, NamedTuple

from ddeepc.errors import DeePCError
from ddeepc.signals.reading.cells import as_text
from ddeepc.signals.reading.formats.layout import Row

# openpyxl and xlrd pass on whatever the zip, XML and binary readers raise.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, struct.error),
    *(LookupError, ValueError, TypeError, SyntaxError, OSError, AssertionError),
)
# A date in the calendar's first years is a time that has passed 24 hours.
_ELAPSED = 1000
# Strict Open XML differs from the usual kind in little but these names.
_STRICT = {
    b"http://purl.oclc.org/ooxml/spreadsheetml/main": (
        b"http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    ),
    b"http://purl.oclc.org/ooxml/officeDocument/relationships": (
        b"http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    ),
}
_LARGEST_STRICT = 2**30  # bytes, unpacked


class Page(NamedTuple):
    title: str
    size: int
    rows: Iterator[Row]


@contextmanager
def open_xlsx(path: Path, name: str) -> Iterator[list[Page]]:
    import openpyxl
    from openpyxl.utils.datetime import to_excel

    def damaged(error: Exception) -> DeePCError:
        return DeePCError(f"{name} is not a whole xlsx workbook ({error}). Save it as xlsx or CSV.")

    def text(value: Any) -> str:
        days = to_excel(value, book.epoch) if isinstance(value, datetime) else _ELAPSED
        return as_text(_elapsed(days) if 0 <= days < _ELAPSED else value)

    def rows(page: Any) -> Iterator[Row]:
        page.reset_dimensions()  # some writers declare a wrong size
        width = 0
        try:
            for number, values in enumerate(page.iter_rows(values_only=True), 1):
                # A sheet leaves out a row's last cells when they are empty.
                width = max(width, len(values))
                yield number, [text(value) for value in values] + [""] * (width - len(values))
        except _DAMAGE as error:
            raise damaged(error) from error

    # The warnings are about styles and extensions, which hold no data.
    with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
        try:
            book = openpyxl.load_workbook(_transitional(stream), read_only=True, data_only=True)
        except _DAMAGE as error:
            raise damaged(error) from error
        with closing(book):
            yield [Page(page.title, page.max_row or 0, rows(page)) for page in book.worksheets]


def _transitional(stream: IO[bytes]) -> IO[bytes]:
    """Return a workbook as openpyxl can read it."""
    with zipfile.ZipFile(stream) as book:
        with book.open("_rels/.rels") as file:
            relations = file.read(4096)
        if not any(name in relations for name in _STRICT):
            return stream
        if sum(member.file_size for member in book.infolist()) > _LARGEST_STRICT:
            raise ValueError("it is too large for strict Open XML")
        with zipfile.ZipFile(usual := io.BytesIO(), "w") as copy:
            for name in book.namelist():
                content = book.read(name)
                for strict, other in _STRICT.items():
                    content = content.replace(strict, other)
                copy.writestr(name, content)
    return usual


def _elapsed(days: float) -> timedelta:
    return timedelta(milliseconds=round(days * 86_400_000))


@contextmanager
def open_xls(path: Path, name: str) -> Iterator[list[Page]]:
    import xlrd
    from xlrd.compdoc import CompDocError

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < 2.9e6:  # up to the year 9999
            if cell.value < _ELAPSED:
                return as_text(_elapsed(cell.value))
            return as_text(xlrd.xldate_as_datetime(cell.value, book.datemode))
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return "#N/A"
        whole = isinstance(cell.value, float) and cell.value.is_integer()
        return as_text(int(cell.value) if whole else cell.value)

    def rows(page: Any) -> Iterator[Row]:
        for number, cells in enumerate(page.get_rows(), 1):
            yield number, [text(cell) for cell in cells]

    try:
        book = xlrd.open_workbook(file_contents=path.read_bytes(), logfile=io.StringIO())
    except (xlrd.XLRDError, CompDocError, RecursionError, *_DAMAGE) as error:
        raise DeePCError(
            f"{name} is not a whole xls workbook, or it has a password ({error}). "
            "Save it as plain xlsx or CSV."
        ) from error
    yield [Page(page.name, page.nrows, rows(page)) for page in book.sheets()]
