"""`make bench`: everyone's step on the same recorded reactor steps, on one core, in one run.

python -m benchmarks.steps PEERS_PYTHON       after `dvc repro train@reactor_separator`
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter, perf_counter_ns

import numpy as np
import onnxruntime
import psutil
import torch

import ddeepc
from benchmarks.native import cortex_m4, time_c
from ddeepc.evaluation.closed_loop import Feedback, run
from ddeepc.evaluation.scenario import Scenario
from ddeepc.evaluation.timing import median_call, record, replay, time_cvxpy
from ddeepc.export.onnx import onnx_model
from ddeepc.study.shared.experiment import excite, load_experiment
from ddeepc.study.shared.fitting import fit_controller
from ddeepc.study.shared.params import load_params
from ddeepc.study.shared.paths import PlantPaths
from ddeepc.study.sweep.markdown import markdown_table
from ddeepc.training.networks import bare_forward

PLANT = "reactor_separator"
NETWORKS = "deep_i", "deep_ii", "deep_incremental", "deep_rollout"
METHODS = "deepc", "deepc_regularized", *NETWORKS
SHORT_TRAINING = {
    "deep_i": {"epochs": 100, "select": False},
    "deep_ii": {"epochs": 100, "select": False},
    "deep_incremental": {"epochs": 20},
    "deep_rollout": {"network": False},
}


def table(title, header, rows):
    def cell(x):
        if isinstance(x, str):
            return x
        return "" if np.isnan(x) else f"{x:,.0f}" if x >= 100 else f"{x:.3g}"

    lines = markdown_table(header, (map(cell, row) for row in rows))
    print(f"\n### {title}\n\n{lines}", end="", flush=True)


class StepBenchmark:
    def __init__(self, folder):
        self.folder = folder
        given = load_params().plant(PLANT)
        self.experiment, self.control = load_experiment(PLANT, given), given.control
        self.ours = {name: ddeepc.load(PlantPaths(PLANT).controller(name)) for name in METHODS}
        like, asked = self.ours["deep_i"], given.scenario
        rows = map(np.array, (asked.x0, asked.y_refs, asked.u_refs))
        self.scenario = scenario = Scenario(
            *rows, like.u_limits, like.y_limits, like.spec.y_scale.span
        )
        self.recording = record(run(self.experiment.plant, Feedback(like), scenario), scenario)

    def times(self, controller, repeats=20):
        runs = [replay(controller, self.recording) for _ in range(repeats)]
        return np.hstack([part[0][0] for part in runs]), np.hstack([part[1][0] for part in runs])

    def refit(self, method, hankel_log, **options):
        return fit_controller(
            self.experiment, self.control, method, False, hankel_log=hankel_log, **options
        )

    def commands(self, controller):
        r, n = self.recording, self.recording.warmup
        controller.reset(r.u[0, :n], r.y[0, :n])
        rows = zip(r.y[0, n:], r.y_ref, r.u_ref, r.u[0, n - 1 : -1], strict=True)
        return controller.spec.u_scale.apply(np.array([controller.step(*row) for row in rows]))

    def peers(self, python):
        """Print the peers' figures, and return the mean time in deepctools' solver."""
        log, r, spec = self.experiment.hankel_log, self.recording, self.ours["deepc"].spec
        regularized = self.refit("deepc_regularized", log)
        cost, u, y, n = regularized.spec.cost, spec.u_scale.apply, spec.y_scale.apply, spec.t_ini
        lower, upper = spec.plan_limits()
        steps = range(len(r.y_ref))
        np.savez(
            self.folder / "problem.npz",
            **{"u": u(log.u), "y": y(log.y), "t_ini": n, "horizon": spec.horizon},
            **vars(cost) | {"q": cost.q[0]},
            **{"lbu": lower[:3], "ubu": upper[:3], "lby": lower[-3:], "uby": upper[-3:]},
            u_past=[u(r.u[0, k : k + n]).ravel() for k in steps],
            y_past=[y(r.y[0, k : k + n]).ravel() for k in steps],
            **{"u_ref": u(r.u_ref), "y_ref": y(r.y_ref)},
        )
        words = [
            python,
            "-Wignore",
            Path(__file__).with_name("peers.py"),
            self.folder / "problem.npz",
        ]
        subprocess.run([*words, self.folder / "answers.npz"], check=True, stdout=subprocess.DEVNULL)
        answers = dict(np.load(self.folder / "answers.npz"))
        # The last peer has a shorter past, no output limits, and slack on future outputs too,
        # which lowers q.
        softer = cost.q[0] * cost.slack_weight / (cost.q[0] + cost.slack_weight)
        twins = {
            "deepctools": self.refit("deepc", log),
            "deepctools regularised": regularized,
            "direct-data-driven-mpc": self.refit(
                "deepc_regularized", log, t_ini=5, q=softer, y_limits=None
            ),
        }
        rows = []
        for name, answer in answers.items():
            gap = np.abs(answer[:, 2:] - self.commands(twins[name])).max(axis=1)
            means = answer[:, 0].mean(), answer[:, 1].mean(), self.times(twins[name])[0].mean()
            rows.append([name, *means, f"{np.median(gap):.0e}", f"{gap.max():.0e}"])
        header = "peer", "mean µs", "of that, its solver", "ours, same problem"
        table("Peers", [*header, "scaled difference, median", "worst"], rows)
        return answers["deepctools"][:, 1].mean()

    def steps(self, baseline):
        rows = []
        for name, controller in self.ours.items():
            times, projected = self.times(controller)
            event = np.median(times[projected]) if projected.any() else np.nan
            among = projected[None, : len(self.recording.y_ref)] | name.startswith("deepc")
            slow = time_cvxpy(controller, self.recording, among, 20).get("cvxpy_us", np.nan)
            figures = np.median(times), times.mean(), 100 * projected.mean(), event, slow
            rows.append([name, *figures, baseline / times.mean(), baseline / event])
        header = "method", "median µs", "mean", "% with QP", "median with QP", "through cvxpy"
        table("Our steps", [*header, "deepctools / mean", "deepctools / with QP"], rows)

    def networks(self):
        rows, sizes = [], []
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        for name in NETWORKS:
            controller, r = self.ours[name], self.recording
            model = onnx_model(controller.spec).SerializeToString()
            session = onnxruntime.InferenceSession(model, options)
            # As `reset` does, a past that is too short is continued by its first row.
            past = np.arange(r.warmup - controller.t_ini, r.warmup).clip(0)
            given = {"u_past": r.u[:, past], "y_past": r.y[:, past], "y": r.y[:, r.warmup]}
            given |= {"y_ref": r.y_ref[:1], "u_ref": r.u_ref[:1]}
            feed = {port.name: np.float32(given[port.name]) for port in session.get_inputs()}
            expected = self.commands(controller.copy(constrained=False))[0]
            answer = controller.spec.u_scale.apply(session.run(["u"], feed)[0][0])
            np.testing.assert_allclose(answer, expected, atol=1e-3)
            step = np.median(self.times(controller)[0])
            pytorch = median_call(bare_forward(controller), 10_000)
            onnx = median_call(lambda s=session, f=feed: s.run(["u"], f), 10_000)
            c, floor = time_c(controller.spec, r, self.folder)
            rows.append([name, step, pytorch, pytorch / step, onnx, c, floor, c / floor])
            sizes.append([name, *cortex_m4(controller.spec, r, self.folder)])
        header = "network", "step µs", "PyTorch", "PyTorch / step", "onnxruntime"
        table("Networks", [*header, "C step", "C floor", "C step / floor"], rows)
        header = "network", "flash, bytes", "state", "stack, at most"
        table("On a Cortex-M4", [*header, "instructions, median", "most"], sizes)

    def data_length(self):
        e, rows = self.experiment, []
        logs = [excite(e.plant, e.x0, e.u_scale, samples, 1, 0) for samples in (200, 2000)]
        for name in METHODS:
            pair = [self.refit(name, log, **SHORT_TRAINING.get(name, {})) for log in logs]
            turns = [[np.median(self.times(c, 1)[0]) for c in pair] for _ in range(20)]
            short, long = np.median(turns, axis=0)
            rows.append([name, short, long, long / short])
        table("Length of the Hankel data", ["method", "T = 200, median µs", "2,000", "ratio"], rows)

    def endurance(self):
        rows, r, process = [], self.recording, psutil.Process()
        steps = list(zip(r.y[0, 10:], r.y_ref, r.u_ref, r.u[0, 9:-1], strict=True))
        for name in METHODS:
            controller, times = ddeepc.load(PlantPaths(PLANT).controller(name)), np.ones(1_000_000)
            controller.reset(r.u[0, :10], r.y[0, :10])
            before = process.memory_info().rss
            for k in range(len(times)):
                y, y_ref, u_ref, applied = steps[k % len(steps)]
                start = perf_counter_ns()
                controller.step(y, y_ref, u_ref, applied)
                times[k] = (perf_counter_ns() - start) / 1e3
            growth = (process.memory_info().rss - before) / 1024
            rows.append([name, times[0], *np.quantile(times, [0.5, 0.999, 1]), growth])
        header = "method", "first after load, µs", "median", "p99.9", "worst", "memory growth, KiB"
        table("A million steps", header, rows)

    def start_up(self):
        def seconds(script):
            start = perf_counter()
            subprocess.run([sys.executable, "-c", script], check=True)
            return perf_counter() - start

        path = PlantPaths(PLANT).controller("deep_rollout")
        step = "step([480] * 3, [485] * 3, applied=[2e6] * 3)"
        ours = f"import ddeepc; ddeepc.load({str(path)!r}).{step}"
        a, b = np.median([[seconds(ours), seconds("import torch")] for _ in range(5)], axis=0)
        table("Start-up", ["import, load and step, s", "import torch", "ratio"], [[a, b, a / b]])


def one_core():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    torch.set_num_threads(1)


def main(peers_python):
    one_core()
    with tempfile.TemporaryDirectory() as folder:
        bench = StepBenchmark(Path(folder))
        bench.steps(bench.peers(peers_python))
        bench.networks()
        bench.data_length()
        bench.endurance()
        bench.start_up()


if __name__ == "__main__":
    main(*sys.argv[1:])
