"""The stress test against control theory, and the verdict that rests on it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import ddeepc
from ddeepc.diagnosis import diagnose
from ddeepc.evaluation.assessment import assess
from ddeepc.evaluation.stress import findings_of, restlessness, stress
from ddeepc.signals.excitation import random_steps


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
    disturbances, tracked = (), ("y1",)
    u_limits = y_limits = np.array([-np.inf]), np.array([np.inf])
    spec = SimpleNamespace(intervals=np.ones(1), limits=SimpleNamespace(sums=()))

    def __init__(self, loop_gain):
        self.loop_gain = loop_gain

    def copy(self):
        return ProportionalIntegral(self.loop_gain)

    def reset(self, u, y, d):
        self.u, self.error = u[-1], 0.0

    def step(self, y, y_ref, u_ref, applied, d):
        self.u = self.u + 10 * self.loop_gain * (y_ref - y - 0.9 * self.error)
        self.error = y_ref - y
        return self.u


@pytest.mark.parametrize(
    ("loop_gain", "expected"),
    [
        (0.2, ["settles"] * 4),
        (1.4, ["settles", "settles", "oscillates", "oscillates"]),
        (2.1, ["oscillates", "settles", "oscillates", "oscillates"]),
        (0.0, ["stays off target"] * 4),
    ],
)
def test_the_stress_test_finds_the_margins_that_theory_gives(first_order, loop_gain, expected):
    controller = ProportionalIntegral(loop_gain)
    outcomes, _ = stress(
        controller, ddeepc.identify(first_order).simulators()[0], first_order, None
    )
    assert [outcome.behaviour for outcome in outcomes] == expected
    found = {finding.code for finding in findings_of(outcomes, [], controller)}
    assert found == {0.2: set(), 1.4: {"fragile"}}.get(loop_gain, {"does_not_settle"})


def test_a_higher_gain_passes_more_of_the_logs_noise_to_the_input(first_order):
    model = ddeepc.identify(first_order).simulators()[0]
    nominal = stress(ProportionalIntegral(0.1), model, first_order, None)[0][0].run
    quiet, calm, keen = (
        restlessness(ProportionalIntegral(gain), model, noise, nominal)[0]
        for gain, noise in ((0.1, 1e-5), (0.1, 0.01), (0.4, 0.01))
    )
    assert 100 * quiet < calm < keen / 4


@pytest.mark.parametrize(
    ("part", "code"), [("linear", "does_not_settle"), ("plausible", "undetermined")]
)
def test_a_controller_that_fails_on_a_fit_of_its_log_is_not_good(first_order, part, code):
    model, backwards = ddeepc.identify(first_order), ddeepc.Log(1 - first_order.u, first_order.y)
    wrong = replace(model, **{part: getattr(ddeepc.identify(backwards), part)})
    controller, diagnosis = ddeepc.fit(first_order, model=model), diagnose(first_order, model=model)
    assert (controller.verdict, diagnosis.verdict) == ("good", "good")
    if part == "plausible":
        controller = ddeepc.fit(first_order, model=wrong)
    assessment = assess(controller, replace(diagnosis, model=wrong))
    assert code in [finding.code for finding in assessment.findings]
    assert assessment.controller.verdict == "doubtful"
    assert assessment.controller.reasons[0] == assessment.findings[0].message
