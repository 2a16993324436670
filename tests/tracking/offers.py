"""Offering the registry a controller, with figures of the test's choosing."""

import ddeepc
from ddeepc.tracking.registry import promote
from ddeepc.tracking.runs import register


def offer(client, plant, file, rmse, violations=0, rival=None, **options):
    """Register a file with these validation figures; `rival` gives the champion's."""
    figures = {"rmse": rmse, "error": rmse, "input_violations": violations}
    return promote(client, register(client, plant, "deepc", file), figures, rival, **options)


def scoring(rmse, violations=0):
    return lambda file: {"rmse": rmse, "error": rmse, "input_violations": violations}


def champion(plant):
    return ddeepc.load(f"models:/{plant}-deepc@champion").origin["settings"]["r"]
