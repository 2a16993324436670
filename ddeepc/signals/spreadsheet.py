"""Text cells that a spreadsheet shows as they are, and does not run as formulas."""

import re

# Apostrophes that are already there count too, so that `unescaped` undoes `escaped` exactly.
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[=+\-@])")


def escaped(text: str) -> str:
    """Return `text` for a CSV cell, behind an apostrophe if it begins like a formula.

    Examples
    --------
    >>> escaped("=1+1"), escaped("T1")
    ("'=1+1", 'T1')
    """
    return f"'{text}" if _FORMULA.match(text) else text


def unescaped(cell: str) -> str:
    """Return the text that `escaped` turned into `cell`.

    Examples
    --------
    >>> unescaped("'=1+1"), unescaped("'T1'")
    ('=1+1', "'T1'")
    """
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
