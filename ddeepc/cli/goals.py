"""The options of `check` and `fit` that say what the controller is to do."""

import argparse
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ddeepc.cli.logs import positive
from ddeepc.errors import DeePCError
from ddeepc.signals.intervals import typed_range
from ddeepc.signals.log import Array, Log

Limits = tuple[Array, Array]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what the controller is to do").add_argument
    many: dict[str, Any] = {"action": "append", "default": []}
    add(
        "--limit",
        **many,
        metavar="A=LOW:HIGH",
        help="Limit an input or an output. Repeat the flag for each. A=0: and A=:100 limit only "
        "one side.",
    )
    add("--rate-limit", **many, metavar="A=STEP", help="Limit an input's change in one period.")
    add(
        "--weight",
        **many,
        metavar="C=W",
        help="Say how much an output's error counts (default: 1). With 0, the output has no "
        "set-point and only keeps its --limit.",
    )
    add(
        "--target", **many, metavar="A=VALUE", help="Say where an input should rest if it is spare."
    )
    add(
        "--calm",
        type=float,
        help="Go above 1 for a calmer and more robust loop, or below 1 for a faster one.",
    )


def of(args: argparse.Namespace, log: Log) -> dict[str, Any]:
    """Return them, but for --calm, as arguments of `ddeepc.fit`."""
    inputs, outputs = (log.inputs, args.inputs), (log.outputs, args.outputs)
    u_limits, y_limits = _limits(args, log)
    return {
        "u_limits": u_limits,
        "y_limits": y_limits,
        "rate_limits": _per_column("--rate-limit", args.rate_limit, *inputs, math.inf, positive),
        "output_weights": _per_column("--weight", args.weight, *outputs, 1.0, _weight),
        "input_targets": _per_column("--target", args.target, *inputs, math.nan, _number),
    }


def _limits(args: argparse.Namespace, log: Log) -> tuple[Limits, Limits]:
    """Return the input and the output limits of --limit, infinite where there is none."""
    names = (*log.inputs, *log.outputs)
    low, high = np.full(len(names), -np.inf), np.full(len(names), np.inf)
    typed = [*args.inputs, *args.outputs]
    for i, text in _assignments("--limit", args.limit, names, typed, "0:100"):
        low[i], high[i] = typed_range("--limit", names[i], text)
    m = len(log.inputs)
    return (low[:m], high[:m]), (low[m:], high[m:])


def _per_column(
    flag: str,
    given: list[str],
    names: Sequence[str],
    typed: Sequence[str],
    default: float,
    parse: Callable[[str], float],
) -> Array | None:
    """Return one number for each column from options like A=5; None if there are none."""
    values = np.full(len(names), default)
    for i, text in _assignments(flag, given, names, typed, "5"):
        try:
            values[i] = parse(text)
        except argparse.ArgumentTypeError as error:
            raise DeePCError(f"{flag} {names[i]}: {error}.") from None
    return values if given else None


def _number(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number")


def _weight(text: str) -> float:
    return _number(text) and positive(text)


def _assignments(
    flag: str, given: list[str], names: Sequence[str], typed: Sequence[str], example: str
) -> Iterator[tuple[int, str]]:
    """Yield the column and value of each NAME=VALUE, named as in the file or as it was typed."""
    seen = set()
    for item in given:
        name, equals, value = item.rpartition("=")
        if not equals:
            raise DeePCError(f"{flag} {item} names no column. Write {flag} {names[0]}={example}.")
        spellings = [*typed, *names]
        found = [i for i, known in enumerate(spellings) if known == name.strip()] or [
            i for i, known in enumerate(spellings) if known.casefold() == name.strip().casefold()
        ]
        if not found:
            raise DeePCError(f"{flag} {item}: {name!r} is not one of {', '.join(names)}.")
        column = found[0] % len(names)
        if column in seen:
            raise DeePCError(f"{flag} is given twice for {names[column]}. Give it once.")
        seen.add(column)
        yield column, value
