"""Each piece of advice that `check` and `fit` can print is followed once, and must help."""

import json
import re
import shlex
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

from ddeepc import Controller, Log, Status, fit
from ddeepc.cli import main
from ddeepc.control.storage import from_bytes, to_bytes
from ddeepc.diagnosis import diagnose
from ddeepc.evaluation.assessment import assess
from ddeepc.identification.identify import identify
from ddeepc.methods import train
from ddeepc.signals.resampling import resample
from tests import CHECKOUT
from tests.diagnosis.logs import STEP, WAVE, A, B, lag, noise, noisy, steps, under_control, wander

RANK = "good", "doubtful", "hopeless"
WEATHER, TEST = wander(), Log(A, noisy(lag(A)))
BOTH = Log(np.c_[A, B], noisy(lag(A + B)))
SLOW, LONG = steps(6000, 200), steps(6000, 100)


def faint(u):
    return Log(u, lag(u) + 0.01 * noise(len(u)))


def alike(u, size):
    """Two outputs that the inputs move in nearly the same way."""
    second = lag(u.sum(axis=1), 20) + size * noise(len(u))[::-1]
    return Log(u, np.c_[noisy(lag(u @ [1, 0.8], 20), size), second])


# The code of a finding, words of its advice, a log that earns it, and one made as it advises.
EXPERIMENTS = [
    ("input_never_moves", "Leave it out", Log(np.c_[A, 0 * A], TEST.y), TEST),
    ("input_never_moves", "in which it moves", Log(np.c_[A, 0 * A], TEST.y), BOTH),
    ("input_never_moves", "before its first step", faint(STEP[450:900]), faint(STEP[400:900])),
    ("disturbance_never_moves", "Leave it out", Log(A, TEST.y, d=0 * A), TEST),
    ("disturbance_without_effect", "left out", Log(A, TEST.y, d=B), TEST),
    (
        "output_never_moves",
        "further",
        Log(A / 9, lag(A / 9).round()),
        Log(5 * A, lag(5 * A).round()),
    ),
    ("few_moves", "twenty times", faint(STEP), faint(steps(hold=100))),
    ("too_smooth", "steps of varied length", faint(WAVE), TEST),
    (
        "not_exciting",
        "at random",
        Log(np.c_[A, np.roll(A, 8)], noisy(lag(A + np.roll(A, 8)))),
        BOTH,
    ),
    ("inputs_move_together", "steps of its own", Log(np.c_[A, A], noisy(lag(2 * A))), BOTH),
    (
        "input_follows_disturbance",
        "steps of its own",
        Log(-WEATHER, noisy(lag(WEATHER)), d=WEATHER),
        Log(A - WEATHER, noisy(lag(A + WEATHER)), d=WEATHER),
    ),
    ("closed_loop", "in manual", under_control(0 * A), TEST),
    ("closed_loop", "step its set-point", under_control(0 * A), under_control(steps(hold=100))),
    ("closed_loop", "given as an input", Log(noisy(lag(A), 0.001), A), TEST),
    ("output_unexplained", "add the input", Log(A, noisy(lag(B))), Log(np.c_[A, B], noisy(lag(B)))),
    ("output_unexplained", "leave it out", Log(A, np.c_[TEST.y, noise()[::-1]]), TEST),
    ("output_unexplained", "further", faint(A / 2000), faint(A)),
    ("input_without_effect", "Leave it out", Log(np.c_[A, B], TEST.y), TEST),
    ("input_without_effect", "further", Log(np.c_[A, B / 900], noisy(lag(A + B / 900))), BOTH),
    ("poor_prediction", "larger steps", faint(A / 150), faint(A)),
    (
        "undetermined",
        "Log for longer",
        alike(np.c_[A, A + 0.4 * B][:400], 0.1),
        alike(np.c_[A, B], 0.003),
    ),
    ("too_short", "Log for longer", faint(A[:40]), faint(A)),
    ("too_short", "better 20", Log(steps(100, 5), noisy(lag(steps(100, 5), 20))), faint(A)),
    ("too_short", "Log at least 150", Log(A[:130], noisy(lag(A[:130], 3), 0.15)), faint(A[:600])),
    ("too_short", "A longer one", Log(steps(130, 5), lag(steps(130, 5))), Log(A, lag(A))),
    ("period_too_long", "Log faster", Log(A[::20], lag(A, 6)[::20]), Log(A, lag(A, 6))),
    (
        "period_too_short",
        "A longer log",
        Log(SLOW[:490], noisy(lag(SLOW[:490], 110), 0.003)),
        resample(Log(SLOW, noisy(lag(SLOW, 110), 0.003)), 5),
    ),
]


