"""Set-points and modes beside a log, and the stretches that are left out of it."""

import numpy as np
import pandas as pd
import pytest

from ddeepc import DeePCError, read_log
from ddeepc.evaluation.reports.fit_plots import data_figure
from ddeepc.signals.log import join
from ddeepc.signals.reading.reader import read_recording
from ddeepc.signals.resampling import resample
from tests.diagnosis.logs import lag, noise, steps

K = np.arange(600)
U = 50 + 5 * steps(600) + 0.1 * noise(600)[::-1]
Y = 80 + lag(U - 50) + 0.1 * noise(600)
DATES = pd.date_range("2024-03-01 07:00", periods=600, freq="min")


def frame(**more):
    return pd.DataFrame({"u": U, "y": Y} | more)


@pytest.mark.parametrize(
    ("time", "stretch"),
    [
        (10 * K + 5000, "6000..6990"),
        (10 * K + 5000, [(6000, 6990)]),
        (DATES, "2024-03-01T08:40..2024-03-01T10:19"),
        (DATES.strftime("%Y-%m-%d %H:%M:%S+02:00"), "08:40..10:19"),
        (DATES.strftime("%H:%M:%S"), "08:40..10:19"),
    ],
)
def test_a_stretch_is_left_out_as_the_file_writes_its_times(time, stretch):
    log = read_log(frame(t=time), "u", "y", "t", exclude=stretch)
    assert log.starts == (0, 100) and np.array_equal(log.y[:, 0], np.delete(Y, np.s_[100:200]))
    assert any("left out 100 samples" in note for note in log.notes)


@pytest.mark.parametrize(
    ("stretch", "words"),
    [("100", "FROM..TO"), ("9..3", "Swap"), ("noon..", "like the file's"), ("0..", "exclude")],
)
def test_a_wrong_stretch_is_refused(stretch, words):
    with pytest.raises(DeePCError, match=words):
        read_log(frame(t=K), "u", "y", "t", exclude=stretch)


def test_a_shutdown_is_named_left_out_and_shaded():
    off = (K >= 300) & (K < 380)
    stopped = frame(t=K, u=U * ~off, y=Y * (1 - lag(1.0 * off, 4)))
    recording = read_recording(stopped, inputs="u", outputs="y", time="t")
    log = recording.at(None)
    assert log.y.min() > 70 and 480 < len(log) <= 520
    assert any("shut down" in note for note in log.notes)
    shaded = data_figure(log, recording.coverage).axes[0].collections[-1].get_paths()
    (across,) = (path.vertices[:, 0] for path in shaded)
    assert across.min() == pytest.approx(300, abs=2) and 380 <= across.max() < 420


@pytest.mark.parametrize("words", [("AUTO", "MAN"), ("Cas", "IMan"), (1, 0), (0, 1), (16, 8)])
def test_a_mode_is_read_from_words_or_from_any_makers_codes(words):
    manual = K >= 400
    table = frame(u=np.where(manual, U[::50].repeat(50), U), sp=K // 99, m=np.take(words, manual))
    log = read_log(table, "u", "y", set_points={"y": "sp"}, modes="m")
    assert np.array_equal(log.automatic["u"], ~manual)
    assert np.array_equal(log.set_points["y"], K // 99)
    slower = resample(join([log, log]), 2)
    assert np.array_equal(slower.automatic["u"], np.tile(~manual[::2], 2))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"set_points": {"u": "x"}}, "Name each output"),
        ({"modes": ["x", "y"]}, "one column for each input"),
        ({"modes": "x"}, "no mode"),
        ({"set_points": "sp"}, "no column"),
    ],
)
def test_a_wrong_set_point_or_mode_is_refused(given, words):
    with pytest.raises(DeePCError, match=words):
        read_log(frame(x=noise(600)), "u", "y", **given)
