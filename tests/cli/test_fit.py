import random
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ddeepc
from ddeepc.cli import main
from tests import EXAMPLE, loads

COLUMNS = ["--inputs", "Q1,Q2", "--outputs", "T1,T2", "--time", "time"]
LIMITS = ["--limit", "Q1=0:100", "--limit", "Q2=0:100"]


def fit(*words):
    return main(["fit", *map(str, words)])


@pytest.fixture
def no_training(monkeypatch):
    monkeypatch.setattr("ddeepc.cli.fit.train", lambda *_, **__: pytest.fail("training began"))


def test_a_controller_from_a_real_board_drives_the_emulator(shared_logs, tmp_path):
    tclab = pytest.importorskip("tclab")
    path = tmp_path / "heater.ddeepc"
    assert fit(shared_logs / "tclab_measured_prbs.csv", *COLUMNS, *LIMITS, "--out", path) == 0
    controller = ddeepc.load(path)
    assert controller.period == 5
    random.seed(0)
    board, now = tclab.TCLabModel(synced=False), 0
    controller.reset([0, 0], [board.T1, board.T2])
    for target in (42, 37), (47, 39), (40, 38):
        measured = []
        for _ in range(180):
            measured.append([board.T1, board.T2])
            u = controller.step(measured[-1], target)
            board.Q1(u[0])
            board.Q2(u[1])
            now += 5
            board.update(now)
        assert np.abs(np.array(measured[-20:]) - target).max() <= 0.5


def test_options_reach_the_controller_and_names_stay_text(tmp_path, capsys):
    names = {"Q1": "<script>a=1</script>", "T2": r"$\x{$ {{7*7}}"}
    pd.read_csv(EXAMPLE).rename(columns=names).to_csv(tmp_path / "log.csv", index=False)
    columns = "--inputs", "1,2", "--outputs", "3,4", "--time", "0"
    options = ["--limit", f"{names['Q1']}=0:", "--limit", "2=:90", "--limit", "t1=-5:70"]
    options += ["--rate-limit", "Q2=5", "--weight", "T1=3", "--calm", "2", "--seed", "4"]
    options += ["--t-ini", "8", "--horizon", "12", "--set", "batches=2", "--period", "30"]
    out, report = tmp_path / "new" / "c.ddeepc", tmp_path / "r.html"
    assert fit(tmp_path / "log.csv", *columns, *options, "--out", out, "--report", report) == 0

    controller = ddeepc.load(out)
    np.testing.assert_array_equal(controller.u_limits, [[0, -np.inf], [np.inf, 90]])
    np.testing.assert_array_equal(controller.y_limits, [[-5, -np.inf], [70, np.inf]])
    np.testing.assert_array_equal(controller.rate_limits, [np.inf, 5])
    assert (controller.t_ini, controller.horizon, controller.origin["seed"]) == (8, 12, 4)
    assert {"calm": 2, "batches": 2}.items() <= controller.origin["settings"].items()
    page = report.read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert names["T2"] in page
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * 4
    said, peak = capsys.readouterr().out, f"{controller.sensitivity_peak:.1f}"
    assert "Learning the controller: 100 %" in said
    assert f"Ms on the model is {peak}" in said and f"Ms is <strong>{peak}" in page


def test_doubtful_data_gives_a_loud_warning(shared_logs, tmp_path, capsys):
    columns = "--inputs", "1,2", "--outputs", "3,4", "--time", "0", "--set", "batches=2"
    assert fit(shared_logs / "tclab_measured_steps.txt", *columns, "--out", tmp_path / "c") == 0
    warning = capsys.readouterr().err
    assert "DO NOT TRUST" in warning
    assert "moves only 3" in warning
    stored = ddeepc.load(tmp_path / "c")
    assert stored.verdict == "doubtful" and any("moves only 3" in each for each in stored.reasons)
    assert "Verdict: doubtful" in (tmp_path / "c.html").read_text()


