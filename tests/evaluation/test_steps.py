"""The report's steps and margins, against the loop itself."""

import copy

import numpy as np
import pytest

import ddeepc
from benchmarks.loops import Loop, Q
from ddeepc.control.controller import unchecked
from ddeepc.evaluation.reports.fit_plots import folded, prediction_figure
from ddeepc.evaluation.steps import single_steps
from ddeepc.identification.storage import stored_model
from ddeepc.signals.log import changed


@pytest.mark.parametrize("number", [2, 3, 7], ids=["several lags", "dead time", "level"])
def test_the_loop_turns_unstable_at_its_margins(number):
    loop = Loop(number)
    controller = unchecked(ddeepc.fit(log := loop.log(tested=True)))
    steps, margins = single_steps(controller, stored_model(controller.spec.model), log)
    gain, _, delay = margins["u1"]
    assert gain >= 0.95 * controller.sensitivity_peak / (controller.sensitivity_peak - 1)

    def settles(times=1.0, later=0):
        (other := copy.copy(loop)).above = loop.above * times * Q ** round(later)
        y = other.controlled(controller, np.full(4000, 1e-4), np.zeros(4000))[1]
        return np.abs(y[-500:]).max() < 0.5 * np.abs(y[:2000]).max()

    assert settles(0.8 * gain) and not settles(1.25 * gain)
    assert settles(later=0.7 * delay) and not settles(later=1.4 * delay + 1)

    # Neither step acts before its time, and the true plant takes as long to follow.
    wanted, (u, y) = steps[0].size, loop.controlled(controller, *np.zeros((2, 600)), steps[0].size)
    late = np.flatnonzero(np.abs(y - wanted) > 0.1 * abs(wanted))[-1] + 1
    assert steps[0].settling == pytest.approx(late, rel=0.15) and steps[0].changes[0, 0, 0] == 0
    assert steps[1].changes[0, -1] == pytest.approx([0, -steps[1].size], abs=0.01 * np.ptp(u))


def test_no_line_crosses_a_gap_and_long_names_fold():
    log = changed(Loop(0).log(tested=True), starts=[0, 2000])
    (line, _) = prediction_figure(log, ddeepc.identify(log).held_out, str).axes[0].lines
    assert np.isnan(line.get_ydata()).sum() == 1
    lines = folded("SITE1.CDU2.COLUMN_C201.TI2101_TOP_TEMPERATURE.PV", 8).split("\n")
    assert len(lines) == 3 and max(map(len, lines)) <= 14 and lines[-1].endswith("PV")
