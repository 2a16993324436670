"""Noticing a changed plant, and the test moves that let a new controller be fitted."""

import numpy as np
import pytest

import ddeepc
from ddeepc.cli import main
from ddeepc.diagnosis import diagnose
from ddeepc.live.candidate import Candidate
from ddeepc.live.checks import Tolerances
from tests import CHECKOUT
from tests.live.harness import column, linear, ranged, reserved_port
from tests.live.offline import SETTLING, Offline


def log_of(samples):
    u, y = ([column(samples, name) for name in names] for names in (("Q1", "Q2"), ("T1", "T2")))
    return ddeepc.Log(np.transpose(u), np.transpose(y), 10)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("power", [0.5, 2])
def test_a_halved_or_doubled_gain_is_flagged_and_so_is_its_repair(power, seed):
    loop = Offline(linear(), seed)
    loop.work(200)
    loop.plant.power = power
    for k in range(10):
        loop.run(SETTLING, np.array([38, 35]) + (-1) ** k * loop.rng.uniform(1, 3, 2))
    assert "drift: the gain" in loop.samples[-1].status
    assert loop.supervisor.running.monitor.gain == pytest.approx(power, rel=0.3)
    loop.plant.power = 1
    loop.work(1500)
    assert loop.supervisor.drift is None and len(loop.events) == 2


def test_noise_and_loads_are_no_drift():
    loop = Offline(linear())
    loop.work(10_000, loads=10)
    assert not loop.events
    assert loop.supervisor.running.monitor.gain == pytest.approx(1, abs=0.3)


def test_test_moves_are_small_and_their_record_can_be_learned_from():
    quiet, probed = Offline(linear()), Offline(linear(), probe_size=0.03)
    for loop in quiet, probed:
        loop.run(100)
        u, y = loop.run(700)
    assert (np.abs(y - [38, 35]) < 0.04 * linear().spec.y_scale.span).all()
    assert (np.ptp(u, axis=0) < 25).all() and np.abs((y - [38, 35]).mean(axis=0)).max() < 0.4
    assert "probing" in probed.samples[-1].status and "probing" not in quiet.samples[-1].status
    verdicts = [diagnose(log_of(loop.samples[100:])).verdict for loop in (probed, quiet)]
    assert verdicts[0] == "good" != verdicts[1]


def test_test_moves_reach_a_spare_input_and_keep_the_limits():
    controller = ranged().copy()
    controller.set_limits(u_limits={"Q2": (0, 27)}, y_limits={"T1": (None, 45.3)}, rate_limits=3)
    loop = Offline(controller, probe_size=0.03)
    loop.run(200, [45])
    u, y = loop.run(600, [45])
    assert u[:, 1].max() <= 27 and np.abs(np.diff(u, axis=0)).max() <= 3 + 1e-9
    assert y[:, 0].max() < 45.6 and y[:, 1].min() > 35.3 and y[:, 0].std() > 0.2
    assert np.linalg.svd(u - u.mean(axis=0))[1][1] / np.sqrt(len(u)) > 1


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--probe"], "Add --write"),
        (["--write", "--probe", "--probe-on-drift"], "not both"),
        (["--write", "--probe-size", "2"], "together with --probe"),
        (["--write", "--probe", "--probe-size", "nan"], "Give a percentage"),
        (["--write", "--probe"], "Fit deep_rollout"),
        (["--timeout", "0"], "above 0"),
        (["--connect-timeout", "inf"], "at most"),
        (["--valid", "y1=9:1"], "lower number first"),
        (["--max-jump", "u1=2"], "NAME one of: y1, y1.setpoint"),
        (["--readback-band", "u1=0"], "is no change"),
        (["--setpoint", "y1=5500"], "--valid y1.setpoint=LOW:HIGH"),
        (["--follow"], "models:/NAME@champion"),
    ],
)
def test_flags_that_cannot_work_are_refused(flags, words, capsys):
    file = CHECKOUT / "tests/formats/1/deep_rollout.ddeepc"
    with reserved_port() as port:
        assert main(["run", str(file), "--opcua", f"opc.tcp://127.0.0.1:{port}", *flags]) == 2
    assert words in capsys.readouterr().err


def test_test_moves_fade_out_when_another_controller_takes_over():
    loop = Offline(linear(), probe_size=0.1)
    loop.run(100)
    loop.supervisor.replace(Candidate(linear().copy(), loop.mapping, Tolerances(), 0.1))
    loop.run(50)
    setpoints = np.c_[column(loop.samples, "T1.setpoint"), column(loop.samples, "T2.setpoint")]
    changes = np.abs(np.diff(setpoints, axis=0)).max(axis=1)
    assert changes[99] < 1.5 * changes[:99].max() < np.abs(setpoints[99] - [38, 35]).max()
