"""The train stage, with its files and its MLflow runs."""

import json
from dataclasses import replace

import numpy as np
import pytest

import ddeepc
from ddeepc.signals.log import fingerprint
from ddeepc.study import run_stage
from ddeepc.study.fits.jobs import jobs_for, train
from ddeepc.study.shared.experiment import HANKEL_BLOCKS, load_experiment, load_hankel, load_logs
from ddeepc.study.shared.files import read_arrays, write_arrays
from ddeepc.study.shared.params import load_params
from ddeepc.study.shared.paths import PlantPaths
from ddeepc.study.stages.hankel import build_hankel
from ddeepc.tracking.store import open_store
from tests.workspace import runs_by_name

PATHS = PlantPaths("tank")


@pytest.fixture
def study(tank_workspace):
    with tank_workspace(["deepc", "deep_ii"]).entered() as study:
        for stage in ("generate", "hankel"):
            run_stage(stage, "tank")
        yield study


def test_training_uses_the_matrices_that_the_hankel_stage_wrote(study):
    built = read_arrays(PATHS.hankel)
    write_arrays(PATHS.hankel, built | {block: built[block][:, :30] for block in HANKEL_BLOCKS})
    run_stage("train", "tank")
    for method in ("deepc", "deep_ii"):
        spec = ddeepc.load(PATHS.controller(method)).spec
        first_rows = spec.u_scale.undo(spec.hankel[: spec.t_ini])
        np.testing.assert_allclose(first_rows, built["U_p"][:, :30], atol=1e-12)


@pytest.mark.parametrize("one_log", [False, True])
def test_those_matrices_give_the_controllers_that_fit_makes_by_itself(study, one_log):
    params = load_params()
    experiment = load_experiment("tank", params.plant("tank"))
    if one_log:  # as a plant of log files has, here longer than a controller's columns
        u, y = (np.tile(values, (4, 1)) for values in (experiment.log.u, experiment.log.y))
        experiment = replace(experiment, log=ddeepc.Log(u, y), hankel_log=None)
    write_arrays(PATHS.hankel, build_hankel(experiment, params.plant("tank").hankel))
    for job in jobs_for(experiment, params, load_hankel("tank")):
        assert train(job, None).file == train(replace(job, hankel=None), None).file, job.name


def test_a_run_names_its_logs_and_a_refit_that_comes_out_the_same_keeps_it(study):
    run_stage("train", "tank")
    (first,) = runs_by_name()["tank-deep_ii"]
    datasets = {each.dataset.name: each.dataset for each in first.inputs.dataset_inputs}
    for name, log in zip(("tank-log", "tank-hankel-log"), load_logs("tank"), strict=True):
        assert fingerprint(log).startswith(datasets[name].digest)
        assert json.loads(datasets[name].profile)["num_rows"] == len(log)
        assert (study.root / json.loads(datasets[name].source)["uri"]).is_file()

    with study.params() as params:
        params["methods"]["deepc"]["r"] = 0.5
    run_stage("train", "tank")
    runs = runs_by_name()
    assert [run.info.run_id for run in runs["tank-deep_ii"]] == [first.info.run_id]
    assert [run.info.status for run in runs["tank-deepc"]] == ["FINISHED"] * 2
    with open_store() as client:
        assert len(client.search_model_versions("name = 'tank-deep_ii'")) == 1
        assert len(client.get_metric_history(first.info.run_id, "train_loss")) == 2


def test_a_training_that_fails_says_so_in_its_run_and_leaves_none_running(study):
    with study.params() as params:
        params["methods"]["deep_ii"]["learning_rate"] = 1e30
    with pytest.raises(ddeepc.DeePCError, match="diverged"):
        run_stage("train", "tank")
    (failed,), (other,) = (runs_by_name()[f"tank-{name}"] for name in ("deep_ii", "deepc"))
    assert failed.info.status == "FAILED" and "diverged" in failed.data.tags["error"]
    assert other.info.status != "RUNNING"
