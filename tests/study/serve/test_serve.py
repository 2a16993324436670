"""`ddeepc serve` and its deployments, against the servers that it starts."""

import asyncio
import json
import signal
import subprocess
import time
from contextlib import ExitStack
from datetime import UTC, datetime
from itertools import takewhile

import httpx
import numpy as np
import pytest

import ddeepc
from ddeepc.study.serve.processes import kill_all, process_tree
from ddeepc.study.serve.watch import plan_retraining
from ddeepc.study.shared.params import load_params
from ddeepc.tracking.store import open_store
from ddeepc.tracking.view import comparison_link
from tests.live.harness import column, heater_server
from tests.live.offline import SETTLING, experiment, tracking_error
from tests.workspace import BIN, NEW_LOG, ROWS, free_ports, heater_workspace, until
from tests.workspace import contents as contents_of

ENDED = "COMPLETED", "FAILED", "CRASHED", "CANCELLED"


def contents(root):
    paths = [root / "params.yaml", root / "dvc.lock", *(root / "data").rglob("*")]
    return {path: path.read_bytes() for path in paths if path.is_file()}


class Patient(httpx.Client):
    def request(self, *arguments, **options):
        # Prefect answers 503 when SQLite is busy, and its own client asks again too.
        for _ in range(60):
            if (answer := super().request(*arguments, **options)).status_code != 503:
                break
            time.sleep(0.5)
        assert answer.is_success, answer.text
        return answer


class Served:
    def __init__(self, workspace):
        self.workspace, self.root = workspace, workspace.root
        self.ports = free_ports()
        self.prefect, self.mlflow = (
            Patient(base_url=f"http://127.0.0.1:{port}", timeout=120, trust_env=False)
            for port in self.ports
        )
        ports = "--port", self.ports[0], "--mlflow-port", self.ports[1]
        (self.root / "records").mkdir()
        watch = "--watch", "heater", "--records", "records", "--every", "1e8"
        self.process = subprocess.Popen(
            [
                BIN / "ddeepc",
                "serve",
                *ports,
                *watch,
                "--retrain",
                "heater",
                "--cron",
                "0 3 29 2 *",
            ],
            cwd=self.root,
            env=self.workspace.env,
            stdout=subprocess.PIPE,
            text=True,
        )

    def deployment(self, flow):
        return self.prefect.get(f"/api/deployments/name/{flow}/ddeepc").json()

    def start(self, flow, **parameters):
        url = f"/api/deployments/{self.deployment(flow)['id']}/create_flow_run"
        return self.prefect.post(url, json={"parameters": parameters}).json()["id"]

    def finish(self, run):
        url = f"/api/flow_runs/{run}"
        until(lambda: self.prefect.get(url).json()["state_type"] in ENDED, pause=1)
        return self.prefect.get(url).json()

    def of_run(self, kind, run):
        query = {"flow_runs": {"id": {"any_": [run]}}}
        return self.prefect.post(f"/api/{kind}/filter", json=query).json()

    def log_of(self, run):
        query = {"logs": {"flow_run_id": {"any_": [run]}}}
        pages = (
            self.prefect.post("/api/logs/filter", json=query | {"offset": k}) for k in (0, 200)
        )
        return " ".join(log["message"] for page in pages for log in page.json())

    def backfill(self, flow):
        """Have the flow's schedule make the runs of 20 past years, as if none had been started."""
        url = f"/api/deployments/{self.deployment(flow)['id']}/schedule"
        years = {"start_time": "2000-01-01T00:00:00Z", "end_time": "2020-01-01T00:00:00Z"}
        self.prefect.post(url, json=years | {"min_runs": 9})

    def queue(self):
        """Return the flow and the id of each run that is due, in the order of the runner."""
        flows = {self.deployment(flow)["id"]: flow for flow in ("study", "retrain", "watch")}
        state, due = {"type": {"any_": ["SCHEDULED"]}}, {"before_": datetime.now(UTC).isoformat()}
        query = {"flow_runs": {"state": state, "expected_start_time": due}}
        query["sort"] = "EXPECTED_START_TIME_ASC"
        runs = self.prefect.post("/api/flow_runs/filter", json=query).json()
        return [(flows[run["deployment_id"]], run["id"]) for run in runs]

    def stage_runs(self):
        runs = self.prefect.post("/api/flow_runs/filter", json={}).json()
        return [run["name"] for run in runs if not run["deployment_id"]]


@pytest.fixture(scope="module")
def served(tmp_path_factory, give_databases):
    workspace = heater_workspace(tmp_path_factory.mktemp("serve") / "a study")
    with workspace.params() as params:
        params["methods"]["deep_rollout"]["network"] = False
        params["validation"] |= {"setpoints": 6, "hold": 30}
        params["timing"] = {"cvxpy_steps": 0, "hankel_samples": []}
        params["plants"]["heater"]["hankel"] = {}
        params["plants"]["heater"]["control"]["methods"] = ["deep_rollout"]
    served = Served(give_databases(workspace))
    with served.process, served.prefect, served.mlflow:
        try:
            lines = takewhile(lambda line: not line.startswith("Serving"), served.process.stdout)
            served.printed = "".join(lines)
            assert served.process.poll() is None
            yield served
        finally:
            served.process.terminate()
            served.process.wait()


