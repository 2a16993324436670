"""`ddeepc simulate`: a simulated plant as a server on loopback."""

import argparse
import asyncio
from pathlib import Path
from typing import Any

import yaml

from ddeepc.cli.console import visible
from ddeepc.cli.run_flags import add_security, refuse_security
from ddeepc.errors import DeePCError
from ddeepc.files import atomic_write
from ddeepc.live.presets import PRESETS
from ddeepc.live.simulation import BuiltIn, Learned, Simulation
from ddeepc.live.timing import stop_on_signals
from ddeepc.live.transports.modbus import require_pymodbus
from ddeepc.live.transports.opcua import require_asyncua
from ddeepc.loading import load
from ddeepc.phrases import command_line

_HEADING = "# The signals of `ddeepc simulate`.\n"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags to `parser`."""
    add = parser.add_argument
    add(
        "plant",
        nargs="?",
        default="heater",
        help="Serve the model behind this controller file or models:/NAME@champion, or one of "
        f"{', '.join(PRESETS)} (default: heater).",
    )
    add(
        "--port",
        type=int,
        help="Listen on this port of 127.0.0.1 (default: 4840, or 5020 for Modbus). With 0, any "
        "free one is taken.",
    )
    add("--modbus", action="store_true", help="Be a Modbus TCP device, and not an OPC UA server.")
    add(
        "--speed",
        type=float,
        default=1.0,
        metavar="FACTOR",
        help="Run this many times faster than real time. `ddeepc run` follows by itself.",
    )
    add(
        "--write-nodes",
        type=Path,
        metavar="YAML",
        help="Map all its signals in this file, for the --nodes of `ddeepc run`. "
        "For Modbus, the default is simulator.yaml.",
    )
    add_security(parser, "client")


def main(args: argparse.Namespace) -> None:
    """Serve the plant that `args` names until a signal comes."""
    refuse_security(args)
    if args.port is None:
        args.port = 5020 if args.modbus else 4840
    if args.modbus:  # which has no default places
        args.write_nodes = args.write_nodes or Path("simulator.yaml")
    if not 0 <= args.port < 2**16:
        raise DeePCError(f"--port is {args.port}. Give one from 0 to 65535.")
    simulator = _server(args, simulation := _simulation(args.plant))

    async def serve() -> None:
        with stop_on_signals() as stop:
            async with simulator.listening(args.port) as url:
                places, file = simulator.places(), args.write_nodes
                if file:
                    _write_nodes({name: places[name] for name in simulation.mapped}, file)
                print(f"Serving {args.plant} at {args.speed:g} times real time on {url}")
                for name, value in simulation.values.items():
                    print(visible(f"  {f'{name}: ' * args.modbus}{places[name]} = {value:g}"))
                if simulation.waits:
                    print("This plant does not settle by itself, so it rests until an input moves.")
                controller = args.plant + ".ddeepc" * (args.plant in PRESETS)
                words = ["ddeepc", "run", controller, *["--nodes", file] * bool(file)]
                words += ["--addresses-from", "0", "--modbus"] if args.modbus else ["--opcua"]
                print(f"Try: {command_line([*words, url])}", flush=True)
                await simulator.run(stop)

    asyncio.run(serve())


def _simulation(plant: str) -> Simulation:
    if plant in PRESETS:
        return BuiltIn(PRESETS[plant])
    if not (plant.startswith("models:/") or Path(plant).exists()):
        raise DeePCError(f"There is no {plant}. Give a controller, or one of {', '.join(PRESETS)}.")
    return Learned(load(plant))


def _server(args: argparse.Namespace, simulation: Simulation) -> Any:
    if args.modbus:
        require_pymodbus()
        from ddeepc.live.transports.modbus.simulator import Simulator as Device

        return Device(simulation, args.speed)
    require_asyncua()
    from ddeepc.live.transports.opcua.security import read_certificates, read_login
    from ddeepc.live.transports.opcua.simulator import Simulator

    certificates = read_certificates(
        args.certificate, args.key, args.client_certificate, "--client-certificate"
    )
    return Simulator(simulation, args.speed, read_login(args.user), certificates)


def _write_nodes(places: dict[str, str], path: Path) -> None:
    if path.is_file() and not path.read_bytes().startswith(_HEADING.strip().encode()):
        raise DeePCError(f"{path} exists, and is not ours. Give --write-nodes another name.")
    with atomic_write(path) as scratch:
        text = yaml.safe_dump(places, sort_keys=False, allow_unicode=True, width=1000)
        scratch.write_text(_HEADING + text, encoding="utf-8")
