"""`ddeepc serve` and its deployments, against the servers that it starts."""

import json
import signal
import socket
import subprocess
import time
from pathlib import Path

import httpx
import pytest

from ddeepc.errors import DeePCError
from ddeepc.study.changes import new_logs, new_params, tentatively
from ddeepc.study.params import load_params
from tests.workspace import BIN, CHECKOUT, Workspace

HEADER, *ROWS = (CHECKOUT / "examples/heater.csv").read_text().splitlines(keepends=True)
NEW = "new $(touch ran); log.csv"
ENDED = "COMPLETED", "FAILED", "CRASHED", "CANCELLED"


def heater_workspace(root):
    """One plant with half of the example log; the other half and a hopeless log lie beside it."""
    workspace = Workspace(root)
    (root / "data/logs").mkdir()
    (root / "data/logs/first.csv").write_text("".join([HEADER, *ROWS[:500]]))
    (root / NEW).write_text("".join([HEADER, *ROWS[500:]]))
    (root / "flat.csv").write_text(HEADER + "".join(f"{k}0,5,5,21,21\n" for k in range(300)))
    with workspace.params() as params:
        params["plants"] = {
            "heater": {
                "source": "data/logs",
                "data": {
                    "inputs": ["Q1", "Q2"],
                    "outputs": ["T1", "T2"],
                    "time": "time",
                    "period": 10,
                },
                "hankel": {"t_ini": 4, "horizon": 5},
                "control": {"methods": ["deepc"], "u_limits": {"low": 0, "high": 100}},
                "scenario": {"hold": 10, "y_refs": [[42, 37]], "u_refs": [[40, 30]]},
            }
        }
    return workspace


def contents(root):
    paths = [root / "params.yaml", root / "dvc.lock", *(root / "data").rglob("*")]
    return {path: path.read_bytes() for path in paths if path.is_file()}


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return [str(each.getsockname()[1]) for each in (a, b)]


