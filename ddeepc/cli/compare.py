"""`ddeepc compare`: would a controller have done better than what ran during a log?"""

import argparse
import json
import math
from pathlib import Path

import numpy as np

from ddeepc.cli import config, goals, listing, logs, messages
from ddeepc.control.controller import Controller
from ddeepc.control.storage import is_controller
from ddeepc.errors import DeePCError
from ddeepc.evaluation.replay import Comparison, compare
from ddeepc.live.record import is_record, record_columns
from ddeepc.loading import load
from ddeepc.signals.log import Log, changed


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("controller", metavar="CONTROLLER", help="Try this controller, or models:/NAME@champion.")
    logs.add_log_arguments(parser)
    parser.epilog = (
        "The log is read as the controller's own was, unless flags say otherwise. Put a second "
        "controller before the logs to compare the two."
    )
    add(
        "--at",
        action="append",
        default=[],
        metavar="C=VALUE",
        help="Give an output's set-point, if that was fixed and the log has no column for it.",
    )
    add("--report", type=Path, metavar="FILE", help="Write the result as this HTML page.")
    add("--plot", type=Path, metavar="FILE", help="Draw it into this PNG, SVG or PDF file.")
    add("--json", action="store_true", help="Print JSON in place of words.")


def main(args: argparse.Namespace) -> None:
    controller, other, sources = load(args.controller), None, [Path(args.controller), *args.logs]
    # A path has only one of the address's slashes, and on Windows it leans the other way.
    second = args.logs[0].as_posix() if args.logs else ""
    if second.startswith("models:/") or is_controller(second):
        other, args.logs = load(second), args.logs[1:]
    if not args.logs:
        raise DeePCError("Name a log of ordinary operation after the controller.")
    if args.report:
        logs.require_writable("--report", args.report, sources)
    if args.plot:
        listing.require_picture(args.plot, [*sources, *filter(None, [args.report])])
    found = compare(controller, _read(args, controller), other=other)

    # Imported late, so that a mistake above is reported without a wait for Matplotlib.
    from ddeepc.evaluation.reports import replay

    if args.report:
        replay.write_comparison(found, controller, args.report)
    if args.plot:
        listing.save_picture(replay.comparison_figure(found, controller), args.plot)
    if args.json:
        print(json.dumps(_facts(found), indent=2))
        return
    print(messages.table(replay.comparison_table(found, controller)))
    for note in found.notes:
        print(messages.wrapped(note, "  note: "))
    print(f"\n{messages.wrapped(found.summary)}")
    written = " and ".join(map(str, filter(None, [args.report, args.plot])))
    print(
        f"Wrote {written}." if written else "Add --plot FILE.png or --report FILE.html to see it."
    )


def _read(args: argparse.Namespace, controller: Controller) -> Log:
    """Return the log at the controller's period, under its names, with any fixed set-points."""
    names = {key: getattr(controller, key) for key in ("inputs", "outputs", "disturbances")}
    own = controller.origin.get("description", {}).get("data", {})
    if all(is_record(path, controller.spec) for path in args.logs):
        own = record_columns(controller.spec)
    # What was left out of the controller's log, and its columns of no use, concern only that log.
    kept = {key: x for key, x in own.items() if key not in ("exclude", "ignore", "known", "period")}
    fixed = goals.numbers("--at", args.at, controller.outputs)
    if typed := kept.get("outputs"):
        columns = kept.get("set_points", {}).items()
        stay = {x for x, name in zip(typed, controller.outputs, strict=True) if name not in fixed}
        kept["set_points"] = {output: x for output, x in columns if output in stay}
    config.complete(args, {"data": {key: [*x] for key, x in names.items()} | kept})
    try:
        log = logs.read(args, args.logs).at(controller.period)
    except DeePCError as error:
        if "has no column" not in str(error) or not args.set_points:
            raise
        example = f"--at {controller.tracked[0]}=VALUE"
        raise DeePCError(f"{error} If a set-point was fixed, give it as {example}.") from None
    if [len(getattr(log, key)) for key in names] != [*map(len, names.values())]:
        raise DeePCError(f"The log is {log}, which does not suit {controller}. Name its columns.")
    beside = {
        kind: {
            new: x[old]
            for old, new in zip(getattr(log, key), names[key], strict=True)
            if old in (x := getattr(log, kind))
        }
        for kind, key in (
            ("set_points", "outputs"),
            ("automatic", "inputs"),
            ("measured", "outputs"),
        )
    }
    beside["set_points"] |= {name: np.full(len(log), value) for name, value in fixed.items()}
    return changed(log, **names | {"disturbances": names["disturbances"] or None}, **beside)


def _facts(found: Comparison) -> dict[str, object]:
    ratios = zip(found.outputs, found.ratio, found.low, found.high, strict=True)
    return {
        "summary": found.summary,
        "outputs": {
            name: {"verdict": found.verdicts[name]}
            | {
                k: x if math.isfinite(x) else None
                for k, x in zip(("ratio", "low", "high"), own, strict=True)
            }
            for name, *own in ratios
        },
        "figures": [each._asdict() for each in found.figures],
        "notes": found.notes,
    }
