"""What a researcher adds to a workspace, and what its records say afterwards."""

import json
from pathlib import Path

import pytest

import ddeepc
from ddeepc.study import run_stage, run_sweep, show_results
from ddeepc.study.shared.params import load_params
from ddeepc.tracking.registry import fetch
from ddeepc.tracking.store import open_store
from tests.workspace import STAGES, runs_by_name

METHODS = "deep_ii", "deep_ii_small", "spc", "gamma_ddpc", "pid"
HOLD = """
class Hold:
    def fit(self, log): pass
    def reset(self, u, y): pass
    def step(self, y, y_ref, **others):
        y_ref += 5
        return others["u_ref"]
"""


def results(name="metrics"):
    return json.loads(Path(f"data/results/tank/{name}.json").read_text())


@pytest.fixture(scope="module")
def study(tank_workspace):
    with tank_workspace(METHODS).entered() as study:
        with study.params() as params:
            params["methods"]["deep_ii_small"] = {"method": "deep_ii", "hidden": [3]}
        study.commit()
        for stage in STAGES:
            run_stage(stage, "tank")
        yield study


def test_a_variant_and_a_class_are_scored_timed_and_recorded_beside_ours(study):
    metrics, runs = results(), runs_by_name()
    small = ddeepc.load("data/tank/controllers/deep_ii_small.ddeepc")
    assert small.spec.layers[0][1].size == 3 and small.origin["settings"]["epochs"] == 2
    assert {"deep_ii_small_unconstrained", "open_loop", "oracle"} < metrics.keys()
    for row, cases in metrics.items():
        (run,) = runs[f"tank-{row}"]
        assert run.data.metrics["nominal.rmse"] == cases["nominal"]["rmse"]
        assert run.data.params["scored_on"].startswith("tank:Tank")
        assert ("time.mean_us" in run.data.metrics) == (row not in ("open_loop", "oracle"))
    for row in "spc", "gamma_ddpc", "pid":
        assert results("training")["controllers"][row]["tuning"]["tried"] > 1
        assert metrics[row]["nominal"]["rmse"] < metrics["open_loop"]["nominal"]["rmse"]
    offsets = [metrics[row]["input_bias"]["offset"] for row in ("pid", "open_loop")]
    assert offsets[0] < offsets[1] / 10
    with open_store() as client:
        assert "tank-pid" not in [model.name for model in client.search_registered_models()]


def test_a_doubtful_champion_says_so(study):
    (run,) = runs_by_name()["tank-deep_ii"]  # two epochs make no controller
    with open_store() as client:
        tags = client.get_model_version_by_alias("tank-deep_ii", "champion").tags
    assert run.data.tags["verdict"] == tags["verdict"] == "doubtful"
    with pytest.warns(UserWarning, match="is doubtful") as caught:
        ddeepc.load("models:/tank-deep_ii@champion")
    assert tags["verdict_reasons"] in str(caught[0].message)


def test_a_sweeps_spread_is_shown_only_for_the_same_settings(study, capsys):
    run_sweep([], ["deep_ii_small"], [0, 1], [], Path("data/sweep"))
    run_sweep([], [], [0, 1], ["deep_ii.epochs=1"], Path("data/sweep"))
    capsys.readouterr()
    show_results()
    printed, rmse = capsys.readouterr().out, results()["deep_ii_small"]["nominal"]["rmse"]
    (line,) = (line for line in printed.splitlines() if line.startswith("deep_ii_small over seeds"))
    assert f"{rmse:.4f}" in line and line.endswith("(2)") and "deep_ii over seeds" not in printed


def test_other_conditions_get_other_runs(study):
    def offsets():
        runs = runs_by_name()["tank-spc"]
        return {
            run.data.params["evaluation.input_bias"]: run.data.metrics["input_bias.offset"]
            for run in runs
        }, len(runs)

    before, _ = offsets()
    for bias in 0.2, 0.05:
        with study.params() as params:
            params["evaluation"]["input_bias"] = bias
        run_stage("evaluate", "tank")
    after, count = offsets()
    assert count == 2 and after["0.2"] > 2 * after["0.05"] == 2 * before["0.05"]
    first, second = runs_by_name()["tank-spc"]
    assert second.data.tags["trained_in_run"] == first.info.run_id
    assert second.data.params["conditions"] != first.data.params["conditions"]


def test_a_changed_method_alone_is_refitted_and_names_what_made_it(study, capsys):
    study.commit()
    commit, before = study.run("git", "rev-parse", "HEAD").strip(), results("training")
    with study.params() as params:
        params["methods"]["deep_ii_small"]["epochs"] = 3
    run_stage("train", "tank")
    kept = [
        line.split(":")[0].strip()
        for line in capsys.readouterr().out.splitlines()
        if "kept" in line
    ]
    assert sorted(kept) == sorted({*METHODS} - {"deep_ii_small"})
    assert results("training")["controllers"]["pid"] == before["controllers"]["pid"]
    with open_store() as client:
        old, new = (client.get_model_version("tank-deep_ii_small", number) for number in "12")
        assert fetch(client, new, "params.yaml") == Path("params.yaml").read_bytes()
        assert fetch(client, old, "params.yaml") != fetch(client, new, "params.yaml")
        assert json.loads(fetch(client, new, "provenance.json"))["uncommitted"] == ["params.yaml"]
        assert "mlflow.source.git.commit" not in client.get_run(new.run_id).data.tags
    assert (old.tags["git_dirty"], new.tags["git_dirty"]) == ("false", "true")
    assert new.tags["git_commit"] == f"{commit}-dirty"
    assert new.tags["code_sha256"] == old.tags["code_sha256"]

    study.edit("controllers/pid.py", "+ a constant", "+ an edit")
    Path("data/tank/controllers/spc.ddeepc").write_bytes(b"damaged")
    run_stage("train", "tank")
    printed = capsys.readouterr().out
    assert [name for name in METHODS if f" {name}: kept" not in printed] == ["spc", "pid"]


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("controllers/hold.py", "", "", None),
        ("controllers/hold.py", "log): pass", "log): 1 / 0", r"hold, line 3: ZeroDivision"),
        ("controllers/hold.py", 'others["u_ref"]', "[1, 2]", r"shape \(2,\)"),
        ("controllers/hold.py", "u, y)", "u, y, d)", "needs a method reset that takes u and y"),
        ("tank.py", "", "", "DVC does not watch"),
    ],
)
def test_a_class_cannot_change_its_score_and_its_faults_are_named(
    tank_workspace, file, old, new, words
):
    def attempt():
        load_params()
        for stage in "generate", "hankel", "train", "evaluate":
            run_stage(stage, "tank")

    with tank_workspace(["hold"]).entered() as study:
        if watched := file.startswith("controllers"):
            Path(file).write_text(HOLD.replace(old, new))
        else:
            study.edit("tank.py", "@dataclass\n", f"{HOLD}\n@dataclass\n")
        with study.params() as params:
            params["methods"]["hold"] = {
                "method": f"{'controllers.hold' if watched else 'tank'}:Hold"
            }
        if words:
            with pytest.raises(ddeepc.DeePCError, match=words):
                attempt()
        else:
            attempt()
            assert results()["hold"] == results()["open_loop"]
