"""The options of `check` and `fit` that say what the controller is to do."""

import argparse
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from ddeepc.cli.logs import positive
from ddeepc.control.goals import Goals
from ddeepc.errors import DeePCError
from ddeepc.signals.intervals import typed_range
from ddeepc.signals.log import Log
from ddeepc.training.settings import settings_for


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
        "--relay",
        **many,
        metavar="A=ON:OFF",
        help="Say that an input is only on or off, and for how many seconds it must stay so.",
    )
    add(
        "--rank",
        **many,
        metavar="C=N",
        help="Say whose --limit gives way last: 1 before 2, and those before any without a rank.",
    )
    add(
        "--price",
        **many,
        metavar="A=COST",
        help="Give the cost of one unit of an input or an output. Spare inputs lower the total.",
    )
    add(
        "--sum-limit",
        **many,
        metavar="A,B=LOW:HIGH",
        help="Limit a sum of inputs. Write a weight before its name, as in A,2*B=:8.",
    )
    add(
        "--calm",
        type=float,
        help="Go above 1 for a calmer and more robust loop, or below 1 for a faster one.",
    )


def of(args: argparse.Namespace, log: Log) -> Goals:
    """Return the description's goals, with what the flags say in their place."""
    inputs, outputs = (log.inputs, args.inputs), (log.outputs, args.outputs)
    # The flags may give what the description lacks, so only the whole is checked.
    goals, m = Goals.read(log, args.control.options(log)), len(log.inputs)
    names, typed = (*log.inputs, *log.outputs), args.inputs + args.outputs
    for i, text in _assignments("--limit", args.limit, names, typed, "0:100"):
        ends = goals.u_limits[:, i] if i < m else goals.y_limits[:, i - m]
        ends[:] = typed_range("--limit", names[i], text)
    for values, flag, given, (columns, spelt), parse in (
        (goals.rate_limits, "--rate-limit", args.rate_limit, inputs, positive),
        (goals.output_weights, "--weight", args.weight, outputs, _weight),
        (goals.input_targets, "--target", args.target, inputs, _number),
        (goals.ranks, "--rank", args.rank, outputs, _number),
        (goals.prices, "--price", args.price, (names, typed), _number),
    ):
        for i, text in _assignments(flag, given, columns, spelt, "5"):
            try:
                values[i] = parse(text)
            except argparse.ArgumentTypeError as error:
                raise DeePCError(f"{flag} {columns[i]}: {error}.") from None
    for i, text in _assignments("--relay", args.relay, *inputs, "10:10"):
        on, colon, off = text.partition(":")
        try:
            goals.least_on[i], goals.least_off[i] = _number(on), _number(off if colon else on)
        except argparse.ArgumentTypeError as error:
            raise DeePCError(
                f"--relay {log.inputs[i]}: {error}. Write two times, as in 10:30."
            ) from None
    sums = (
        {"sum_limits": [_sum(text, *inputs) for text in args.sum_limit]} if args.sum_limit else {}
    )
    return Goals.of(log, goals.options() | sums, args.method == "deep_rollout")


def numbers(flag: str, given: list[str], names: Sequence[str]) -> dict[str, float]:
    """Return the number that each NAME=VALUE gives."""
    try:
        return {names[i]: _number(x) for i, x in _assignments(flag, given, names, names, "5")}
    except argparse.ArgumentTypeError as error:
        raise DeePCError(f"{flag}: {error}.") from None


def _sum(text: str, names: Sequence[str], typed: Sequence[str]) -> tuple[Any, float, float]:
    terms, _, ends = text.rpartition("=")
    if not terms:
        raise DeePCError(f"--sum-limit {text} names no inputs. Write {','.join(names[:2])}=0:8.")
    given = []
    for term in terms.split(","):
        weight, times, name = term.partition("*")
        given.append(f"{name}={weight}" if times and term not in (*names, *typed) else f"{term}=1")
    try:
        weights = {
            names[i]: _number(x) for i, x in _assignments("--sum-limit", given, names, typed, "")
        }
    except argparse.ArgumentTypeError as error:
        raise DeePCError(f"--sum-limit {text}: {error}.") from None
    return weights, *typed_range("--sum-limit", terms, ends)


def scales(args: argparse.Namespace) -> dict[str, Any]:
    return dict(args.control.model_dump(include={"u_scale", "y_scale"}, exclude_none=True))


def settings(args: argparse.Namespace, method: str) -> dict[str, Any]:
    """Return those of the method's settings that the description or the flags have changed."""
    given = args.control.settings.get(method, {}) | (
        {} if args.calm is None else {"calm": args.calm}
    )
    for item in getattr(args, "set", ()):
        name, equals, value = item.partition("=")
        if not equals:
            raise DeePCError(f"--set {item} has no value. Write NAME=VALUE, as in batches=2000.")
        given[name] = value.split(",") if name == "hidden" else value
    return settings_for(method, given).model_dump(mode="json", exclude_defaults=True)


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
