"""A diagnosis in plain words, for the terminal."""

import argparse
import shutil
import textwrap
from collections.abc import Iterable

from ddeepc.diagnosis import Diagnosis, Finding
from ddeepc.phrases import counted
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


def duration(seconds: float) -> str:
    units = (86400, "days"), (3600, "h"), (60, "min")
    size, name = next((unit for unit in units if seconds >= 3 * unit[0]), (1, "s"))
    return f"{seconds / size:.3g} {name}"


def listed(findings: Iterable[Finding]) -> str:
    return "\n".join(wrapped(one.message, f"  {_LABELS[one.severity]}: ") for one in findings)


def what_was_read(args: argparse.Namespace, log: Log, recorded: Log, timed: bool) -> str:
    lines = [
        f"Read {len(recorded)} rows in {counted(len(recorded.starts), 'experiment')}, "
        f"at a period of {recorded.period:g} s."
    ]
    for role, names, values in (
        ("input ", log.inputs, recorded.u),
        ("output", log.outputs, recorded.y),
        ("disturbance", log.disturbances, recorded.d),
    ):
        for name, column in zip(names, values.T, strict=True):
            lines.append(f"  {role} {name}: {column.min():g} to {column.max():g}")
    lines += [wrapped(note, "  note: ") for note in log.notes]
    if not timed and args.period is None:
        hint = "Rows are taken to be 1 s apart. Give --time, or the time between rows as --spacing."
        lines.append(wrapped(hint, "  note: "))
    if log.period != recorded.period:
        which = "given" if args.period else "proposed"
        lines.append(f"Working with {len(log)} rows at the {which} period of {log.period:g} s.")
    return "\n".join(lines)


def what_was_found(diagnosis: Diagnosis) -> str:
    facts = diagnosis.as_dict()
    lines = ["Step responses:"] if facts["responses"] else []
    for path in facts["responses"]:
        settling = path["settling_time"]
        lines.append(
            f"  {path['input']} -> {path['output']}: "
            f"{'gain' if settling else 'slope'} {path['gain']:g}, "
            + (
                "weak"
                if path["weak"]
                else f"dead time {path['dead_time']:g} s, "
                + (f"settles in {settling:g} s" if settling else "does not settle")
            )
        )
    if model := facts["model"]:
        kind = "nonlinear" if model["nonlinear"] else "linear"
        lines.append(
            f"The model is {kind}. Its responses are uncertain by {model['response_error']:.1%}."
        )
    if held := facts["held_out"]:
        lines.append(f"Prediction of held-out rows, {held['steps']} samples ahead:")
        lines += [
            f"  {name}: {score['explained']:.0%} of its movement explained, "
            f"typical error {score['rmse']:g}"
            for name, score in held["outputs"].items()
        ]
    if diagnosis.findings:
        lines += ["Findings:", listed(diagnosis.findings)]
    return "\n".join(lines)
