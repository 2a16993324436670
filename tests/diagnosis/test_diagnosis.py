"""The diagnosis finds what was planted in simulated logs, and nothing in good ones."""

import json
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ddeepc import Log, identify, read_log
from ddeepc.diagnosis import diagnose, propose_period
from ddeepc.identification.dynamics import LONGEST_RESPONSE
from ddeepc.identification.held_out import fold_of
from ddeepc.signals.excerpt import excerpt
from ddeepc.signals.reading import resample
from tests.diagnosis.logs import LEVEL, STEP, WAVE, A, B, lag, noise, noisy, steps, under_control

GOOD = {
    "clean": Log(A, lag(A)),
    "noisy": Log(A, noisy(lag(A), 0.05)),
    "quantised": Log(A, np.round(5 * lag(A))),
    "drifting": Log(A, noisy(lag(A) + 0.01 * noise().cumsum())),
    "fivefold gain": Log(A, noisy(lag(np.exp(0.8 * A)))),
    "two levels": Log(np.sign(A), lag(np.sign(A))),
    "measured input": Log(A + 0.02 * noise()[::-1], noisy(lag(A))),
    "many experiments": Log(A, noisy(lag(A)), starts=range(0, 2000, 100)),
    "weather": Log(A, noisy(lag(A) + lag(WAVE + noise()[::-1] / 5)), d=WAVE + noise()[::-1] / 5),
    "two by two": Log(np.c_[A, B], np.c_[noisy(lag(A + 0.4 * B)), noisy(lag(B - 0.3 * A))]),
}


@pytest.mark.parametrize("case", GOOD)
def test_a_good_log_raises_no_alarm_and_shows_its_timing(case):
    diagnosis = diagnose(GOOD[case])
    assert (diagnosis.verdict, diagnosis.findings) == ("good", ())
    assert diagnosis.dynamics.dead_time == 0
    assert diagnosis.dynamics.settling == pytest.approx(30, rel=0.2)
    assert diagnosis.proposed_period == 1


@pytest.mark.parametrize(
    ("code", "verdict", "log"),
    [
        ("input_never_moves", "hopeless", Log(np.c_[A, 0 * A + 5], lag(A))),
        ("output_never_moves", "hopeless", Log(A, 0 * A)),
        ("inputs_move_together", "hopeless", Log(np.c_[A, 3 - 2 * A], noisy(lag(A)))),
        ("inputs_move_together", "doubtful", Log(np.c_[A, A + B / 5], noisy(lag(2 * A + B / 5)))),
        ("not_exciting", "doubtful", Log(np.c_[A, np.roll(A, 8)], noisy(lag(A)))),
        ("too_smooth", "doubtful", Log(WAVE.round(4), noisy(lag(WAVE)))),
        ("few_moves", "doubtful", Log(STEP, noisy(lag(STEP, 30), 0.005))),
        ("input_without_effect", "doubtful", Log(np.c_[A, B], noisy(lag(A)))),
        ("output_unexplained", "hopeless", Log(A, noise())),
        ("output_unexplained", "hopeless", Log(A, noise().cumsum())),
        ("output_unexplained", "hopeless", Log(A, noisy(WAVE))),
        ("output_unexplained", "hopeless", Log(A, np.c_[noisy(lag(A)), lag(B)])),
        ("poor_prediction", "good", Log(A, lag(A) + 0.45 * noise())),
        ("poor_prediction", "doubtful", Log(A, lag(A) + 2 * noise())),
        ("closed_loop", "good", under_control(steps(hold=100))),
        ("closed_loop", "good", under_control(0 * A, on_off=True)),
        ("closed_loop", "hopeless", under_control(0 * A)),
        ("closed_loop", "hopeless", Log(noisy(lag(A), 0.001), A)),
        ("too_short", "hopeless", Log(A[:40], lag(A)[:40])),
        ("too_short", "hopeless", Log(A, lag(A), starts=range(0, 2000, 10))),
        ("too_short", "doubtful", Log(steps(100, 5), noisy(lag(steps(100, 5), 20)))),
        ("dead_time", "good", Log(A, noisy(lag(A, delay=12)))),
        ("dead_time", "good", Log(A, noisy(lag(A, delay=62)))),
        ("input_follows_disturbance", "doubtful", Log(A + B / 5, noisy(lag(2 * A + B / 5)), d=A)),
        ("disturbance_without_effect", "good", Log(A, noisy(lag(A)), d=B)),
        ("disturbance_never_moves", "hopeless", Log(A, noisy(lag(A)), d=0 * B)),
        ("integrating", "good", Log(A, noisy(LEVEL, 0.005))),
        ("inverse_response", "good", Log(A, noisy(2 * lag(A, 12) - 1.3 * lag(A, 3)))),
        ("period_too_long", "doubtful", Log(A, noisy(lag(A, 0.3)))),
        ("period_too_short", "good", Log(steps(6000, 200), noisy(lag(steps(6000, 200), 150)))),
    ],
)
def test_each_fault_is_found(code, verdict, log):
    diagnosis = diagnose(log)
    assert code in [finding.code for finding in diagnosis.findings]
    assert diagnosis.verdict == verdict
    assert json.loads(json.dumps(diagnosis.as_dict(), allow_nan=False))["verdict"] == verdict