@pytest.mark.parametrize(("code", "words", "before", "after"), EXPERIMENTS)
def test_the_advised_experiment_is_better(code, words, before, after):
    first, second = diagnose(before), diagnose(after)
    (finding,) = (each for each in first.findings if each.code == code)
    assert words in finding.message
    assert (code, finding.severity) not in [(each.code, each.severity) for each in second.findings]
    assert RANK.index(second.verdict) < max(RANK.index(first.verdict), 1)


def table(u, y, **others):
    return pd.DataFrame({"t": np.arange(len(u)), "u": u, "y": y} | others)


FAST = np.sign(steps(7000, 5))
OFFSET = 4 + 2 * A
# The code of a finding, its file, the flags that earn it, and the gain once its flags are added.
FLAGS = [
    ("period_too_short", table(SLOW, noisy(lag(SLOW, 150))), "--period 1", 1),
    ("period_too_short", table(SLOW, noisy(lag(SLOW, 150))), "--period 1 --time t", 1),
    ("period_too_long", table(A, noisy(lag(A, 3))), "--spacing 1 --period 5", 1),
    ("too_short", table(A, TEST.y[:, 0]), "--time t --period 50", 1),
    ("dead_time", table(LONG, noisy(lag(LONG, 30, 200))), "", 1),
    ("poor_prediction", table(FAST, lag(lag(FAST, 300), 150) + 0.12 * noise(7000)), "", 1),
    ("unused_disturbance", table(A, noisy(lag(A + WEATHER / 3)), w=WEATHER), "", 1),
    ("input_follows_unused", table(A - WEATHER, noisy(lag(A + WEATHER)), w=WEATHER), "", 1),
    ("input_follows_unused", table(A, TEST.y[:, 0], w=OFFSET), "", 1),
]


@pytest.mark.parametrize(("code", "frame", "flags", "gain"), FLAGS)
def test_the_advised_flags_work_as_printed(tmp_path, capsys, code, frame, flags, gain):
    frame.to_csv(tmp_path / "log.csv", index=False)

    def check(flags):
        words = ["check", str(tmp_path / "log.csv"), "--inputs", "u", "--outputs", "y", "--json"]
        assert main([*words, *shlex.split(flags)]) == 0
        facts = json.loads(capsys.readouterr().out)
        return facts, {
            each["code"]: each["message"] for each in facts["findings"] if "--" in each["message"]
        }

    first, messages = check(flags)
    advised = re.findall(r"--\w+ \w+(?:\.\d+)?", messages[code])
    if "w" in frame:  # the advice depends on whether it acts on the plant
        advised = advised[-1:] if np.array_equal(frame.w, OFFSET) else advised[:1]
    second, messages = check(" ".join([flags, *advised]))
    assert code not in messages and RANK.index(second["verdict"]) <= RANK.index(first["verdict"])
    assert second["responses"][0]["gain"] == pytest.approx(gain, rel=0.3)
    if first["responses"] and "--period" in advised[-1]:  # the time base must be the same
        times = [facts["responses"][0]["settling_time"] for facts in (first, second)]
        # A model that predicts poorly is no yardstick. That plant settles in 1,100 s.
        expected = 1100 if code == "poor_prediction" else times[0]
        assert times[1] == pytest.approx(expected, rel=0.4)


@pytest.mark.parametrize("code", ["input_follows_unused", "input_has_reading"])
def test_the_advised_test_and_disturbance_put_the_sign_right(code):
    load = B if code == "input_has_reading" else -WEATHER
    before = diagnose(Log(load, noisy(lag(load - 2 * load)), others={"w": load + (code[6] == "f")}))
    assert code in [finding.code for finding in before.findings]
    after = diagnose(Log(load + A, noisy(lag(load + A - 2 * load)), d=load))
    assert before.dynamics.responses[0].gain < 0 < after.dynamics.responses[0].gain
    assert after.verdict == "good"


