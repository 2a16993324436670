"""Cells as numbers, whichever way they are written."""

import unicodedata
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ddeepc.errors import DeePCError
from ddeepc.phrases import counted
from ddeepc.signals.log import Array
from ddeepc.signals.reading.cells import UNIT, is_missing
from ddeepc.signals.reading.loops import mode_of
from ddeepc.signals.reading.table import Column, Mask, Table, at_rows, option

_EXPONENT = r"(?:[eE][-+]?\d+)?"
_PLAIN = rf"[-+]?(?:\d+\.?\d*|\.\d+){_EXPONENT}"
_FORMS = {
    ".": rf"{_PLAIN}|[-+]?[1-9]\d{{0,2}}(?:,\d{{2,3}})*,\d{{3}}(?:\.\d*)?",
    ",": rf"[-+]?(?:(?:\d+|\d*,\d+){_EXPONENT}|[1-9]\d{{0,2}}(?:\.\d{{3}})+(?:,\d*)?)",
}
_EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"  # 1,234: a little over one, or over a thousand
_RESPELLINGS = (
    ("[\u2212\u2013]", "-"),
    (r"^\((.*\d.*)\)$", r"-\1"),
    (r"^([\d.,]+)-$", r"-\1"),
    ("(\\d)[ '\u2019](\\d{3})", r"\1\2"),
    ("(\\d)[ '\u2019](\\d{3})", r"\1\2"),  # again, as neighbouring groups share a digit
    (r"(\d)[dD]([-+]\d+)$", r"\1e\2"),  # Fortran's exponent
)
_STATES = {"true": "1", "on": "1", "false": "0", "off": "0"}
# What loggers write in place of a reading.
_FILLERS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -999999.0, -32768.0)


@dataclass
class _Parsed:
    """A column's values, with the cells that need a decimal mark read as having one."""

    values: Array
    unsure: dict[str, Mask]  # by the mark that they hold
    marks: set[str]  # the decimal marks that other cells show


def read_numbers(columns: list[tuple[Table, Column]], decimal: str | None) -> list[Array]:
    """Return columns of one file as numbers, with NaN for a missing value."""
    parsed = [_parse(table, column) for table, column in columns]
    shown = set().union(*(one.marks for one in parsed))
    for (table, column), one in zip(columns, parsed, strict=True):
        for mark, cells in one.unsure.items():
            if mark != (decimal or _decimal(table, column, one, mark, one.marks or shown)):
                one.values[cells] = np.round(one.values[cells] * 1000)
                table.note(
                    f"in {column}, read {column.cell(cells.argmax())} as {one.values[cells][0]:g}."
                )
        one.values[~(np.abs(one.values) < 1e30)] = np.nan
        if np.isnan(one.values).all():
            raise table.error(
                column, 0, "is not a number, nor is any cell below it. Choose another column."
            )
    return [one.values for one in parsed]


def drop_fillers(table: Table, column: Column, values: Array) -> None:
    """Blank codes such as -9999, where they lie far from all that the signal does."""
    filler = np.isin(values, _FILLERS)
    rest = values[~filler & ~np.isnan(values)] if filler.any() else values[:0]
    if len(rest) > filler.sum() and np.ptp(rest) > 0:
        filler &= values < rest.min() - 3 * np.ptp(rest)
        if filler.any():
            table.note(
                f"in {column}, took {values[filler][0]:g} as a code for a missing value "
                f"({at_rows(table.rows[filler])})."
            )
            values[filler] = np.nan


def drop_unpointed(table: Table, column: Column, values: Array) -> None:
    """Blank the cells that have lost their decimal mark, as 395161 has for 395.161.

    They are whole where the others are not, far larger, and like them once the mark is back.
    """
    size = np.abs(values)
    pointed = size[values % 1 > 0]
    if len(pointed) < max(20, np.count_nonzero(size > 0) / 2):
        return
    low, high = pointed.min(), pointed.max()
    lost = (values % 1 == 0) & (size > max(5 * high, 1000))
    # Spreadsheets take a point before three digits for a thousands separator.
    lost &= np.any([(low / 1.5 < size / k) & (size / k < 1.5 * high) for k in (1e3, 1e6)], axis=0)
    if lost.any():
        table.note(
            f"in {column}, took {counted(int(lost.sum()), 'value')} such as {values[lost][0]:.0f} "
            f"as missing ({at_rows(table.rows[lost])}). They seem to have lost their decimal mark."
        )
        values[lost] = np.nan


def is_text(cells: pa.Array) -> bool:
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
    return not any(is_kind(cells.type) for is_kind in kinds)


def is_blank(cells: pa.Array) -> Mask:
    """Tell empty cells, where nothing was logged, from words that report a bad value."""
    if pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type):
        cells = pc.if_else(pc.equal(pc.utf8_trim_whitespace(cells), ""), None, cells)
    return cells.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)


def tidy(cells: pa.Array) -> pa.Array:
    """Return `cells` as trimmed text with ordinary digits and blanks."""
    text = pc.utf8_trim_whitespace(pc.fill_null(cells.cast(pa.large_string()), ""))
    if pc.all(pc.string_is_ascii(text)).as_py():
        return text
    known = text.dictionary_encode()
    forms = [unicodedata.normalize("NFKC", cell) for cell in known.dictionary.to_pylist()]
    return pa.array(forms, pa.large_string()).take(known.indices)


