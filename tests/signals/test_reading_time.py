"""Clocks, experiments and resampling."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ddeepc import DeePCError, Log, read_log
from ddeepc.signals.reading import resample

K = np.arange(200)
NIGHT = pd.date_range("2024-02-01 23:50", periods=len(K), freq="10s")


def frame(time, name="t", rows=None):
    rows = np.arange(len(time)) if rows is None else rows
    return pd.DataFrame({name: time, "u": rows // 7 % 2, "y": rows / 2})


def read(source, **options):
    return read_log(source, [1], [2], 0, **options)


def assert_whole(log, period):
    assert (log.period, log.starts) == (period, (0,))
    assert np.array_equal(log.y.ravel(), K / 2)
    assert np.array_equal(log.u.ravel(), K // 7 % 2)


CLOCKS = {
    "t": K * 10,
    "Time (min)": (K / 6).round(4),
    "hours": K / 360,
    "time_ms": K * 10_000,
    "elapsedMinutes": K / 6,
    "t / h": K / 360,
    "time of day": 80_000 + K * 10,
    "epoch": 1_700_000_000 + K * 10,
    "a": (1_700_000_000 + K * 10) * 10**3,
    "b": (1_700_000_000 + K * 10) * 10**6,
    "c": (1_700_000_000 + K * 10) * 10**9,
    "serial": (45_000.5 + K / 8640).round(6),
    "beside": [f"{k * 10_000} ms" for k in K],
    "t (mm:ss)": NIGHT.strftime("%M:%S"),
    "elapsed": pd.to_timedelta(K * 10, unit="s").astype(str),
    "summer": pd.date_range("2024-03-31 01:50", periods=200, freq="10s", tz="CET").astype(str),
    **{
        f"stamp {i}": NIGHT.strftime(form)
        for i, form in enumerate(
            [
                "%Y-%m-%dT%H:%M:%S.%fZ",
                "%Y/%m/%d %H:%M:%S UTC",
                "%d.%m.%Y %H:%M:%S",
                "%d/%m/%y %H:%M:%S",
                "%m/%d/%Y %I:%M:%S %p",
                "%d-%b-%y %H:%M:%S",
                "%a %b %d %H:%M:%S %Y",
                "%B %d, %Y %H:%M:%S",
                "%Y-%m-%d %H:%M:%S,%f",
                "%Y%m%d%H%M%S",
                "%H:%M:%S",
                "%M:%S.0",
            ]
        )
    },
}


@pytest.mark.parametrize("name", CLOCKS)
def test_every_clock_gives_the_same_log(tmp_path, name):
    table = frame(CLOCKS[name], name)
    table.to_csv(tmp_path / "run.csv", index=False)
    assert_whole(read(table), 10)
    assert_whole(read(tmp_path / "run.csv"), 10)


def test_a_units_row_gives_the_unit_of_time(tmp_path):
    (path := tmp_path / "run.csv").write_text("t,u,y\nmin,%,K\n0,1,2\n0.5,1,3\n1,2,4\n")
    for log in read(path), read(pd.read_csv(path)):
        assert log.period == 30
        assert any("in minutes" in note for note in log.notes)


def test_a_date_and_time_between_blanks_is_one_cell(tmp_path):
    (path := tmp_path / "run.txt").write_text(frame(NIGHT).to_string(index=False))
    assert_whole(read(path), 10)
    path.write_text("Date Time u y\n" + frame(NIGHT).to_string(index=False, header=False))
    assert_whole(read_log(path, "u", "y", "Time"), 10)


def test_a_doubtful_date_order_is_asked_for():
    table = frame(["01/02/2024", "02/02/2024", "03/02/2024"])
    with pytest.raises(DeePCError, match=r"row 1, column 't': '02/02/2024'.*--dayfirst"):
        read(table)
    assert read(table, dayfirst=True).period == 86400


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ([5, 5, 5], "never changes"),
        (["2024-02-28"] * 5 + ["2024-02-29"] * 5, "no time of day"),
        (np.random.default_rng(0).permutation(50), "keeps going back"),
        (["2024-02-28 10:00", "2024-02-31 10:00"], "row 1.*is not a date"),
        (["10:00:00", "10:00:01", "10:0x:02"], "row 2.*is not a date or time"),
    ],
)
def test_a_bad_clock_is_refused(time, message):
    with pytest.raises(DeePCError, match=message):
        read(frame(time))


@given(st.integers(0, 999), st.floats(0, 0.3), st.sampled_from([0.01, 1, 60]))
def test_jitter_changes_nothing(seed, size, period):
    jitter = np.random.default_rng(seed).uniform(-size, size, len(K))
    assert_whole(read(frame((K + jitter) * period)), period)


def test_lost_rows_are_found_amid_jitter():
    rows = np.delete(K, [10, 50, 51, 52, 120])
    log = read(frame(rows + np.random.default_rng(0).uniform(-0.15, 0.15, len(rows)), rows=rows))
    assert_whole(log, 1)
    assert any("skips 5 samples" in note for note in log.notes)


@pytest.mark.parametrize(
    "rows", [K[::-1], np.r_[:50, 51, 50, 52:200], np.r_[:51, 50:200], K.repeat(2)]
)
def test_reversed_swapped_and_repeated_rows(rows):
    log = read(frame(rows, rows=rows))
    assert_whole(log, 1)
    assert log.notes


def test_a_clock_coarser_than_the_sampling():
    assert_whole(read(frame(NIGHT.shift(2).strftime("%Y-%m-%d %H:%M"))), 10)


@pytest.mark.parametrize(
    ("time", "cause"), [(np.r_[:120, :80], "restarts"), (np.r_[:120, 500:580], "pauses")]
)
def test_restarts_and_pauses_separate_experiments(time, cause):
    log = read(frame(time))
    assert (len(log), log.starts) == (200, (0, 120))
    assert cause in log.notes[0]
    assert read(frame(time), period=10).starts == (0, 12)


def test_files_are_separate_experiments_at_the_longest_period():
    log = read([frame(K), frame(200 + 2 * K)])
    assert (len(log), log.period, log.starts) == (300, 2, (0, 100))


def test_a_repeated_header_separates_experiments(tmp_path):
    (path := tmp_path / "run.csv").write_text(2 * frame(K).to_csv(index=False))
    assert read(path).starts == read_log(path, "u", "y").starts == (0, 200)


def test_without_time_rows_are_not_resampled():
    assert_whole(read_log(frame(K), "u", "y", period=10), 10)
    assert_whole(read_log(frame(K), "u", "y"), 1)


@pytest.mark.parametrize(
    "steps", [np.random.default_rng(0).exponential(size=400).clip(0, 4), np.repeat([1, 1.3], 200)]
)
def test_uneven_rows_keep_their_times(steps):
    time = np.r_[0, np.cumsum(steps)]
    log = read(pd.DataFrame({"t": time, "u": 1, "y": time}))
    grid = np.arange(len(log)) * log.period
    assert np.array_equal(log.y.ravel(), time[np.searchsorted(time, grid + 1e-9) - 1])
    assert grid[-1] > time[-1] - log.period


@given(st.floats(1.01, 20), st.integers(1, 8))
def test_resampling_keeps_cause_before_effect(ratio, k):
    u, y = np.random.default_rng(0).normal(size=(2, 200))
    first = resample(Log(u, y), ratio)
    later = resample(Log(u, y + (k * ratio + 1e-6 < K)), ratio)
    assert np.array_equal(first.y[: k + 1], later.y[: k + 1])
    assert first.y[k + 1] != later.y[k + 1]
    overlap = np.clip(np.minimum(K + 1, (k + 1) * ratio) - np.maximum(K, k * ratio), 0, 1)
    assert first.u[k, 0] == pytest.approx(overlap @ u / ratio, abs=1e-5)


def test_resampling_filters_noise_with_little_lag():
    ramp = np.arange(20_000.0)
    y = np.column_stack([np.random.default_rng(0).normal(size=len(ramp)), ramp])
    log = resample(Log(np.full(len(ramp), 0.1), y), 10)
    assert log.y[:, 0].std() < 0.5
    assert np.abs(log.y[:, 1] - ramp[::10]).max() <= 2.5
    assert (log.u == 0.1).all()


def test_resampling_does_not_mix_experiments():
    levels = np.repeat([1.0, 2.0, 3.0], [45, 5, 50])
    log = resample(Log(levels, levels, starts=[0, 45, 50]), 10)
    assert log.starts == (0, 4)
    assert log.u.ravel().tolist() == log.y.ravel().tolist() == [1] * 4 + [3] * 5
    assert "Left out 1 experiment" in log.notes[-1]


@pytest.mark.parametrize(("period", "message"), [(0.5, "at least 1"), (150, "too long")])
def test_an_impossible_period_is_refused(period, message):
    with pytest.raises(DeePCError, match=message):
        read(frame(K), period=period)
