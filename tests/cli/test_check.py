import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ddeepc import Log
from ddeepc.cli import main
from ddeepc.diagnosis import diagnose
from ddeepc.plants import simulate
from ddeepc.plants.heater import Heater
from tests import EXAMPLE

COLUMNS = ["--inputs", "Q1,Q2", "--outputs", "T1,T2", "--time", "time"]


def check(*words):
    return main(["check", *map(str, words)])


@pytest.fixture
def stuck(tmp_path):
    pd.read_csv(EXAMPLE).assign(Q2=30).to_csv(tmp_path / "stuck.csv", index=False)
    return tmp_path / "stuck.csv"


def test_words_and_json_agree_on_the_example(capsys):
    assert check(EXAMPLE, *COLUMNS, "--json") == 0
    facts = json.loads(capsys.readouterr().out)
    assert check(EXAMPLE, *COLUMNS) == 0
    words = capsys.readouterr().out
    assert facts["verdict"] == "good"
    assert "Verdict: good" in words
    assert (
        "period {period:g} s, t_ini {t_ini} and horizon {horizon}".format(**facts["proposals"])
        in words
    )


def test_a_measured_log_gets_a_period_and_its_glitch_is_reported(shared_logs, capsys):
    check(shared_logs / "tclab_measured_prbs.csv", *COLUMNS, "--json")
    facts = json.loads(capsys.readouterr().out)
    assert (facts["verdict"], facts["recorded"]["period"]) == ("good", 1)
    assert facts["log"]["period"] == facts["proposals"]["period"] == 10
    assert any("spike" in note for note in facts["log"]["notes"])


@pytest.mark.parametrize("period", [[], ["--period", "10"]])
def test_three_steps_a_heater_are_not_called_good(shared_logs, capsys, period):
    columns = "--inputs", "1,2", "--outputs", "3,4", "--time", "0"
    check(shared_logs / "tclab_measured_steps.txt", *columns, *period, "--json")
    facts = json.loads(capsys.readouterr().out)
    assert facts["verdict"] == "doubtful"
    assert {"few_moves", "too_short"} <= {finding["code"] for finding in facts["findings"]}
    assert facts["log"]["inputs"]["Heater 1 (%)"] == {"low": 0, "high": 100}
    assert all(path["gain"] > 0 for path in facts["responses"] if not path["weak"])


def test_the_proposed_experiment_keeps_its_limits_and_gives_a_good_log(stuck, tmp_path, capsys):
    path = tmp_path / "next.csv"
    limits = "--limit", "q1=:55", "--limit", "Q2=0:80"
    assert check(stuck, *COLUMNS, *limits, "--experiment", path) == 0
    assert "Q2 never moves" in capsys.readouterr().out
    table = pd.read_csv(path)
    assert table.Q1.max() <= 55
    assert table.Q2.between(0, 80).all()
    assert set(np.diff(table.time)) == {Heater.period}
    u = table[["Q1", "Q2"]].to_numpy()
    y = simulate(Heater(), Heater.cold, u, np.random.default_rng(0))
    assert diagnose(Log(u, y, Heater.period)).verdict == "good"


def test_an_experiment_never_guesses_a_safe_range(stuck, tmp_path, capsys):
    assert check(stuck, *COLUMNS, "--experiment", tmp_path / "next.csv") == 2
    assert "--limit Q2=" in capsys.readouterr().err
    assert not (tmp_path / "next.csv").exists()


def test_an_experiment_never_replaces_the_log(tmp_path, capsys):
    log = shutil.copy(EXAMPLE, tmp_path)
    assert check(log, *COLUMNS, "--experiment", log) == 2
    assert "would overwrite" in capsys.readouterr().err
    assert Path(log).read_bytes() == EXAMPLE.read_bytes()
