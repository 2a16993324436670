"""Bring the workspace in this folder up to the installed ddeepc. Files that you edited stay."""

import argparse
from pathlib import Path

from ddeepc.study.runtime.terminal import errors_as_messages
from ddeepc.study.shared.layout import UPGRADE
from ddeepc.study.workspace.upgrade import upgrade

if __name__ == "__main__":
    argparse.ArgumentParser(prog=UPGRADE, description=__doc__).parse_args()
    with errors_as_messages():
        print("\n".join(upgrade(Path())))
        from ddeepc.tracking.store import migrate_store  # MLflow takes seconds to import

        if backup := migrate_store():
            print(f"Migrated MLflow's store to the installed MLflow. {backup.name} is the old one.")
