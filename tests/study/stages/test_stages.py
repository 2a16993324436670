"""The stages' work, called directly."""

import json
import shutil
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest

import ddeepc
from ddeepc.evaluation.closed_loop import Feedback, OpenLoop, run
from ddeepc.evaluation.reports.paper import PAPER, published_for
from ddeepc.evaluation.timing import record, replay
from ddeepc.study import run_stage
from ddeepc.study.fits.jobs import Trained, jobs_for, train
from ddeepc.study.fits.kept import Checkpoints
from ddeepc.study.shared.conditions import scoring_facts
from ddeepc.study.shared.controllers import Strategy, deserialize, validate
from ddeepc.study.shared.description import Logged, Range, read_yaml
from ddeepc.study.shared.model_files import load_model, save_model
from ddeepc.study.shared.params import Scored, load_params
from ddeepc.study.shared.scenarios import validation_scenario
from ddeepc.study.stages.evaluate import cases_for, evaluate
from ddeepc.study.stages.generate import read_files, simulate_logs
from ddeepc.study.stages.identify import identify_logged
from ddeepc.study.sweep.candidates import prepare_plant
from ddeepc.tracking.store import tracking_uri
from tests import EXAMPLE, loads
from tests.workspace import CHECKOUT, STAGES, Workspace

PARAMS = load_params(CHECKOUT / "params.yaml")
GRN = PARAMS.plant("grn")


def experiment_of(name, params=PARAMS, seed=0):
    given = params.plant(name)
    data = given.data.model_copy(update={"samples": 1000, "hold": 20})
    return replace(simulate_logs(name, data, given.source, seed), t_ini=10, horizon=10)


@pytest.fixture(scope="module")
def genes():
    genes = experiment_of("grn")
    return replace(genes, model=ddeepc.identify([genes.log, genes.hankel_log]))


@pytest.fixture(scope="module")
def validation(genes):
    return replace(validation_scenario(genes, GRN.control, PARAMS.validation), hold=20)


@pytest.fixture(scope="module")
def jobs(genes):
    return {job.name: job for job in jobs_for(genes, PARAMS)}


@pytest.mark.parametrize(("name", "rmse"), [("grn", 0.1751), ("reactor_separator", 0.0719)])
def test_the_scored_scenario_is_the_papers_and_validation_is_another(name, rmse):
    experiment, given = experiment_of(name), PARAMS.plant(name)
    nominal = cases_for(experiment, given, PARAMS.evaluation)["nominal"]
    figures, _ = evaluate(Strategy("open_loop"), experiment, {"nominal": nominal})["nominal"]
    assert figures["rmse"] == pytest.approx(rmse, abs=1e-4)
    assert figures["offset"] < 0.01

    other = validation_scenario(experiment, given.control, PARAMS.validation)
    gaps = np.abs(other.y_refs[:, None] - nominal.scenario.y_refs) / other.y_span
    assert gaps.max(axis=2).min() > 0.005
    assert np.array_equal(other.y_refs, other.y_refs.clip(*other.y_limits))


@pytest.mark.parametrize("seed", range(3))
def test_validation_visits_both_ends_of_the_logged_range(seed):
    tank, given = experiment_of("conical_tank"), PARAMS.plant("conical_tank")
    settings = PARAMS.validation.model_copy(update={"seed": seed})
    levels = validation_scenario(tank, given.control, settings).y_refs
    assert np.ptp(levels) > 0.9 * np.ptp(np.quantile(tank.log.y, [0.05, 0.95]))


def test_the_seed_decides_the_data(genes):
    assert np.array_equal(genes.log.y, experiment_of("grn").log.y)
    assert not np.array_equal(genes.log.y, experiment_of("grn", seed=1).log.y)


def test_missing_steady_state_inputs_are_found(genes):
    given = GRN.model_copy(update={"scenario": Scored(y_refs=GRN.scenario.y_refs)})
    found = cases_for(genes, given, PARAMS.evaluation)["nominal"].scenario.u_refs
    np.testing.assert_allclose(found, GRN.scenario.u_refs, atol=1e-3)


def test_drawn_scored_setpoints_are_not_the_validation_ones(genes, validation):
    given = GRN.model_copy(update={"scenario": Scored()})
    drawn = cases_for(genes, given, PARAMS.evaluation)["nominal"].scenario.y_refs
    assert not np.isin(drawn, validation.y_refs).any()


def test_excess_beyond_a_limit_is_in_the_plants_units(genes):
    # Open loop holds the second set-point's input, whose third output settles at 41.59.
    scenario = Scored(y_refs=GRN.scenario.y_refs[:2], u_refs=GRN.scenario.u_refs[:2], hold=300)
    given = GRN.model_copy(
        update={
            "scenario": scenario.model_copy(update={"beyond_limits": [[42, 38, 42]]}),
            "control": GRN.control.model_copy(update={"y_limits": Range(high=[None, None, 40])}),
        }
    )
    case = {"beyond_limits": cases_for(genes, given, PARAMS.evaluation)["beyond_limits"]}
    figures, _ = evaluate(Strategy("open_loop"), genes, case)["beyond_limits"]
    assert figures["settled_excess"] == pytest.approx(1.59, abs=0.02)


