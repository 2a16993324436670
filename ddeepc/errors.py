"""The one exception that users see, and the refusals that several parts share."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

# The packages of extras that other packages import first.
_EXTRAS = {"cryptography": "opcua", "dask": "dask", "distributed": "dask", "psycopg": "postgres"}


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


class MissingPackage(DeePCError, ImportError):
    """A part of ddeepc needs a package that this install lacks."""


def missing_extra(package: str, extra: str = "") -> DeePCError:
    """Return the error for a package of this `extra`, or of the whole install."""
    suffix = extra and f"[{extra}]"
    return MissingPackage(
        f"This needs the package {package}, which is not installed. "
        f'Install it with: pip install ".{suffix}" in a clone of ddeepc '
        f'(or pip install "<wheel file>{suffix}").'
    )


@contextmanager
def naming_missing_packages() -> Iterator[None]:
    """Say what to install, if an import fails because this is only the run-time install."""
    try:
        yield
    except ModuleNotFoundError as error:
        package = (error.name or "ddeepc").partition(".")[0]
        if package == "ddeepc":
            raise
        raise missing_extra(package, _EXTRAS.get(package, "")) from error
