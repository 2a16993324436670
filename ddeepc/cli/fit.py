"""`ddeepc fit`: from log files to a controller and a report on it."""

import argparse
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import rich.progress
from rich.console import Console

from ddeepc.cli import config, goals, logs, messages
from ddeepc.control.storage import is_controller
from ddeepc.diagnosis import Diagnosis, diagnose
from ddeepc.errors import DeePCError
from ddeepc.evaluation.assessment import assess
from ddeepc.evaluation.stress import calmer
from ddeepc.identification.identify import identify
from ddeepc.identification.model import Model
from ddeepc.methods import train
from ddeepc.phrases import command_line, period_of
from ddeepc.progress import OnProgress, Progress
from ddeepc.signals.log import Log
from ddeepc.signals.rare import filled
from ddeepc.training.problem import checked_horizons
from ddeepc.training.settings import SETTINGS

_PHASES = {"predictor": "Identifying the plant", "controller": "Learning the controller"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    logs.add_log_arguments(parser)
    config.add_argument(parser)
    add = parser.add_argument
    many: dict[str, Any] = {"action": "append", "default": []}
    add(
        "--out", required=True, type=Path, metavar="FILE", help="Write the controller to this file."
    )
    add(
        "--report",
        type=Path,
        metavar="FILE",
        help="Write the HTML report here, and not beside the controller.",
    )
    goals.add_arguments(parser)
    add = parser.add_argument_group("the method").add_argument
    add(
        "--method",
        choices=list(SETTINGS),
        help="Choose how the controller is learned (default: deep_rollout).",
    )
    add(
        "--seed",
        type=int,
        default=0,
        help="Seed the training. The same seed gives the same controller (default: 0).",
    )
    add(
        "--t-ini",
        type=int,
        metavar="ROWS",
        help="Use this many past rows, and not as many as the model needs.",
    )
    add(
        "--horizon",
        type=int,
        metavar="ROWS",
        help="Plan this many rows, and not as many as the model needs.",
    )
    add(
        "--hankel-log",
        **many,
        type=Path,
        metavar="LOG",
        help="Build the Hankel matrices from this separate log.",
    )
    add(
        "--set",
        **many,
        metavar="NAME=VALUE",
        help="Give one of the method's own settings, as in batches=2000.",
    )


def main(args: argparse.Namespace) -> None:
    config.complete(args)
    if not args.data:
        raise DeePCError("Give both --inputs and --outputs, or --config.")
    settings = goals.settings(args, args.method)
    sources = [*args.logs, *args.hankel_log]
    # A controller may be fitted again in place, from its own description.
    sources += [args.config] if args.config and not is_controller(args.config) else []
    logs.require_writable("--out", args.out, sources)
    report = args.report or args.out.with_suffix(".html")
    logs.require_writable("--report", report, [*sources, args.out])

    log, recorded, (_, timed, coverage) = logs.read_at_period(args)
    stated = goals.of(args, log)
    checked_horizons(log, args.t_ini, args.horizon)
    separate = args.hankel_log
    hankel_log = filled(logs.read(args, separate).at(log.period)) if separate else None
    print(messages.what_was_read(args, log, recorded, timed), flush=True)
    with _progress() as progress:

        def learn(log: Log) -> Model:
            both = [log, hankel_log] if hankel_log else log
            return identify(both, known=args.data.known_of(log), seed=args.seed, progress=progress)

        diagnosis = diagnose(log, recorded=recorded, timed=timed, identifier=learn, **stated.bounds)
    _refuse_hopeless(diagnosis)
    print(messages.what_was_found(diagnosis), flush=True)
    model = diagnosis.model
    assert model

    # The assessment has a finding for each thing that training would warn of.
    with _progress() as progress, warnings.catch_warnings(action="ignore", category=UserWarning):
        controller = train(
            log,
            lambda: model,
            args.method,
            seed=args.seed,
            t_ini=args.t_ini,
            horizon=args.horizon,
            hankel_log=hankel_log,
            progress=progress,
            **stated.options(),
            **goals.scales(args),
            **settings,
        )
    controller.origin["description"] = config.description(args, stated, settings)
    print("Trying the controller on the model.", flush=True)
    # Imported late, so that a mistake above is reported without a wait for Matplotlib.
    from ddeepc.evaluation.reports.fit import write_fit_report

    assessment = assess(controller, diagnosis)
    controller, findings = assessment.controller, assessment.findings
    following = _next_step(args, controller.verdict)
    write_fit_report(assessment, diagnosis, coverage, following, report)
    # Last, so that no failure or interruption costs the controller that was there.
    controller.save(args.out)

    print(
        f"Wrote {args.out} ({controller.method}; step it every {period_of(controller.period)}; "
        f"t_ini {controller.t_ini}, horizon {controller.horizon}) and {report}."
    )
    if peak := controller.sensitivity_peak:
        print(
            f"Its sensitivity peak Ms on the model is {peak:.1f}. {calmer(controller)} lowers that."
        )
    notes = [f for f in findings if f.severity == "note" and f not in diagnosis.findings]
    if notes:
        print(messages.listed(notes))
    print(
        f"\n{following['words']}\n  {following['command']}",
        f"\nVerdict: {controller.verdict}. Read the report before you close the loop.",
        sep="\n",
        flush=True,
    )
    if reasons := [finding for finding in findings if finding.severity != "note"]:
        lines = "!" * 60, "DO NOT TRUST THIS CONTROLLER YET", messages.listed(reasons), "!" * 60
        print(*lines, sep="\n", file=sys.stderr)


def _next_step(args: argparse.Namespace, verdict: str) -> dict[str, str]:
    if verdict == "good":
        command = ["ddeepc", "simulate", args.out]
        words = "Rehearse on its model, which this serves as a plant:"
    else:
        command = ["ddeepc", "check", *args.logs, "--config", args.out, "--experiment", "next.csv"]
        words = "Run the test that this writes out, and fit again with its log:"
    return {"words": words, "command": command_line(command)}


def _refuse_hopeless(diagnosis: Diagnosis) -> None:
    if diagnosis.verdict == "hopeless":
        reasons = messages.listed(one for one in diagnosis.findings if one.severity != "note")
        raise DeePCError(
            f"No controller can be learned from this log, so nothing was written.\n{reasons}\n"
            "`ddeepc check` with --experiment FILE.csv writes a test that would give a better log."
        )


@contextmanager
def _progress() -> Iterator[OnProgress]:
    """Show bars on a terminal, and elsewhere a line for each quarter of the work."""
    console = Console()
    bars = rich.progress.Progress(console=console, disable=not console.is_terminal)
    tasks: dict[str, rich.progress.TaskID] = {}
    told = set()

    def show(now: Progress) -> None:
        label, quarter = _PHASES[now.phase], 4 * now.done // now.total
        if label not in tasks:
            tasks[label] = bars.add_task(label, total=now.total)
        bars.update(tasks[label], completed=now.done)
        if bars.disable and (label, quarter) not in told:
            told.add((label, quarter))
            print(f"{label}: {25 * quarter} %", flush=True)

    with bars:
        yield show
