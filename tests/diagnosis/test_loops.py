"""Logs of closed loops as historians keep them: what is good, and what the advice says."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import ddeepc
from benchmarks.verdicts import Case
from ddeepc import Log
from ddeepc.cli import main
from ddeepc.diagnosis import diagnose, propose_period
from ddeepc.signals.log import changed
from ddeepc.signals.resampling import resample
from tests.diagnosis.logs import A, B, lag, noise, noisy, steps, under_control, wander


def logged(number, form, flaws=(), named=False, every=1):
    case = Case(number)
    case.form, case.flaws, case.named, case.every, case.rows = form, flaws, named, every, 3000
    return case, case.log()


def codes(diagnosis, severity=None):
    return {each.code for each in diagnosis.findings if severity in (None, each.severity)}


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize(
    ("number", "flaws", "every"),
    [(0, ["compression"], 1), (1, ["rounding"], 1), (6, ["sticky valve"], 5), (6, [], 2)],
)
def test_a_loop_at_one_set_point_shows_no_gain_and_is_asked_for_steps(number, flaws, every, named):
    diagnosis = diagnose(logged(number, "fixed set-point", flaws, named, every)[1])
    assert diagnosis.verdict == "hopeless" or (diagnosis.verdict == "doubtful" and not named)
    assert "step its set-point" in diagnosis.findings[0].message
    assert diagnosis.as_dict()["responses"] == []


@pytest.mark.parametrize("number", [0, 1, 5])
def test_the_same_loop_with_set_point_steps_keeps_its_period_and_shows_its_gain(number):
    case, log = logged(number, "routine")
    assert propose_period(log) == log.period
    diagnosis = diagnose(log)
    (path,) = diagnosis.dynamics.responses
    assert diagnosis.verdict != "hopeless" and "closed_loop" in codes(diagnosis, "note")
    assert path.gain == pytest.approx(case.true_gain(path, 1), rel=0.4)


def test_a_set_point_that_is_stepped_by_the_clock_excites_its_loop():
    assert diagnose(under_control(np.arange(2000) // 25 % 2 - 0.5)).verdict == "good"


def test_a_gains_interval_holds_the_truth_and_narrows_with_less_noise():
    logs = (Log(A, 2 * lag(A) + size * noise()) for size in (1, 0.01))
    wide, narrow = (diagnose(log).as_dict()["responses"][0]["gain_interval"] for log in logs)
    assert wide[0] < narrow[0] < 2 < narrow[1] < wide[1]


def test_a_named_mode_settles_whether_the_loop_was_closed():
    log = Log(A, noisy(lag(A)))
    closed = diagnose(changed(log, automatic={"u1": np.ones(2000)}))
    assert closed.model.feedback and "in automatic throughout" in closed.findings[0].message
    assert not diagnose(changed(log, automatic={"u1": np.zeros(2000)})).findings


def test_a_coarse_log_gives_a_calmer_controller_until_steps_are_added():
    found = []
    for form in "routine", "tested":
        case, log = logged(0, form, ["compression"])
        controller = ddeepc.fit(log, u_limits=(-1, 1), network=False)
        assert case.is_sound(controller)
        found.append(controller.origin["sensitivity_peaks"]["asked"])
    assert found[0] < 1.7 < found[1]


DAY = 1.0 * (np.arange(2000) // 120 % 2)
QUICK = {
    "in the next row": Log(A, noisy(lag(A, 0.2)) + wander() / 5, 900),
    "in the same row": Log(60 * DAY + wander(), 240 * DAY + 4 * wander() + noise(), 900),
    "by a schedule": Log(steps(hold=90) - 3 * DAY, 60 * DAY + noise(), 900),
    "under control": changed(logged(6, "routine", every=30)[1], period=900),
}


@pytest.mark.parametrize("case", QUICK)
def test_a_plant_that_settles_within_a_row_is_told_to_log_faster(case):
    diagnosis = diagnose(log := QUICK[case])
    assert diagnosis.verdict == "doubtful" and propose_period(log) == 900
    assert any("Log faster: every 60 s" in each.message for each in diagnosis.findings)
    assert "output_unexplained" not in codes(diagnosis) and diagnosis.experiment.period == 60


def test_a_quick_plant_is_no_fault_if_its_controller_ran_at_the_logs_own_pace():
    u, y, errors = np.zeros(2000), np.zeros(2001), 0.02 * noise()
    for k in range(2000):
        u[k] = A[k] - 0.05 * y[: k + 1].sum() - 0.2 * y[k]
        y[k + 1] = 0.1 * y[k] + u[k] + errors[k]
    assert diagnose(Log(u, y[:-1])).verdict == "good"


def test_an_inverse_response_is_named_and_is_not_taken_for_a_quick_plant():
    y = noisy(lag(A, 40) - 0.4 * lag(A, 1.5), 0.003)
    (finding,) = diagnose(Log(A, y, 60, inputs=["feed"], outputs=["level"])).findings
    assert re.search(r"feed, level first goes the wrong way, for about \d+ min", finding.message)


def test_a_model_that_explains_nothing_does_not_set_the_experiments_length():
    diagnosis = diagnose(Log(steps(hold=300), wander(pole=0.999) + noise(), 60))
    experiment = diagnosis.experiment
    assert experiment.guessed and experiment.rows * experiment.period <= 86_400


def test_the_proposed_period_leaves_enough_rows():
    u = np.column_stack([steps(2400, 150, seed) for seed in range(8)])
    log = Log(u, noisy(lag(u.sum(axis=1), 100)))
    diagnosis = diagnose(resample(log, propose_period(log)), recorded=log)
    assert not any("rows are few" in each.message for each in diagnosis.findings)


def test_a_slow_plant_is_found_under_noise_that_hides_it_from_a_first_order_fit():
    u = np.sign(steps(7000, 5))
    log = resample(Log(u, lag(lag(u, 300), 150) + 0.12 * noise(7000)), 5)
    assert ddeepc.identify(log).dynamics.responses[0].gain == pytest.approx(1, rel=0.25)


@pytest.fixture
def check(tmp_path, capsys):
    def check(frame, flags, **options):
        frame.to_csv(tmp_path / "log.csv", index=False, **options)
        assert main(["check", str(tmp_path / "log.csv"), "--json", *shlex.split(flags)]) == 0
        facts = json.loads(capsys.readouterr().out)
        return facts["verdict"], {each["code"]: each["message"] for each in facts["findings"]}

    return check


def cascade():
    """A temperature's PI sets a flow's set-point, and the flow's own loop fights a pressure."""
    wanted = steps(hold=100)
    log = under_control(wanted)
    inner, mode = log.u[:, 0], np.where(np.arange(2000) < 1990, "CAS", "MAN")
    outer = {"TIC1.PV": log.y[:, 0], "TIC1.SP": wanted, "TIC1.OP": inner, "TIC1.MODE": mode}
    valve = 40 + 9 * inner + 2 * wander()
    return pd.DataFrame(outer | {"FIC2.SP": inner, "FIC2.OP": valve})


