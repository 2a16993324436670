"""What the engineer states, every model obeys. Where the log differs, the verdict says so."""

import numpy as np
import pytest
from scipy.signal import lfilter

import ddeepc
from benchmarks.loops import Loop
from ddeepc import DeePCError, Log
from ddeepc.diagnosis import diagnose
from tests.diagnosis.logs import A, B, lag, noise, steps

PERIOD = 10.0
NAMES = {"inputs": ["feed", "steam"], "outputs": ["level", "heat"]}


def late(values, rows):
    return np.r_[np.zeros(rows), values[:-rows]]


def tank(leak=1.0):
    """The level gains 0.002 a second for each unit of feed, after 30 s. Steam only heats."""
    level = lfilter([0, 0.02], [1, -leak], late(A - A.mean(), 3))
    y = np.c_[level, 2 * lag(B) - 0.5 * lag(A)] + 0.02 * np.c_[noise(), noise()[::-1]]
    return Log(np.c_[A, B], y, PERIOD, **NAMES)


def responses(model, rows=3000):
    """In the plant's units: (models, rows, outputs, inputs)."""
    found = np.array([each.steps(rows) for each in (model.linear, *model.plausible)])
    return found * model.y_scale.span[:, None] / model.u_scale.span


def test_true_statements_hold_in_every_linear_model_and_are_not_contradicted():
    known = {
        "level": {
            "integrates": True,
            "gain": {"feed": (0, None), "steam": 0},
            "dead_time": {"feed": (20, 40)},
        },
        "heat": {"gain": {"steam": 2, "feed": (None, 0)}},
    }
    model = ddeepc.identify(tank(), known=known)
    paths = responses(model)
    slopes = np.diff(paths[:, :, 0, 0]) / PERIOD
    np.testing.assert_allclose(slopes[:, -1], slopes[:, 1500], rtol=1e-3)
    np.testing.assert_allclose(slopes[:, -1], 0.002, rtol=0.1)
    np.testing.assert_allclose(paths[:, -1, 1, 1], 2, rtol=1e-3)
    assert not paths[:, :, 0, 1].any() and not paths[:, :3, 0, 0].any()
    assert paths[:, 5, 0, 0].all() and (paths[:, -1, 1, 0] < 0).all()
    assert diagnose(tank(), model=model).verdict == "good"


@pytest.mark.parametrize(
    ("stated", "holds", "words"),
    [
        ({"gain": {"steam": (4, 8)}}, lambda x: (x[:, -1, 1] > 3.99).all(), "steam to heat"),
        ({"gain": {"feed": (0, None)}}, lambda x: (x[:, -1, 0] > -1e-6).all(), "at least 0, but"),
        ({"gain": {"feed": 0}}, lambda x: not x[..., 0].any(), "stated as 0, but"),
        ({"dead_time": {"steam": 100}}, lambda x: not x[:, :11, 1].any(), "dead time from steam"),
        ({"integrates": True}, lambda x: np.ptp(x[0, -500:, 1]) > 1e-3, "it settles after"),
    ],
)
def test_a_false_statement_is_obeyed_and_makes_the_verdict_doubtful(stated, holds, words):
    model = ddeepc.identify(tank(), known={"heat": stated})
    assert holds(responses(model)[:, :, 1])
    found = [each for each in diagnose(tank(), model=model).findings if each.code == "contradicted"]
    assert [(each.severity, words in each.message) for each in found] == [("doubtful", True)]


def test_a_response_that_the_log_does_not_show_gets_its_stated_size():
    log = Log(np.c_[A, 1e-3 * B], lag(A) + lag(1e-3 * B) + 0.02 * noise())
    model = ddeepc.identify(log, known={"y1": {"gain": {"u2": (0.5, 2)}}})
    gains = responses(model)[:, -1, 0]
    assert (np.abs(gains[:, 1] - 1.25) < 0.751).all() and not model.contradictions
    np.testing.assert_allclose(gains[:, 0], 1, rtol=0.05)


def test_a_zero_holds_exactly_in_a_nonlinear_model_also_through_other_outputs():
    a = steps(hold=2)
    first = lag(np.tanh(3 * a), 3)
    y = np.c_[first, lag(first + B)] + 0.003 * np.c_[noise(), noise()[::-1]]
    model = ddeepc.identify(Log(np.c_[a, B], y), known={"y1": {"gain": {"u2": 0, "u1": (0, None)}}})
    runs = [model.simulate(np.c_[a, b][:300], y[:1]) for b in (B, -B)]
    assert model.nonlinear and np.ptp(runs[0][:, 1] - runs[1][:, 1]) > 0.1
    np.testing.assert_allclose(runs[0][:, 0], runs[1][:, 0], atol=1e-9)
    # The plant's gain passes these bounds at some levels, so no nonlinear fit is left.
    assert not ddeepc.identify(Log(a, y[:, 0]), known={"y1": {"gain": {"u1": 1}}}).nonlinear


def test_a_level_that_is_stated_to_integrate_is_held_against_loads():
    loop, known = Loop(1), {"y1": {"integrates": True, "gain": {"u1": (0, None)}}}
    controller, run = ddeepc.fit(loop.log(False), u_limits=(-1, 1), known=known), loop.upsets()
    ours, theirs = loop.controlled(controller, *run)[1], loop.under(loop.pi, *run)[1]
    assert np.abs(ours).mean() < 0.6 * np.abs(theirs).mean()
    assert loop.sensitivity_peak(controller) < 3


@pytest.mark.parametrize(
    ("known", "words"),
    [
        ({"lvl": {}}, "has the key 'lvl'. Give some of level, heat"),
        ({"level": {"gains": {}}}, "integrates, gain, dead_time"),
        ({"level": {"gain": {"heat": 1}}}, "some of feed, steam"),
        ({"level": {"gain": 1}}, "Give a dict"),
        ({"level": {"gain": {"feed": (2, 1)}}}, "the lower first"),
        ({"level": {"gain": {"feed": "up"}}}, "Give a number"),
        ({"level": {"gain": {"feed": np.nan}}}, "Give a number"),
        ({"level": {"integrates": "yes"}}, "True or False"),
        ({"level": {"dead_time": {"feed": -1}}}, "0 or more"),
        ({"level": {"dead_time": {"feed": 1e6}}}, "Check its unit"),
        ({"level": {"gain": {"feed": 0}, "dead_time": {"feed": 5}}}, "Keep one"),
        ({"level": {"gain": {"feed": 0, "steam": 0}}}, "no input move level"),
    ],
)
def test_a_wrong_statement_is_refused_with_its_remedy(known, words):
    with pytest.raises(DeePCError, match=words):
        ddeepc.fit(tank(), known=known)


def test_a_model_that_knew_less_is_refused():
    log = Log(A[:300], lag(A[:300]))
    with pytest.raises(DeePCError, match="another `known`"):
        ddeepc.fit(log, model=ddeepc.identify(log), known={"y1": {"integrates": False}})
