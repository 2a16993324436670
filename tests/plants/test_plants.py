import numpy as np
import pytest

from ddeepc.evaluation.closed_loop import Conditions, OpenLoop, run
from ddeepc.evaluation.metrics import score
from ddeepc.evaluation.oracle import Oracle
from ddeepc.evaluation.scenario import settle
from ddeepc.plants import GeneNetwork
from tests import reactor


def test_the_reactor_has_the_papers_steady_states():
    x = settle(reactor.PLANT, reactor.X0, reactor.U_REFS, 400)
    np.testing.assert_allclose(reactor.PLANT.measure(x), reactor.Y_REFS, atol=0.051)


def test_the_gene_network_has_the_papers_steady_states():
    u = np.array([[0.7189, 0.5536, 0.3725], [0.1998, 0.2632, 0.5783]])
    expected = [
        [22.47, 17.29, 11.65, 59.93, 46.1, 31.06],
        [6.249, 8.261, 18.09, 16.66, 22.03, 48.24],
    ]
    np.testing.assert_allclose(settle(GeneNetwork(), np.full(6, 30.0), u), expected, rtol=1e-3)


def test_the_reactor_steps_as_the_authors_data_does(shared_logs):
    rows = np.loadtxt(shared_logs / "reactor_separator_hankel.csv", delimiter=",", skiprows=1)
    u, x = rows[:-1, 1:4], rows[:, 4:]
    np.testing.assert_allclose(reactor.PLANT.step(x[:-1], u), x[1:], atol=1e-4)
    np.testing.assert_allclose(reactor.PLANT.step(x[:1], u[:1]), x[1:2], atol=1e-4)


def test_trials_differ_from_each_other_but_not_between_runs():
    conditions = Conditions(trials=3, spread=0.03, disturbed=True)
    a, b = (run(reactor.PLANT, OpenLoop(), reactor.scenario(hold=5), conditions) for _ in range(2))
    np.testing.assert_array_equal(a.y, b.y)
    assert (a.y[0] != a.y[1]).all()


def test_scoring_gives_the_reference_figures():
    scenario = reactor.scenario()
    policies = OpenLoop(), Oracle(reactor.PLANT, scenario, reactor.SPAN)
    held, best = (score(run(reactor.PLANT, p, scenario), scenario, reactor.SPAN) for p in policies)
    assert held["rmse"] == pytest.approx(0.0719, abs=2e-4)
    assert best["rmse"] == pytest.approx(0.0258, abs=2e-4)
    assert best["input_violations"] == best["output_violation_rate"] == 0
