"""The one exception that users see, and refusals that several parts share."""

from numbers import Integral
from typing import Any


class DeePCError(Exception):
    """Something that the caller can put right. The message names the cause and the remedy."""


def whole(name: str, value: Any, least: int, most: int) -> int:
    """Return the argument `name` as an int, or refuse it."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise DeePCError(f"{name} is {value!r}. Give a whole number from {least} to {most}.")
    return int(value)


def missing_extra(package: str, extra: str) -> DeePCError:
    """Return the error for an optional part that is not installed."""
    return DeePCError(
        f"This needs the package {package}, which is not installed. "
        f'Install it with: pip install ".[{extra}]" in a clone of ddeepc '
        f'(or pip install "<wheel file>[{extra}]").'
    )