def test_a_range_and_a_target_are_trained_for_and_scored(genes):
    problem = {"output_weights": [1, 1, 0], "input_targets": [None, None, 0.5]}
    problem |= {"methods": ["deep_rollout"], "settings": {"deep_rollout": {"network": False}}}
    given = GRN.model_copy(update={"control": GRN.control.model_copy(update=problem)})
    (job,) = jobs_for(genes, PARAMS.model_copy(update={"plants": {"grn": given}}))
    strategy = Strategy("deep_rollout", train(job, None).file)
    nominal = cases_for(genes, given, PARAMS.evaluation)["nominal"]
    figures, done = evaluate(strategy, genes, {"nominal": nominal})["nominal"]
    assert done.u[0, -1, 2] == pytest.approx(0.5, abs=0.01)
    # The third output is far from the scenario's set-point, which must not count.
    assert abs(done.y[0, -1, 2] - done.y_ref[-1, 2]) > 1 and figures["offset"] < 0.01


def test_tuning_picks_what_validates_best_one_by_one(genes, validation, jobs):
    job = replace(jobs["deepc_regularized"], grid={"r": [10.0, 1e-3, 0.1], "g_weight": [0.01]})
    job = replace(job, sensor_noise=0.0)
    tuned = train(job, validation)
    rmse = {
        r: validate(train(replace(job, grid={}, settings={"r": r}), None).file, genes, validation)
        for r in job.grid["r"]
    }
    best = min(rmse, key=lambda r: rmse[r]["rmse"])
    assert deserialize(tuned.file).origin["settings"]["r"] == best
    assert tuned.tuning["rmse"] == pytest.approx(rmse[best]["rmse"])
    assert tuned.tuning["at_edge"] == ([] if best == 0.1 else ["r"])


def test_tuning_under_noise_prefers_settings_that_stand_it(tank_workspace):
    with tank_workspace(["deepc_regularized"]).entered() as study:
        with study.params() as given:
            del given["validation"]["sensor_noise"]  # as in the first release
            given["tuning"] = {"r": [1e-6, 100.0], "g_weight": [1e-6], "slack_weight": [1e8]}
        params = load_params()
        setup = prepare_plant("tank", params)
    job, validation = jobs_for(setup.experiment, params)[0], setup.cases["validation"].scenario
    assert job.sensor_noise == PARAMS.validation.sensor_noise > 0
    # With exact measurements feedback beats holding u_ref; with useless ones it can only do harm.
    exact, noisy = (train(replace(job, sensor_noise=n), validation).tuning for n in (0.0, 3.0))
    assert (exact["settings"]["r"], noisy["settings"]["r"]) == (1e-6, 100.0)


def test_the_timing_that_the_report_states_is_so(genes, validation, jobs):
    controller = deserialize(train(jobs["deepc_regularized_untuned"], validation).file)
    u_ref, y_ref = validation.u_refs[0], validation.y_refs[0]
    commands = []
    for fresh in (y_ref, y_ref + 1):
        controller.reset(u_ref, y_ref)
        commands.append(controller.step(fresh, y_ref, u_ref))
    np.testing.assert_allclose(*commands, atol=1e-9)

    closed, held = (
        run(genes.plant, each, validation) for each in (Feedback(controller), OpenLoop())
    )
    last = validation.hold - 1
    assert np.array_equal(record(closed, validation).y_ref[last], validation.y_refs[1])
    assert np.array_equal(held.u[0, last], u_ref)


def test_a_replay_takes_the_steps_of_the_run(genes, validation, jobs):
    job = replace(jobs["deepc_regularized_untuned"], settings={"r": 0.01})
    controller = deserialize(train(job, validation).file)
    done = run(genes.plant, Feedback(controller), validation)
    _, projected = replay(controller, record(done, validation))
    assert 0 < projected.mean() < 1
    assert np.array_equal(projected, done.status & ddeepc.Status.PROJECTED.value > 0)
    np.testing.assert_allclose(controller.plan.u[0], done.u[0, -1], atol=1e-6)


def test_a_kept_controller_serves_only_the_same_data_and_settings(tmp_path, validation, jobs):
    job, kept = jobs["deep_i"], Trained(b"file", {})
    checkpoints = Checkpoints(tmp_path, validation)
    checkpoints.keep(job, kept)
    assert Checkpoints(tmp_path, validation).finished(job) == kept
    for change in (
        {"seed": 1},
        {"settings": job.settings | {"epochs": 7}},
        {"experiment": experiment_of("grn", seed=1)},
        {"control": job.control.model_copy(update={"rate_limits": 0.1})},
    ):
        assert checkpoints.finished(replace(job, **change)) is None
        assert checkpoints.unfinished(replace(job, **change)) != checkpoints.unfinished(job)


