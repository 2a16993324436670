"""The sweep, and tasks on a real Dask cluster whose workers cannot see the workspace."""

import hashlib
import json
import shutil
import subprocess
from pathlib import Path

import pytest
from distributed import Client
from mlflow import MlflowClient

from ddeepc.errors import DeePCError
from ddeepc.study import run_sweep
from ddeepc.study.shared.params import load_params
from ddeepc.study.sweep import table
from ddeepc.study.sweep.candidates import Candidate, candidates_for
from tests.workspace import BIN, CHECKOUT, runs_by_name

# The second learning rate makes training diverge.
GRID = ["deep_ii.learning_rate=1.0e-4,1.0e+30", "deepc.r=1.0,100.0"]
# Loaded by each worker. It notes and refuses any use of a path in the workspace.
WALL = """
import os, sys

def refuse(event, arguments):
    if event.startswith(("open", "os.", "shutil.", "sqlite3.")) and {root!r} in repr(arguments):
        print(event, arguments, file=attempts, flush=True)
        raise PermissionError("this worker shares no folder with the flow")

attempts = open("attempts", "w")
sys.addaudithook(refuse)
"""


@pytest.fixture(scope="module")
def study(tank_workspace):
    study = tank_workspace(["deep_ii", "deepc"])
    with study.params() as params:
        params["methods"]["deep_ii"]["learning_rate"] = 1e-4
        params["methods"]["deepc"]["r"] = 1.0
    return study


@pytest.fixture(scope="module")
def local(study):
    with study.entered():
        run_sweep([], ["deep_ii", "deepc"], [0, 1], GRID, Path("data/sweep"))
    return json.loads((study.root / "data/sweep/sweep.json").read_text())


@pytest.fixture(scope="module")
def cluster(study, prefect_api, tmp_path_factory):
    study.env["PREFECT_API_URL"] = prefect_api
    folder = tmp_path_factory.mktemp("cluster")
    (folder / "wall.py").write_text(WALL.format(root=f"{study.root}/"))
    common = "--scheduler-file", folder / "scheduler.json", "--host", "127.0.0.1"
    common += "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    worker = "worker", "--nthreads", "1", "--no-nanny", "--preload", folder / "wall.py"
    processes = []
    try:
        for name, words in {"s": ("scheduler", "--port", "0"), "a": worker}.items():
            (home := folder / name).mkdir()
            env = {"HOME": home, "TMPDIR": home, "OMP_NUM_THREADS": "1", "DO_NOT_TRACK": "1"}
            # Equal files need the same numerical kernels on both sides.
            kept = "PYTHON", "ATEN_", "OPENBLAS_", "MKL_"
            env |= {key: value for key, value in study.env.items() if key.startswith(kept)}
            processes.append(subprocess.Popen([BIN / "dask", *words, *common], cwd=home, env=env))
        with Client(scheduler_file=folder / "scheduler.json", timeout=300) as client:
            client.wait_for_workers(1, timeout=300)
            with study.params() as params:
                params["dask_scheduler"] = client.scheduler.address
            yield client
            assert [path.read_text() for path in folder.glob("*/attempts")] == [""]
            with pytest.raises(PermissionError):  # the wall does stand
                client.run(open, str(study.root / "params.yaml"))
    finally:
        for process in processes:
            process.kill()
            process.wait()


def seeds_of(variants, name):
    (variant,) = [variant for variant in variants if variant["variant"] == name]
    return variant["seeds"]


def executed(cluster):
    return cluster.run(lambda dask_worker: dask_worker.state.executed_count)


def test_every_seed_is_a_row_and_a_failure_ranks_last(study, local):
    assert [[seed["seed"] for seed in variant["seeds"]] for variant in local] == [[0, 1]] * 4
    assert [variant["rank"] for variant in local] == [1, 2, 3, 4]
    assert {seed["outcome"] for seed in local[-1]["seeds"]} == {"failed"}
    page = (study.root / "data/sweep/sweep.md").read_text()
    assert "2 failed" in page and page.count("failed: DeePCError") == 2
    first, second = seeds_of(local, "deep_ii learning_rate=0.0001")
    assert first["controller_sha256"] != second["controller_sha256"]
    assert first["scores"].keys() == {"validation", "nominal", "unconstrained"}
    assert first["scores"]["nominal"]["input_violations"] == 0


def test_each_candidate_is_a_nested_run_and_none_is_registered(study, local):
    client = MlflowClient(f"sqlite:///{study.root}/mlflow.db")
    experiment = [client.get_experiment_by_name("ddeepc").experiment_id]
    (parent,) = client.search_runs(experiment, "run_name = 'sweep'")
    nested = client.search_runs(experiment, f"tags.mlflow.parentRunId = '{parent.info.run_id}'")
    assert sorted(run.info.status for run in nested) == ["FAILED"] * 2 + ["FINISHED"] * 6
    best = [run.data.metrics["validation.rmse"] for run in nested if run.data.metrics["rank"] == 1]
    assert set(best) == {seed["scores"]["validation"]["rmse"] for seed in local[0]["seeds"]}
    assert all(run.inputs.dataset_inputs for run in nested) and parent.info.status == "FINISHED"
    assert sum("train_loss" in run.data.metrics for run in nested) == 2
    assert not client.search_registered_models()


