"""A diagnosis in plain words, for the terminal."""

import argparse
import shutil
import textwrap
from collections.abc import Iterable, Sequence

from ddeepc.diagnosis import Diagnosis, Finding
from ddeepc.phrases import counted, duration, figure, period_of, span
from ddeepc.signals.log import Log

_LABELS = {"hopeless": "STOP", "doubtful": "WARNING", "note": "note"}


def wrapped(text: str, label: str = "") -> str:
    width = min(max(shutil.get_terminal_size((100, 24)).columns, 40), 100)
    return textwrap.fill(
        text,
        width,
        initial_indent=label,
        subsequent_indent=" " * len(label),
        break_long_words=False,
        break_on_hyphens=False,
    )


def table(rows: Sequence[Sequence[str]]) -> str:
    widths = [min(max(map(len, column)), 50) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def listed(findings: Iterable[Finding]) -> str:
    return "\n".join(wrapped(one.message, f"  {_LABELS[one.severity]}: ") for one in findings)


def what_was_read(args: argparse.Namespace, log: Log, recorded: Log, timed: bool) -> str:
    lines = [
        f"Read {len(recorded)} rows in {counted(len(recorded.starts), 'experiment')}, "
        f"at a period of {period_of(recorded.period)}."
    ]
    for role, names, values in (
        ("input ", log.inputs, recorded.u),
        ("output", log.outputs, recorded.y),
        ("disturbance", log.disturbances, recorded.d),
    ):
        for name, column in zip(names, values.T, strict=True):
            place = f" (column {log.positions[name]})" if name in log.positions else ""
            lines.append(f"  {role} {name}{place}: {' to '.join(span(column.min(), column.max()))}")
    lines += [wrapped(note, "  note: ") for note in log.notes]
    if not timed and args.period is None:
        hint = "Rows are taken to be 1 s apart. Give --time, or the time between rows as --spacing."
        lines.append(wrapped(hint, "  note: "))
    if log.period != recorded.period:
        which = "given" if args.period else "proposed"
        period = period_of(log.period)
        lines.append(f"Working with {len(log)} rows at the {which} period of {period}.")
    return "\n".join(lines)


def what_was_found(diagnosis: Diagnosis) -> str:
    facts = diagnosis.facts()
    lines = (
        ["Step responses, with intervals that hold the truth nine times in ten:"]
        if facts["responses"]
        else []
    )
    for path in facts["responses"]:
        settling, (low, high) = path["settling_time"], path["gain_interval"]
        lines.append(
            f"  {path['input']} -> {path['output']}: "
            f"{'gain' if settling else 'slope'} {figure(path['gain'], 2)} "
            f"({figure(low, 2)} to {figure(high, 2)}){'' if settling else ' a second'}, "
            + (
                "weak"
                if path["weak"]
                else f"dead time {duration(path['dead_time'])}, "
                + (f"settles in {duration(settling)}" if settling else "does not settle")
            )
        )
    if facts["responses"] and (held := facts["held_out"]):
        kind = "nonlinear" if facts["model"]["nonlinear"] else "linear"
        ahead = duration(held["steps"] * diagnosis.log.period)
        lines.append(f"The model is {kind}. Its prediction of held-out rows, {ahead} ahead:")
        lines += [
            f"  {name}: {score['explained']:.0%} of its movement explained, "
            f"typical error {figure(score['rmse'], 2)}"
            for name, score in held["outputs"].items()
        ]
    if diagnosis.findings:
        lines += ["Findings:", listed(diagnosis.findings)]
    return "\n".join(lines)
