import shutil

import numpy as np
import pytest

import ddeepc
from ddeepc.cli import main
from ddeepc.tracking.registry import promote
from ddeepc.tracking.runs import log_figures, register
from ddeepc.tracking.store import open_store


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


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Four controllers, told apart by their setting r: 1 to 4."""
    u = np.random.default_rng(0).uniform(0, 1, 80)
    log = ddeepc.Log(u, np.convolve(u, [0, 0.5, 0.3])[:80])
    path, files = tmp_path_factory.mktemp("files") / "c.ddeepc", {}
    for r in range(1, 5):
        ddeepc.fit(log, "deepc", t_ini=3, horizon=3, r=r).save(path)
        files[r] = path.read_bytes()
    return files


def offer(client, plant, file, rmse, violations=0, rival=None):
    """Register a file with these validation figures; `rival` gives the champion's."""
    figures = {"rmse": rmse, "input_violations": violations}
    return promote(client, register(client, plant, "deepc", file), figures, rival)


def scoring(rmse, violations=0):
    return lambda file: {"rmse": rmse, "input_violations": violations}


def champion(plant):
    return ddeepc.load(f"models:/{plant}-deepc@champion").origin["settings"]["r"]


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


def test_a_champion_whose_file_is_gone_is_replaced_and_the_reason_kept(client, files, folder):
    offer(client, "gone", files[1], 0.5)
    run = client.get_model_version("gone-deepc", "1").run_id
    shutil.rmtree(folder / "mlartifacts" / run)
    assert offer(client, "gone", files[2], 0.9, rival=scoring(0.5)).startswith("promoted")
    assert "gone" in client.get_model_version("gone-deepc", "2").tags["promotion_reason"]


def test_rollback_walks_back_through_the_champions_and_stays(client, files, capsys):
    for r, rmse in ((1, 0.5), (2, 0.4), (3, 0.9), (4, 0.3)):
        offer(client, "back", files[r], rmse, rival=scoring(0.5))
    assert champion("back") == 4
    assert (main(["rollback", "back-deepc"]), champion("back")) == (0, 2)
    offer(client, "back", files[4], 0.3, rival=scoring(0.5))  # the stage runs again
    assert champion("back") == 2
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
    shutil.rmtree(folder / "mlartifacts" / client.get_model_version("found-deepc", "1").run_id)
    monkeypatch.chdir(tmp_path / "moved")
    assert champion("found") == 3


def test_a_damaged_store_gets_a_message(tmp_path, monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mlflow.db").write_text("no database" * 100)
    with pytest.raises(ddeepc.DeePCError, match=r"move .*mlflow\.db away"):
        champion("any")