@pytest.mark.parametrize("delay", [3, 17, 40])
def test_the_horizons_and_the_model_reach_past_the_dead_time(delay):
    model = identify(Log(A, noisy(lag(A, 6, delay), 0.03)))
    dynamics = model.dynamics
    assert abs(dynamics.dead_time - delay) <= 1
    assert min(dynamics.t_ini, dynamics.horizon, model.horizon) > delay


def test_gains_are_in_the_plants_units_and_an_integrator_has_a_slope():
    log = Log(50 * A, np.c_[noisy(300 - 100 * lag(A)), noisy(5 * LEVEL, 0.002)], period=2)
    diagnosis = diagnose(log)
    settles, integrates = diagnosis.as_dict()["responses"]
    assert (settles["gain"], settles["settling_time"]) == pytest.approx((-2, 60), rel=0.1)
    assert (integrates["gain"], integrates["settling_time"]) == (pytest.approx(0.05, 0.1), None)
    assert diagnosis.dynamics.settling == LONGEST_RESPONSE
    # An experiment on an integrator must not fill the tank.
    u = diagnosis.experiment.sequence(log.inputs)[:, 0]
    middle = (log.u.min() + log.u.max()) / 2
    assert np.abs((u - middle).cumsum()).max() <= 50 * diagnosis.experiment.longest_hold


@pytest.mark.parametrize(
    ("rows", "time_constant", "delay"), [(20_000, 200, 0), (20_000, 100, 150), (300_000, 4000, 0)]
)
def test_an_oversampled_log_gets_a_round_period_that_suits_it(rows, time_constant, delay):
    u = steps(rows, 2 * time_constant)
    recorded = Log(u, noisy(lag(u, time_constant, delay)), period=0.5)
    period = propose_period(recorded)
    assert period % 1 == 0
    assert 40 <= 0.5 * (4 * time_constant + delay) / period <= (70 if delay else 150)
    diagnosis = diagnose(resample(recorded, period), recorded=recorded)
    assert (diagnosis.verdict, diagnosis.proposed_period) == ("good", period)


@pytest.mark.parametrize("seed", range(3))
def test_a_slow_plant_sampled_fast_under_noise_shows_its_gain(seed):
    u = np.sign(steps(7000, 5, seed))
    y = 3 * lag(lag(u, 100), 60)
    recorded = Log(u, y + 0.2 * y.std() * noise(7000), period=0.02)
    period = propose_period(recorded)
    assert 0.08 <= period <= 0.3
    for log in recorded, resample(recorded, period):
        diagnosis = diagnose(log, recorded=recorded)
        assert diagnosis.verdict != "hopeless"
        assert diagnosis.dynamics.responses[0].gain == pytest.approx(3, rel=0.25)


