"""The sentences in which the study's report says who won."""

import pytest

from ddeepc.evaluation.plots import ranking
from ddeepc.evaluation.reports.study_facts import PlantResults, baseline_wins, conclusion


def results(**errors):
    trained = {row: {} for row in errors if row.startswith("deep")}
    metrics = {row: {"nominal": {"rmse": rmse}} for row, rmse in errors.items()}
    return PlantResults("tank", {"learned": False, "controllers": trained}, metrics, {}, {})


@pytest.mark.parametrize(
    ("errors", "words"),
    [
        (
            {"deep_rollout": 1.1, "deepc_regularized": 1.0, "oracle": 1.095, "open_loop": 2.2},
            "deep_rollout is level with the MPC that knows the true model, 10 % above tuned DeePC "
            "and 50 % below open loop.",
        ),
        ({"deep_rollout": None, "deepc": 3.0, "open_loop": 2.0}, "deepc is 50 % above open loop."),
        ({"deep_i": None, "open_loop": 2.0}, "every controller ran away"),
    ],
)
def test_it_says_who_won(errors, words):
    assert words in conclusion(results(**errors)).replace("\N{NO-BREAK SPACE}", " ")
    (axes,) = ranking({"tank": errors}).axes
    lengths = [bar.get_width() for bar in axes.patches]
    assert len(lengths) == len(errors) and lengths == sorted(lengths)


def test_a_baseline_that_wins_is_named():
    def wins(**rmse):
        return " ".join(baseline_wins(results(**rmse)))

    assert wins(open_loop=0.3, deepc=0.2, deep_rollout=0.1, oracle=0.05) == ""
    said = wins(open_loop=0.3, deepc=0.2, deep_i=0.25, deep_ii=None, deep_rollout=0.1)
    assert "deepc" in said and "deep_i " in said and "deep_ii" in said and "rollout" not in said


@pytest.mark.parametrize(("ours", "wins"), [(0.1204, 0), (0.120504, 0), (0.1206, 1), (None, 1)])
def test_a_baseline_wins_only_by_a_difference_that_the_figures_show(ours, wins):
    plant = results(deep_rollout=ours, deepc_regularized=0.1205)
    assert len(baseline_wins(plant, ["nominal"])) == wins
