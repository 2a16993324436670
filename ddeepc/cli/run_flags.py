"""The flags of `ddeepc run`, and the combinations of them that cannot work."""

import argparse
import math
from pathlib import Path

from ddeepc.errors import DeePCError
from ddeepc.live.transports import CONNECT_TIMEOUT, TIMEOUT

PROBE_SIZE, _LARGEST_PROBE = 3.0, 20.0  # per cent
PAGE_PORT = 8040
_LONGEST_TIMEOUT = 3600  # s


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags to `parser`."""
    add = parser.add_argument
    add("file", metavar="FILE", help="Run this controller file, or models:/NAME@champion.")
    where = parser.add_mutually_exclusive_group(required=True).add_argument
    where(
        "--opcua",
        metavar="URL",
        help="Connect to this server, as in opc.tcp://HOST:PORT (extra: opcua).",
    )
    where(
        "--modbus", metavar="HOST:PORT", help="Connect to this Modbus TCP device (extra: modbus)."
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
        help="Serve a read-only page with trends and alarms on 127.0.0.1 (extra: page).",
    )
    add(
        "--page-port",
        type=int,
        metavar="PORT",
        help=f"Serve the page on this port (default: {PAGE_PORT}). With 0, any free one is taken.",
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
        help=f"Shift a set-point by at most this share of its range (default: {PROBE_SIZE:g}).",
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
    add = parser.add_argument_group(
        "Modbus",
        "Map every signal, as in T1=input 4 int16 scale=0.1. The tables are holding, input, coil "
        "and discrete. The types are int16, uint16, int32, uint32 and float32. Further words are "
        "low-first, offset=X, unit=N, bit=N and count=N.",
    ).add_argument
    add(
        "--addresses-from",
        type=int,
        choices=[0, 1],
        help="Say whether the mapping calls a table's first entry 0 or 1. There is no default.",
    )
    add("--unit", type=int, metavar="N", help="Talk to this unit, unless mapped (default: 1).")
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


def refuse_security(args: argparse.Namespace) -> None:
    """Nobody must believe that a flag has protected a Modbus connection."""
    peer = getattr(args, "server_certificate", None) or getattr(args, "client_certificate", None)
    if args.modbus and (args.user is not None or args.certificate or args.key or peer):
        raise DeePCError("Modbus has no login and no encryption. Leave the security flags out.")


def check_flags(args: argparse.Namespace) -> None:
    refuse_security(args)
    if args.modbus and args.addresses_from is None:
        raise DeePCError(
            "Makers number Modbus registers in two ways, and a mistake would write to a neighbour. "
            "Give --addresses-from 0 or --addresses-from 1, as the device's manual has it."
        )
    if not args.modbus and (args.addresses_from, args.unit) != (None, None):
        raise DeePCError("--addresses-from and --unit are for --modbus. Leave them out.")
    if not 0 <= (args.unit or 0) < 256:
        raise DeePCError(f"--unit is {args.unit}. Give a number from 0 to 255.")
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
