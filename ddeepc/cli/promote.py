"""`ddeepc promote`."""

import argparse
import os
import sys

from ddeepc.errors import DeePCError
from ddeepc.tracking.workspace import find_workspace


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("plants", nargs="*", metavar="PLANT", help="Judge only these plants.")
    parser.add_argument(
        "--declare-lost",
        action="store_true",
        help="Give up each version that blocks a promotion because its file cannot be read.",
    )


def main(args: argparse.Namespace) -> None:
    from ddeepc.study.runtime.environment import prepare

    if args.declare_lost and not args.plants:
        raise DeePCError("--declare-lost cannot be undone, so it needs the name of a plant.")
    os.chdir(workspace := find_workspace())
    prepare()  # before Prefect and MLflow are imported
    from ddeepc.study.promote import promote_workspace

    if not (workspace / "dvc.yaml").is_file():
        raise DeePCError(f"{workspace} is not a workspace. Run this where `dvc repro` runs.")
    sys.path.append(str(workspace))  # for the user's simulators
    promote_workspace(args.plants, args.declare_lost)
