"""A DVC experiment promotes nothing. `ddeepc promote` does, once it is applied."""

import logging
import shutil

import pytest

import ddeepc
from ddeepc.cli import main
from ddeepc.study.serve.reproduction import LOGGER, reproduce
from tests.workspace import STAGES


def champion():
    return ddeepc.load("models:/tank-deepc@champion").origin["settings"]["r"]


@pytest.fixture
def study(tank_workspace, prefect_api, monkeypatch):
    """A workspace whose champion has r = 50, and so is easy to beat."""
    study = tank_workspace()
    study.env["PREFECT_API_URL"] = prefect_api
    monkeypatch.setenv("DVC_SITE_CACHE_DIR", study.env["DVC_SITE_CACHE_DIR"])
    with study.params() as params:
        params["methods"]["deepc"]["r"] = 50
    # `dvc exp apply` needs every stage's outputs, so the later stages are left out.
    pipeline = study.root / "dvc.yaml"
    pipeline.write_text(pipeline.read_text().partition("\n  evaluate:")[0])
    study.run_here("tank", STAGES[:4])
    study.commit()
    with study.entered():
        yield study


@pytest.mark.long
def test_an_experiment_is_promoted_once_applied_and_never_once_discarded(study, capsys, caplog):
    change = "--temp", "--name", "bold", "-S", "methods.deepc.r=0.01"
    printed = study.run("dvc", "exp", "run", *change)
    assert "version 2 not judged" in printed and "`dvc exp apply bold`" in printed
    assert champion() == 50
    assert main(["promote"]) == 0
    assert champion() == 50

    study.run("dvc", "exp", "apply", "bold")
    study.run("git", "stash")  # which leaves the experiment's controller in data/
    assert main(["promote"]) == 2
    assert "train@tank stale" in capsys.readouterr().err and champion() == 50

    # A deployment that is given the same setting must train, since only that judges.
    with study.params() as params:
        params["methods"]["deepc"]["r"] = 0.01
    caplog.set_level(logging.INFO, LOGGER)
    reproduce(["train@tank", "--dry"])
    assert "Running stage 'train@tank'" in caplog.text and "is cached" not in caplog.text
    study.run("git", "checkout", ".")

    study.run("git", "stash", "pop")
    study.commit()
    assert main(["promote", "tank"]) == 0
    assert "version 2 promoted: validation error" in capsys.readouterr().out
    assert champion() == 0.01


def test_a_champion_that_is_gone_blocks_until_it_is_declared_lost(study, capsys):
    shutil.rmtree(study.root / "mlartifacts")
    with study.params() as params:
        params["methods"]["deepc"]["r"] = 60
    study.run_here("tank", ["train"])
    assert "version 2 blocked: Cannot read the file" in capsys.readouterr().out
    assert main(["promote", "tank"]) == 2
    assert "--declare-lost" in capsys.readouterr().out
    assert main(["promote", "--declare-lost"]) == 2
    assert main(["promote", "tank", "--declare-lost"]) == 0
    assert champion() == 60
