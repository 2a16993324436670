"""One small `dvc repro`, of a shipped plant and a plant of log files, and what follows from it."""

import base64
import json
import re
import shlex
import sqlite3
import subprocess
from contextlib import closing, contextmanager

import numpy as np
import pytest
from ruamel.yaml import YAML

import ddeepc
from ddeepc.study import run_stage, show_results
from ddeepc.study.promote import promote_workspace
from ddeepc.study.serve.processes import kill_all, process_tree
from ddeepc.tracking.registry import fetch
from ddeepc.tracking.runs import register
from ddeepc.tracking.store import open_store
from tests.study.browser import answers, browser
from tests.workspace import (
    BIN,
    CHECKOUT,
    HEADER,
    ROWS,
    STAGES,
    Workspace,
    free_ports,
    runs_by_name,
    until,
)

METHODS = (
    "deepc",
    "deepc_regularized",
    "deep_i",
    "deep_ii",
    "deep_incremental",
    "deep_rollout",
    "pid",
)
HEATER = {
    "source": "data/logs",
    "data": {"inputs": ["Q1", "Q2"], "outputs": ["T1", "T2"], "time": "time"},
    "hankel": {},
    "control": {"methods": ["deepc_regularized"], "u_limits": {"low": 0, "high": 100}},
    "scenario": {"hold": 10},
}


@pytest.fixture(scope="module")
def study(tmp_path_factory, give_databases):
    study = give_databases(Workspace(tmp_path_factory.mktemp("pipeline") / "study"))
    (study.root / "data/logs").mkdir()
    (study.root / "data/logs/heater.csv").write_text("".join([HEADER, *ROWS[:500]]))
    with study.params() as params:
        params["plants"] = {"grn": params["plants"]["grn"], "heater": HEATER}
        params["plants"]["grn"]["scenario"]["beyond_limits"] = [[101, 50, 50]]
        params["plants"]["grn"]["control"]["methods"] = list(METHODS)
    study.commit()
    study.commit_id = study.run("git", "rev-parse", "HEAD").strip()
    study.run_here("heater")  # test_serve.py takes a plant of logs through DVC
    # As `make run` does.
    study.printed = study.run("dvc", "repro", DDEEPC_TABLE="off")
    study.summary = study.run("python", "-m", "flows.summary")
    study.commit()
    return study


@contextmanager
def restored(*paths):
    before = {path: path.read_bytes() for path in paths}
    try:
        yield
    finally:
        for path, content in before.items():
            path.write_bytes(content)


def results(workspace, plant, name="metrics"):
    return json.loads((workspace.root / f"data/results/{plant}/{name}.json").read_text())


def test_the_terminal_ends_with_the_table_and_holds_no_warning(study):
    summary = study.summary
    assert not re.search("Warning|WARNING|Traceback|INFO", study.printed + summary), study.printed
    assert "Report:" not in study.printed
    rmse = results(study, "grn")["deep_i"]["nominal"]["rmse"]
    # Its set-points are held for less time than the paper's.
    assert re.search(
        rf"paper's comparison.* deep_i +{rmse:.4f}.*left out.*ours.* pid ",
        summary.replace("\n", " "),
    )
    assert "0.1418" not in summary
    assert "heater (scored on a learned predictor)" in summary


def test_git_gets_the_lock_file_and_nothing_else(study):
    assert study.run("git", "diff", "--name-only", study.commit_id).split() == ["dvc.lock"]


def test_a_second_repro_does_nothing(study):
    assert "Running stage" not in study.run("dvc", "repro")


def test_only_the_unconstrained_forms_break_input_limits(study):
    metrics = results(study, "grn")
    assert metrics.keys() >= {*METHODS, "open_loop", "oracle", "deep_ii_unconstrained"}
    broken = {
        row for row, cases in metrics.items() for c in cases.values() if c.get("input_violations")
    }
    assert all(row.endswith("_unconstrained") for row in broken)
    assert broken  # after two epochs, a network's commands are far out of range


def test_every_step_of_the_trials_is_timed(study):
    timing = results(study, "grn", "timing")
    for method in METHODS:
        assert timing[method]["steps"] == 2 * 4 * 10
        assert 0 < timing[method]["median_us"] <= timing[method]["worst_us"]
    assert timing["deepc"]["cvxpy_steps"] == timing["hankel_samples"]["200"]["cvxpy_steps"] == 1


