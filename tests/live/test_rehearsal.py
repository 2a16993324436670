"""`ddeepc simulate` on the model behind a controller."""

from dataclasses import replace

import numpy as np
import pytest

import ddeepc
from benchmarks.loops import Loop
from ddeepc.cli import main
from ddeepc.live.simulation import Learned
from tests import fractionator, loads
from tests.live.harness import ranged
from tests.live.test_commands import started


def closed(controller, rows):
    plant, found = Learned(controller), []
    values = dict(plant.values)
    y_ref = [values.get(f"{name}.setpoint", np.nan) for name in controller.outputs]

    def read(names):
        return [values[name] for name in names] or None

    controller.reset(*map(read, (controller.inputs, controller.outputs, controller.disturbances)))
    for _ in range(rows):
        u = controller.step(read(controller.outputs), y_ref, d=read(controller.disturbances))
        values |= (asked := dict(zip(controller.inputs, u, strict=True))) | plant.advance(asked)
        found.append(read(controller.outputs + controller.disturbances))
    return np.array(found), y_ref


@pytest.mark.parametrize("number", [0, 1], ids=["lag", "level"])
def test_it_meets_noise_and_loads_like_the_logs_for_longer_than_that(number):
    loop = Loop(number)
    controller = ddeepc.fit(loop.log(tested=True), u_limits=(-1, 1))
    y, y_ref = closed(controller, 6000)
    load, noise, *_ = loop.causes()
    true = loop.controlled(controller, load, noise)[1] + noise
    assert np.abs(y - y_ref).mean() == pytest.approx(np.abs(true[2000:]).mean(), rel=0.25)


def test_measured_loads_move_and_an_analyser_holds_its_result():
    weather = closed(loads.controller().copy(), 600)[0][:, 1]
    assert np.ptp(weather) > 0.3 * np.ptp(loads.log().d)
    y = closed(fractionator.analysing().copy(), 200)[0]
    assert np.count_nonzero(np.diff(y, axis=0), axis=0).tolist() == [40, 40, 199]


def test_the_command_serves_it_with_every_switch(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ranged().save("my heater.ddeepc")
    words = "my heater.ddeepc", "--port", 0, "--speed", 200, "--write-nodes", "n.yaml"
    with started(tmp_path / "out", "simulate", *words) as simulator:
        url = (line := simulator.until("Try:")).split()[-1]
        assert "run 'my heater.ddeepc' --nodes n.yaml" in line
        run = ["run", "my heater.ddeepc", "--nodes=n.yaml", "--opcua", url, "--write", "--steps=90"]
        assert main([*run, "--record=r.csv"]) == 0
    out, err = capsys.readouterr()
    assert all(f"  {x}: " in err for x in ("loop.enable", "Q1.manual", "T2.low", "Q2.rate"))
    assert out.count("written") > 45
    # The loop's own record needs no flags.
    assert main(["compare", "my heater.ddeepc", "r.csv"]) == 0
    assert "mean error of T1" in capsys.readouterr().out

    ddeepc.Controller(replace(ranged().spec, model=b"")).save("old")
    assert main(["simulate", "old"]) == 2 and "holds no model" in capsys.readouterr().err
    assert main(["simulate", "heatre"]) == 2 and "or one of heater" in capsys.readouterr().err
