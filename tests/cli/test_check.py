import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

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
        "period of {period:g} s, t_ini {t_ini} and horizon {horizon}".format(**facts["proposals"])
        in words
    )


def test_a_measured_log_gets_a_period_and_its_glitch_is_reported(shared_logs, capsys):
    check(shared_logs / "tclab_measured_prbs.csv", *COLUMNS, "--json")
    facts = json.loads(capsys.readouterr().out)
    assert (facts["verdict"], facts["recorded"]["period"]) == ("good", 1)
    assert facts["log"]["period"] == facts["proposals"]["period"] == 5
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


@pytest.fixture
def export(tmp_path):
    """A long table with a tag that never moves, one of words, and one with an awkward name."""
    wide = pd.read_csv(EXAMPLE).rename(columns={"T2": "$\\x{$ \x07"}).assign(idle=5, shift="late")
    wide.melt("time", var_name="tag").to_csv(tmp_path / "it's.csv", index=False)
    return tmp_path / "it's.csv"


def test_without_columns_the_signals_are_listed_and_drawn(export, tmp_path, capsys):
    assert check(export, "--json", "--plot", tmp_path / "signals.png") == 0
    signals = {each["name"]: each for each in json.loads(capsys.readouterr().out)["signals"]}
    example = pd.read_csv(EXAMPLE)
    assert len(signals) == 5 and signals["T1"]["period"] == example.time[1]
    assert (signals["T1"]["low"], signals["T1"]["high"]) == (example.T1.min(), example.T1.max())
    assert imread(tmp_path / "signals.png").std() > 0.05

    assert check(export) == 0
    words = capsys.readouterr().out
    assert "always 5" in words and "'shift'" in words and "\x07" not in words
    command = words.splitlines()[-1].replace("A,B", "Q1,Q2").replace("C,D", "T1")
    assert main([*shlex.split(command)[1:], "--plot", str(tmp_path / "log.svg")]) == 0
    assert "Verdict: good" in capsys.readouterr().out and (tmp_path / "log.svg").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [("--inputs Q1", "Give both"), ("--plot a.csv", "no picture"), ("--time when", "no column")],
)
def test_a_listing_names_a_mistake(capsys, options, message):
    assert check(EXAMPLE, *options.split()) == 2
    assert message in capsys.readouterr().err