def test_the_report_stands_alone_and_labels_what_is_learned(study):
    page = (study.root / "data/report/index.html").read_text()
    papers, ours, grn, heater = page.split("<h2>")[1:]
    assert "<td>deep_ii_unconstrained</td>" in papers and "left out" in papers
    assert "<td>pid</td>" in ours and "pid did best" in grn
    assert "not the plant's responses" in heater and "not the plant's responses" not in grn
    assert "one step early" in page and "does not use the fresh measurement" in page
    assert "under sensor noise of 0.005" in grn
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}


def test_a_controller_has_one_run_with_all_its_records(study):
    with study.entered(), open_store() as client:
        runs = runs_by_name()
        files = list(study.root.glob("data/*/controllers/*.ddeepc"))
        assert [len(runs[f"{file.parts[-3]}-{file.stem}"]) for file in files] == [1] * 9
        (run,) = runs["grn-deep_i"]
        assert len(client.get_metric_history(run.info.run_id, "validation_loss")) == 2
        assert len(client.list_artifacts(run.info.run_id, "plots")) == 2
        tags = client.get_model_version("grn-deep_i", "1").tags
    metrics, logged = results(study, "grn"), run.data.metrics
    assert logged["nominal.rmse"] == metrics["deep_i"]["nominal"]["rmse"]
    assert logged["unconstrained.trials.rmse"] == metrics["deep_i_unconstrained"]["trials"]["rmse"]
    assert logged["time.median_us"] == results(study, "grn", "timing")["deep_i"]["median_us"]
    assert run.data.tags["mlflow.source.git.commit"] == tags["git_commit"] == study.commit_id
    locked = YAML(typ="safe").load(study.root / "dvc.lock")["stages"]
    md5 = {x["path"]: x["md5"] for s in ("generate", "train") for x in locked[f"{s}@grn"]["deps"]}
    paths = "library.yaml", "data/grn/experiment", "data/grn/model", "data/grn/hankel.npz"
    assert [tags[f"dvc.{name}"] for name in ("source", "experiment", "model", "hankel")] == [
        md5[path] for path in paths
    ]
    with study.entered():
        origin = ddeepc.load("models:/grn-deep_i@champion").origin
    assert origin == ddeepc.load(study.root / "data/grn/controllers/deep_i.ddeepc").origin
    assert (run.data.params["epochs"], run.data.params["data_sha256"]) == (
        "2",
        origin["data_sha256"],
    )


def test_every_stage_is_a_flow_of_tasks_on_one_server_that_then_ends(study):
    study.wait_until_idle()
    query = """SELECT flow_run.name, flow_run.state_type, count(*) FROM flow_run
        JOIN task_run ON task_run.flow_run_id = flow_run.id GROUP BY flow_run.id"""
    with closing(sqlite3.connect(study.root / ".prefect/prefect.db")) as database:
        flows = {name: (state, tasks) for name, state, tasks in database.execute(query)}
    assert len(flows) == 7
    # One task draws the set-points; each controller is trained, validated and recorded.
    assert flows["train grn"] == ("COMPLETED", 1 + 3 * 8)


@pytest.mark.parametrize(
    ("key", "value", "stale"),
    [
        ("plants.grn.scenario.hold", 11, {"evaluate@grn", "report"}),
        ("plants.heater.control.rate_limits", 5, {"train@heater", "evaluate@heater", "report"}),
        ("plants.grn.data.samples", 900, {"generate@grn", "identify@grn", "report"}),
        ("timing.cvxpy_steps", 2, {"time@grn", "time@heater"}),
        ("dask_scheduler", "tcp://127.0.0.1:8786", set()),
    ],
)
def test_a_setting_makes_its_own_stages_stale(study, key, value, stale):
    *parents, last = key.split(".")
    with restored(study.root / "params.yaml"):
        with study.params() as params:
            for parent in parents:
                params = params[parent]
            params[last] = value
        assert study.stale() == stale


@pytest.mark.parametrize(
    ("file", "stale"),
    [
        ("data/logs/heater.csv", {"generate@heater"}),
        (".library/training/sha256", {"train@grn", "train@heater", "time@grn", "time@heater"}),
        ("controllers/pid.py", {"train@grn", "train@heater"}),
        (".library/study/stages/evaluate.py", {"evaluate@grn", "evaluate@heater"}),
    ],
)
def test_a_file_makes_its_own_stages_stale(study, file, stale):
    path = study.root / file
    with restored(path):
        path.write_text(path.read_text() + "\n")
        assert study.stale() == stale


