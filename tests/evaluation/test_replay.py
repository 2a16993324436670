"""`compare` against the same controllers on the true plant, under the same disturbances."""

import copy
import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import ddeepc
from benchmarks.loops import Loop
from ddeepc import DeePCError
from ddeepc.cli import main
from ddeepc.identification.ensemble import Ensemble
from ddeepc.identification.storage import from_json, stored_model, to_json
from ddeepc.signals.log import changed
from ddeepc.signals.rare import filled
from tests import CHECKOUT, fractionator, heater

LAG, LEVEL = Loop(0), Loop(1)


@cache
def fitted(loop, **options):
    model = stored_model(fitted(loop).spec.model) if options else None
    return ddeepc.fit(loop.log(tested=True), model=model, u_limits=(-1, 1), **options)


def ordinary(loop, stepped=1, rows=2000):
    load, noise, wanted, _ = (each[:rows] for each in loop.causes(30))
    return loop.logged(load, noise, stepped * wanted), (load, noise, stepped * wanted)


def true_error(loop, controller, causes):
    return np.abs(loop.controlled(controller.copy(), *causes)[1] + causes[1] - causes[2]).mean()


@pytest.mark.parametrize("stepped", [0, 1])
@pytest.mark.parametrize("loop", [LAG, LEVEL], ids=["lag", "level"])
def test_the_forecast_is_what_the_true_plant_gives(loop, stepped):
    log, causes = ordinary(loop, stepped)
    found = ddeepc.compare(fitted(loop), log, causes[2][:, None] if stepped else [0])
    true = true_error(loop, fitted(loop), causes) / np.abs(log.y[:, 0] - causes[2]).mean()
    assert found.ratio[0] == pytest.approx(true, rel=0.12)
    assert found.low[0] < found.ratio[0] < found.high[0] < 1.5 * found.low[0]
    assert found.verdicts == {"y1": "better"} and not found.notes


def test_it_says_when_the_existing_control_is_as_good_or_better():
    load, noise, wanted = ordinary(LAG)[1]
    u, y = LAG.controlled(fitted(LAG).copy(), load, noise, wanted)
    log = ddeepc.Log(u, y + noise, set_points={"y1": wanted})
    same, calm = ddeepc.compare(fitted(LAG), log), ddeepc.compare(fitted(LAG, calm=100), log)
    assert same.ratio[0] == pytest.approx(1, abs=0.02) and "control is as good" in same.summary
    assert calm.verdicts == {"y1": "worse"} and "existing control is better" in calm.summary


def test_two_controllers_are_ranked_as_on_the_true_plant():
    (log, causes), pair = ordinary(LAG), (fitted(LAG, calm=100), fitted(LAG))
    found = ddeepc.compare(pair[0], log, causes[2][:, None], other=pair[1])
    true = np.divide(*(true_error(LAG, each, causes) for each in pair))
    assert found.ratio[0] == pytest.approx(true, rel=0.12) and "other controller" in found.summary


def test_a_changed_plant_cannot_be_told_and_test_steps_are_named():
    (worn := copy.copy(LAG)).above = LAG.above * 0.4
    log, causes = ordinary(worn, rows=4000)
    found = ddeepc.compare(fitted(LAG), log, causes[2][:, None])
    assert found.verdicts == {"y1": "cannot tell"} and "times as strongly" in found.notes[0]
    tested = ddeepc.compare(fitted(LAG), LAG.log(tested=True), LAG.causes()[2][:, None])
    assert "test steps" in tested.notes[0]


def test_limits_money_gaps_and_manual_rows_count_as_they_should():
    log, (_, _, wanted) = ordinary(LAG)
    controller, high = fitted(LAG).copy(), np.quantile(log.y, 0.7)
    controller.set_limits(y_limits=(None, high))
    controller.set_prices({"u1": 2.0})
    automatic = {"u1": np.arange(len(log)) < 1500}
    log = changed(log, starts=[0, 700], set_points={"y1": wanted}, automatic=automatic)
    found = ddeepc.compare(controller, log)
    figures = {each.measure: each for each in found.figures}
    scored = np.isfinite(found.traces.ours[0, :, 0]) & automatic["u1"]
    assert not scored[[0, 700, 1500]].any() and scored.sum() > 1350
    assert figures["beyond limits"].theirs == pytest.approx(np.mean(log.y[scored] > high))
    assert figures["cost"].theirs == pytest.approx(2 * log.u[scored].mean())
    assert figures["cost"].ours < figures["cost"].theirs
    ours, theirs = (np.nanmean((x[0, :, 0] - high).clip(0)) for x in found.traces[:2])
    assert ours < theirs / 3


