"""The entry point by which MLflow finds ddeepc/tracking/database.py.

Every program that imports MLflow loads this module. It lies outside ddeepc.tracking, whose import
changes MLflow's settings.
"""

from typing import Any


def database_artifacts(artifact_uri: str, **stores: str | None) -> Any:
    from ddeepc.tracking.database import DatabaseArtifacts

    return DatabaseArtifacts(artifact_uri, **stores)
