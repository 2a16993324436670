"""`ddeepc run`: a controller against an OPC UA server or a Modbus device."""

from __future__ import annotations

import argparse
import asyncio
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import ddeepc
from ddeepc.cli import console
from ddeepc.cli.run_flags import PAGE_PORT, PROBE_SIZE, add_arguments, check_flags
from ddeepc.cli.streams import stop_blocking
from ddeepc.errors import DeePCError
from ddeepc.live.checks import Tolerances
from ddeepc.live.mapping import NodeMap, map_nodes, parse_changes, parse_ranges
from ddeepc.live.record import Sample, record_path
from ddeepc.live.timing import stop_on_signals
from ddeepc.live.transports.modbus import require_pymodbus
from ddeepc.live.transports.opcua import require_asyncua
from ddeepc.tracking.follower import Follower

if TYPE_CHECKING:
    from ddeepc.control.controller import Controller
    from ddeepc.live.loop import Loop, Summary
    from ddeepc.live.transports import Transport

__all__ = ["add_arguments", "main"]


def main(args: argparse.Namespace) -> int:
    """Run the loop. Return 1 if no sample gave a usable command or the record failed, else 0."""
    (require_pymodbus if args.modbus else require_asyncua)()
    check_flags(args)
    stop_blocking()
    with ExitStack() as stack:
        loop = prepare(args, stack)
        summary = asyncio.run(_until_signalled(loop))
    console.show_end(loop, summary)
    outcomes = summary.outcomes
    return int(
        summary.record_failed or (bool(outcomes) and outcomes["advised"] + outcomes["written"] == 0)
    )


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
            board.post_sample()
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
        rare=[*controller.rare],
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
        probe_size=(args.probe_size or PROBE_SIZE) / 100 if probing else 0,
        probe_on_drift=args.probe_on_drift,
        name=name,
    )
    port = PAGE_PORT if args.page_port is None else args.page_port
    if board:
        board.watch(loop)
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
    if args.modbus:
        from ddeepc.live.transports.modbus.connection import Modbus

        unit = 1 if args.unit is None else args.unit
        return Modbus.at(args.modbus, args.addresses_from, unit, args.timeout, args.connect_timeout)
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