def until(condition):
    deadline = time.monotonic() + 600
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.5)
    return value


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
    def __init__(self, root):
        self.workspace, self.root = heater_workspace(root), root
        self.ports = free_ports()
        self.prefect, self.mlflow = (
            Patient(base_url=f"http://127.0.0.1:{port}", timeout=120, trust_env=False)
            for port in self.ports
        )
        ports = "--port", self.ports[0], "--mlflow-port", self.ports[1]
        self.process = subprocess.Popen(
            [BIN / "ddeepc", "serve", *ports, "--retrain", "heater", "--cron", "0 3 29 2 *"],
            cwd=root,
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
        until(lambda: self.prefect.get(f"/api/flow_runs/{run}").json()["state_type"] in ENDED)
        return self.prefect.get(f"/api/flow_runs/{run}").json()

    def of_run(self, kind, run):
        query = {"flow_runs": {"id": {"any_": [run]}}}
        if kind == "logs":
            query = {"logs": {"flow_run_id": {"any_": [run]}}}
        return self.prefect.post(f"/api/{kind}/filter", json=query).json()

    def stage_runs(self):
        runs = self.prefect.post("/api/flow_runs/filter", json={}).json()
        return [run["name"] for run in runs if not run["deployment_id"]]


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    served = Served(tmp_path_factory.mktemp("serve") / "a study")
    try:
        assert any(line.startswith("Serving") for line in served.process.stdout)
        yield served
    finally:
        served.process.terminate()
        served.process.wait()


@pytest.fixture(scope="module")
def runs(served):
    """A retraining from Prefect's command line, and a study that is asked for meanwhile."""
    said = served.workspace.run(
        *("prefect", "deployment", "run", "retrain/ddeepc"),
        *("-p", "plant=heater", "-p", f"logs={json.dumps([NEW])}"),
        PREFECT_API_URL=str(served.prefect.base_url.join("/api")),
        PREFECT_HOME=str(served.root / ".prefect"),
        DO_NOT_TRACK="1",
    )
    first = said.partition("UUID:")[2].split()[0]
    second = served.start("study", plants=["heater"], settings={"seed": 0})
    return served.finish(first), served.finish(second)


def test_both_uis_are_served_on_loopback_alone(served):
    assert "Prefect" in served.prefect.get("/", follow_redirects=True).text
    assert "MLflow" in served.mlflow.get("/").text
    listening = {
        (connection.laddr.ip, str(connection.laddr.port))
        for process in served.workspace.processes()
        for connection in process.net_connections()
        if connection.status == "LISTEN"
    }
    assert {host for host, _ in listening} == {"127.0.0.1"}
    assert {port for _, port in listening} >= set(served.ports)


def test_only_the_retraining_has_the_schedule(served):
    (schedule,) = served.deployment("retrain")["schedules"]
    assert schedule["schedule"]["cron"] == "0 3 29 2 *"
    assert schedule["active"] and schedule["parameters"] == {"plant": "heater"}
    assert served.deployment("study")["schedules"] == []


def test_two_runs_queue_and_the_second_skips_fresh_stages(served, runs):
    assert [run["state_type"] for run in runs] == ["COMPLETED"] * 2, runs
    assert runs[0]["end_time"] < runs[1]["start_time"]
    stages = served.stage_runs()
    assert "train heater" in stages and len(stages) == len(set(stages))
    assert not served.workspace.stale()


def test_the_new_log_is_learned_from_and_its_name_stays_text(served, runs):
    assert (served.root / "data/logs" / NEW).read_bytes() == (served.root / NEW).read_bytes()
    training = json.loads((served.root / "data/results/heater/training.json").read_text())
    assert training["rows"] == len(ROWS)
    assert not list(served.root.rglob("ran"))


def test_prefect_has_the_tasks_and_the_table_and_mlflow_the_run(served, runs):
    run = runs[0]["id"]
    assert {"train@heater", "report"} < {task["name"] for task in served.of_run("task_runs", run)}
    assert any("version 1 promoted" in log["message"] for log in served.of_run("logs", run))
    (table,) = served.of_run("artifacts", run)
    rmse = {row["controller"]: float(row["RMSE"]) for row in json.loads(table["data"])}
    api = "/api/2.0/mlflow"
    query = {"name": "heater-deepc", "alias": "champion"}
    version = served.mlflow.get(f"{api}/registered-models/alias", params=query).json()
    query = {"run_id": version["model_version"]["run_id"]}
    metrics = served.mlflow.get(f"{api}/runs/get", params=query).json()["run"]["data"]["metrics"]
    (recorded,) = [metric["value"] for metric in metrics if metric["key"] == "nominal.rmse"]
    assert recorded == pytest.approx(rmse["deepc"], rel=1e-2, abs=1e-4)


def test_a_stage_that_fails_names_its_cause_and_is_undone(served, runs):
    before = contents(served.root)
    limits = {"plants.heater.control.y_limits": {"low": 500, "high": 600}}
    state = served.finish(served.start("study", settings=limits))["state"]
    assert state["type"] == "FAILED" and "inside its control.y_limits" in state["message"]
    assert 'File "' not in state["message"]
    assert contents(served.root) == before


def test_a_busy_port_and_a_second_serve_are_refused(served):
    said = served.workspace.run("ddeepc", "serve", "--port", served.ports[0], check=False)
    assert f"127.0.0.1:{served.ports[0]}" in said and "--port" in said
    port, other = free_ports()
    command = "ddeepc", "serve", "--port", port, "--mlflow-port", other
    assert "already runs" in served.workspace.run(*command, check=False)


def test_ctrl_c_undoes_the_run_in_progress_and_stops_everything(served, runs):
    before = contents(served.root)
    served.start("study", settings={"seed": 1})
    until(lambda: not (served.root / "data/heater/experiment").exists())
    served.process.send_signal(signal.SIGINT)
    assert served.process.wait(120) == 0
    assert not served.workspace.processes()
    assert contents(served.root) == before


@pytest.fixture
def here(tmp_path, monkeypatch):
    heater_workspace(tmp_path / "study")
    monkeypatch.chdir(tmp_path / "study")


@pytest.mark.parametrize(
    ("plant", "log", "words"),
    [
        ("heater", "flat.csv", "Nothing was added.*No controller can be learned from the new logs"),
        ("heater", "missing.csv", "There is no log"),
        ("heater", "dvc.yaml", "Nothing was added"),
        ("heater; touch ran", NEW, "has no plant"),
    ],
)
def test_a_bad_log_is_refused(here, plant, log, words):
    with pytest.raises(DeePCError, match=words):
        new_logs(load_params(), plant, [log])


def test_a_log_is_added_once_and_replaces_none(here):
    Path(NEW).rename("first.csv")
    params = load_params()
    files = new_logs(params, "heater", ["first.csv", "first.csv", "data/logs"])
    (path,) = files
    assert path.parent == Path("data/logs") and not path.exists()
    with pytest.raises(KeyError), tentatively(files, params):
        assert new_logs(params, "heater", ["first.csv"]) == {}
        raise KeyError
    assert not path.exists()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"evaluation.trails": 3}, "evaluation.trails: unknown key"),
        ({"methods.deep_rollout.calm": "$(touch ran)"}, "calm"),
        ({"seed.first": 1}, "seed has no keys"),
        ({"plants.heater.data.simulator": "tank:Tank"}, "cannot set"),
        ({"plants.heater.source": "examples"}, "cannot set"),
        ({"plants.other.hankel.t_ini": 3}, "cannot set"),
        ({"plants": []}, "cannot set"),
    ],
)
def test_a_bad_setting_is_refused(here, settings, words):
    with pytest.raises(DeePCError, match=words):
        new_params(settings)


def test_a_setting_stays_after_a_run_that_succeeds(here):
    with tentatively(new_params({"plants.heater.control.settings.deepc.r": 3}), load_params()):
        pass
    assert load_params().settings("heater", "deepc")["r"] == 3


def test_a_setting_changes_its_own_line_and_keeps_the_comments(monkeypatch):
    monkeypatch.chdir(CHECKOUT)
    (text,) = new_params({"evaluation.trials": 7}).values()
    old, new = Path("params.yaml").read_text().splitlines(), text.decode().splitlines()
    changed = [line for line, was in zip(new, old, strict=True) if line != was]
    assert [line for line in changed if "dask_scheduler" not in line] == ["  trials: 7"]