def test_a_later_sweep_keeps_what_is_current_and_marks_what_is_not(study, local, tmp_path, capsys):
    shutil.copytree(study.root / "data/sweep", tmp_path / "out")
    with study.params() as params:
        params["methods"]["deep_ii"]["epochs"] += 1
    try:
        with study.entered():
            run_sweep([], [], [1, 2], ["deepc.r=1.0"], tmp_path / "out")
        assert "1 to train, 1 kept" in capsys.readouterr().out
    finally:
        with study.params() as params:
            params["methods"]["deep_ii"]["epochs"] -= 1
    variants = json.loads((tmp_path / "out/sweep.json").read_text())
    assert [seed["stale"] for seed in seeds_of(variants, "deepc r=1.0")] == [False] * 3
    assert all(seed["stale"] for seed in seeds_of(variants, "deep_ii learning_rate=0.0001"))


@pytest.mark.long
def test_a_sweep_on_the_cluster_equals_the_local_one(study, local, cluster):
    options = "--methods=deep_ii,deepc", "--seeds=1", *(f"--set={entry}" for entry in GRID)
    study.run("python", "-m", "flows.sweep", *options, "--out=on-dask")
    variants = json.loads((study.root / "on-dask/sweep.json").read_text())
    assert len(variants) == len(local)
    assert all(each["seeds"] == seeds_of(local, each["variant"])[1:] for each in variants)
    assert min(executed(cluster).values()) > 0


@pytest.mark.long
def test_the_train_stage_on_the_cluster_makes_the_local_files(study, local, cluster):
    study.run_here("tank", ["generate", "identify", "hankel"])
    before = sum(executed(cluster).values())
    study.run("python", "-m", "flows.train", "tank")
    assert sum(executed(cluster).values()) == before + 2
    with study.entered():  # the worker cannot reach the store, so the curves came afterwards
        (run,) = runs_by_name()["tank-deep_ii"]
    assert run.info.status == "FINISHED" and "train_loss" in run.data.metrics
    for variant in ("deep_ii learning_rate=0.0001", "deepc r=1.0"):
        file = (study.root / f"data/tank/controllers/{variant.split()[0]}.ddeepc").read_bytes()
        assert hashlib.sha256(file).hexdigest() == seeds_of(local, variant)[0]["controller_sha256"]


def test_ranks_follow_validation_alone_and_unstable_seeds_are_named(tmp_path):
    def keep(r, seed, validation, nominal, swing=0.0):
        rest = {"offset": 0.0, "input_violations": 0.0, "swing": swing}
        scores = {"validation": {"rmse": validation} | rest, "nominal": {"rmse": nominal} | rest}
        table.save_record(
            tmp_path, Candidate("tank", "deepc", {"r": r}, seed), "", {"scores": scores}
        )

    keep(1, 0, 0.2, 0.01)
    keep(2, 0, 0.1, 0.9, swing=0.3)
    keep(3, 0, 0.01, 0.01)
    keep(3, 1, float("nan"), float("nan"), swing=float("nan"))
    variants = table.rank([record | {"stale": False} for record in table.load_records(tmp_path)])
    assert [variant["variant"] for variant in variants] == ["deepc r=2", "deepc r=1", "deepc r=3"]
    spreads = table.write_tables(tmp_path, variants)
    assert "1 unsettled" in spreads and "1 ran away, 1 settled" in spreads
    assert "(0.0100 to inf)" in spreads


def test_the_default_is_every_network_of_every_plant():
    params = load_params(CHECKOUT / "params.yaml")
    networks = [m for p in params.plants.values() for m in p.control.methods if "deep_" in m]
    assert len(candidates_for(params, [], [], [0, 1, 1], [])) == 2 * len(networks) >= 12
    wide, deep = candidates_for(params, ["grn"], [], [0], ["deep_i.hidden=[32],[8,8]"])
    assert (wide.overrides, deep.overrides) == ({"hidden": [32]}, {"hidden": [8, 8]})


@pytest.mark.parametrize(
    ("plants", "methods", "seeds", "grid", "words"),
    [
        (["oven"], [], [0], [], "no plant 'oven'"),
        ([], ["deep_iii"], [0], [], "no method"),
        ([], [], [-1], [], "Give seeds"),
        ([], [], [0], ["calm=1,2"], "Write it as"),
        ([], [], [0], ["deep_rollout.calm=[1"], "Write it as"),
        ([], [], [0], ["deep_rollout.clam=1"], "clam"),
        ([], ["deep_i"], [0], ["deep_rollout.calm=1"], "leaves out"),
    ],
)
def test_a_bad_argument_is_refused_before_any_work(plants, methods, seeds, grid, words):
    with pytest.raises(DeePCError, match=words):
        candidates_for(load_params(CHECKOUT / "params.yaml"), plants, methods, seeds, grid)
