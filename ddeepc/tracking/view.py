"""The page of MLflow's UI that shows the controllers side by side."""

import json
from urllib.parse import urlsplit

from mlflow import MlflowClient

from ddeepc.tracking.runs import DIGEST
from ddeepc.tracking.store import experiment_id, tracking_uri

_KEY = "controllers"
_METRICS = "nominal.rmse", "trials.rmse", "nominal.offset", "input_bias.offset", "time.median_us"
_COLUMNS = [f"metrics.`{name}`" for name in _METRICS]
# An address cannot choose columns. The UI's Share button stores them in this form, as a tag.
_VIEW = {
    "searchFilter": f"tags.{DIGEST} LIKE '%'",  # no sweep
    "orderByKey": "tags.`mlflow.runName`",
    "orderByAsc": True,
    "selectedColumns": _COLUMNS,
}


def comparison_link(client: MlflowClient, ui: str) -> str:
    """Store the view, and return its address.

    `ui` is where MLflow's UI listens, unless MLFLOW_TRACKING_URI names a server, which has its own.
    """
    experiment = experiment_id(client)
    tag, view = f"mlflow.sharedViewState.{_KEY}", json.dumps(_VIEW)
    if client.get_experiment(experiment).tags.get(tag) != view:
        client.set_experiment_tag(experiment, tag, view)
    if (server := urlsplit(tracking_uri())).scheme.startswith("http"):
        host = server.netloc.rpartition("@")[2]  # without a password
        ui = f"{server.scheme}://{host}{server.path.rstrip('/')}"
    # A fresh browser would otherwise get the menus for language models.
    query = f"workflowType=machine_learning&viewStateShareKey={_KEY}"
    return f"{ui}/#/experiments/{experiment}/runs?{query}"