@pytest.mark.parametrize("name", ["TIC1.OP", "FIC2.SP"])
def test_a_cascades_valve_is_no_cause_and_its_set_point_and_mode_are_suggested(check, name):
    verdict, found = check(cascade(), flags := f"--inputs {name} --outputs TIC1.PV")
    assert verdict == "good" and not {"input_follows_unused", "unused_disturbance"} & {*found}
    advice = found["loop_columns"].partition("add ")[2].rstrip(".")
    assert advice == f"--set-point TIC1.PV=TIC1.SP --mode {name}=TIC1.MODE"
    verdict, found = check(cascade(), f"{flags} {advice}")
    assert verdict == "good" and "loop_columns" not in found and "automatic" in found["closed_loop"]


def test_columns_without_names_are_advised_by_position(check):
    frame = pd.DataFrame(np.c_[B, wander(), A, noisy(lag(A + B + wander() / 2))])
    _, found = check(frame, "--inputs 2 --outputs 3 --disturbances 0", header=False)
    assert re.search("answer column 1, .* --disturbances 0,1", found["unused_disturbance"])


def test_only_outputs_with_a_set_point_can_outnumber_the_inputs(check):
    frame = pd.DataFrame({"u": A, "a": noisy(lag(A)), "b": noisy(lag(A, 5), 0.01)})
    assert "outputs_tied" in check(frame, flags := "--inputs u --outputs a,b")[1]
    assert "outputs_tied" not in check(frame, f"{flags} --weight b=0 --limit b=-2:2")[1]


def test_a_relay_is_told_about_duty_cycles(check):
    frame = pd.DataFrame({"relay": np.where(A > 0, "on", "off"), "y": noisy(lag(1.0 * (A > 0)))})
    assert "duty cycles" in check(frame, "--inputs relay --outputs y")[1]["on_off"]


def test_check_gives_the_verdict_that_only_the_controller_shows(check):
    frame, limits = pd.DataFrame({"u": A, "y": noisy(lag(A))}), (20, 80)
    verdict, found = check(frame, "--inputs u --outputs y --limit u={}:{}".format(*limits))
    controller = ddeepc.fit(Log(frame.u, frame.y), u_limits=limits)
    assert verdict == controller.verdict == "doubtful"
    assert found["limits_outside_data"] in controller.reasons


@pytest.mark.parametrize("flaws", [[], ["sticky valve"]])
def test_a_valve_that_sticks_is_named_and_the_model_is_of_its_position(flaws):
    case, log = logged(398, "routine", flaws)
    diagnosis = diagnose(log)
    (path,) = diagnosis.dynamics.responses
    assert ("dead_band" in codes(diagnosis, "note")) == bool(flaws)
    assert path.gain == pytest.approx(case.true_gain(path, 1), rel=0.1)
    assert case.is_sound(ddeepc.fit(log, u_limits=(-1, 1), model=diagnosis.model, network=False))


def test_an_inverse_response_that_a_smooth_log_hides_is_among_the_plausible_models():
    model = ddeepc.identify(Case(319).log())
    starts = [each.steps(8).min() for each in model.plausible]
    assert min(starts) < -0.02 and max(starts) == 0
