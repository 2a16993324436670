"""`ddeepc run`: a controller against an OPC UA server."""

from __future__ import annotations

import argparse
import asyncio
import math
import os
import sys
import unicodedata
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import numpy as np

import ddeepc
from ddeepc.deploy.opcua import require_asyncua
from ddeepc.deploy.opcua.mapping import NodeMap, map_nodes, parse_thresholds, setpoint_of
from ddeepc.deploy.opcua.record import Sample, record_path
from ddeepc.deploy.opcua.timing import stop_on_signals
from ddeepc.errors import DeePCError

if TYPE_CHECKING:
    from ddeepc.control.controller import Controller
    from ddeepc.deploy.opcua.loop import Loop, Summary


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags to `parser`."""
    add = parser.add_argument
    add("file", metavar="FILE", help="a controller file, or a models:/ URI")
    add("--opcua", required=True, metavar="URL", help="the server, as opc.tcp://HOST:PORT")
    add("--write", action="store_true", help="move the actuators; without it, only advise")
    add("--record", type=Path, metavar="CSV", help="a new file (default: FILE's name and the time)")
    add("--steps", type=int, metavar="N", help="stop after N samples (default: at Ctrl-C)")
    add(
        "--max-age",
        type=float,
        default=math.inf,
        metavar="SECONDS",
        help="hold when a measurement has had no new value or timestamp for this long; a "
        "disturbance keeps its last good value instead "
        "(default: inf, since many servers stamp a value only when it changes)",
    )
    add(
        "--frozen-after",
        action="append",
        default=[],
        metavar="NAME=CHANGE",
        help="hold when this output reads the same although the commands should have changed it "
        "by so much (default: from its resolution and logged range; inf: never)",
    )
    add = parser.add_argument_group(
        "nodes",
        "The signals are the controller's inputs and outputs, their NAME.setpoint, and its "
        "measured disturbances, each at ns=2;s=SIGNAL unless mapped. Optional: INPUT.readback, "
        "loop.enable, loop.heartbeat. NODE[0] is the first element of an array.",
    ).add_argument
    add("--nodes", type=Path, metavar="YAML", help="a file of lines `SIGNAL: NODE`")
    add("--node", action="append", default=[], metavar="SIGNAL=NODE", help="map one signal")
    add("--setpoint", action="append", default=[], metavar="NAME=VALUE", help="fix a set-point")
    security = add_security(parser, "server")
    security.add_argument(
        "--plain-password",
        action="store_true",
        help="allow --user without certificates, though the password may then be read on the way",
    )


def add_security(parser: argparse.ArgumentParser, peer: str) -> argparse._ArgumentGroup:
    """Add the flags that `run` and `simulate` share; `peer` names the other side."""
    group = parser.add_argument_group("security")
    add = group.add_argument
    add("--user", help="the password is asked for, or taken from DDEEPC_OPCUA_PASSWORD")
    add("--certificate", type=Path, metavar="FILE", help="ours, PEM or DER; turns encryption on")
    add("--key", type=Path, metavar="FILE", help="the private key of --certificate")
    add(f"--{peer}-certificate", type=Path, metavar="FILE", help=f"the only {peer} to be trusted")
    return group


def main(args: argparse.Namespace) -> int:
    """Run the loop. Return 1 if no sample gave a usable command or the record failed, else 0."""
    loop = _prepare(args)
    controller, mapping = loop.controller, loop.mapping
    mode = "WRITING to the actuators" if args.write else "advising only (--write moves the plant)"
    _say(f"{controller.method}, every {controller.period:g} s, {mode}.")
    for signal, target in (mapping.nodes | mapping.fixed).items():
        _say(f"  {signal}: {target}")
    bounded = np.isfinite(controller.u_limits).all(axis=0)
    if args.write and not bounded.all():
        names = ", ".join(np.array(controller.inputs)[~bounded])
        _say(f"Warning: a low or high limit is missing for {names}. See `ddeepc fit --limit`.")
    if args.write:
        _say(_verdict(controller))

    summary = asyncio.run(_until_signalled(loop))
    outcomes = summary.outcomes
    counts = "".join(f"{count} {outcome}, " for outcome, count in outcomes.items())
    _say(
        f"Stopped after {outcomes.total()} samples: {counts}"
        f"{summary.missed} period(s) overrun, {summary.outages} outage(s)."
    )
    if args.write:
        _say("The actuators keep their last values.")
    if summary.rows:
        _say(f"Recorded {summary.rows} rows in {loop.record}.")
    return int(
        summary.record_failed or (bool(outcomes) and outcomes["advised"] + outcomes["written"] == 0)
    )


def _prepare(args: argparse.Namespace) -> Loop:
    """Check all that can be checked without the server."""
    require_asyncua()
    from ddeepc.deploy.opcua.loop import Loop
    from ddeepc.deploy.opcua.security import read_certificates, read_login
    from ddeepc.deploy.opcua.session import Address, checked_url

    for flag, value in ("--steps", args.steps), ("--max-age", args.max_age):
        if value is not None and not value > 0:
            raise DeePCError(f"{flag} is {value:g}. Give a number above 0.")
    url = checked_url(args.opcua)
    controller = ddeepc.load(args.file)
    mapping = map_nodes(
        controller.inputs,
        controller.outputs,
        controller.needs_u_ref,
        disturbances=controller.disturbances,
        file=args.nodes,
        nodes=args.node,
        setpoints=args.setpoint,
    )
    frozen_after = parse_thresholds(args.frozen_after, controller.outputs)
    record = record_path(args.record, Path(args.file).stem)
    certificates = read_certificates(
        args.certificate, args.key, args.server_certificate, "--server-certificate"
    )
    if args.user is not None and not (certificates or args.plain_password):
        raise DeePCError(
            "Without certificates the password could be read on the way. Give --certificate, "
            "--key and --server-certificate, or accept that with --plain-password."
        )
    return Loop(
        controller,
        mapping,
        Address(url, read_login(args.user), certificates),
        record,
        on_sample=lambda sample: _print(_line(sample, mapping, controller.period), sys.stdout),
        on_event=_say,
        write=args.write,
        max_age=args.max_age,
        frozen_after=frozen_after,
        steps=args.steps,
    )


def _verdict(controller: Controller) -> str:
    if controller.verdict is None:
        return (
            "Verdict: none. This file was written before verdicts were stored. "
            "Fit the controller again to get one."
        )
    reasons = [f"  - {_visible(reason)}" for reason in controller.reasons]
    if controller.verdict == "good":
        return "\n".join(["Verdict: good.", *reasons])
    heading = "Verdict: doubtful. DO NOT TRUST THIS CONTROLLER YET."
    advice = "It runs all the same. Watch the plant, and stop the loop with Ctrl-C."
    return "\n".join(["!" * 60, heading, *reasons, advice, "!" * 60])


def _visible(text: str) -> str:
    """Spell out control characters, by which a file's text could rewrite the terminal."""
    return "".join(
        c if c.isprintable() or unicodedata.category(c) == "Zs" else ascii(c)[1:-1] for c in text
    )


async def _until_signalled(loop: Loop) -> Summary:
    with stop_on_signals() as stop:
        return await loop.run(stop)


def _line(sample: Sample, mapping: NodeMap, period: float) -> str:
    values = sample.values
    cells = [f"{sample.tick * period:8.10g} s"]
    cells += [f"{y} {values[y]:#.5g} (set {values[setpoint_of(y)]:g})" for y in mapping.outputs]
    cells += [f"{d} {values[d]:#.5g}" for d in mapping.disturbances]
    for u, readback in zip(mapping.inputs, mapping.readbacks, strict=True):
        move = f" -> {sample.command[u]:#.5g}" if u in sample.command else ""
        cells.append(f"{u} {values[readback]:#.5g}{move}")
    return "  ".join([*cells, sample.status])


def _say(text: str) -> None:
    _print(text, sys.stderr)


def _print(text: str, stream: TextIO) -> None:
    try:
        print(text, file=stream, flush=True)
    except UnicodeEncodeError:
        _print(text.encode("ascii", "backslashreplace").decode(), stream)
    except OSError:  # a closed pipe or a full disk is no reason to stop controlling
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