@pytest.mark.parametrize(
    ("rows", "rest", "delay", "time_constant"),
    [(200, 1, 10, 30), (600, 10, 200, 60), (3000, 1, 400, 300)],
)
def test_a_plain_step_test_is_doubtful_but_shows_the_plant(rows, rest, delay, time_constant):
    u = 1.0 * (np.arange(rows) >= rest)
    diagnosis = diagnose(Log(u, noisy(2 * lag(u, time_constant, delay), 0.01)), timed=False)
    (path,) = diagnosis.dynamics.responses
    assert diagnosis.verdict == "doubtful"
    assert (path.gain, path.dead_time) == pytest.approx((2, delay), rel=0.15)


@pytest.mark.parametrize("period", [1, 3])
@pytest.mark.parametrize("y", [lag(A, delay=-1), lag(A) + 0.5 * A], ids=["late", "feedthrough"])
def test_an_output_that_shows_its_own_rows_input_is_no_controller(y, period):
    recorded = Log(A, noisy(y, 0.002))
    diagnosis = diagnose(resample(recorded, period), recorded=recorded)
    assert [finding.code for finding in diagnosis.findings] == ["same_row"]


def test_a_dead_time_does_not_pass_for_certainty():
    errors = [identify(Log(A, noisy(lag(lag(A, 30), 30), s))).response_error() for s in (0.01, 0.1)]
    assert 0 < 2 * errors[0] < errors[1]


def test_held_out_rows_do_not_shape_their_own_prediction():
    y, own = noisy(lag(A)), fold_of(np.arange(2000), 2000) == 3
    # The plant answers the other way in one fold. A fit that had seen it would go half way.
    held = identify(Log(A, np.where(own, -y, y))).held_out
    inside = own[held.rows] & own[held.rows - 60]
    errors = np.abs(held.predicted - held.measured)[inside].mean()
    assert errors > np.abs(y[own]).mean() and held.explained < 0.7
    assert identify(Log(A, y)).held_out.explained > 0.9


def test_an_excerpt_is_short_and_keeps_an_input_that_moved_only_briefly():
    busy, rare = steps(200_000), np.zeros(200_000)
    rare[150_000:150_400] = steps(400)
    busy[149_000:153_000] = 0
    log = Log(np.c_[busy, rare], lag(busy + rare))
    assert len(excerpt(log, 4000, 2000)) <= 8000
    assert [path.gain for path in identify(log).dynamics.responses] == pytest.approx([1, 1], 0.05)


@pytest.mark.parametrize("name", ["hankel", "training"])
def test_the_published_reactor_logs_are_good(shared_logs, name):
    path = shared_logs / f"reactor_separator_{name}.csv"
    diagnosis = diagnose(read_log(path, ["Q1", "Q2", "Q3"], ["T1", "T2", "T3"], period=90))
    assert (diagnosis.verdict, diagnosis.proposed_period) == ("good", 90)


@given(
    rows=st.sampled_from([1, 3, 49, 50, 61, 130, 520]),
    hold=st.sampled_from([1, 7, 60]),
    pieces=st.integers(1, 4),
    shape=st.sampled_from([lag, np.cumsum, np.sign, np.copy, lambda u: u == u.max()]),
    unit=st.sampled_from([1e-12, 1.0, 1e12]),
)
def test_any_log_gets_a_verdict(rows, hold, pieces, shape, unit):
    u = steps(rows, hold)
    # Not pytest's mark, which would also fail on what earlier tests left to the garbage collector.
    with warnings.catch_warnings(action="error"):
        log = Log(unit * u, shape(u) / unit, starts=range(0, rows, -(-rows // pieces)))
        facts = json.loads(json.dumps(diagnose(log).as_dict(), allow_nan=False))
    assert facts["verdict"] != "good" or rows >= 50
    assert facts["proposals"]["period"] >= 1
