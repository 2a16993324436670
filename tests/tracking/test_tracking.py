import shutil
from dataclasses import replace

import numpy as np
import psutil
import pytest

import ddeepc
from ddeepc.cli import main
from ddeepc.study.shared.controllers import deserialize, serialize
from ddeepc.tracking import store
from ddeepc.tracking.open_runs import OpenRuns, close_abandoned_runs, end_run, failing_on_error
from ddeepc.tracking.runs import log_figures, register
from ddeepc.tracking.store import open_store
from tests.tracking.offers import champion, offer, scoring
from tests.workspace import Workspace


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("workspace")
    (folder / "dvc.yaml").touch()
    return folder


@pytest.fixture
def client(folder, monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.delenv("DVC_ROOT", raising=False)
    monkeypatch.chdir(folder)
    with open_store() as client:
        yield client


def stored(client, folder, model, version="1"):
    return folder / client.get_model_version(model, version).source.removeprefix(
        f"{folder.as_uri()}/"
    )


def as_pyfunc(address):
    from mlflow import pyfunc

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", store.tracking_uri())
        return pyfunc.load_model(address)


def test_one_file_is_one_run_and_one_version(client, files):
    first, again, other = (register(client, "once", "deepc", files[r]) for r in (1, 1, 2))
    assert (first.version, first.run_id) == (again.version, again.run_id)
    assert other.run_id != first.run_id
    log_figures(client, first.run_id, {"rmse": 0.5, "offset": None, "worst": np.nan}, "nominal.")
    data = client.get_run(first.run_id).data
    assert data.metrics == {"nominal.rmse": 0.5}
    assert data.params["r"] == "1.0"
    for address, r in (("1", 1), ("2", 2), ("latest", 2)):
        assert ddeepc.load(f"models:/once-deepc/{address}").origin["settings"]["r"] == r


def test_a_deleted_run_is_recorded_anew(client, files):
    first = register(client, "deleted", "deepc", files[1])
    client.delete_run(first.run_id)
    assert register(client, "deleted", "deepc", files[1]).run_id != first.run_id


@pytest.mark.parametrize(
    ("plant", "rmse", "violations", "rival", "winner"),
    [
        ("better", 0.4, 0, scoring(0.5), 2),
        ("equal", 0.5, 0, scoring(0.5), 2),
        ("worse", 0.6, 0, scoring(0.5), 1),
        ("violating", 0.1, 1, scoring(0.5), 1),
        ("diverging", np.nan, 0, scoring(0.5), 1),
        ("limits_tightened", 0.6, 0, scoring(0.5, violations=3), 2),
        ("champion_diverges", 0.6, 0, scoring(np.nan), 2),
    ],
)
def test_who_becomes_champion(client, files, plant, rmse, violations, rival, winner):
    # The champion's old figure is excellent, and must not count: it is scored afresh.
    offer(client, plant, files[1], 0.001)
    offer(client, plant, files[2], rmse, violations, rival)
    assert champion(plant) == winner
    tags = client.get_model_version(f"{plant}-deepc", "2").tags
    assert tags["promotion"] == ("promoted" if winner == 2 else "rejected")
    assert tags["validation_rmse"] == str(rmse)


def test_the_champion_that_is_scored_is_the_champions_file(client, files):
    seen = []
    offer(client, "rival", files[1], 0.5)
    offer(client, "rival", files[2], 0.4, rival=lambda f: seen.append(f) or scoring(0.5)(f))
    assert seen == [files[1]]
    assert client.get_model_version("rival-deepc", "2").tags["champion_rmse"] == "0.5"


@pytest.mark.parametrize("fault", ["gone", "damaged"])
def test_a_champion_that_cannot_be_read_blocks_promotion_until_it_can(client, files, folder, fault):
    offer(client, fault, files[1], 0.5)
    file = stored(client, folder, f"{fault}-deepc") / "controller.ddeepc"
    file.unlink() if fault == "gone" else file.write_bytes(files[1][:-99])
    said = offer(client, fault, files[2], 0.4, rival=scoring(0.5))
    assert said.startswith("blocked") and f"{fault}-deepc version 1" in said
    file.write_bytes(files[1])
    assert champion(fault) == 1
    assert offer(client, fault, files[2], 0.4, rival=scoring(0.5)).startswith("promoted")


def test_a_rollback_needs_a_file_to_go_back_to_and_outlasts_the_one_it_leaves(
    client, files, folder, capsys
):
    for r in (1, 2, 3):
        offer(client, "left", files[r], 0.4, rival=scoring(0.5))
    assert main(["rollback", "left-deepc"]) == 0
    for version in "1", "3":
        shutil.rmtree(stored(client, folder, "left-deepc", version))
    assert (main(["rollback", "left-deepc"]), champion("left")) == (2, 2)
    assert "Cannot read the file of left-deepc version 1" in capsys.readouterr().err
    assert "was rolled back" in offer(client, "left", files[3], 0.4, rival=scoring(0.5))
    assert offer(client, "left", files[4], 0.4, rival=scoring(0.5)).startswith("blocked")
    said = offer(client, "left", files[4], 0.6, rival=scoring(0.5), declare_lost=True)
    assert said.startswith("rejected")  # the champion can be read, and so is not given up
    assert offer(client, "left", files[1], 0.4, rival=scoring(0.5)).startswith("promoted")


def test_a_champion_that_comes_during_the_judging_is_the_one_to_beat(client, files):
    def score(file):
        if file == files[1]:
            offer(client, "race", files[3], 0.1, rival=scoring(0.5))
        return scoring(0.5 if file == files[1] else 0.1)(file)

    offer(client, "race", files[1], 0.5)
    assert offer(client, "race", files[2], 0.4, rival=score).startswith("rejected")
    assert champion("race") == 3


def test_rollback_walks_back_through_the_champions_and_stays(client, files, capsys):
    for r, rmse in ((1, 0.5), (2, 0.4), (3, 0.9), (4, 0.3)):
        offer(client, "back", files[r], rmse, rival=scoring(0.5))
    assert champion("back") == 4
    assert (main(["rollback", "back-deepc"]), champion("back")) == (0, 2)
    again = offer(client, "back", files[4], 0.3, rival=scoring(0.5))  # the stage runs again
    assert champion("back") == 2 and again == "already promoted, but version 2 is champion now"
    assert (main(["rollback", "back-deepc"]), champion("back")) == (0, 1)
    assert (main(["rollback", "back-deepc"]), champion("back")) == (2, 1)
    assert "replaced no champion" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("uri", "words"),
    [
        ("models:/nothing@champion", "no model 'nothing'.*named-deepc"),
        ("models:/it's@champion", "no model"),
        ("models:/named-deepc@champion", "named-deepc has: 1"),
        ("models:/named-deepc/7", "named-deepc has: 1"),
        ("models:/named-deepc", "Write models:/<name>@champion"),
    ],
)
def test_a_wrong_address_says_what_there_is(client, files, uri, words):
    register(client, "named", "deepc", files[1])
    with pytest.raises(ddeepc.DeePCError, match=words):
        ddeepc.load(uri)


