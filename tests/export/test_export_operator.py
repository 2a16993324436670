"""The exported C takes an operator's changes, and what is known ahead, as Python does."""

import ctypes

import numpy as np
import pytest

from ddeepc import Status
from tests import fractionator
from tests.export.compiled import Compiled, compile_export, floats
from tests.fractionator import INPUTS, Column


class Exported(Compiled):
    def __init__(self, library):
        super().__init__(library, fractionator.controller().spec)
        self.reset([0] * 3, [0] * 3, [0] * 2)

    def change(self, manual=(), lost=(), bottoms=None, rate=None):
        self.out_of_service = lost
        for i in range(3):
            assert self.c.made_set_manual(self.state, i, INPUTS[i] in manual)
        low, rates = bottoms and [-1e30, -1e30, bottoms], rate and [rate] * 3
        assert self.c.made_set_limits(self.state, None, None, floats(low), None, floats(rates))


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    return compile_export(fractionator.controller().spec, tmp_path_factory.mktemp("c"))


def test_c_follows_python_through_every_change(library):
    python, c, columns = fractionator.adjustable().copy(), Exported(library), (Column(), Column())
    python.reset([0, 0, 0], [0, 0, 0], [0, 0])
    coming = {"y_ref": [[0, 0, 0]] * 20 + [[0.1, 0, 0]], "d": [[0.5, 0.5]] * 9 + [[0.3, 0.5]]}
    for change, run in [
        ({}, {}),
        ({"manual": ["duty"]}, {"manual": -0.1}),
        ({"lost": ["top"], "rate": 0.05}, {"y_ref": (0, 0.1, 0)}),
        ({"bottoms": 0.6, "rate": 0.2}, {}),
        ({"bottoms": -0.5}, coming),
    ]:
        c.change(**change)
        python.manual, python.out_of_service = change.get("manual"), change.get("lost")
        low = change.get("bottoms") and {"bottoms": (change["bottoms"], None)}
        python.set_limits(y_limits=low, rate_limits=change.get("rate"))
        run = {"d": (0.5, 0.5), "acting": (0.5, 0.5)} | run
        ours, its = (
            one.run(each, 150, **run) for one, each in zip(columns, (python, c), strict=True)
        )
        np.testing.assert_allclose(its[0][-50:], ours[0][-50:], atol=0.01)
        np.testing.assert_allclose(its[1], ours[1], atol=0.02)
        reported = Status.SET_POINT_UNMET | Status.TARGET_UNMET | Status.UNFINISHED
        assert c.status & reported == python.status & reported
        unmet = library.made_gave_way(c.state, 4) & Status.SET_POINT_UNMET.value
        assert bool(unmet) == (python.gave_way.get("side") == "set-point")
    plan = np.zeros((2, python.horizon, 3), np.float32)
    library.made_plan(c.state, plan[0].ctypes, plan[1].ctypes)
    np.testing.assert_allclose(plan, python.plan, atol=0.02)


def test_c_refuses_what_makes_no_sense(library):
    c = Exported(library)
    assert not library.made_set_limits(c.state, floats([0, 0, 0.6]), None, None, None, None)
    assert not library.made_set_limits(c.state, None, None, None, None, floats([1, np.nan, 1]))
    assert not library.made_set_manual(c.state, 3, 1)
    assert not library.made_set_out_of_service(c.state, -1, 1)
    for signal, rule in (5, (0, 1, 1)), (0, (1, 0, 1)), (0, (0, 1, np.nan)):
        assert not library.made_set_check(c.state, signal, *map(ctypes.c_float, rule))
    assert Column().run(c, 100)[0][-1, 2] < -0.2
