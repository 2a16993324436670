"""`ddeepc check` without columns: which signals a file holds."""

import argparse
import json
from pathlib import Path
from typing import Any

from ddeepc.cli import logs, messages
from ddeepc.errors import DeePCError
from ddeepc.files import atomic_write
from ddeepc.phrases import command_line, duration, period_of
from ddeepc.signals.reading.survey import Signal, survey


def main(args: argparse.Namespace) -> None:
    signals, notes = survey(list(args.logs), args.time, **logs.file_options(args))
    facts = [signal.facts() for signal in signals]
    if args.plot:
        from ddeepc.evaluation.reports.signal_plots import signals_figure

        save_picture(signals_figure(signals), args.plot)
    if args.json:
        print(json.dumps({"signals": facts, "notes": notes}, indent=2))
        return
    for source in dict.fromkeys(signal.source for signal in signals):
        print(f"Signals in {source}:")
        print(_table([one for one in facts if one["source"] == source]))
    for note in notes:
        print(messages.wrapped(note, "  note: "))
    print(f"They are drawn in {args.plot}." if args.plot else "Add --plot FILE.png to see them.")
    print("To check the log, name what you set and what you control:")
    print(f"  {_next_command(args, signals)}")


def require_picture(path: Path, protected: list[Path]) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise DeePCError(f"--plot {path} is no picture. End its name in .png, .svg or .pdf.")
    logs.require_writable("--plot", path, protected)


def save_picture(figure: Any, path: Path) -> None:
    from ddeepc.evaluation.reports.page import drawn

    with atomic_write(path) as scratch:
        scratch.write_bytes(drawn(figure, path.suffix[1:].lower()))


def _table(facts: list[dict[str, Any]]) -> str:
    rows = [("name", "values", "range", "logged")]
    for one in facts:
        moves = one["low"] < one["high"]
        span = f"{one['low']:g} to {one['high']:g}" if moves else f"always {one['low']:g}"
        bad = f" and {one['bad']:,} bad" if one["bad"] else ""
        # A file's text must not steer the terminal.
        name = one["name"] if one["name"].isprintable() else repr(one["name"])
        rows.append((name, f"{one['values']:,}{bad}", span, _pace(one)))
    return messages.table(rows)


def _pace(facts: dict[str, Any]) -> str:
    if facts["period"] is None:
        return "without times" if facts["time"] is None else "once"
    every = "every" if facts["even"] else "unevenly, about every"
    return f"{every} {period_of(facts['period'])} for {duration(facts['duration'])}"


def _next_command(args: argparse.Namespace, signals: list[Signal]) -> str:
    words = ["ddeepc", "check", *map(str, args.logs), "--inputs", "A,B", "--outputs", "C,D"]
    clock = args.time or signals[0].clock
    if clock and clock.isprintable():
        words += ["--time", clock]
    for name, value in logs.file_options(args).items():
        if value is not None:
            flag = f"--{'no-' * (value is False)}{name}"
            words += [flag] if isinstance(value, bool) else [flag, value]
    return command_line(words) + ("" if clock else " --spacing SECONDS")
