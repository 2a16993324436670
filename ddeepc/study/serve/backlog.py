"""Dropping scheduled runs that are overdue.

Runs go one at a time and oldest first, and Prefect keeps each that a schedule has made. So a long
run or a restart would leave a queue of them ahead of the user's.
"""

import time
from contextlib import suppress
from datetime import UTC, datetime

import httpx
from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas.filters import DeploymentFilter, FlowRunFilter
from prefect.client.schemas.objects import FlowRun
from prefect.client.schemas.sorting import FlowRunSort
from prefect.exceptions import ObjectNotFound

DEPLOYMENT = "ddeepc"
_PAUSE = 2.0  # s


def drop_scheduled_runs() -> None:
    """Delete every waiting run that a schedule made. Those that a user asked for stay."""
    with get_client(sync_client=True) as client:
        while runs := _waiting(client, datetime(9999, 1, 1, tzinfo=UTC)):
            for run in runs:
                _delete(client, run)


def keep_dropping_overtaken_runs() -> None:
    """For ever, leave each schedule only the latest of its runs that are due."""
    with get_client(sync_client=True) as client:
        while True:
            time.sleep(_PAUSE)
            with suppress(httpx.HTTPError):  # the server is busy, and the next round will do
                schedules = []
                for run in _waiting(client, datetime.now(UTC)):
                    if (schedule := (run.deployment_id, run.parameters)) in schedules:
                        _delete(client, run)
                    schedules.append(schedule)


def _waiting(client: SyncPrefectClient, due: datetime) -> list[FlowRun]:
    """Return a page of the schedules' runs that are due by then, the latest first."""
    wanted = {
        "state": {"name": {"any_": ["Scheduled", "Late"]}},
        "expected_start_time": {"before_": due},
        "tags": {"all_": ["auto-scheduled"]},
    }
    runs = client.read_flow_runs(
        deployment_filter=DeploymentFilter.model_validate({"name": {"any_": [DEPLOYMENT]}}),
        flow_run_filter=FlowRunFilter.model_validate(wanted),
        sort=FlowRunSort.EXPECTED_START_TIME_DESC,
    )
    # A user may have copied or retried such a run.
    return [run for run in runs if run.auto_scheduled and not run.run_count]


def _delete(client: SyncPrefectClient, run: FlowRun) -> None:
    with suppress(ObjectNotFound):
        client.delete_flow_run(run.id)
