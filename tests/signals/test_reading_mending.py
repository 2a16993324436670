"""Faults are mended and reported, and nothing else is touched."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from ddeepc import read_log

K = np.arange(600)
U = K // 40 % 2 * 10.0
Y = lfilter([0, 0.05], [1, -0.95], U) + np.random.default_rng(0).normal(0, 0.02, len(K))


def read(u=U, y=Y):
    return read_log(pd.DataFrame({"t": K, "u": u, "y": y}), "u", "y", "t")


def spoil(values, rows, fault):
    spoiled = values.astype(object if isinstance(fault, str) else float)
    spoiled[rows] = fault
    return spoiled


@pytest.mark.parametrize("fault", ["Bad", "I/O Timeout", "#N/A", "", np.nan, np.inf, -9999])
def test_a_short_gap_is_filled_and_reported(fault):
    log = read(spoil(U, [39, 40], fault), spoil(Y, [100, 101, 102], fault))
    assert log.starts == (0,)
    assert log.u[38:42, 0].tolist() == [0, 0, 0, 10]
    assert log.y[99:104, 0] == pytest.approx(np.linspace(Y[99], Y[103], 5))
    assert any("column 'y', filled 3" in note and "100" in note for note in log.notes)


def test_a_long_gap_separates_experiments():
    lost = np.r_[:2, 100:106]
    log = read(y=spoil(Y, lost, "Bad"))
    assert log.starts == (0, 98)
    assert np.array_equal(log.y[:, 0], np.delete(Y, lost))
    assert "left out 8 samples" in log.notes[-1]


def test_an_input_that_is_written_seldom_is_held_and_an_output_keeps_its_samples():
    log = read(spoil(U, K % 40 > 0, np.nan), spoil(Y, K % 10 > 0, np.nan))
    assert np.array_equal(log.u[:, 0], U)
    np.testing.assert_array_equal(log.y[:, 0], spoil(Y, K % 10 > 0, np.nan))


@pytest.mark.parametrize("rows", [[100], [100, 101], [100, 104], [41, 300, 500]])
@pytest.mark.parametrize("fault", [-5.0, 850.0])
def test_spikes_are_mended_and_reported(rows, fault):
    log = read(y=spoil(Y, rows, fault))
    assert np.flatnonzero(log.y[:, 0] != Y).tolist() == rows
    assert np.abs(log.y[:, 0] - Y).max() < 0.3
    assert f"replaced {len(rows)} isolated spike" in log.notes[0]


def test_a_spike_in_an_input_is_kept():
    assert read(u=spoil(U, 100, 900)).u[100, 0] == 900


EXCITATIONS = {
    "random": lambda rng: rng.normal(size=len(K)),
    "binary": lambda rng: rng.integers(0, 2, len(K)) * 1.0,
    "steps": lambda rng: rng.normal(size=len(K) // 100).repeat(100),
    "pulses": lambda rng: (rng.random(len(K)) < 0.005) * 1.0,
}


@pytest.mark.parametrize("excitation", EXCITATIONS)
@given(
    seed=st.integers(0, 999),
    pole=st.sampled_from([-0.8, 0, 0.1, 0.5, 0.95]),
    zero=st.sampled_from([0, 1]),
    delay=st.integers(1, 30),
    noise=st.sampled_from([0, 1e-3, 0.1]),
    quantum=st.sampled_from([1e-9, 0.01, 0.5]),
    power=st.sampled_from([1, 3]),
)
def test_what_a_plant_did_is_kept(excitation, seed, pole, zero, delay, noise, quantum, power):
    rng = np.random.default_rng(seed)
    u = EXCITATIONS[excitation](rng)
    y = lfilter([0] * delay + [1, -zero], [1, -pole], u**power) + noise * rng.normal(size=len(K))
    y = np.round(y / quantum) * quantum
    log = read(u, y)
    assert np.array_equal(log.y[:, 0], y)
    assert np.array_equal(log.u[:, 0], u)


def test_notes_stay_few():
    faulty = pd.DataFrame({"u": U, "y": spoil(Y, K % 9 == 4, "Bad")})
    assert len(read_log(faulty, "u", "y").notes) == 2
    notes = read_log([faulty] * 20, "u", "y").notes
    assert len(notes) == 30
    assert "11 more" in notes[-1]


@pytest.mark.parametrize(
    ("name", "inputs", "glitches"),
    [
        ("reactor_separator_hankel.csv", 3, []),
        ("reactor_separator_training.csv", 3, []),
        ("tclab_measured_steps.txt", 2, []),
        ("tclab_measured_prbs.csv", 2, [[1789, 2]]),
    ],
)
def test_in_the_published_logs_only_the_glitch_changes(shared_logs, name, inputs, glitches):
    raw = np.loadtxt(shared_logs / name, delimiter=",", skiprows=1)
    log = read_log(shared_logs / name, range(1, inputs + 1), range(inputs + 1, raw.shape[1]), 0)
    assert np.argwhere(np.hstack([log.u, log.y]) != raw[:, 1:]).tolist() == glitches


def test_a_frozen_reading_is_named_and_left_out():
    log = read(y=spoil(Y, np.s_[200:330], Y[200]))
    assert log.starts == (0, 201) and np.array_equal(log.y[:, 0], np.delete(Y, np.s_[201:330]))
    assert "frozen from row 200, for up to 130" in log.notes[0]


@pytest.mark.parametrize(
    "y",
    [(Y / 0.2).round() * 0.2, Y.clip(3, 7), Y[::25].repeat(25), lfilter([0, 1], [1, -0.1], U)],
    ids=["coarse", "saturated", "an analyser", "without noise"],
)
def test_other_repeats_are_no_freeze(y):
    y = y.round(6)
    assert np.array_equal(read(y=y).y[:, 0], y)


def test_cells_that_lost_their_decimal_mark_count_as_missing():
    u = U + 200.123
    log = read(u=spoil(u, [5, 90, 91], (1000 * u[[5, 90, 91]]).round()))
    assert np.array_equal(log.u[:, 0], u) and "3 values such as 200123" in log.notes[0]
    assert read(u=np.where(K // 40 == 3, 50, 1.5 + U / 7)).u.max() == 50  # a valve that opens wide


@pytest.mark.parametrize(("turn", "low"), [(360, 0), (360, -180), (2 * np.pi, -np.pi)])
def test_an_angle_is_unwrapped_and_a_switch_is_not(turn, low):
    angle = turn * np.cumsum(U - 3) / 500
    log = read(y=(angle - low) % turn + low)
    assert np.ptp(log.y[:, 0] - angle) < 1e-9 and "wraps" in log.notes[0]
    switch = low + turn * U / 10
    assert np.array_equal(read(y=switch).y[:, 0], switch)


def test_a_dropout_of_a_disturbance_does_not_explain_that_of_an_output():
    d = 25 + np.sin(K / 50) + np.random.default_rng(1).normal(0, 0.1, len(K))
    table = pd.DataFrame({"t": K, "u": U, "d": spoil(d, 315, 0), "y": spoil(Y + 20, 315, 0)})
    table.loc[100, "d"] = 40  # such a spike may be real
    log = read_log(table, "u", "y", "t", disturbances="d")
    assert log.y.min() > 19 and (log.d.min(), log.d.max()) == (d.min(), 40)