def test_hopeless_data_is_refused(tmp_path, capsys, no_training):
    noise = np.random.default_rng(0).normal(size=350)
    pd.read_csv(EXAMPLE, nrows=350).assign(T2=noise).to_csv(tmp_path / "log.csv", index=False)
    assert fit(tmp_path / "log.csv", *COLUMNS, "--out", tmp_path / "c.ddeepc") == 2
    assert "No input explains T2" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--out log.csv", "would overwrite"),
        ("--out link.csv", "would overwrite"),
        ("--report log.csv", "would overwrite"),
        ("--out c.html", "would overwrite"),
        ("--out .", "is a folder"),
        ("--out log.csv/c", "Cannot write"),
        ("--limit Q3=0:1", "not one of Q1, Q2, T1, T2"),
        ("--limit Q1=100:0", "lower number first"),
        ("--limit Q1=nan:1", "not a range"),
        ("--limit Q1=5", "not a range"),
        ("--limit 0:100", "names no column"),
        ("--limit Q1=0: --limit q1=:9", "twice"),
        ("--rate-limit T1=5", "not one of Q1, Q2"),
        ("--weight T1=-1", "not a positive number"),
        ("--set epochs=3", "It takes calm"),
        ("--set batches", "NAME=VALUE"),
        ("--calm 2 --method deepc", "calm"),
    ],
)
def test_a_mistake_is_named_before_training(
    tmp_path, monkeypatch, capsys, no_training, options, message
):
    monkeypatch.chdir(tmp_path)
    shutil.copy(EXAMPLE, "log.csv")
    Path("link.csv").symlink_to("log.csv")
    assert fit("log.csv", *COLUMNS, "--out", "c.ddeepc", *options.split()) == 2
    assert message in capsys.readouterr().err
    assert Path("log.csv").read_bytes() == EXAMPLE.read_bytes()


@pytest.mark.parametrize("during", ["ddeepc.cli.fit.train", "ddeepc.cli.fit.assess"])
def test_an_interruption_leaves_the_old_files(tmp_path, monkeypatch, during):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(during, interrupt)
    for name in "c.ddeepc", "c.html":
        (tmp_path / name).write_text("old")
    method = "--method", "deepc_regularized", "--period", "30"
    assert fit(EXAMPLE, *COLUMNS, *method, "--out", tmp_path / "c.ddeepc") == 130
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old", "old"]


def test_disturbances_reach_the_check_the_controller_and_the_report(tmp_path, capsys):
    log = loads.log()
    table = {
        "t": np.arange(len(log)),
        "heat": log.u[:, 0],
        "outdoor": log.d[:, 0],
        "room": log.y[:, 0],
    }
    pd.DataFrame(table).to_csv(tmp_path / "log.csv", index=False)
    words = [tmp_path / "log.csv", "--inputs", "heat", "--outputs", "room", "--time", "t"]
    words += ["--disturbances", "outdoor", "--period", "1", "--out", tmp_path / "c"]
    assert fit(*words, "--set", "network=false") == 0
    assert re.search(r"outdoor -> room: gain (1|0.9)", capsys.readouterr().out)
    controller = ddeepc.load(tmp_path / "c")
    assert (controller.inputs, controller.disturbances) == (("heat",), ("outdoor",))
    assert "outdoor → room" in (tmp_path / "c.html").read_text("utf-8")
    assert fit(*words, "--method", "deepc_regularized") == 0
    assert "cannot use measured disturbances" in capsys.readouterr().out


def test_a_range_and_a_target_reach_the_controller(tmp_path):
    problem = "--weight", "T2=0", "--limit", "T2=36:", "--target", "Q2=0", "--set", "batches=10"
    assert fit(EXAMPLE, *COLUMNS, *LIMITS, *problem, "--out", tmp_path / "c") == 0
    controller = ddeepc.load(tmp_path / "c")
    assert (controller.tracked, controller.verdict) == (("T1",), "good")
    np.testing.assert_array_equal(controller.input_targets, [np.nan, 0])
