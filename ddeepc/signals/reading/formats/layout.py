"""Where in rows of cells the header, the units and the data are."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from ddeepc.errors import DeePCError
from ddeepc.signals.reading.cells import is_missing, is_moment, is_value, is_word
from ddeepc.signals.reading.names import Key, is_position, matches

Row = tuple[int, list[str]]  # its number in the file, and its cells

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[%°/:].*|deg ?[CFK]|[mµunk]?(s|sec|secs|seconds?|V|A|W|Pa|bar|g|m|l|Hz)"
    r"|min|minutes?|h|hrs?|hours?|days?|[CFK-]|rpm|psi|ppm|pct|percent|units?",
    re.IGNORECASE,
)


@dataclass
class Layout:
    header: list[str]  # one name for each column, '' where there is none
    units: list[str]
    numeric: list[int]  # the columns that mostly hold values
    needed: int  # a row with fewer cells has lost some
    header_at: int | None  # indices into the sample
    data_at: int


def find_layout(sample: list[Row], keys: Sequence[Key], source: str, blanks: bool) -> Layout:
    """Work out the layout from the first rows of a file, none of them empty.

    `blanks` says that the cells were separated by blanks, which names may hold too.
    """
    rows = [cells for _, cells in sample]
    body = [row for row in rows if any(map(is_value, row)) and not is_comment(row)]
    if paired := _paired_header(rows):
        return paired
    ragged = _ragged_start(body)
    body = ragged or body[len(body) // 2 :]
    body = body[:: len(body) // 100 + 1]
    hits = Counter(i for row in body for i, cell in enumerate(row) if is_value(cell))
    numeric = sorted(i for i, times in hits.items() if times > len(body) / 2) or sorted(hits)
    first = next((i for i, row in enumerate(rows) if _is_data(row, numeric)), None)
    if first is None:
        raise DeePCError(
            f"{source} has no rows of numbers. Give a table with a row for each sample and a "
            "column for each signal, separated by commas, semicolons, tabs or blanks."
        )
    # Rows above that have a time in the same place are data too, whatever else they hold.
    times = [i for i, cell in enumerate(rows[first]) if is_moment(cell) and ":" in cell]
    while first and times and all(map(is_moment, _pick(rows[first - 1], times))):
        if len(rows[first - 1]) < len(rows[first]) or is_comment(rows[first - 1]):
            break
        first -= 1
    lengths = sorted(map(len, body))
    needed = min(lengths[len(lengths) // 4], numeric[-1] + 1)
    header_at = _named_header(rows, first, keys, numeric)
    if header_at is None:
        header_at = _likely_header(rows, first, numeric)
    if header_at is None and _counts_columns(rows[first]):
        header_at = first
    filled = sorted(map(_filled, body))[len(body) // 2]
    if header_at is None:
        blank = [""] * max(filled, lengths[len(lengths) // 2])
        return Layout(blank, blank, numeric, needed, None, first)

    header = _names(rows, header_at)
    if blanks:
        header = _rejoined(header, body[-1])
    too_few = max(len(header), len(rows[header_at])) <= numeric[-1]
    if too_few or (blanks and len(header) > max(map(len, rows[header_at + 1 :] or rows))):
        raise DeePCError(
            f"{source}, row {sample[header_at][0]}: the header has {len(header)} names, but the "
            f"rows below have {filled} cells. Name every column, and separate the cells by "
            "something that is in no name or number, such as a tab."
        )
    header += [""] * (numeric[-1] + 1 - len(header))
    data_at, units = header_at + 1, [""] * len(header)
    while data_at < len(rows) and is_heading(rows[data_at], numeric):
        if _is_units(rows[data_at]) and not any(units):
            units = [cell.strip() for cell in rows[data_at]] + units
        data_at += 1
    return Layout(header, units[: len(header)], numeric, needed, header_at, data_at)


def is_comment(row: list[str]) -> bool:
    return row[0].startswith(("#", "//")) and (row[0] == "#" or not _is_error(row[0]))


def _is_error(cell: str) -> bool:
    """Say whether `cell` is a spreadsheet's #N/A or the like, and not InfluxDB's #group."""
    return is_missing(cell) and not cell.islower()


def _paired_header(rows: list[list[str]]) -> Layout | None:
    """Recognise TwinCAT Scope's header: rows of an attribute's name and each signal's value.

    The attribute's name stands above the signal's own time column, which counts milliseconds.
    """
    first = next((at for at, row in enumerate(rows) if is_value(row[0])), 0)
    named = [at for at in range(first) if rows[at][0] == "Name" and len(rows[at]) > 1]
    if not named:
        return None
    cells = [cell.strip() for cell in rows[named[-1]][: _filled(rows[named[-1]])]]
    clocks = [i for i, cell in enumerate(cells) if cell == "Name"]
    timed = any(row[0].startswith("SampleTime") for row in rows[:first])
    if not (clocks[1:] or timed) or cells[-1] == "Name" or _filled(rows[first]) > len(cells):
        return None
    header = [f"{cells[i + 1]} time" if i in clocks else name for i, name in enumerate(cells)]
    units = ["ms" * (i in clocks) for i in range(len(cells))]
    return Layout(header, units, list(range(len(cells))), len(cells), named[-1], first)