def test_the_store_is_found_from_below_by_variable_and_after_a_move(
    client, files, folder, tmp_path, monkeypatch
):
    offer(client, "found", files[3], 0.5)
    (folder / "deep" / "below").mkdir(parents=True)
    monkeypatch.chdir(folder / "deep" / "below")
    assert champion("found") == 3

    monkeypatch.chdir(tmp_path)
    with pytest.raises(ddeepc.DeePCError, match="no MLflow store"):
        champion("found")
    assert not list(tmp_path.iterdir())
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{folder}/mlflow.db")
    assert champion("found") == 3

    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    shutil.copytree(folder, tmp_path / "moved")
    shutil.rmtree(stored(client, folder, "found-deepc"))
    monkeypatch.chdir(tmp_path / "moved")
    assert champion("found") == 3
    assert as_pyfunc("models:/found-deepc@champion").metadata.signature


def test_a_damaged_store_gets_a_message(tmp_path, monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mlflow.db").write_text("no database" * 100)
    with pytest.raises(ddeepc.DeePCError, match=r"mlflow\.db is damaged. Restore it"):
        champion("any")


def test_no_other_fault_is_met_with_advice_to_discard_the_store(client):
    with pytest.raises(ddeepc.DeePCError, match=r"Keep .*mlflow\.db") as raised, open_store():
        client.get_run("no-such-run")
    assert "away" not in str(raised.value)


def test_the_store_of_an_older_mlflow_is_migrated_and_a_copy_kept(first_release):
    from alembic import command
    from mlflow.store.db.utils import _get_alembic_config

    command.downgrade(_get_alembic_config(store.tracking_uri()), "-1")
    before = (first_release.root / "mlflow.db").read_bytes()
    with pytest.raises(ddeepc.DeePCError, match=r"ddeepc\.study\.library") as raised:
        champion("tank")
    assert "away" not in str(raised.value)
    assert store.migrate_store().read_bytes() == before
    assert champion("tank") == 1 and store.migrate_store() is None
    assert len(list(first_release.root.glob("mlflow.db.2*"))) == 1


def test_a_new_store_is_closed_before_it_takes_its_name(tmp_path, monkeypatch):
    def rename(scratch, target):
        held.append([file for file in psutil.Process().open_files() if file.path == str(scratch)])
        return real(scratch, target)

    held, real = [], type(tmp_path).replace
    monkeypatch.setattr(type(tmp_path), "replace", rename)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.chdir(tmp_path)
    with open_store() as client:
        assert client.search_experiments() and held == [[]]


def test_a_rollback_holds_against_a_later_release_that_fits_the_same(client, files):
    def by_a_later_release(file, **changes):
        spec = deserialize(file).spec
        settings = spec.origin["settings"] | {"new_setting": 1}
        origin = spec.origin | {"ddeepc": "9.0", "settings": settings} | changes
        return serialize(ddeepc.Controller(replace(spec, origin=origin)))

    for r in (1, 2):
        offer(client, "twin", files[r], 0.4, rival=scoring(0.5))
    assert main(["rollback", "twin-deepc"]) == 0
    decision = offer(client, "twin", by_a_later_release(files[2]), 0.4, rival=scoring(0.5))
    assert "rolled back" in decision and champion("twin") == 1
    other_data = by_a_later_release(files[2], data_sha256="other")
    assert offer(client, "twin", other_data, 0.4, rival=scoring(0.5)).startswith("promoted")


@pytest.fixture
def windows():
    rng = np.random.default_rng(0)
    shapes = {"u_past": (3, 1), "y_past": (3, 1), "y": (1,), "y_ref": (1,), "u_ref": (1,)}
    return {name: rng.uniform(0.2, 0.6, (4, *shape)) for name, shape in shapes.items()}


def test_a_version_is_an_mlflow_model_that_commands_what_the_running_controller_does(
    client, files, folder
):
    register(client, "pyfunc", "deepc", files[1])
    names = {file.name for file in stored(client, folder, "pyfunc-deepc").iterdir()}
    assert names == {"MLmodel", "controller.ddeepc"}
    model = as_pyfunc("models:/pyfunc-deepc/1")
    assert model.metadata.flavors.keys() == {"ddeepc", "python_function"}
    inputs = {each.name: each.shape for each in model.metadata.signature.inputs}
    assert inputs["u_past"] == (-1, 3, 1) and inputs["y_ref"] == (-1, 1)

    controller, u, y = deserialize(files[1]), [0.5] * 3, [0.4] * 3
    controller.reset(u, y)
    for _ in range(5):
        y.append(0.5 * u[-1] + 0.3 * u[-2])
        u.append(controller.step(y[-1], 0.6, 0.75).item())
    u_rows, y_rows = np.array(u)[:, None], np.array(y)[:, None]
    given = {
        "u_past": np.stack([u_rows[k : k + 3] for k in range(5)]),
        "y_past": np.stack([y_rows[k : k + 3] for k in range(5)]),
        "y": y_rows[3:],
        "y_ref": np.full((5, 1), 0.6),
        "u_ref": np.full((5, 1), 0.75),
    }
    np.testing.assert_allclose(model.predict(given), u_rows[3:], atol=1e-5)
    assert np.ptp(u_rows[3:]) > 0.01


@pytest.mark.parametrize("name", ["u_past", "y", "y_ref"])
def test_a_bad_window_is_refused_by_its_number(client, files, windows, name):
    register(client, "bad", "deepc", files[1])
    model = as_pyfunc("models:/bad-deepc/1")
    with pytest.raises(ddeepc.DeePCError, match="same number"):
        model.predict(windows | {name: windows[name][1:]})
    windows[name][2] = np.nan
    with pytest.raises(ddeepc.DeePCError, match=r"indow 2.*not finite"):
        model.predict(windows)


@pytest.fixture
def first_release(tmp_path):
    with Workspace.of_layout_1(tmp_path).entered() as study:
        yield study


def test_a_version_of_the_first_release_becomes_a_model_when_a_stage_meets_it(first_release):
    file = (first_release.root / "data/tank/controllers/deep_ii.ddeepc").read_bytes()
    with open_store() as client:
        assert int(register(client, "tank", "deep_ii", file).version) == 1
    model = as_pyfunc("models:/tank-deep_ii@champion")
    past, now = np.full((1, 4, 1), 0.5), np.ones((1, 1))
    command = model.predict({"u_past": past, "y_past": 2 * past, "y": now, "y_ref": now})
    assert command.shape == (1, 1) and 0 <= command.item() <= 1


def test_training_goes_on_after_mlflow_gc_of_a_champions_run(first_release, files):
    from click.testing import CliRunner
    from mlflow.cli import gc

    with open_store() as client:
        offer(client, "new", files[1], 0.5)
        for model in ("new-deepc", "heater-deepc"):
            client.delete_run(client.get_model_version_by_alias(model, "champion").run_id)
        uri = store.tracking_uri()
        done = CliRunner().invoke(
            gc, ["--backend-store-uri", uri], env={"MLFLOW_TRACKING_URI": uri}
        )
        assert done.output.count("permanently deleted") == 2, done.exception
        assert offer(client, "new", files[2], 0.6, rival=scoring(0.5)).startswith("rejected")
        assert champion("new") == 1
        assert offer(client, "new", files[1], 0.5, rival=scoring(0.5)).startswith("promoted")
        # The first release kept the file in the run, so that champion is lost.
        assert offer(client, "heater", files[2], 0.6).startswith("blocked")
        assert "declared lost" in offer(client, "heater", files[2], 0.6, declare_lost=True)
        assert champion("heater") == 2


def test_each_open_run_ends_as_its_work_did(client):
    def status(run_id):
        return client.get_run(run_id).info.status

    with pytest.raises(KeyboardInterrupt), OpenRuns() as runs:
        done, failed, starved, stopped = (runs.start("open", {}, [], {}) for _ in range(4))
        end_run(done)
        for run_id, error in ((failed, ValueError), (starved, MemoryError)):
            with pytest.raises(error), failing_on_error(run_id, MemoryError):
                raise error
        close_abandoned_runs()
        assert status(stopped) == "RUNNING"
        raise KeyboardInterrupt
    ends = [status(run_id) for run_id in (done, failed, starved, stopped)]
    assert ends == ["FINISHED", "FAILED", "KILLED", "KILLED"]


def test_a_run_that_is_deleted_during_training_costs_no_controller(client, files, capsys):
    from ddeepc.tracking.live import CurveLogger

    with OpenRuns() as runs:
        run_id = runs.start("lost-deepc", {}, [], {})
        client.delete_run(run_id)
        CurveLogger(store.tracking_uri(), run_id).log_metrics({"train_loss": 1.0}, 1)
        version = register(client, "lost", "deepc", files[1], run_id)
    assert "not live" in capsys.readouterr().out
    assert version.run_id != run_id and client.get_run(version.run_id).info.status == "FINISHED"