def test_a_wrong_key_stops_a_stage_before_it_works(study):
    before = (study.root / "data/grn/hankel.npz").stat().st_mtime_ns
    with restored(study.root / "params.yaml"):
        with study.params() as params:
            params["plants"]["heater"]["control"]["u_limit"] = 1
        printed = study.run("python", "-m", "flows.hankel", "grn", check=False)
    assert "plants.heater.control.u_limit: unknown key" in printed and "Traceback" not in printed
    assert (study.root / "data/grn/hankel.npz").stat().st_mtime_ns == before


def test_dvc_shows_metrics_and_plots(study):
    shown = json.loads(study.run("dvc", "metrics", "show", "--json"))[""]["data"]
    assert shown["data/results/grn/metrics.json"]["data"] == results(study, "grn")
    headline = shown["data/report/rmse.json"]["data"]["rmse"]["grn"]["pid"]
    assert headline == pytest.approx(results(study, "grn")["pid"]["nominal"]["rmse"], rel=1e-3)
    study.run("dvc", "plots", "show")
    page = (study.root / "dvc_plots/index.html").read_text()
    assert not study.run("git", "status", "--porcelain")
    assert "deep_i_train_loss.csv" in page and "tracking/oracle.csv" in page


@pytest.mark.long
def test_a_fresh_clone_pulls_controllers_and_gets_a_registry_of_them(
    study, tmp_path, prefect_api, capsys, monkeypatch
):
    remote = f"[core]\nremote = shelf\n['remote \"shelf\"']\nurl = {tmp_path / 'remote'}\n"
    (study.root / ".dvc/config.local").write_text(remote)
    study.run("dvc", "push")
    study.run("git", "clone", "-q", ".", str(tmp_path / "clone"))
    clone = Workspace(tmp_path / "clone")
    (clone.root / ".dvc/config.local").write_text(remote)
    clone.run("dvc", "pull")
    assert clone.stale() == {"report"}
    with clone.entered():
        show_results()
    assert "`ddeepc promote` make one" in capsys.readouterr().out
    controller = ddeepc.load(clone.root / "data/grn/controllers/deep_rollout.ddeepc")
    controller.reset([0.5] * 3, [42.0] * 3)
    assert np.isfinite(controller.step([42.0] * 3, [44.0] * 3)).all()

    # With the environment not activated, and another Python first on the path.
    bare = tmp_path / "bare"
    clone.run("python", "-m", "venv", "--without-pip", str(bare))
    path = clone.env["PATH"].replace(str(BIN), str(bare / "bin"))
    change = "-S", "evaluation.input_bias=0.2", "evaluate@heater"
    printed = clone.run(
        str(BIN / "dvc"), "exp", "run", *change, PATH=path, PREFECT_API_URL=prefect_api
    )
    assert re.findall("Running stage '(.*)'", printed) == ["evaluate@heater"]
    old, new = (results(each, "heater")["deepc_regularized"] for each in (study, clone))
    assert new["trials"] == old["trials"] and new["input_bias"] != old["input_bias"]
    monkeypatch.setenv("DVC_SITE_CACHE_DIR", clone.env["DVC_SITE_CACHE_DIR"])
    with clone.entered():
        run_stage("evaluate", "heater")  # not even as the first version, by a later stage
        with pytest.raises(ddeepc.DeePCError, match="There is no models:"):
            ddeepc.load("models:/heater-deepc_regularized@champion")
        promote_workspace(["heater"])
        assert ddeepc.load("models:/heater-deepc_regularized@champion").inputs == ("Q1", "Q2")
        assert runs_by_name()["heater-deepc_regularized"][0].inputs.dataset_inputs
    (command,) = re.findall(r"^dvc exp show .*", (CHECKOUT / "docs/pipeline.md").read_text(), re.M)
    header = clone.run(*shlex.split(command), "--csv").splitlines()[0].split(",")
    assert header == ["Experiment", "evaluation.input_bias"]

    clone.run("dvc", "repro", "report", "--single-item", PREFECT_API_URL=prefect_api)
    with clone.entered(), open_store() as client:
        restored = client.get_model_version_by_alias("grn-deep_i", "champion")
        assert restored.tags["git_commit"] == study.commit_id
        assert fetch(client, restored, "params.yaml") == (study.root / "params.yaml").read_bytes()
        logged = runs_by_name()["grn-pid"][0].data.metrics
    assert logged["time.mean_us"] == results(study, "grn", "timing")["pid"]["mean_us"]


