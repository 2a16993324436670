"""The `ddeepc` command.

Each command is a module with `add_arguments(parser)` and `main(args) -> int | None`. Only the
chosen one is imported, so that no command pays for another's libraries.
"""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

from ddeepc import __version__
from ddeepc.cli.streams import tolerant_streams
from ddeepc.errors import DeePCError, naming_missing_packages

COMMANDS = {
    "check": "say what a log holds and whether a controller can be learned from it",
    "fit": "learn a controller from logs, and write a report on it",
    "compare": "forecast whether a controller would beat the control that ran during a log",
    "export": "write a controller as C, an FMU or ONNX",
    "run": "run a controller against an OPC UA server or a Modbus device",
    "simulate": "serve a simulated plant over OPC UA or Modbus, to try `run` on",
    "init": "make a workspace for `dvc repro`",
    "serve": "start Prefect and MLflow on loopback and serve a workspace's deployments",
    "promote": "judge a workspace's controllers against the champions, as after `dvc exp apply`",
    "rollback": "give the alias `champion` back to the version that held it before",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command that `argv` names, by default the process's own, and return its exit code."""
    with tolerant_streams() as failures:
        code = _run(list(sys.argv[1:] if argv is None else argv))
    for error in failures:
        print(f"ddeepc: Its output is incomplete: {error.strerror}.", file=sys.stderr)
    return code or len(failures)


def _run(words: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="ddeepc", description="Predictive controllers learned from a plant's logs."
    )
    parser.add_argument("--version", action="version", version=f"ddeepc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    try:
        for name, summary in COMMANDS.items():
            command = commands.add_parser(
                name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
            )
            if words[:1] == [name]:
                with naming_missing_packages():
                    import_module(f"ddeepc.cli.{name}").add_arguments(command)
        args = parser.parse_args(words)
        with naming_missing_packages():
            return import_module(f"ddeepc.cli.{args.command}").main(args) or 0
    except DeePCError as error:
        print(f"ddeepc: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print("ddeepc: Out of memory. Use fewer rows or columns, or free some.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("ddeepc: interrupted", file=sys.stderr)
        return 130