@pytest.fixture(scope="module")
def runs(served):
    """A retraining from Prefect's command line, and a study asked for meanwhile that must fail."""
    served.params = (served.root / "params.yaml").read_bytes()
    said = served.workspace.run(
        *("prefect", "deployment", "run", "retrain/ddeepc"),
        *("-p", "plant=heater", "-p", f"logs={json.dumps([NEW_LOG])}"),
        PREFECT_API_URL=str(served.prefect.base_url.join("/api")),
        PREFECT_HOME=str(served.root / ".prefect"),
        DO_NOT_TRACK="1",
    )
    first = said.partition("UUID:")[2].split()[0]
    limits = {"plants.heater.control.y_limits": {"low": 500, "high": 600}}
    second = served.start("study", plants=["heater"], settings=limits)
    return served.finish(first), served.finish(second)


def test_both_uis_are_served_on_loopback_alone(served):
    assert "Prefect" in served.prefect.get("/", follow_redirects=True).text
    assert "MLflow" in served.mlflow.get("/").text
    with served.workspace.entered(), open_store() as client:  # test_pipeline.py opens this page
        assert comparison_link(client, f"http://127.0.0.1:{served.ports[1]}") in served.printed
    listening = {
        (connection.laddr.ip, str(connection.laddr.port))
        for process in served.workspace.processes()
        for connection in process.net_connections()
        if connection.status == "LISTEN"
    }
    assert {host for host, _ in listening} == {"127.0.0.1"}
    assert {port for _, port in listening} >= set(served.ports)


def test_the_flags_set_the_schedules(served):
    (schedule,) = served.deployment("retrain")["schedules"]
    assert schedule["schedule"]["cron"] == "0 3 29 2 *"
    assert schedule["active"] and schedule["parameters"] == {"plant": "heater"}
    assert served.deployment("study")["schedules"] == []
    (schedule,) = served.deployment("watch")["schedules"]
    assert schedule["schedule"]["interval"] == 1e8
    assert schedule["parameters"] == {"plant": "heater", "records": str(served.root / "records")}


@pytest.mark.long
def test_two_runs_queue_and_the_second_skips_fresh_stages(served, runs):
    assert [run["state_type"] for run in runs] == ["COMPLETED", "FAILED"], runs
    assert runs[0]["end_time"] < runs[1]["start_time"]
    stages = served.stage_runs()
    assert [stages.count(f"{name} heater") for name in ("generate", "hankel", "train")] == [1, 1, 2]


@pytest.mark.long
def test_the_new_log_is_learned_from_and_its_name_stays_text(served, runs):
    assert (served.root / "data/logs" / NEW_LOG).read_bytes() == (
        served.root / NEW_LOG
    ).read_bytes()
    training = json.loads((served.root / "data/results/heater/training.json").read_text())
    assert training["rows"] == len(ROWS)
    assert not list(served.root.rglob("ran"))


@pytest.mark.long
def test_prefect_has_the_tasks_and_the_table_and_mlflow_the_run(served, runs):
    run = runs[0]["id"]
    assert {"train@heater", "report"} < {task["name"] for task in served.of_run("task_runs", run)}
    assert "version 1 promoted" in served.log_of(run)
    (table,) = served.of_run("artifacts", run)
    rmse = {row["controller"]: float(row["RMSE"]) for row in json.loads(table["data"])}
    api = "/api/2.0/mlflow"
    query = {"name": "heater-deep_rollout", "alias": "champion"}
    version = served.mlflow.get(f"{api}/registered-models/alias", params=query).json()
    query = {"run_id": version["model_version"]["run_id"]}
    metrics = served.mlflow.get(f"{api}/runs/get", params=query).json()["run"]["data"]["metrics"]
    (recorded,) = [metric["value"] for metric in metrics if metric["key"] == "nominal.rmse"]
    assert recorded == pytest.approx(rmse["deep_rollout"], rel=1e-2, abs=1e-4)


@pytest.mark.long
def test_a_stage_that_fails_names_its_cause_and_is_undone(served, runs):
    state = runs[1]["state"]
    assert state["type"] == "FAILED" and "inside its control.y_limits" in state["message"]
    assert 'File "' not in state["message"]
    assert (served.root / "params.yaml").read_bytes() == served.params
    assert not served.workspace.stale()  # so dvc.lock and every output are the first run's


