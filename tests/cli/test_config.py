"""One description of a plant serves `check`, `fit` and params.yaml, and the controller keeps it."""

import numpy as np
import pandas as pd
import pytest
from ruamel.yaml import YAML

import ddeepc
from ddeepc.cli import main
from ddeepc.study.shared.params import Params
from tests.diagnosis.logs import A, B, lag, noisy
from tests.workspace import CHECKOUT

FEED, TOP = "SITE1.FIC101: feed #1", "101"
DESCRIPTION = f"""
source: log.csv
data:
  inputs: ["{FEED}", low]
  outputs: ["{TOP}", bottom]
  time: t
  period: 10
  known: {{{TOP}: {{gain: {{low: 0, "{FEED}": [0, null]}}}}}}
control:
  u_limits: {{"{FEED}": [-2, 2], low: {{low: -3}}}}
  rate_limits: [0.5, null]
  acceptable_errors: {{{TOP}: 0.01, bottom: 0.1}}
  labels: {{"{FEED}": {{name: Feed <b>, unit: t/h}}}}
  settings: {{deep_rollout: {{calm: 2}}}}
"""


@pytest.fixture
def folder(tmp_path):
    a, b = A[:600], B[:600]
    columns = {FEED: a, "low": b, TOP: noisy(lag(a, 4)), "bottom": noisy(lag(a + b, 4))}
    pd.DataFrame({"t": 10 * np.arange(600)} | columns).to_csv(tmp_path / "log.csv", index=False)
    (tmp_path / "plant.yaml").write_text(DESCRIPTION)
    return tmp_path


def fitted(folder, config, *flags):
    out = folder / "c.ddeepc"
    assert main(["fit", "--config", str(folder / config), "--out", str(out), *flags]) == 0
    return ddeepc.load(out)


def test_a_file_states_the_problem_flags_add_to_it_and_the_controller_keeps_both(folder):
    controller = fitted(folder, "plant.yaml", "--limit", "low=-4:4")
    np.testing.assert_array_equal(controller.u_limits, [[-2, -4], [2, 4]])
    assert controller.rate_limits[0] == 0.5 and controller.origin["settings"]["calm"] == 2
    weights = controller.spec.cost.q / controller.spec.y_scale.span**2
    assert weights[0] == pytest.approx(100 * weights[1])
    assert not controller.spec.forecast.steps[:, 0, 1].any()
    assert "Feed &lt;b&gt; (t/h)" in (folder / "c.html").read_text()
    first = (folder / "c.ddeepc").read_bytes()
    fitted(folder, "c.ddeepc", str(folder / "log.csv"))
    assert (folder / "c.ddeepc").read_bytes() == first


def test_check_writes_a_first_one_which_fit_and_params_yaml_take(folder, capsys):
    columns = "--inputs", f"{FEED},low", "--outputs", f"{TOP},bottom", "--time", "t"
    command = ["check", str(folder / "log.csv"), *columns, "--limit", "low=-4:"]
    new = folder / "new.yaml"
    assert main([*command, "--write-config", str(new)]) == 0
    assert "# logged from -" in new.read_text()
    assert fitted(folder, "new.yaml").u_limits[0].tolist() == [-np.inf, -4]
    params = YAML(typ="safe").load(CHECKOUT / "params.yaml")
    params["plants"] = {"column": YAML(typ="safe").load(new)}
    assert Params(**params).plant("column").control.u_limits.low == [None, -4]
    assert main([*command, "--write-config", str(new)]) == 2
    assert "exists" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("rate_limits", "rates", "control.rates: unknown key"),
        ("control:", "control:\n  known: {}", "belongs under data"),
        ("bottom: 0.1", "botom: 0.1", "has the key 'botom'. Give some of 101, bottom"),
        ("[-2, 2]", "[2, -2]", "u_limits: low must be below high"),
        ("[-2, 2]", "2", "Write [low, high]"),
        ("rate_limits: [0.5, null]", "working_ranges: {low: -9}", "within u_limits"),
        ("rate_limits: [0.5, null]", "output_weights: {bottom: 0}", "has no set-point"),
        ("rate_limits: [0.5, null]", "move_suppression: 0.5", "lower calm"),
        ("rate_limits: [0.5, null]", "methods: [mine]", "Give --method"),
        ("unit: t/h", "units: t/h", "Give a name and a unit"),
        ("[0, null]", "[1, 0]", "the lower first"),
        ("calm: 2", "clam: 2", "Bad setting"),
        ("log.csv", "other.csv", "does not exist"),
        ("time: t", "time: [t", "not valid YAML"),
        ("  inputs:", "  input:", "data.inputs: this key is missing"),
    ],
)
def test_a_wrong_key_or_a_contradiction_is_named_before_any_fitting(
    folder, capsys, old, new, words
):
    (path := folder / "plant.yaml").write_text(DESCRIPTION.replace(old, new))
    assert main(["fit", "--config", str(path), "--out", str(folder / "c.ddeepc")]) == 2
    printed = capsys.readouterr()
    assert words in printed.err and not printed.out
