"""`ddeepc check`: what a log holds, and whether a controller can be learned from it."""

import argparse
import csv
import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ddeepc.cli import config, goals, listing, logs, messages
from ddeepc.diagnosis import Diagnosis, diagnose
from ddeepc.errors import DeePCError
from ddeepc.evaluation.assessment import assess
from ddeepc.files import atomic_write
from ddeepc.identification.identify import identify
from ddeepc.methods import train
from ddeepc.phrases import period_of
from ddeepc.signals.spreadsheet import escaped

_OF_THE_LOG = "coarse_log", "outputs_tied"  # the other notes on a controller can wait for `fit`
_MEANING = {
    "good": "A controller can be learned from this log.",
    "doubtful": "A controller can be fitted, but better data should come before you trust it.",
    "hopeless": "No controller can be learned from this log as it is.",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    logs.add_log_arguments(parser)
    config.add_argument(parser)
    goals.add_arguments(parser)
    parser.epilog = "Without --inputs and --outputs, it lists the signals in the files."
    parser.add_argument("--json", action="store_true", help="Print JSON in place of words.")
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="Draw the signals into this PNG, SVG or PDF file."
    )
    parser.add_argument(
        "--experiment",
        type=Path,
        metavar="FILE",
        help="Write a test that would improve the log to this CSV file. It keeps any --limit.",
    )
    parser.add_argument(
        "--experiment-on",
        choices=["commands", "set-points", "manual"],
        help="Put its steps on top of the loops' commands, on their set-points, or on inputs in "
        "manual (default: commands if the log was taken under feedback, and else manual).",
    )
    parser.add_argument(
        "--write-config",
        type=Path,
        metavar="FILE",
        help="Describe the plant in this new YAML file, to edit and give as --config.",
    )


def main(args: argparse.Namespace) -> None:
    config.complete(args)
    if args.write_config:
        logs.require_writable("--write-config", args.write_config, [])
        if args.write_config.exists():
            raise DeePCError(f"{args.write_config} exists. Give --write-config a new name.")
    if args.experiment:
        logs.require_writable("--experiment", args.experiment, args.logs)
    if args.plot:
        listing.require_picture(args.plot, [*args.logs, *filter(None, [args.experiment])])
    if not args.data:
        needing = args.disturbances, args.experiment, args.limit, args.write_config
        if args.inputs or args.outputs or any(needing):
            raise DeePCError(
                "Give both --inputs and --outputs. `ddeepc check LOG` alone lists the signals."
            )
        return listing.main(args)
    log, recorded, (_, timed, coverage) = logs.read_at_period(args)
    if args.plot:
        from ddeepc.evaluation.reports.fit_plots import data_figure

        listing.save_picture(data_figure(log, coverage), args.plot)
    stated, settings = goals.of(args, log), goals.settings(args, "deep_rollout")
    wanted = stated.options() | goals.scales(args) | settings | {"network": False}
    learn = partial(identify, known=args.data.known_of(log))
    diagnosis = diagnose(log, recorded=recorded, timed=timed, identifier=learn, **stated.bounds)
    diagnosis = replace(_with_trial(diagnosis, wanted), on=args.experiment_on)
    if args.write_config:
        described = config.description(args, stated, goals.settings(args, args.method))
        config.write(args, described, log, args.write_config)
    if args.experiment:
        _write_experiment(diagnosis, args.experiment)
    if args.json:
        as_read = {"rows": len(recorded), "period": recorded.period}
        print(json.dumps({**diagnosis.as_dict(), "recorded": as_read}, indent=2))
        return

    print(messages.what_was_read(args, log, recorded, timed))
    print(messages.what_was_found(diagnosis))
    if diagnosis.dynamics and diagnosis.verdict != "hopeless":
        rows = "t_ini {t_ini} and horizon {horizon}".format(**diagnosis.facts()["proposals"])
        print(f"`ddeepc fit` will use a period of {period_of(log.period)}, {rows}.")
    if args.write_config:
        print(
            f"The plant's description is in {args.write_config}. Edit it, and give it as --config."
        )
    print(f"\nVerdict: {diagnosis.verdict}. {_MEANING[diagnosis.verdict]}")
    if diagnosis.verdict != "good" or args.experiment:
        print(messages.wrapped(diagnosis.experiment.describe(log.inputs), "Experiment: "))
        print(
            f"Its rows are in {args.experiment}."
            if args.experiment
            else "Add --experiment FILE.csv to have its rows written out."
        )


def _with_trial(diagnosis: Diagnosis, wanted: dict[str, Any]) -> Diagnosis:
    """Add what `fit` would find out by designing the controller, so that the two agree."""
    if not (model := diagnosis.model) or diagnosis.verdict == "hopeless":
        return diagnosis
    # The network is slow to train, and is only kept where it does better than this linear part.
    controller = train(diagnosis.log, lambda: model, "deep_rollout", **wanted)
    found = (
        each
        for each in assess(controller, diagnosis).findings
        if each in diagnosis.findings or each.severity != "note" or each.code in _OF_THE_LOG
        if not (model.nonlinear and each.code == "does_not_settle")
    )
    return replace(diagnosis, findings=tuple(found))


def _write_experiment(diagnosis: Diagnosis, path: Path) -> None:
    experiment, names = diagnosis.experiment, diagnosis.log.inputs
    columns = experiment.columns(names)
    with atomic_write(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["time", *map(escaped, columns)])
        for k, row in enumerate(zip(*columns.values(), strict=True)):
            writer.writerow(f"{value:.12g}" for value in (k * experiment.period, *row))
