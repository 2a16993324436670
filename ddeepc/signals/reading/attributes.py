"""A long table's further columns of numbers, which are signals of the row's tag."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ddeepc.signals.reading.long_layout import LongLayout
from ddeepc.signals.reading.numbers import is_blank, tidy
from ddeepc.signals.reading.sheet import Batch, Sheet
from ddeepc.signals.reading.table import Indices


class WithAttributes(Sheet):
    """Gives each such cell a row of its own, under the tag `<tag>.<column>`."""

    def __init__(self, sheet: Sheet, layout: LongLayout) -> None:
        super().__init__(sheet.table, sheet.header, sheet.units, sheet.size, sheet.title)
        self._sheet, self._layout = sheet, layout

    def preview(self, position: int) -> list[str]:
        return self._sheet.preview(position)

    def batches(self, needed: Sequence[int], ragged: bool) -> Iterator[Batch]:
        for batch in self._sheet.batches(needed, True):  # a tag without any has a short row
            yield self._of(batch, None)
            yield from (self._of(batch, attribute) for attribute in self._layout.attributes)

    def _of(self, batch: Batch, attribute: int | None) -> Batch:
        layout, rows = self._layout, np.arange(len(batch.rows))
        if attribute is not None:
            needed = attribute, layout.labels[-1]
            rows = rows[~np.any([is_blank(batch.cells(i, None)) for i in needed], axis=0)]

        def cells(position: int, kept: Indices | None) -> pa.Array:
            taken = rows if kept is None else rows[kept]
            if position in layout.values:  # as text, since the columns' types differ
                return tidy(batch.cells(position if attribute is None else attribute, taken))
            if position != layout.labels[-1]:
                return batch.cells(position, taken)
            label = tidy(batch.cells(position, taken))
            suffix = "" if attribute is None else f".{self.header[attribute]}"
            return pc.binary_join_element_wise(
                label, *(pa.scalar(text, label.type) for text in (suffix, ""))
            )

        return Batch(batch.rows[rows], cells)
