from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.utilities import rank_zero_only

import ddeepc
from ddeepc import DeePCError
from ddeepc.evaluation.closed_loop import Feedback, OpenLoop, run
from ddeepc.evaluation.metrics import score
from ddeepc.methods import train
from ddeepc.signals.hankel import hankel_to_fit
from ddeepc.training.imitation import DeepDeePC
from ddeepc.training.problem import Problem
from ddeepc.training.settings import ImitationSettings
from tests import reactor
from tests.collection import CASES

LOG = CASES["more_inputs"].log(380)


@cache
def model():
    """With its linear fits as nonlinear ones, so that deep_rollout trains a network at no cost."""
    linear = ddeepc.identify(LOG)
    units = np.zeros((len(linear.members(1)[0].inner), 1))
    outer = np.insert(linear.members(1)[0].outer, len(units), 0, axis=0)
    return replace(linear, network=(linear.members(1)[0]._replace(outer=outer, inner=units),) * 2)


SMALL = {
    "deep_i": {"epochs": 20, "hidden": (16,)},
    "deep_rollout": {"batches": 30, "width": 8, "batch_size": 8},
}


def fitted(method, tmp_path, **options):
    options = SMALL[method] | {"t_ini": 4, "horizon": 3} | options
    train(LOG, model, method, **options).save(tmp_path / "c")
    return (tmp_path / "c").read_bytes()


def interrupt(progress):
    if progress.phase == "controller":
        raise KeyboardInterrupt


@pytest.mark.parametrize("method", list(SMALL))
def test_training_resumes_to_the_same_file_unless_settings_changed(method, tmp_path):
    checkpoint, whole = tmp_path / "checkpoint", fitted(method, tmp_path)

    def first_epoch_after_a_stop(**change):
        with pytest.raises(KeyboardInterrupt):
            fitted(method, tmp_path, checkpoint=checkpoint, progress=interrupt)
        told = []
        file = fitted(method, tmp_path, checkpoint=checkpoint, progress=told.append, **change)
        assert not checkpoint.exists()
        return next(p.done for p in told if p.phase == "controller"), file == whole

    assert first_epoch_after_a_stop() == (2, True)
    assert first_epoch_after_a_stop(u_limits=(-1, 1)) == (1, False)


def test_each_task_of_a_slurm_job_trains_by_itself(tmp_path, monkeypatch):
    alone = fitted("deep_i", tmp_path)
    for name, value in {"JOB_NAME": "fit", "JOB_ID": "7", "NTASKS": "4", "PROCID": "2"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.setattr(rank_zero_only, "rank", 2)  # Lightning reads it when it is imported
    monkeypatch.chdir(tmp_path)
    Path("hpc_ckpt_1.ckpt").write_text("another job's, from which Lightning would resume")
    logger = CSVLogger(tmp_path)
    assert fitted("deep_i", tmp_path, logger=logger) == alone
    assert "train_loss" in Path(logger.log_dir, "metrics.csv").read_text()
    assert rank_zero_only.rank == 2


def test_another_file_is_not_taken_for_a_checkpoint(tmp_path):
    (tmp_path / "notes").write_text("keep me")
    with pytest.raises(DeePCError, match="not a training checkpoint"):
        fitted("deep_i", tmp_path, checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "keep me"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "mpc"}, "no method 'mpc'"),
        ({"epochs": 3}, "epochs"),
        ({"calm": -1}, "calm"),
        ({"u_limits": (1, 0)}, "low < high"),
        ({"u_limits": 5}, "a pair"),
        ({"u_limits": ([0, 0], 1)}, "one for each of u1, u2, u3"),
        ({"y_limits": (np.nan, 1)}, "y_limits"),
        ({"rate_limits": 0}, "above zero"),
        ({"output_weights": [1, -1]}, "above zero"),
        ({"t_ini": 2.5}, "whole number"),
        ({"horizon": 201}, "from 2 to 200"),
        ({"width": 64_000}, "4096"),
        ({"method": "deep_i", "hidden": [64_000]}, "4096"),
        ({"model": "model.npz"}, "what ddeepc.identify returns"),
        ({"seed": -1}, "seed"),
        ({"y_scale": (0, None)}, "finite"),
        ({"log": "run.csv"}, "read_log"),
        ({"log": ddeepc.Log(np.ones(99), np.arange(99))}, "u1 never changes"),
        ({"log": ddeepc.Log(LOG.u[:15], LOG.y[:15])}, "[Ll]og"),
        ({"log": ddeepc.Log(LOG.u[:, [0, 0]], LOG.y)}, "independently"),
    ],
)
def test_bad_arguments_are_named(options, cause):
    with pytest.raises(DeePCError, match=cause):
        ddeepc.fit(**{"log": LOG} | options)


