"""A rare output is learned from its samples alone, however the log holds them."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import ddeepc
from ddeepc import DeePCError
from ddeepc.diagnosis import diagnose
from ddeepc.signals.excitation import random_steps
from ddeepc.signals.rare import filled, intervals
from ddeepc.signals.resampling import resample

ROWS, EVERY, K = 6000, 60, np.arange(6000)
RNG = np.random.default_rng(0)
U = random_steps(np.zeros(1), np.ones(1), ROWS, 70, RNG)[:, 0]
TRUE = 2 * lfilter([0] * 11 + [1 / 40], [1, 1 / 40 - 1], U - U[0]) + 2 * U[0]
NOISY = TRUE + 0.02 * RNG.normal(size=ROWS)
EMPTY, HELD = np.where(K % EVERY, np.nan, NOISY), NOISY[K - K % EVERY]


def read(y, **more):
    return ddeepc.read_log(pd.DataFrame({"t": K, "u": U, "y": y} | more), "u", "y", "t")


def step_error(model):
    steps = model.simulate(np.r_[np.zeros(30), np.ones(300)], np.zeros(30))[30:, 0]
    return np.abs(steps - 2 * lfilter([0] * 11 + [1 / 40], [1, 1 / 40 - 1], np.ones(300))).max()


@pytest.mark.parametrize("y", [EMPTY, HELD, HELD.round(2)], ids=["empty", "held", "rounded"])
def test_the_response_is_that_of_the_plant_and_not_of_the_holding(y):
    model = ddeepc.identify(read(y))
    assert model.rare["y"] == pytest.approx(EVERY, abs=2) and step_error(model) < 0.1
    low, high = model.dynamics.responses[0].interval
    assert low < 2 < high and high - low < 0.5


def test_taking_held_values_for_readings_would_be_far_worse():
    assert step_error(ddeepc.identify(ddeepc.Log(U, HELD, measured={"y1": np.ones(ROWS)}))) > 0.3


def test_samples_may_come_at_any_times_and_in_several_experiments():
    y = np.where(np.random.default_rng(1).random(ROWS) < 1 / EVERY, NOISY, np.nan)
    assert step_error(ddeepc.identify([ddeepc.Log(U[k], y[k]) for k in np.split(K, 2)])) < 0.15


def test_what_is_known_is_obeyed_and_a_contradiction_is_told():
    known = {"y1": {"gain": {"u1": (3, 4)}, "dead_time": {"u1": (8, 12)}}}
    model = ddeepc.identify(ddeepc.Log(U, EMPTY), known=known)
    units = model.y_scale.span / model.u_scale.span
    for each in model.linear, *model.plausible:
        steps = each.steps(20_000)[:, 0, 0] * units
        assert 2.99 < steps[-1] < 4.01 and not steps[:9].any()
    assert "stated as 3 to 4" in model.contradictions[0]


def test_too_few_samples_are_refused():
    log = ddeepc.Log(U[:500], EMPTY[:500])
    assert diagnose(log).verdict == "hopeless"
    with pytest.raises(DeePCError, match="at most 9 samples"):
        ddeepc.fit(log)
    with pytest.raises(DeePCError, match="no value"):
        ddeepc.identify(ddeepc.Log(U, U * np.nan))


def test_a_coarse_a_compressed_or_a_static_output_is_not_taken_for_rare():
    compressed = [NOISY[0]]
    for value in NOISY[1:]:
        compressed.append(value if abs(value - compressed[-1]) > 0.1 else compressed[-1])
    clocked = RNG.random(ROWS // 10).repeat(10)
    for u, y in (
        (U, NOISY.round(1)),
        (U, TRUE.round(1)),
        (U, compressed),
        (clocked, np.roll(clocked, 1)),
    ):
        assert not intervals(filled(ddeepc.Log(u, y)))


def test_a_few_missing_values_are_gaps_and_make_nothing_rare():
    log = filled(ddeepc.Log(U, np.where((K % 50 == 7) | (abs(K - 3000) < 100), np.nan, NOISY)))
    assert not log.measured and log.starts == (0, 2901) and np.isfinite(log.y).all()


@pytest.mark.parametrize("y", [EMPTY, HELD], ids=["empty", "held"])
def test_resampling_keeps_each_sample_once_and_never_early(y):
    slow = resample(ddeepc.Log(U, y), 7).y[:, 0]
    rows = np.flatnonzero(np.isfinite(slow))[-90:]
    np.testing.assert_array_equal(slow[rows], NOISY[::EVERY][-90:])
    assert ((7 * rows - K[::EVERY][-90:]) // 7 == 0).all()


def test_a_column_of_ages_moves_each_result_back_to_its_sample():
    log = read(np.roll(HELD, 20), **{"y.age": 20.0 + 0 * K})
    np.testing.assert_array_equal(log.y[:, 0], EMPTY)
    assert not log.others
