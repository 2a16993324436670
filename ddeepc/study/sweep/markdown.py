"""Markdown tables, for the sweep and the benchmarks."""

from collections.abc import Iterable, Sequence


def markdown_table(header: Sequence[str], rows: Iterable[Iterable[str]]) -> str:
    """Return the table's lines. A cell is shown as it is typed, whatever it holds."""

    def escaped(cell: str) -> str:
        return "".join(f"\\{c}" if c in "\\|<[*`" else c for c in " ".join(cell.split()))

    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(escaped, line))} |\n" for line in lines)