def test_a_hopeless_log_is_refused_with_its_cause(tmp_path):
    path = Path(tmp_path, "flat.csv")
    path.write_text("valve,level\n" + "".join(f"1,{k % 7}\n" for k in range(300)))
    with pytest.raises(ddeepc.DeePCError, match=r"(?s)No controller can be learned.*valve"):
        identify_logged(*read_files(Logged(inputs=["valve"], outputs=["level"]), str(path)), "it")


def test_an_unknown_stage_is_refused_with_those_there_are():
    with pytest.raises(ddeepc.DeePCError, match=r"no stage 'timing'.*report, time, train"):
        run_stage("timing", "grn")


def test_a_stored_model_is_the_identified_one(genes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    level = ddeepc.Log(genes.log.u[:, 0], genes.log.u[:, 0].cumsum(), d=genes.log.u[:, 1])
    nonlinear = ddeepc.identify(ddeepc.read_log(EXAMPLE, ["Q1", "Q2"], ["T1", "T2"], "time"))
    assert nonlinear.network
    for model in nonlinear, ddeepc.identify(level):
        save_model("plant", model, [])
        np.testing.assert_equal(asdict(load_model("plant", [])), asdict(model))


def test_a_logged_plants_disturbances_pass_through_every_stage(tank_workspace):
    from mlflow import MlflowClient, pyfunc  # after ddeepc.tracking, which turns its telemetry off

    with tank_workspace(["deep_rollout"]).entered() as study:
        log = loads.log()
        header = "heat,outdoor,room"
        np.savetxt(
            "room.csv", np.c_[log.u, log.d, log.y], delimiter=",", header=header, comments=""
        )
        data = {"inputs": ["heat"], "outputs": ["room"], "disturbances": ["outdoor"]}
        with study.params() as params:
            params["plants"]["tank"] |= {
                "source": "room.csv",
                "data": data,
                "hankel": {},
                "scenario": {"hold": 50, "y_refs": [[0.5], [-0.4]]},
            }
        study.run_here("tank")
        model = pyfunc.load_model(
            MlflowClient(tracking_uri()).get_model_version_download_uri("tank-deep_rollout", "1")
        )
        controller = ddeepc.load("data/tank/controllers/deep_rollout.ddeepc")
        metrics = json.loads(Path("data/results/tank/metrics.json").read_text())
    assert controller.disturbances == ("outdoor",) and controller.horizon > 60
    assert (
        metrics["deep_rollout_linear"]["nominal"]["rmse"] < metrics["open_loop"]["nominal"]["rmse"]
    )
    n = controller.t_ini
    window = {"u_past": log.u[:n], "y_past": log.y[:n], "d_past": log.d[:n]}
    window |= {"y": log.y[n], "y_ref": log.y[n], "d": log.d[n] + 0.1}
    controller.reset(log.u[:n], log.y[:n], log.d[:n])
    expected = controller.step(window["y"], window["y_ref"], d=window["d"])
    np.testing.assert_allclose(model.predict({k: v[None] for k, v in window.items()})[0], expected)


@pytest.mark.parametrize("name", ["grn", "reactor_separator"])
def test_the_papers_figures_go_with_its_scenario_alone(name):
    experiment, given = experiment_of(name), PARAMS.plant(name)
    scored = scoring_facts(experiment, cases_for(experiment, given, PARAMS.evaluation))["scenario"]
    assert published_for(scored) is PAPER[name]
    changes = {"hold": 50, "y_refs": scored["y_refs"][1:], "arguments": {"delta": 0.1}}
    for key, value in (changes | {"u_limits": [[0] * 3, [9] * 3]}).items():
        assert not published_for(scored | {key: value}).rmse


@pytest.mark.long
def test_the_study_takes_an_analyser_ranks_prices_and_sums(tmp_path):
    workspace, example = Workspace(tmp_path / "study"), CHECKOUT / "examples/evaporator"
    shutil.copy(example.with_suffix(".csv"), workspace.root)
    plant = read_yaml(example.with_suffix(".yaml"), "") | {"hankel": {}, "scenario": {}}
    plant["control"] |= {"methods": ["deep_rollout"], "sum_limits": [[{"feed": 1}, None, 14]]}
    with workspace.params() as params:
        params["plants"] = {"evaporator": plant}
    workspace.run_here("evaporator", STAGES[:-1])
    made = ddeepc.load(workspace.root / "data/evaporator/controllers/deep_rollout.ddeepc")
    assert (made.rare, made.prices) == ({"solids": 600}, {"feed": -40, "steam": 25})
    assert made.ranks["temperature"] == 1 and made.sum_limits[0][2] == 14