def test_limits_may_be_one_sided_or_absent():
    controller = ddeepc.fit(
        LOG, "deepc", model=model(), u_limits=([0, None, -np.inf], None), y_limits=(None, 2)
    )
    np.testing.assert_array_equal(controller.u_limits[0], [0, -np.inf, -np.inf])
    controller.reset(np.zeros(3), np.zeros(2))
    u = controller.step(np.zeros(2), [-5, 5], [-3, -3, -3])
    assert u[0] >= 0 and u[1:].min() < -1


@pytest.mark.parametrize("method", ["deep_i", "deep_ii"])
def test_the_papers_networks_beat_open_loop_on_the_authors_logs(method, shared_logs):
    training, hankel = (
        ddeepc.read_log(
            shared_logs / f"reactor_separator_{name}.csv",
            reactor.PLANT.inputs,
            reactor.PLANT.outputs,
        )
        for name in ("training", "hankel")
    )
    brief = {"epochs": 80, "select": False, "learning_rate": 1e-3, "hidden": (64,)}
    limits = {"u_limits": reactor.U_LIMITS, "y_limits": reactor.Y_LIMITS}
    controller = train(
        training, None, method, hankel_log=hankel, t_ini=10, horizon=10, **limits, **brief
    )
    scenario = reactor.scenario()
    ours, held = (
        score(run(reactor.PLANT, policy, scenario), scenario, reactor.SPAN)
        for policy in (Feedback(controller), OpenLoop())
    )
    assert ours["rmse"] < held["rmse"] and ours["input_violations"] == 0


def test_a_logger_gets_the_curves_while_training_and_changes_nothing(tmp_path):
    logger, rows_seen = CSVLogger(tmp_path, flush_logs_every_n_steps=1), []
    metrics = Path(logger.log_dir, "metrics.csv")

    def count_rows(progress):
        if progress.phase == "controller":
            rows_seen.append(len(metrics.read_text().splitlines()) - 1)

    file = fitted("deep_rollout", tmp_path, logger=logger, progress=count_rows)
    assert rows_seen == [1, 2, 3] and file == fitted("deep_rollout", tmp_path)


def test_given_hankel_matrices_are_the_ones_used():
    options = {"t_ini": 4, "horizon": 3, "hankel_log": LOG}
    built = hankel_to_fit(LOG, LOG, 4, 3)
    own = train(LOG, model, "deepc", **options).spec.hankel
    half = train(LOG, model, "deepc", hankel=built[:, ::2], **options).spec.hankel
    np.testing.assert_array_equal(half, own[:, ::2])
    with pytest.raises(DeePCError, match="35 rows"):
        ddeepc.fit(LOG, "deepc", hankel=built[1:], **options)


def test_the_longest_horizons_train():
    log = CASES["dead_time"].log(900)
    controller = ddeepc.fit(log, t_ini=200, horizon=200, batches=1, batch_size=4, width=4)
    controller.reset(0, 0)
    controller.step(0, 0.5)
    assert controller.plan.y.shape == (200, 1) and abs(controller.plan.y[-1, 0] - 0.5) < 0.05


def test_a_given_model_is_the_one_that_fit_would_find(tmp_path):
    for name, given in ("own", None), ("given", ddeepc.identify(LOG)):
        ddeepc.fit(LOG, model=given, network=False).save(tmp_path / name)
    assert (tmp_path / "own").read_bytes() == (tmp_path / "given").read_bytes()


@pytest.mark.parametrize("hidden", [(7,), (9, 5, 6)])
def test_the_gradient_of_the_papers_loss_is_the_one_that_autograd_gives(hidden):
    narrow = np.quantile(LOG.u, [0.4, 0.6], axis=0)  # so that the penalty acts
    spec = train(LOG, model, "deep_i", u_limits=narrow, t_ini=4, horizon=3, epochs=1).spec
    module = DeepDeePC(Problem(spec, LOG, 0, model), ImitationSettings(hidden=hidden, select=False))
    module.magnify[-1] = 3
    batch = module.features[:50], module.targets[:50]
    loss = module.loss(*batch)
    (wanted,) = torch.autograd.grad(loss, module.network)
    assert list(module.backpropagate([batch])) == [pytest.approx(loss.item(), rel=1e-5)]
    np.testing.assert_allclose(module.network.grad, wanted, atol=1e-5 * wanted.abs().max().item())
