"""When the watch retrains, on what, and what it leaves behind. test_serve.py runs it whole."""

import logging
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from dvc.lock import make_lock

import ddeepc
from ddeepc.control.spec import Verdict
from ddeepc.evaluation.replay import replayed_error
from ddeepc.live.record import Record
from ddeepc.study import run_stage
from ddeepc.study.runtime.terminal import ANNOUNCEMENTS
from ddeepc.study.serve.reproduction import LOGGER
from ddeepc.study.serve.updates import transaction
from ddeepc.study.serve.watch import plan_retraining, require_watchable
from ddeepc.study.shared.controllers import serialize
from ddeepc.study.shared.experiment import load_experiment
from ddeepc.study.shared.files import write_bytes
from ddeepc.study.shared.params import load_params
from ddeepc.study.shared.paths import PlantPaths
from ddeepc.study.stages.generate import read_files
from ddeepc.tracking.registry import promote
from ddeepc.tracking.runs import register
from ddeepc.tracking.store import open_store
from tests.live.harness import linear
from tests.live.offline import Offline
from tests.workspace import contents, heater_workspace

SOUND = {"rmse": 0.1, "error": 0.1, "input_violations": 0}


def offer(controller, error=0.1):
    write_bytes(PlantPaths("heater").controller("deep_rollout"), serialize(controller))
    with open_store() as client:
        version = register(client, "heater", "deep_rollout", serialize(controller))
        doubtful = controller.verdict == "doubtful"
        return promote(client, version, SOUND | {"error": error}, lambda _: SOUND, doubtful)


def record(name, power, samples):
    loop = Offline(linear(), probe_size=0.03)
    loop.plant.power = power
    loop.work(samples)
    file = Record(Path("records", name), loop.mapping, 10, print)
    for sample in loop.samples:
        file.add(sample)
    file.close()


@pytest.fixture
def workspace(tmp_path, empty_store):
    workspace = heater_workspace(tmp_path / "study")
    shutil.copy(empty_store, workspace.root)
    with workspace.params() as params:
        params["plants"]["heater"]["control"]["methods"] = ["deep_rollout"]
        params["plants"]["heater"]["data"] = {"inputs": [1, 2], "outputs": [3, 4], "spacing": 10}
    with workspace.entered():
        Path("records").mkdir()
        yield workspace


def test_it_waits_for_a_change_and_then_for_enough_rows(workspace, caplog):
    def plan(rows=500):
        return plan_retraining(load_params(), "heater", "records", rows)

    caplog.set_level(logging.INFO, LOGGER)
    logging.getLogger(LOGGER).addHandler(caplog.handler)
    offer(linear())
    Path("records/other.csv").write_text("a,b\n1,2\n")
    Path("records/junk.csv").write_bytes(bytes(range(256)))
    assert plan() is None and "has no rows" in caplog.text
    record("z.csv", 1, 400)
    assert plan() is None and "400 recorded rows show no change" in caplog.text
    record("a.csv", 0.5, 400)
    assert plan() is None and "retraining needs 500" in caplog.text
    record("b.csv", 0.5, 400)
    with Path("records/b.csv").open("a") as file:
        file.write("4000,12.")  # the loop is in the middle of a row

    before, retraining = contents(Path("data")) | {"": Path("params.yaml").read_bytes()}, plan()
    with pytest.raises(KeyError), transaction(retraining.files, load_params()):
        given = load_params().plant("heater")
        log, _ = read_files(given.data, given.source)
        assert log.inputs == ("Q1", "Q2") and log.period == 10 and len(log.starts) == 2
        assert 500 < len(log) < 800 and np.median(log.u) > 35  # rows of the worn heater alone
        assert given.control.u_scale.high == pytest.approx([98, 99], abs=2)
        assert (
            next(Path("data/logs-retired").rglob("first.csv")).read_bytes()
            == before["logs/first.csv"]
        )
        raise KeyError
    assert contents(Path("data")) | {"": Path("params.yaml").read_bytes()} == before
    assert not Path("data/logs-retired").exists()

    retraining.remember()
    assert plan() is None
    record("c.csv", 0.5, 800)
    assert plan() and not retraining.outcome()[0]
    doubtful = ddeepc.Controller(replace(linear().spec, verdict=Verdict("doubtful", ("Why.",))))
    assert "rejected: its verdict is doubtful" in offer(doubtful, 0.01)
    assert "promoted" in offer(ddeepc.Controller(replace(linear().spec, horizon=30)), 0.01)
    assert retraining.outcome()[0] and plan() is None  # the records are older than this champion


def test_the_replay_tells_a_controller_for_the_halved_gain_from_the_old_one(workspace):
    offer(linear())
    record("a.csv", 0.5, 1200)
    with transaction(plan_retraining(load_params(), "heater", "records", 500).files, load_params()):
        with workspace.params() as params:
            params["methods"]["deep_rollout"]["network"] = False
            params["validation"] |= {"setpoints": 6, "hold": 100}  # as shipped
        for stage in "generate", "identify", "hankel", "train":
            run_stage(stage, "heater")
        data = load_experiment("heater", load_params().plant("heater"))
        replayed = replayed_error(linear(), data.model, data.log)
    with open_store() as client:
        tags = client.get_model_version_by_alias("heater-deep_rollout", "champion").tags
    assert tags["replaced"] == "1" and float(tags["champion_error"]) == pytest.approx(replayed)
    assert float(tags["champion_error"]) > 1.03 * float(tags["validation_error"])
    assert tags["validated_on"].startswith("model ")


@pytest.mark.filterwarnings("ignore:.*without a flow run id")
def test_only_a_verdict_on_the_rows_makes_the_next_attempt_wait(workspace, monkeypatch):
    def plan():
        return plan_retraining(load_params(), "heater", "records", 300)

    def fail(words):
        from ddeepc.study.serve.deployments import run_watch

        with pytest.raises(ddeepc.DeePCError, match=words):
            run_watch("heater", "records", 300)
        assert words in Path("announced").read_text()
        assert list(Path("data/logs").iterdir()) == [Path("data/logs/first.csv")]

    monkeypatch.setenv("PREFECT_HOME", str(workspace.root / ".prefect"))
    monkeypatch.setenv("DO_NOT_TRACK", "1")
    monkeypatch.setenv(ANNOUNCEMENTS, "announced")
    monkeypatch.setattr(logging.getLogger(LOGGER), "handlers", [])  # a run sets Prefect's
    monkeypatch.setenv("DVC_SITE_CACHE_DIR", workspace.env["DVC_SITE_CACHE_DIR"])
    offer(linear())
    record("a.csv", 0.5, 600)
    Path(".dvc/tmp").mkdir(exist_ok=True)
    with make_lock(".dvc/tmp/lock"):
        fail("Unable to acquire lock")
    assert plan()
    # A user's own flow, which ends as a stage does that refuses the rows.
    Path("flows/generate.py").write_text("print('Too few moves.'); raise SystemExit(2)")
    fail("Too few moves.")
    assert plan() is None


@pytest.mark.parametrize(
    ("change", "records", "words"),
    [
        ({}, "absent", "no folder"),
        ({}, "data/logs", "must lie outside"),
        ({"source": "flat.csv"}, "records", "in a folder"),
        ({"control": {"methods": ["deepc"]}}, "records", "Only deep_rollout"),
    ],
)
def test_what_cannot_be_watched_is_refused(workspace, change, records, words):
    with workspace.params() as params:
        params["plants"]["heater"] |= change
    with pytest.raises(ddeepc.DeePCError, match=words):
        require_watchable(load_params(), "heater", records)