def fits(text: pa.Array, pattern: str) -> Mask:
    return pc.match_substring_regex(text, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)


def floats(cells: pa.Array) -> Array:
    return np.array(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def check_leftovers(table: Table, column: Column, text: pa.Array, left: Mask, kind: str) -> None:
    """Report the words among the cells that were not understood; refuse those with digits."""
    words = [word for word in pc.unique(text.filter(left)).to_pylist() if word]
    for word in words:
        if any(map(str.isdigit, word)) and not is_missing(word):
            index = pc.index(text, word).as_py()
            raise table.error(column, index, f"is not a {kind}. Correct or empty the cell.")
    if words:
        rows = table.rows[left & ~fits(text, "")]
        listed = ", ".join(repr(word[:30]) for word in words[:3]) + ", ..." * (len(words) > 3)
        cells = counted(len(rows), "cell")
        table.note(f"in {column}, took {listed} as missing ({cells}: {at_rows(rows)}).")


def _parse(table: Table, column: Column) -> _Parsed:
    if not is_text(column.cells):
        return _Parsed(floats(column.cells), {}, set())
    text = tidy(column.cells)
    point = fits(text, _PLAIN)
    comma = np.zeros_like(point)
    digits = text
    if not point.all():
        text = _respell(table, column, text)
        point, comma = fits(text, _FORMS["."]), fits(text, _FORMS[","])
        either = fits(text, _EITHER)
        comma &= ~point | (either & fits(text, ".*,.*"))
        point &= ~comma
        check_leftovers(table, column, text, ~point & ~comma, "number")
        digits = pc.if_else(
            comma,
            pc.replace_substring(pc.replace_substring(text, ".", ""), ",", "."),
            pc.if_else(point, pc.replace_substring(text, ",", ""), None),
        )
    either = fits(text, _EITHER)
    decisive = fits(text, "[^eE]*[.,][^eE]*") & ~either
    cells = {".": point, ",": comma}
    return _Parsed(
        floats(digits),
        {mark: held & either for mark, held in cells.items() if (held & either).any()},
        {mark for mark, held in cells.items() if (held & decisive).any()},
    )


def _respell(table: Table, column: Column, text: pa.Array) -> pa.Array:
    if not fits(text, r".*\d.*").any():
        known = text.dictionary_encode()
        words = known.dictionary.to_pylist()
        modes = [word if (mode := mode_of(word)) is None else f"{mode:g}" for word in words]
        if modes != words:
            return pa.array(modes, text.type).take(known.indices)
    if fits(text, r"[-+]?[\d.,]+|[A-Za-z]{6,}|Bad|NaN|").all():
        return text
    state = fits(text, f"(?i){'|'.join(_STATES)}")
    if state.any():
        if fits(text, r".*[2-9].*|.*1.*1.*|1\d.*|0[.,]0*1.*").any():
            raise table.error(column, int(state.argmax()), "stands among numbers. Write its value.")
        for word, value in _STATES.items():
            text = pc.replace_substring_regex(text, f"(?i)^{word}$", value)
        table.note(f"in {column}, read on or true as 1, and off or false as 0.")
    with_unit = rf"^(?P<number>[^A-Za-z]*\d(?:[eE][-+]?\d+)?\)?) ?(?P<unit>{UNIT})$"
    units = pc.extract_regex(text.filter(~fits(text, _PLAIN)), with_unit).drop_null().field("unit")
    if len(units) > fits(text, r".*\d.*").sum() / 2:
        # Only the first unit goes, so that a cell in another one is refused.
        column.unit = units[0].as_py()
        bare = pc.utf8_rtrim_whitespace(pc.utf8_slice_codeunits(text, 0, -len(column.unit)))
        text = pc.if_else(
            pc.and_(pc.ends_with(text, column.unit), fits(text, r".*\d.*")), bare, text
        )
        table.note(f"in {column}, dropped the unit {column.unit!r} beside the numbers.")
    for pattern, spelling in _RESPELLINGS:
        text = pc.replace_substring_regex(text, pattern, spelling)
    return text


def _decimal(table: Table, column: Column, parsed: _Parsed, mark: str, shown: set[str]) -> str:
    """Return the decimal mark for cells such as 1,234, or refuse to guess."""
    unsure = parsed.unsure[mark]
    first = int(unsure.argmax())
    others = np.abs(parsed.values[~unsure & ~np.isnan(parsed.values)])
    if shown == {mark}:
        return mark
    if len(shown) == 1:
        # Thousands, unless the column is nowhere near them: then the cell may be a slip.
        if len(parsed.unsure) == 1 and (not others.any() or others.max() >= 100):
            return next(iter(shown))
    elif not shown and len(parsed.unsure) == 1:
        if mark == "." and table.separator != ";":
            return mark
        # Semicolons go with decimal commas. Whole hundreds beside 1.234 suggest thousands.
        if table.separator == ";" and (mark == "," or not (others >= 100).any()):
            table.note(f"in {column}, read {column.cell(first)} as {parsed.values[first]:g}.")
            return mark
    raise _unclear(table, column, first, parsed.values[first])


def _unclear(table: Table, column: Column, index: int, value: float) -> DeePCError:
    return table.error(
        column,
        index,
        f"may be {value:g} or {value * 1000:g}. Name the decimal mark: "
        f"{option('decimal', ',')} or {option('decimal', '.')}.",
    )
