"""Which rows of a log each fit holds out."""

import numpy as np
from numpy.typing import NDArray

FOLDS = 4


def block_rows(length: int) -> float:
    """Return the length of the blocks that the folds take in turn, for a log of `length` rows."""
    return length / (FOLDS * min(max(length // 250, 1), 4))


def fold_of(rows: NDArray[np.intp], length: int) -> NDArray[np.intp]:
    return (rows / block_rows(length)).astype(np.intp) % FOLDS
