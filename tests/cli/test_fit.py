import random
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ddeepc
from ddeepc.cli import main
from ddeepc.diagnosis import diagnose
from ddeepc.evaluation.reports.fit import write_fit_report
from ddeepc.evaluation.reports.stress import findings_of, restlessness, stress
from ddeepc.models.predictor import fit_arx
from ddeepc.signals.excitation import random_steps
from tests import EXAMPLE

COLUMNS = ["--inputs", "Q1,Q2", "--outputs", "T1,T2", "--time", "time"]
LIMITS = ["--limit", "Q1=0:100", "--limit", "Q2=0:100"]


def fit(*words):
    return main(["fit", *map(str, words)])


@pytest.fixture
def no_training(monkeypatch):
    monkeypatch.setattr(ddeepc, "fit", lambda *_, **__: pytest.fail("training began"))


def test_a_controller_from_a_real_board_drives_the_emulator(shared_logs, tmp_path):
    tclab = pytest.importorskip("tclab")
    path = tmp_path / "heater.ddeepc"
    assert fit(shared_logs / "tclab_measured_prbs.csv", *COLUMNS, *LIMITS, "--out", path) == 0
    controller = ddeepc.load(path)
    # So --period 10 would have given this same controller.
    assert controller.period == 10
    random.seed(0)
    board, now = tclab.TCLabModel(synced=False), 0
    controller.reset([0, 0], [board.T1, board.T2])
    for target in (42, 37), (47, 39), (40, 38):
        measured = []
        for _ in range(90):
            measured.append([board.T1, board.T2])
            u = controller.step(measured[-1], target)
            board.Q1(u[0])
            board.Q2(u[1])
            now += 10
            board.update(now)
        assert np.abs(np.array(measured[-20:]) - target).max() <= 0.5


def test_options_reach_the_controller_and_names_stay_text(tmp_path, capsys):
    names = {"Q1": "<script>a=1</script>", "T2": r"$\x{$ {{7*7}}"}
    pd.read_csv(EXAMPLE).rename(columns=names).to_csv(tmp_path / "log.csv", index=False)
    columns = "--inputs", "1,2", "--outputs", "3,4", "--time", "0"
    options = ["--limit", f"{names['Q1']}=0:", "--limit", "2=:90", "--limit", "t1=-5:70"]
    options += ["--rate-limit", "Q2=5", "--weight", "T1=3", "--calm", "2", "--seed", "4"]
    options += ["--t-ini", "8", "--horizon", "12", "--set", "batches=2"]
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
    assert "Learning the controller: 100 %" in capsys.readouterr().out


def test_doubtful_data_gives_a_loud_warning(shared_logs, tmp_path, capsys):
    columns = "--inputs", "1,2", "--outputs", "3,4", "--time", "0", "--set", "batches=2"
    assert fit(shared_logs / "tclab_measured_steps.txt", *columns, "--out", tmp_path / "c") == 0
    warning = capsys.readouterr().err
    assert "DO NOT TRUST" in warning
    assert "moves only 3" in warning
    assert "Verdict: doubtful" in (tmp_path / "c.html").read_text()


def test_hopeless_data_is_refused(tmp_path, capsys, no_training):
    noise = np.random.default_rng(0).normal(size=1000)
    pd.read_csv(EXAMPLE).assign(T2=noise).to_csv(tmp_path / "log.csv", index=False)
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


@pytest.mark.parametrize("during", ["ddeepc.fit", "ddeepc.models.refinement.fit_predictor"])
def test_an_interruption_leaves_the_old_files(tmp_path, monkeypatch, during):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(during, interrupt)
    for name in "c.ddeepc", "c.html":
        (tmp_path / name).write_text("old")
    method = "--method", "deepc_regularized"
    assert fit(EXAMPLE, *COLUMNS, *method, "--out", tmp_path / "c.ddeepc") == 130
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old", "old"]


@pytest.fixture(scope="module")
def first_order():
    """y[k+1] = 0.9 y[k] + 0.1 u[k]."""
    u = random_steps(np.zeros(1), np.ones(1), 600, 5, np.random.default_rng(0))[:, 0]
    y = [0.5]
    for value in u[:-1]:
        y.append(0.9 * y[-1] + 0.1 * value)
    return ddeepc.Log(u, y)


class ProportionalIntegral:
    """Cancels the plant's pole, so the loop is stable exactly while its gain is below 2."""

    method, t_ini, rate_limits, status = "PI", 1, np.array([np.inf]), ddeepc.Status.OK
    u_limits = y_limits = np.array([-np.inf]), np.array([np.inf])

    def __init__(self, loop_gain):
        self.loop_gain = loop_gain

    def copy(self):
        return self

    def reset(self, u, y):
        self.u, self.error = u[-1], 0.0

    def step(self, y, y_ref, u_ref, applied):
        self.u = self.u + 10 * self.loop_gain * (y_ref - y - 0.9 * self.error)
        self.error = y_ref - y
        return self.u


@pytest.mark.parametrize(
    ("loop_gain", "expected"),
    [
        (0.2, ["settles"] * 4),
        (1.1, ["settles", "settles", "oscillates", "oscillates"]),
        (2.1, ["oscillates", "settles", "oscillates", "oscillates"]),
        (0.0, ["stays off target"] * 4),
    ],
)
def test_the_stress_test_finds_the_margins_that_theory_gives(first_order, loop_gain, expected):
    controller = ProportionalIntegral(loop_gain)
    outcomes = stress(controller, fit_arx(first_order, 1), first_order, None)
    assert [outcome.behaviour for outcome in outcomes] == expected
    warned = any(finding.severity == "doubtful" for finding in findings_of(outcomes, controller))
    assert warned == (loop_gain != 0.2)


def test_a_higher_gain_passes_more_of_the_logs_noise_to_the_input(first_order):
    model = fit_arx(first_order, 1)
    noisy = ddeepc.Log(
        first_order.u, first_order.y + np.random.default_rng(1).normal(0, 0.01, (600, 1))
    )
    nominal = stress(ProportionalIntegral(0.1), model, first_order, None)[0].run
    quiet, calm, keen = (
        restlessness(ProportionalIntegral(gain), model, log, nominal)[0]
        for gain, log in ((0.1, first_order), (0.1, noisy), (0.4, noisy))
    )
    assert 100 * quiet < calm < keen / 4


def test_a_controller_that_fails_on_the_predictor_is_not_called_good(first_order, tmp_path):
    controller = ddeepc.fit(first_order, "deepc", u_limits=(0, 1))
    right, diagnosis = fit_arx(first_order, 1), diagnose(first_order)
    backwards = replace(right, linear=right.linear * [[-1], [1]], bias=right.bias + right.linear[0])
    judgement = write_fit_report(first_order, controller, backwards, diagnosis, tmp_path / "r.html")
    assert (diagnosis.verdict, judgement.verdict) == ("good", "doubtful")
    assert judgement.findings[0].code == "does_not_settle"