@pytest.mark.parametrize("plant", ["nonlinear", "measured loads", "analysers"])
def test_the_logged_inputs_give_the_log_again_after_storage(plant):
    log = {"nonlinear": heater.log, "measured loads": fractionator.log}.get(plant)
    log = log() if log else filled(fractionator.analysed(0, 0.0))
    made = {"nonlinear": heater.controller, "measured loads": fractionator.controller}
    content = made.get(plant, fractionator.analysing)().spec.model
    model = from_json(content)
    assert to_json(model) == content
    plants, innovations = Ensemble.along(model, log, 5)
    for k in range(300):
        sampled = [log.measured.get(name, np.ones(len(log)))[k] > 0 for name in log.outputs]
        errors = plants.measure(innovations[k]) - log.y[k]
        assert np.abs(errors[:, sampled]).max() < 1e-8
        plants.step(log.u[k], log.d[k], innovations[k])


def test_a_file_without_a_model_is_replayed_on_the_logs_own():
    old = ddeepc.load(CHECKOUT / "tests/formats/2/deep_rollout.ddeepc")
    log, causes = ordinary(LAG)
    bare = ddeepc.Controller(replace(fitted(LAG).spec, model=b""))
    found = ddeepc.compare(bare, log, causes[2][:, None])
    assert not old.spec.model and "holds no model" in found.notes[0] and found.ratio[0] < 1


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"y_ref": None}, "no set-point for y1"),
        ({"y_ref": np.zeros((5, 1))}, "has 5 rows"),
        ({"y_ref": [np.nan]}, "finite set-point"),
        ({"log": ddeepc.Log(np.arange(20.0), np.arange(20.0))}, "30 unbroken rows"),
        ({"log": ddeepc.Log(np.arange(99.0), np.arange(99.0), 5)}, "a row every 5 s"),
        ({"log": ddeepc.Log(np.ones((99, 2)), np.arange(99.0))}, "differ in their columns"),
        ({"other": "b.ddeepc"}, "takes a Controller"),
    ],
)
def test_a_mistake_is_named(change, words):
    with pytest.raises(DeePCError, match=words):
        ddeepc.compare(fitted(LAG), **{"log": ordinary(LAG)[0], "y_ref": [0]} | change)


def test_a_damaged_model_is_named_and_the_controller_still_steps(tmp_path):
    spec = fitted(LAG).spec
    ddeepc.Controller(replace(spec, model=spec.model[:-9])).save(tmp_path / "c")
    loaded = ddeepc.load(tmp_path / "c")
    assert np.isfinite(loaded.step(0, 0.1, applied=0)).all()
    with pytest.raises(DeePCError, match=r"model .* is damaged"):
        ddeepc.compare(loaded, ordinary(LAG)[0], [0])


def test_the_commands_read_a_log_as_the_controllers_own_was(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = ["t", "<b>阀.OP", "温度.PV", "温度.SP"]
    for file, stepped in ("a.csv", 1), ("rest.csv", 0):
        log, causes = ordinary(LAG, stepped)
        table = pd.DataFrame(np.c_[5 * np.arange(len(log)), log.u, log.y, causes[2]], columns=names)
        table.iloc[:, : 3 + stepped].to_csv(file, index=False)
    words = "fit a.csv --time t --inputs 1 --outputs 2 --set-point 2=3 --limit 1=-1:1 --out c"
    assert main(words.split()) == 0
    page = (tmp_path / "c.html").read_text("utf-8")
    assert "better than the existing control on 温度.PV" in page and "<b>" not in page
    capsys.readouterr()

    assert main(["compare", "c", "a.csv", "--plot", "p.png", "--report", "p.html"]) == 0
    assert "mean error of 温度.PV" in capsys.readouterr().out and imread("p.png").std() > 0.05
    assert main(["compare", "c", "rest.csv"]) == 2 and "--at 温度.PV=" in capsys.readouterr().err
    assert main(["compare", "c", "c", "rest.csv", "--at", "温度.PV=0", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["outputs"]["温度.PV"]
    assert (found["ratio"], found["verdict"]) == (1, "as good")
    assert main(["compare", "c", "a.csv", "--report", "a.csv"]) == 2
    assert "would overwrite" in capsys.readouterr().err