def _ragged_start(body: list[list[str]]) -> list[list[str]]:
    """Return the first rows, if all of them are values and each later row has lost some columns."""
    counts = [sum(map(is_value, row)) for row in body[:: len(body) // 200 + 1]]
    if len(counts) < 6 or counts[2] < 4 or counts[2] - counts[-1] < 2:
        return []
    if any(later > earlier for earlier, later in pairwise(counts[2:])):
        return []
    return [row for row in body[: len(body) // 2] if sum(map(is_value, row)) == counts[2]]


def is_heading(row: list[str], numeric: list[int]) -> bool:
    """Say whether `row` has text in place of the values, and not a logger's word for 'bad'."""
    cells = _pick(row, numeric)
    words = [cell for cell in cells if is_word(cell)]
    if all(re.fullmatch(r"\s*(-{3,}|={3,})\s*", cell) for cell in cells):
        return True
    if any(map(is_value, cells)):
        # A unit such as 1/s or 1 may pass for a value.
        return is_word(cells[0]) and len(words) > len(cells) / 2 and _is_units(row)
    return bool(words) and (len(set(cells)) > 1 or _is_units(row))


def _pick(row: list[str], columns: list[int]) -> list[str]:
    return [row[i] if i < len(row) else "" for i in columns]


def _words(row: list[str]) -> int:
    return sum(map(is_word, row))


def _filled(row: list[str]) -> int:
    """Return the length of `row` without trailing separators."""
    return max((i + 1 for i, cell in enumerate(row) if cell.strip()), default=0)


def _is_data(row: list[str], numeric: list[int]) -> bool:
    cells = _pick(row, numeric)
    if not cells or is_comment(row) or not is_value(cells[0]):
        return False
    values = sum(map(is_value, cells))
    marks = sum(is_missing(cell) for cell in cells if cell.strip())
    return values + marks > len(cells) / 2


def _counts_columns(row: list[str]) -> bool:
    """Say whether `row` is the header 0, 1, 2, ... of a DataFrame saved without names."""
    cells = row if row[0] else row[1:]
    return len(cells) > 2 and cells == [str(i) for i in range(len(cells))]


def _is_units(row: list[str]) -> bool:
    cells = [cell.strip() for cell in row if cell.strip()]
    units = [cell for cell in cells if _UNIT.fullmatch(cell) and not re.match(r".+[(\[]", cell)]
    return len(units) >= len(cells) / 2


def _names(rows: list[list[str]], at: int) -> list[str]:
    names = [" ".join(cell.split()) if "\n" in cell else cell.strip() for cell in rows[at]]
    if len(names[0]) > 1:
        names[0] = names[0].removeprefix("#").strip()
    if at and len(rows[at - 1]) == len(names) and sum(map(bool, rows[at - 1])) > 1:
        # A name in a cell that spans both rows of a two-row header is in the upper one.
        names = [name or above.strip() for name, above in zip(names, rows[at - 1], strict=True)]
    return names[: _filled(names)]


def _rejoined(names: list[str], row: list[str]) -> list[str]:
    """Put together names that blanks have split, until there is one for each cell of `row`."""
    names = [name.rstrip(",;") for name in names]
    if len(names) > len(row) and names[0] in ("%", "//", ""):  # a comment sign
        del names[0]
    for i in reversed(range(1, len(names))) if len(names) > len(row) else ():
        if re.fullmatch(r"\d+( .*)?|[(\[].*[)\]]", names[i]):  # Heater 1 (%)
            names[i - 1 : i + 1] = [f"{names[i - 1]} {names[i]}"]
    for i, cell in enumerate(row):
        if len(names) > len(row) and re.search(r"\d +\d+:\d", cell):
            del names[i]  # 'Date Time' above a date and its time, which are one cell
    return names


def _named_header(
    rows: list[list[str]], first: int, keys: Sequence[Key], numeric: list[int]
) -> int | None:
    """Return the row that holds the most of the user's names, nearest the data among equals."""
    names = [key for key in keys if isinstance(key, str) and not is_position(key)]
    best, most = None, 0
    for at in [*reversed(range(first)), *range(first, min(first + 20, len(rows)))]:
        if most == len(names):
            break
        header = _names(rows, at)
        # In a long table the names are tags, which stand in rows of data.
        cells = _pick(rows[at], numeric)
        if any(map(is_value, cells)) and not any(matches(name, cells) for name in names):
            continue
        if (found := sum(bool(matches(name, header)) for name in names)) > most:
            best, most = at, found
    return best


def _likely_header(rows: list[list[str]], first: int, numeric: list[int]) -> int | None:
    """Return the last full row of text above the data that is not a row of units."""
    units = None
    for at in reversed(range(max(first - 5, 0), first)):
        cells = _pick(rows[at], numeric)
        if not any(map(is_word, cells)):
            continue
        if _is_units(rows[at]):
            units = at
        elif all(cell.strip() for cell in cells[1:]) and _words(rows[at]) > 1:
            return at
        elif at == first - 1 and len(cells) > 2 and all(cells) and is_word(cells[0]):
            return at  # channels that are named by number
    return units
