"""The proposed test, followed on the true plant."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ddeepc
from benchmarks.experiments import followed, is_sound
from benchmarks.loops import Loop
from ddeepc.cli import main
from ddeepc.diagnosis import diagnose
from ddeepc.diagnosis.existing import existing_loops
from ddeepc.plants import Heater, simulate
from ddeepc.signals.log import changed
from tests import heater


@pytest.mark.parametrize("number", [501, 517], ids=["dead time", "level"])
def test_one_short_test_under_the_loop_cuts_the_doubt_within_the_limits(number):
    loop = Loop(number)
    test, new, reach = followed(loop, log := loop.log(tested=False), ddeepc.identify(log))
    assert reach < 1 and test.rows < len(log) / 2 and not test.unprotected
    assert test.doubt[1] < 0.7 * test.doubt[0] and "in automatic" in test.describe(log.inputs)
    controller = ddeepc.fit([log, new], u_limits=(-1, 1))
    assert controller.verdict == "good" and is_sound(loop, controller)


def test_the_existing_loops_are_found_in_the_plants_units_from_a_coarse_log():
    loops = Loop(0), Loop(2)
    u, y = (np.hstack([getattr(each.log(tested=False), key) for each in loops]) for key in "uy")
    found = existing_loops(ddeepc.Log(-50 * u, (20 * y[:, ::-1]).round(1), period=5))
    assert [each[:2] for each in found] == [(0, 1), (1, 0)]
    for each, loop in zip(found, loops, strict=True):
        assert each[2:] == pytest.approx((-2.5 * loop.pi.p, -0.5 * loop.pi.i), rel=0.15)
    assert not existing_loops(heater.log())


def test_set_point_steps_keep_the_limit_too():
    loop = Loop(2)
    log = loop.log(tested=False)
    test, _, reach = followed(loop, log, ddeepc.identify(log), "set-points")
    assert [*test.moves] == ["y1.shift"] and reach < 1


def test_a_test_in_manual_keeps_a_nonlinear_plant_within_its_output_limits():
    limits = {"y_limits": np.array([[-np.inf] * 2, [52, np.inf]])}
    free, kept = (
        diagnose(heater.log(), model=heater.model(), **x).experiment for x in ({}, limits)
    )
    for test, within in (free, False), (kept, True):
        u = test.sequence(("Q1", "Q2"))
        y = simulate(Heater(), Heater.cold, u, np.random.default_rng(0))
        assert (y[:, 0].max() < 52) == within and not test.moves


def test_a_log_at_rest_protects_nothing_and_starts_small(tmp_path, capsys):
    load, noise, wanted, _ = (loop := Loop(0)).causes()
    log = changed(loop.logged(load, noise, 0 * wanted), set_points={"y1": 0 * wanted})
    diagnosis = diagnose(log)
    added = np.abs(diagnosis.experiment.columns(log.inputs)["u1.added"])
    assert added.max() <= log.u.std() and added[:100].max() == added.max() / 4
    assert "nothing protects" in diagnosis.experiment.describe(log.inputs)
    assert not replace(diagnosis, on="manual").experiment.moves

    pd.DataFrame({"u": log.u[:, 0], "y": log.y[:, 0]}).to_csv(tmp_path / "log.csv", index=False)
    words = [
        "check",
        tmp_path / "log.csv",
        "--inputs=u",
        "--outputs=y",
        "--experiment",
        tmp_path / "t",
    ]
    assert main([*map(str, words)]) == 0 and "to the command of u" in " ".join(
        capsys.readouterr().out.split()
    )
    assert [*pd.read_csv(tmp_path / "t")] == ["time", "u", "u.added"]