@pytest.fixture(scope="module")
def tried():
    """Return the findings on a controller of a plant with dead time, by their codes."""
    log = Log(A, noisy(lag(lag(A, 40), 20, 3) + 0.1 * lag(B), 0.001), d=B)
    model = identify(log)
    diagnosis = diagnose(log, model=model)

    @cache
    def tried(method="deep_rollout", **options):
        options = {"u_limits": (-3, 3)} | ({"network": False} if "roll" in method else {}) | options
        assessment = assess(train(log, lambda: model, method, **options), diagnosis)
        return {finding.code: finding.message for finding in assessment.findings}

    return tried


LIVELY, DEEPC = {"calm": 0.1}, {"method": "deepc_regularized"}
# The code of a finding, words of its advice, settings that earn it, and those that it advises.
SETTINGS = [
    ("no_limits", "no limits", {"u_limits": None}, {}),
    ("limits_outside_data", "Check their unit", {"u_limits": (20, 80)}, {}),
    ("disturbances_ignored", "deep_rollout uses them", DEEPC, {}),
    ("horizon_too_short", "exceed the dead time", DEEPC | {"horizon": 2}, DEEPC),
    ("does_not_settle", "Try deep_rollout", DEEPC | {"horizon": 2, "r": 1e-6}, {}),
    ("restless", "with --calm", LIVELY, {"calm": 100}),
    ("restless", "rate limit", LIVELY, LIVELY | {"rate_limits": 0.1}),
    ("fragile", "with --calm", LIVELY, {"calm": 100}),
]


@pytest.mark.filterwarnings("ignore:.*cannot use measured disturbances")
@pytest.mark.parametrize(("code", "words", "before", "after"), SETTINGS)
def test_the_advised_setting_is_better(tried, code, words, before, after):
    assert words in tried(**before)[code]
    assert code not in tried(**after)


def test_inputs_with_steps_of_their_own_are_moved_apart_faster():
    found = []
    for u in np.c_[A, A + 0.3 * B], np.c_[A, B]:
        y = noisy(lag(u[:, 0])).repeat(2).reshape(-1, 2) + lag(u[:, 1])[:, None] * [0, 1]
        diagnosis = diagnose(log := Log(u, y))
        controller = fit(log, model=diagnosis.model, u_limits=(-3, 3))
        controller.reset([0, 0], [0, 0])
        first = np.ptp(controller.step([0, 0], [0.02, -0.02]))
        stored = Controller(from_bytes(to_bytes(controller.spec)))
        said = []
        for y_ref in [0.4, -0.4], [0, 0]:
            stored.reset([0, 0], [0, 0])
            stored.step([0, 0], y_ref)
            said.append(Status.CAUTIOUS in stored.status)
        notes = (finding.message for finding in assess(controller, diagnosis).findings)
        noted = any("u1, u2 mostly moved in step" in note for note in notes)
        found.append(([noted, *said], first))
    assert [said for said, _ in found] == [[True, True, False], [False] * 3]
    assert found[0][1] < found[1][1] / 2


def test_a_better_log_gives_a_controller_that_settles():
    good = diagnose(TEST)
    poor, fresh = (
        assess(train(log, partial(identify, log), "deep_rollout", network=False), good).findings
        for log in (Log(A, -TEST.y), TEST)
    )
    assert poor[0].code == "does_not_settle" and "again from a longer log" in poor[0].message
    assert all(finding.severity == "note" for finding in fresh)


def test_a_longer_log_can_be_validated():
    short = Log(A[:60], TEST.y[:60])
    untested = diagnose(short, model=replace(identify(short), held_out=None))
    assert "not_validated" in [finding.code for finding in untested.findings]
    assert not diagnose(TEST).findings


def test_no_finding_that_advises_is_left_out():
    source = "".join(path.read_text("utf-8") for path in (CHECKOUT / "ddeepc").rglob("*.py"))
    codes = set(re.findall(r'Finding\(\s*"(\w+)"', source)) | set(
        re.findall(r"\w+_never_moves", source)
    )
    followed = {case[0] for case in (*EXPERIMENTS, *FLAGS, *SETTINGS)} | {
        "input_has_reading",
        "coarse_log",
        "contradicted",
        "loop_columns",
        "not_validated",
        "untried_moves",
    }
    assert codes - followed == {
        "dead_band",
        "integrating",
        "inverse_response",
        "rare_output",
        "offset",
        "on_off",
        "outputs_tied",
        "overshoot",
        "same_row",
    }
