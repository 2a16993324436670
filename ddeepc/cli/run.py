"""`ddeepc run`: a controller against an OPC UA server."""

from __future__ import annotations

import argparse
import asyncio
import math
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import ddeepc
from ddeepc.cli import console
from ddeepc.cli.streams import stop_blocking
from ddeepc.errors import DeePCError
from ddeepc.live.checks import Tolerances
from ddeepc.live.mapping import NodeMap, map_nodes, parse_changes, parse_ranges
from ddeepc.live.record import Sample, record_path
from ddeepc.live.timing import stop_on_signals
from ddeepc.live.transports import CONNECT_TIMEOUT, TIMEOUT
from ddeepc.live.transports.opcua import require_asyncua
from ddeepc.tracking.follower import Follower

if TYPE_CHECKING:
    from ddeepc.control.controller import Controller
    from ddeepc.live.loop import Loop, Summary
    from ddeepc.live.transports import Transport

_PROBE_SIZE, _LARGEST_PROBE = 3.0, 20.0  # per cent
_PAGE_PORT = 8040
_LONGEST_TIMEOUT = 3600  # s


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags to `parser`."""
    add = parser.add_argument
    add("file", metavar="FILE", help="Run this controller file, or models:/NAME@champion.")
    add(
        "--opcua",
        required=True,
        metavar="URL",
        help="Connect to this server, written as opc.tcp://HOST:PORT.",
    )
    add(
        "--write",
        action="store_true",
        help="Move the actuators. Without this flag, the loop only advises.",
    )
    add(
        "--record",
        type=Path,
        metavar="CSV",
        help="Record to this new file. By default it has FILE's name and the time.",
    )
    add("--steps", type=int, metavar="N", help="Stop after N samples, and not only at Ctrl-C.")
    add(
        "--max-age",
        type=float,
        default=math.inf,
        metavar="SECONDS",
        help="Take a measurement as bad when it has had no new value or timestamp for this long."
        " There is no limit by default, since many servers stamp a value only when it "
        "changes.",
    )
    add(
        "--timeout",
        type=float,
        default=TIMEOUT,
        metavar="SECONDS",
        help=f"Take the connection as lost after so long without an answer (default: {TIMEOUT:g}).",
    )
    add(
        "--connect-timeout",
        type=float,
        default=CONNECT_TIMEOUT,
        metavar="SECONDS",
        help=f"Wait so long for each step of connecting (default: {CONNECT_TIMEOUT:g}).",
    )
    add(
        "--shed",
        action="append",
        default=[],
        metavar="OUTPUT",
        help="While this measurement is bad, control the other outputs instead of holding.",
    )
    add(
        "--follow",
        action="store_true",
        help="Change to each new version at models:/NAME@ALIAS while running.",
    )
    add(
        "--page",
        action="store_true",
        help="Serve a read-only page with trends and alarms on 127.0.0.1.",
    )
    add(
        "--page-port",
        type=int,
        metavar="PORT",
        help=f"Serve the page on this port (default: {_PAGE_PORT}). With 0, any free one is taken.",
    )
    add = parser.add_argument_group(
        "checks",
        "The defaults come from the controller's log, and are printed at the start. A SIGNAL is "
        "an output, a measured disturbance or a NAME.setpoint.",
    ).add_argument
    add(
        "--valid",
        action="append",
        default=[],
        metavar="SIGNAL=LOW:HIGH",
        help="Believe no value outside this range. An output's also holds for its set-point.",
    )
    add(
        "--max-jump",
        action="append",
        default=[],
        metavar="SIGNAL=CHANGE",
        help="Believe a larger change in one period only at the third sample that shows it.",
    )
    add(
        "--readback-band",
        action="append",
        default=[],
        metavar="INPUT=CHANGE",
        help="Take a read-back that is this close to its command for offset, lag or stiction.",
    )
    add(
        "--frozen-after",
        action="append",
        default=[],
        metavar="NAME=CHANGE",
        help="Take this output as frozen when it reads the same although the commands should "
        "have changed it by so much. The default comes from its resolution and range, and "
        "inf means never.",
    )
    add = parser.add_argument_group(
        "test moves", "Small moves within the limits let a new controller be fitted to the record."
    ).add_argument
    add("--probe", action="store_true", help="Make test moves all the time.")
    add(
        "--probe-on-drift",
        action="store_true",
        help="Make them only while the plant differs from the model.",
    )
    add(
        "--probe-size",
        type=float,
        metavar="PERCENT",
        help=f"Shift a set-point by at most this share of its range (default: {_PROBE_SIZE:g}).",
    )
    add = parser.add_argument_group(
        "nodes",
        "The signals are the controller's inputs and outputs, their NAME.setpoint, and its "
        "measured disturbances, each at ns=2;s=SIGNAL unless mapped. "
        "These are read only if mapped: INPUT.readback, INPUT.manual, INPUT.rate, "
        "OUTPUT.out_of_service, NAME.low, NAME.high, NAME.ahead and loop.enable. "
        "loop.heartbeat and loop.drift are written if mapped. "
        "NODE[0] is the first element of an array.",
    ).add_argument
    add(
        "--nodes",
        type=Path,
        metavar="YAML",
        help="Read the nodes from this file, whose lines are `SIGNAL: NODE`.",
    )
    add(
        "--node",
        action="append",
        default=[],
        metavar="SIGNAL=NODE",
        help="Map one signal. This overrides the file.",
    )
    add(
        "--setpoint",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="Use this fixed set-point in place of its node.",
    )
    security = add_security(parser, "server")
    security.add_argument(
        "--plain-password",
        action="store_true",
        help="Allow --user without certificates, though the password may then be read on the way.",
    )


def add_security(parser: argparse.ArgumentParser, peer: str) -> argparse._ArgumentGroup:
    """Add the flags that `run` and `simulate` share; `peer` names the other side."""
    group = parser.add_argument_group("security")
    add = group.add_argument
    add(
        "--user",
        help="Use this login. The password is asked for, or taken from DDEEPC_OPCUA_PASSWORD.",
    )
    add(
        "--certificate",
        type=Path,
        metavar="FILE",
        help="Encrypt the connection with this certificate of ours, in PEM or DER.",
    )
    add("--key", type=Path, metavar="FILE", help="Give the private key of --certificate.")
    add(
        f"--{peer}-certificate",
        type=Path,
        metavar="FILE",
        help=f"Trust only the {peer} that shows this certificate.",
    )
    return group


def main(args: argparse.Namespace) -> int:
    """Run the loop. Return 1 if no sample gave a usable command or the record failed, else 0."""
    require_asyncua()
    _check_flags(args)
    stop_blocking()
    with ExitStack() as stack:
        loop = prepare(args, stack)
        summary = asyncio.run(_until_signalled(loop))
    console.show_end(loop, summary)
    outcomes = summary.outcomes
    return int(
        summary.record_failed or (bool(outcomes) and outcomes["advised"] + outcomes["written"] == 0)
    )


def _check_flags(args: argparse.Namespace) -> None:
    for flag, value in ("--steps", args.steps), ("--max-age", args.max_age):
        if value is not None and not value > 0:
            raise DeePCError(f"{flag} is {value:g}. Give a number above 0.")
    for flag, value in ("--timeout", args.timeout), ("--connect-timeout", args.connect_timeout):
        if not 0 < value <= _LONGEST_TIMEOUT:
            raise DeePCError(
                f"{flag} is {value:g}. Give seconds above 0 and at most {_LONGEST_TIMEOUT}."
            )
    probing = args.probe or args.probe_on_drift
    if args.probe and args.probe_on_drift:
        raise DeePCError("Give --probe or --probe-on-drift, not both.")
    if probing and not args.write:
        raise DeePCError("Test moves need the actuators. Add --write, or leave the probe out.")
    if args.probe_size is not None and not (probing and 0 < args.probe_size <= _LARGEST_PROBE):
        raise DeePCError(
            f"--probe-size is {args.probe_size:g}. Give a percentage above 0 and at most "
            f"{_LARGEST_PROBE:g}, together with --probe or --probe-on-drift."
        )
    if args.follow and not (args.file.startswith("models:/") and "@" in args.file):
        raise DeePCError(f"--follow cannot follow {args.file}. Give models:/NAME@champion.")


def prepare(args: argparse.Namespace, stack: ExitStack) -> Loop:
    """Check all that can be checked without the server, and start what `stack` will stop."""
    from ddeepc.live.loop import Loop
    from ddeepc.live.page.board import Board
    from ddeepc.live.page.server import serving

    transport = _transport(args)
    board = Board() if args.page or args.page_port is not None else None

    def on_event(text: str) -> None:
        console.say(text)
        if board:
            board.post_event(text)

    def on_sample(sample: Sample) -> None:
        console.show_sample(sample, loop.mapping, controller.period)
        running = loop.supervisor.running
        if board:
            board.post_sample(sample, loop)
        if follower and running.monitor:
            follower.report(running.name, sample.tick, running.monitor.figures)

    probing = args.probe or args.probe_on_drift
    registered = args.file.startswith("models:/")
    follower = stack.enter_context(Follower(args.file, on_event)) if registered else None
    controller, name = _first_controller(args, follower)
    mapping = map_nodes(
        controller.inputs,
        controller.outputs,
        controller.needs_u_ref,
        disturbances=controller.disturbances,
        tracked=controller.tracked,
        shed=args.shed,
        file=args.nodes,
        nodes=args.node,
        setpoints=args.setpoint,
    )
    loop = Loop(
        controller,
        mapping,
        transport,
        record_path(args.record, Path(args.file).stem),
        on_sample,
        on_event,
        write=args.write,
        max_age=args.max_age,
        stated=_tolerances(args, mapping),
        steps=args.steps,
        probe_size=(args.probe_size or _PROBE_SIZE) / 100 if probing else 0,
        probe_on_drift=args.probe_on_drift,
        name=name,
    )
    port = _PAGE_PORT if args.page_port is None else args.page_port
    page = board and stack.enter_context(serving(board, port))
    console.show_start(loop)
    if page:
        console.say(f"The operator's page is at {page}")
    if follower:
        console.say(f"{args.file} is {name}.")
        follower.start(loop.offer if args.follow else None)
    return loop


def _tolerances(args: argparse.Namespace, mapping: NodeMap) -> Tolerances:
    checked = *mapping.outputs, *mapping.disturbances, *mapping.setpoints
    return Tolerances(
        parse_ranges(args.valid, checked, "--valid"),
        parse_changes(args.max_jump, checked, "--max-jump"),
        parse_changes(args.readback_band, mapping.inputs, "--readback-band"),
        parse_changes(args.frozen_after, mapping.outputs, "--frozen-after"),
    )


def _transport(args: argparse.Namespace) -> Transport:
    from ddeepc.live.transports.opcua.connection import OpcUa
    from ddeepc.live.transports.opcua.security import read_certificates, read_login
    from ddeepc.live.transports.opcua.session import Address, checked_url

    url = checked_url(args.opcua)
    certificates = read_certificates(
        args.certificate, args.key, args.server_certificate, "--server-certificate"
    )
    if args.user is not None and not (certificates or args.plain_password):
        raise DeePCError(
            "Without certificates the password could be read on the way. Give --certificate, "
            "--key and --server-certificate, or accept that with --plain-password."
        )
    login = read_login(args.user)
    return OpcUa(Address(url, login, certificates, args.timeout, args.connect_timeout))


def _first_controller(
    args: argparse.Namespace, follower: Follower | None
) -> tuple[Controller, str]:
    controller, name = (follower and follower.look()) or (
        ddeepc.load(args.file),
        Path(args.file).name,
    )
    if args.follow and controller.verdict == "doubtful":
        raise DeePCError(
            f"--follow runs no doubtful controller, and {name} is one: "
            f"{console.visible(' '.join(controller.reasons))} Fit a better one, use "
            "`ddeepc rollback`, or leave --follow out."
        )
    return controller, name


async def _until_signalled(loop: Loop) -> Summary:
    with stop_on_signals() as stop:
        return await loop.run(stop)
