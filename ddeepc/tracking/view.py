"""The page of MLflow's UI that shows the controllers side by side."""

import json
from urllib.parse import urlsplit

from mlflow import MlflowClient

from ddeepc.tracking.runs import DIGEST
from ddeepc.tracking.store import experiment_id, tracking_uri

_KEY = "controllers"
# Widths in pixels. The UI prints every digit, so a narrow column would hide an offset's exponent.
_METRICS = {
    "nominal.rmse": 115,
    "nominal.offset": 195,
    "time.median_us": 130,
    "trials.rmse": 115,
    "input_bias.offset": 195,
}
_COLUMNS = {f"metrics.`{name}`": width for name, width in _METRICS.items()} | {"tags.`verdict`": 90}
_WIDTHS = {"attributes.`Run Name`": 330, **_COLUMNS}
# An address cannot choose columns. The UI's Share button stores them in this form, as a tag.
_VIEW = {
    "searchFilter": f"tags.{DIGEST} LIKE '%'",  # no sweep
    "orderByKey": "tags.`mlflow.runName`",
    "orderByAsc": True,
    "selectedColumns": list(_COLUMNS),
    "columnOrder": list(_WIDTHS),
    "columnWidths": _WIDTHS,
}


def comparison_link(client: MlflowClient, ui: str, plant: str = "", conditions: str = "") -> str:
    """Store the view, and return its address.

    `ui` is where MLflow's UI listens, unless MLFLOW_TRACKING_URI names a server, which has its own.
    A `plant`'s view has only its rows that were scored under these `conditions`, the best first.
    """
    experiment = experiment_id(client)
    key, view = _KEY, json.dumps(_VIEW)
    if plant:
        rows = f"params.plant = '{plant}' AND params.conditions = '{conditions}'"
        order = {"searchFilter": rows, "orderByKey": "metrics.`nominal.rmse`"}
        key, view = f"plant-{plant}", json.dumps(_VIEW | order)
    tag = f"mlflow.sharedViewState.{key}"
    if client.get_experiment(experiment).tags.get(tag) != view:
        client.set_experiment_tag(experiment, tag, view)
    if (server := urlsplit(tracking_uri())).scheme.startswith("http"):
        host = server.netloc.rpartition("@")[2]  # without a password
        ui = f"{server.scheme}://{host}{server.path.rstrip('/')}"
    # A fresh browser would otherwise get the menus for language models.
    query = f"workflowType=machine_learning&viewStateShareKey={key}"
    return f"{ui}/#/experiments/{experiment}/runs?{query}"