@pytest.mark.long
def test_a_worn_heater_gets_a_new_controller(served, runs):
    """The walk-through of docs/drift.md."""
    champion, rng = "models:/heater-deep_rollout@champion", np.random.default_rng(0)

    def work(server, settling_times):
        for _ in range(settling_times):
            level = rng.uniform(34, 42)
            server.run(server.set(T1_setpoint=level, T2_setpoint=level - rng.uniform(0, 4)))
            server.run(server.play(SETTLING))

    def watch(**parameters):
        run = served.finish(served.start("watch", plant="heater", records="records", **parameters))
        assert run["state_type"] == "COMPLETED", run["state"]["message"]
        return served.log_of(run["id"])

    with served.workspace.entered(), ExitStack() as stack:
        stale, old_logs = ddeepc.load(champion), contents_of(served.root / "data/logs")
        server = stack.enter_context(heater_server(served.root / "records"))
        flags = "--write", "--follow", "--probe-on-drift", "--node", "loop.drift=ns=2;s=loop.drift"
        loop = server.command(stack, champion, *flags)
        stack.enter_context(server.entered(loop))
        work(server, 3)
        assert not any("drift" in s.status or "probing" in s.status for s in server.samples)
        server.run(server.set(simulator_power=0.5))
        work(server, 10)
        assert server.run(server.nodes["loop.drift"].read_value()) == 1
        assert "drift: " in server.samples[-1].status and "probing" in server.samples[-1].status
        work(server, 18)

        # In a thread, so that the server and its client keep their session meanwhile.
        assert "has a new champion" in server.run(asyncio.to_thread(watch))
        before = len(server.samples)
        until(lambda: "took over" in server.run(server.play(1))[0].status)
        commands = np.c_[column(server.samples, "Q1"), column(server.samples, "Q2")]
        assert np.abs(np.diff(commands[-2:], axis=0)).max() < 15 and len(server.samples) > before
        work(server, 6)
        assert server.run(server.nodes["loop.drift"].read_value()) == 0
        assert [s.tick for s in server.samples] == [*range(len(server.samples))]
        assert {s.outcome for s in server.samples} == {"written"}
        assert plan_retraining(load_params(), "heater", "records", 1) is None

        fresh = ddeepc.fit(experiment(power=0.5), u_limits=(0, 100), network=False)
        errors = [tracking_error(each, 0.5) for each in (ddeepc.load(champion), fresh, stale)]
        assert errors[0] < 1.2 * errors[1] and errors[0] < errors[2]
        with open_store() as client:
            run = client.get_model_version("heater-deep_rollout", "1").run_id
            figures = client.get_run(run).data.metrics
    for source in "live", "recorded":
        assert figures[f"{source}.drift"] == 1
        assert figures[f"{source}.gain"] == pytest.approx(0.5, abs=0.15)
    (retired,) = (served.root / "data/logs-retired").iterdir()
    assert old_logs.items() < contents_of(retired).items()


def test_a_busy_port_and_a_second_serve_are_refused(served):
    said = served.workspace.run("ddeepc", "serve", "--port", served.ports[0], check=False)
    assert f"127.0.0.1:{served.ports[0]}" in said and "--port" in said
    port, other = free_ports()
    command = "ddeepc", "serve", "--port", port, "--mlflow-port", other
    assert "already runs" in served.workspace.run(*command, check=False)


@pytest.fixture(scope="module")
def busy(served, runs):
    """Start a run that never ends; return the workspace's contents before it."""
    before = contents(served.root)
    stop = "import time; open('started', 'w'); time.sleep(3600)\n"
    (served.root / "flows/generate.py").write_text(stop)
    served.start("study", settings={"seed": 1})
    until((served.root / "started").exists)
    return before


@pytest.mark.long
def test_a_schedule_keeps_one_late_run_and_none_after_a_restart(served, busy):
    mine = [("watch", served.start("watch", plant="heater", records="records")) for _ in "12"]
    for flow in "watch", "retrain":
        served.backfill(flow)
    until(lambda: len(served.queue()) <= 4)
    assert sorted(flow for flow, _ in served.queue()[:2]) == ["retrain", "watch"]
    assert served.queue()[2:] == mine

    late = {run for _, run in served.queue()[:2]}
    for _, run in mine:
        served.prefect.delete(f"/api/flow_runs/{run}")
    env = served.workspace.env | {"PREFECT_API_URL": str(served.prefect.base_url.join("/api"))}
    command = BIN / "python", "-m", "flows.deployments"
    with subprocess.Popen(command, cwd=served.root, env=env) as restarted:
        try:
            until(lambda: not served.queue() or restarted.poll() is not None)
        finally:
            kill_all(process_tree(restarted.pid))
    assert not [run for run in late if served.of_run("flow_runs", run)]  # dropped, and not started


@pytest.mark.long
def test_ctrl_c_undoes_the_run_in_progress_and_stops_everything(served, busy):
    assert not (served.root / "data/heater/experiment").exists()
    served.process.send_signal(signal.SIGINT)
    assert served.process.wait(600) == 0
    assert not served.workspace.processes()
    assert contents(served.root) == busy
    printed = served.process.stdout.read()
    assert "heater-deep_rollout version 1 promoted: there was no champion" in printed
    assert "A run of study failed" in printed and "inside its control.y_limits" in printed