@pytest.fixture(scope="module")
def ui(study):
    """The address of `mlflow ui`, started in the workspace with no word of where the store is."""
    port = free_ports()[0]
    env = study.env | {"DO_NOT_TRACK": "1", "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    env["DVC_SITE_CACHE_DIR"] += "-ui"  # it is none of the pipeline's processes
    command = [BIN / "mlflow", "ui", "--workers", "1", "--port", port]
    with subprocess.Popen(command, cwd=study.root, env=env, stdout=subprocess.DEVNULL) as server:
        try:
            until(lambda: server.poll() is not None or answers(f"http://127.0.0.1:{port}/health"))
            yield f"http://127.0.0.1:{port}"
        finally:
            kill_all(process_tree(server.pid))


# The run table's cells that are in view: by row, then by column.
TABLE = """
const rows = {};
for (const cell of document.querySelectorAll(".ag-row .ag-cell")) {
    const row = rows[cell.parentElement.getAttribute("row-index")] ??= {};
    const edge = cell.closest(".ag-root").getBoundingClientRect().right;
    if (cell.getBoundingClientRect().right <= edge)
        row[cell.getAttribute("col-id")] = cell.innerText.trim().split("\\n").pop();
}
return Object.values(rows);
"""


@pytest.mark.long
def test_the_printed_link_opens_a_plants_rows_side_by_side(study, ui, tmp_path):
    link, _ = re.findall(r"^http://127.0.0.1:5000(/\S+)$", study.summary, re.MULTILINE)
    shown = {}

    def read_table():
        for row in send("execute/sync", script=TABLE, args=[]):
            figures = {key.split("`")[1]: text for key, text in row.items() if "metrics.`" in key}
            shown.update({text: figures for text in row.values() if re.match("grn-|heater-", text)})
        return shown.keys() == {f"grn-{row}" for row in results(study, "grn")} and all(
            "time.median_us" in row for row in shown.values()
        )

    with browser(tmp_path / "profile") as send:
        send("url", url=ui + link)
        try:
            until(read_table)
        finally:
            (tmp_path / "runs.png").write_bytes(base64.b64decode(send("screenshot", method="GET")))
    for method in METHODS:
        figures, row = results(study, "grn")[method]["nominal"], shown[f"grn-{method}"]
        step = results(study, "grn", "timing")[method]["median_us"]
        columns = "nominal.rmse", "nominal.offset", "time.median_us"
        expected = [figures["rmse"], figures["offset"], step]
        assert [float(row[name]) for name in columns] == pytest.approx(expected, rel=1e-2, abs=1e-3)


@pytest.mark.long
def test_a_tracking_server_takes_the_place_of_the_workspaces_store(
    ui, tank_workspace, monkeypatch, capsys
):
    with tank_workspace(["deep_ii"]).entered():
        with monkeypatch.context() as patch:
            patch.setenv("MLFLOW_TRACKING_URI", ui.replace("//", "//me:secret@"))
            for stage in STAGES:
                run_stage(stage, "tank")
            run_stage("report")
            assert ddeepc.load("models:/tank-deep_ii@champion").inputs == ("inflow",)
        assert runs_by_name() == {}
    printed = capsys.readouterr().out
    assert (
        f"{ui}/#/experiments/" in printed and "secret" not in printed and "not live" not in printed
    )


def test_a_server_hands_out_the_files_that_only_it_can_reach(study, ui, tmp_path, monkeypatch):
    file = (study.root / "data/grn/controllers/deepc.ddeepc").read_bytes()
    monkeypatch.chdir(tmp_path)
    # This path leads to the file from the server's folder, but not from ours.
    with study.entered(), open_store() as client:
        source = client.get_model_version("grn-deepc", "1").source
        source = source.replace(study.root.as_uri(), "file:///proc/self/cwd")
        in_a_folder = client.create_model_version("grn-deepc", source)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{study.root}/mlflow.db")
    with open_store() as client:
        in_the_database = register(client, "shared", "deepc", file)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", ui)
    with open_store() as client:
        assert fetch(client, in_a_folder) == fetch(client, in_the_database) == file
        with pytest.raises(ddeepc.DeePCError, match="the server's database itself"):
            register(client, "served", "deepc", file)
