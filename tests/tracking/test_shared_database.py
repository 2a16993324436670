"""Workspaces that share a PostgreSQL database, and cannot see each other's folders."""

import subprocess
import sys
from contextlib import contextmanager

import pytest

import ddeepc
from ddeepc.cli import main
from ddeepc.tracking import store
from ddeepc.tracking.follower import Follower
from ddeepc.tracking.runs import register
from ddeepc.tracking.store import open_store
from tests.tracking.offers import champion, offer, scoring
from tests.tracking.postgres import PASSWORD, postgres
from tests.workspace import contents, free_ports


@pytest.fixture(scope="module")
def database():
    with postgres() as uri:
        yield uri


@pytest.fixture
def machine(database, tmp_path, monkeypatch):
    """Return a context in which one workspace's folder exists, and no other's."""
    monkeypatch.setenv("MLFLOW_TRACKING_URI", database)
    monkeypatch.delenv("DVC_ROOT", raising=False)

    @contextmanager
    def entered(name):
        here, away = tmp_path / name, tmp_path / f"{name}-away"
        away.mkdir(exist_ok=True)
        away.rename(here)
        monkeypatch.chdir(here)
        yield here
        here.rename(away)
        assert all(path.name.endswith("-away") for path in tmp_path.iterdir())

    return entered


def test_a_second_machine_loads_follows_judges_and_rolls_back(machine, files):
    from mlflow import pyfunc

    address = "models:/shared-deepc@champion"
    with machine("first") as first, open_store() as client:
        offer(client, "shared", files[1], 0.5)
        assert not contents(first)
    with machine("second"), open_store() as client:
        assert champion("shared") == 1
        assert pyfunc.load_model(address).metadata.flavors["ddeepc"]["method"] == "deepc"
        with Follower(address, print) as follower:
            assert follower.look()[0].origin["settings"]["r"] == 1
        assert offer(client, "shared", files[1], 0.5) == "already promoted"
        assert offer(client, "shared", files[2], 99, rival=scoring(0.5)).startswith("rejected")
        assert offer(client, "shared", files[3], 0.4, rival=scoring(0.5)).startswith("promoted")
    with machine("first"):
        assert champion("shared") == 3
        assert (main(["rollback", "shared-deepc"]), champion("shared")) == (0, 1)


def test_a_runs_files_are_listed_replaced_and_collected(machine, database, files):
    from mlflow.artifacts import list_artifacts, load_text

    with machine("first"), open_store() as client:
        run = register(client, "plots", "deepc", files[1]).run_id
        for name, text in [("a_b/x.txt", "old"), ("a_b/x.txt", "newer"), ("a-b/y.txt", "other")]:
            client.log_text(run, text, name)
    with machine("second"), open_store() as client:
        location = client.get_run(run).info.artifact_uri
        folders = [file.path for file in client.list_artifacts(run) if file.is_dir]
        assert folders == ["a-b", "a_b"]
        assert [(f.path, f.file_size) for f in client.list_artifacts(run, "a_b")] == [
            ("a_b/x.txt", 5)
        ]
        assert load_text(f"{location}/a_b/x.txt") == "newer"
        client.delete_run(run)
        # In this process, the command would fix the store for all later tests.
        collect = sys.executable, "-m", "mlflow", "gc", "--backend-store-uri", database
        subprocess.run(collect, check=True, capture_output=True)
        assert not list_artifacts(location)
        assert ddeepc.load("models:/plots-deepc/1").method == "deepc"


def test_files_that_an_earlier_release_kept_in_a_workspace_block_until_they_are_copied(
    machine, database, files
):
    with machine("first") as first, open_store() as client:
        # Those releases gave the experiment this location.
        store.experiment_id(client)
        with store.engine_of(database).begin() as connection:
            location = (first / "mlartifacts").as_uri()
            connection.exec_driver_sql("UPDATE experiments SET artifact_location = %s", (location,))
        offer(client, "old", files[1], 0.5)
        kept = contents(first)
        assert files[1] in kept.values()
    with machine("second"), open_store() as client:
        said = offer(client, "old", files[2], 99, rival=scoring(0.5), doubtful=True)
        assert said.startswith("blocked") and location in said and "ddeepc.study.library" in said
        assert int(client.get_model_version_by_alias("old-deepc", "champion").version) == 1
    with machine("first") as first:
        assert champion("old") == 1
        assert ddeepc.load("models:/old-deepc/2").origin["settings"]["r"] == 2
        store.migrate_store()
        assert contents(first) == kept
    with machine("second"), open_store() as client:
        assert champion("old") == 1
        assert offer(client, "old", files[2], 99, rival=scoring(0.5)).startswith("rejected")
        client.log_text(client.get_model_version("old-deepc", "1").run_id, "A plot.", "plot.txt")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (PASSWORD, f"not-{PASSWORD}", "password authentication failed"),
        ("/postgres", "/absent", 'database "absent" does not exist'),
        ("postgresql:", "postgres:", "Check MLFLOW_TRACKING_URI"),
        ("127.0.0.1:", "127.0.0.1:port", "Write it as postgresql://"),
    ],
)
def test_a_wrong_address_is_named_without_its_password(database, monkeypatch, old, new, words):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", database.replace(old, new))
    with pytest.raises(ddeepc.DeePCError, match=words) as raised:
        champion("any")
    assert PASSWORD not in str(raised.value)


@pytest.mark.parametrize(
    ("scheme", "driver", "words"),
    [
        ("postgresql", "psycopg", 'pip install ".[postgres]"'),
        ("postgresql+psycopg2", "psycopg2", "the database driver psycopg2"),
    ],
)
def test_a_missing_driver_is_named_with_what_installs_it(
    monkeypatch, capsys, scheme, driver, words
):
    monkeypatch.setitem(sys.modules, driver, None)  # as if it were not installed
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"{scheme}://127.0.0.1:{free_ports()[0]}/absent")
    assert main(["rollback", "any"]) == 2
    assert words in capsys.readouterr().err
