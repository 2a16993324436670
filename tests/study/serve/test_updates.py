"""What a deployment may change in the workspace."""

from pathlib import Path

import pytest

from ddeepc.errors import DeePCError
from ddeepc.study.serve.updates import new_logs, new_params, transaction
from ddeepc.study.shared.params import load_params
from tests.workspace import CHECKOUT, NEW_LOG, heater_workspace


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
        ("heater; touch ran", NEW_LOG, "has no plant"),
    ],
)
def test_a_bad_log_is_refused(here, plant, log, words):
    with pytest.raises(DeePCError, match=words):
        new_logs(load_params(), plant, [log])


def test_a_log_is_added_once_and_replaces_none(here):
    Path(NEW_LOG).rename("first.csv")
    params = load_params()
    files = new_logs(params, "heater", ["first.csv", "first.csv", "data/logs"])
    (path,) = files
    assert path.parent == Path("data/logs") and not path.exists()
    with pytest.raises(KeyError), transaction(files, params):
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
        ({"methods.pid.method": "tank:Tank"}, "cannot set"),
        ({"plants.heater.data.arguments.env": "tank:Tank"}, "cannot set"),
        ({"plants": []}, "cannot set"),
    ],
)
def test_a_bad_setting_is_refused(here, settings, words):
    with pytest.raises(DeePCError, match=words):
        new_params(settings)


def test_a_setting_stays_after_a_run_that_succeeds(here):
    with transaction(new_params({"plants.heater.control.settings.deepc.r": 3}), load_params()):
        pass
    assert load_params().settings("heater", "deepc")["r"] == 3


def test_a_setting_changes_its_own_line_and_keeps_the_comments(monkeypatch):
    monkeypatch.chdir(CHECKOUT)
    (text,) = new_params({"evaluation.trials": 7}).values()
    old, new = Path("params.yaml").read_text().splitlines(), text.decode().splitlines()
    changed = [line for line, was in zip(new, old, strict=True) if line != was]
    assert [line for line in changed if "dask_scheduler" not in line] == ["  trials: 7"]
