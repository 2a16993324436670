"""`ddeepc simulate`: a simulated plant as an OPC UA server on loopback."""

import argparse
import asyncio

from ddeepc.cli.run_flags import add_security
from ddeepc.errors import DeePCError
from ddeepc.live.presets import PRESETS
from ddeepc.live.timing import stop_on_signals
from ddeepc.live.transports.opcua import require_asyncua


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags to `parser`."""
    add = parser.add_argument
    add(
        "plant",
        nargs="?",
        default="heater",
        choices=PRESETS,
        help="Serve this plant (default: heater).",
    )
    add(
        "--port",
        type=int,
        default=4840,
        help="Listen on this port of 127.0.0.1 (default: 4840). With 0, any free one is taken.",
    )
    add(
        "--speed",
        type=float,
        default=1.0,
        metavar="FACTOR",
        help="Run this many times faster than real time. `ddeepc run` follows by itself.",
    )
    add_security(parser, "client")


def main(args: argparse.Namespace) -> None:
    """Serve the plant that `args` names until a signal comes."""
    require_asyncua()
    from ddeepc.live.transports.opcua.security import read_certificates, read_login
    from ddeepc.live.transports.opcua.simulator import Simulator

    if not 0 <= args.port < 2**16:
        raise DeePCError(f"--port is {args.port}. Give one from 0 to 65535.")
    certificates = read_certificates(
        args.certificate, args.key, args.client_certificate, "--client-certificate"
    )
    simulator = Simulator(PRESETS[args.plant], args.speed, read_login(args.user), certificates)

    async def serve() -> None:
        with stop_on_signals() as stop:
            async with simulator.listening(args.port) as url:
                print(f"Serving {args.plant} at {args.speed:g} times real time on {url}")
                for node in simulator.nodes.values():
                    print(f"  {node.nodeid.to_string()} = {await node.read_value():g}")
                print(f"Try: ddeepc run {args.plant}.ddeepc --opcua {url}", flush=True)
                await simulator.run(stop)

    asyncio.run(serve())
