"""The exports, through a real compiler and onnxruntime."""

import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import onnxruntime
import pytest

import ddeepc
from ddeepc import Controller, Status
from ddeepc.cli import main
from tests import CHECKOUT, loads, reactor
from tests.export.cortex_m4 import TARGET
from tests.reactor import PLANT, SPAN, U_LIMITS, U_REFS, Y_REFS

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-Wdouble-promotion", "-Wshadow"]


def exported(controller, folder, form="c", out=None):
    controller.save(folder / "plant.ddeepc")
    return main(
        ["export", str(folder / "plant.ddeepc"), "--format", form, "--out", str(out or folder)]
    )


def built(folder, *flags):
    sources = sorted(folder.glob("*.c"))
    subprocess.run(["cc", *STRICT, *flags, *sources, "-o", folder / "example"], check=True)
    return folder / "example"


def closed_loop(step):
    """From far outside the output limits, through large steps and a gap in the measurements."""
    x, commands, statuses = reactor.X0[None], [], []
    for k in range(200):
        y = PLANT.measure(x)[0] * (np.nan if k in (45, 46, 90) else 1)
        u, status = step(y, Y_REFS[k // 40], U_REFS[k // 40])
        x = PLANT.step(x, u[None])
        commands.append(u)
        statuses.append(status)
    return np.array(commands), np.array(statuses)


@pytest.mark.parametrize("rate", [None, 6e4])
@pytest.mark.parametrize("method", reactor.NETWORKS)
def test_c_matches_python_in_closed_loop_under_the_sanitizers(method, rate, tmp_path):
    controller = reactor.controller(method, rate)
    assert exported(controller, tmp_path) == 0
    program = built(tmp_path, "-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")
    start = U_REFS[0], PLANT.measure(reactor.X0[None])[0]
    controller.reset(*start)
    expected, statuses = closed_loop(lambda *row: (controller.step(*row), controller.status.value))

    with subprocess.Popen([program], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as c:

        def step(y, y_ref, u_ref):
            print(*y, *y_ref, *(u_ref if controller.needs_u_ref else ()), file=c.stdin, flush=True)
            *u, status = map(float, c.stdout.readline().split())
            return np.array(u), int(status)

        print(*np.concatenate(start), file=c.stdin)
        commands, c_statuses = closed_loop(step)
    assert c.returncode == 0
    apart = (np.abs(commands - expected) / SPAN).max(axis=1)
    if method == "deep_rollout":
        # Its gain is high, and float32 is coarse beside the penalty of a limit that is far passed.
        assert apart[:40].max() < 0.25 and apart[40:].max() < 1e-2 and np.median(apart) < 2e-4
    else:
        assert apart.max() < (1e-2 if method == "deep_incremental" else 1e-3)
    assert (commands.clip(*U_LIMITS) == commands).all()
    assert (c_statuses & Status.PROJECTED.value).any()
    trouble = (Status.HELD | Status.UNFINISHED).value
    np.testing.assert_array_equal(c_statuses & trouble, statuses & Status.HELD.value)


@pytest.mark.skipif(not shutil.which("arm-none-eabi-gcc"), reason="arm-none-eabi-gcc is missing")
@pytest.mark.parametrize("method", reactor.NETWORKS)
def test_c_cross_compiles_and_calls_no_library(method, tmp_path):
    exported(reactor.controller(method, 6e4), tmp_path)
    compiler = ["arm-none-eabi-gcc", *STRICT, *TARGET, "-O2", "-ffreestanding", "-c", "plant.c"]
    subprocess.run(compiler, cwd=tmp_path, check=True)
    needed = subprocess.check_output(["arm-none-eabi-nm", "-uj", tmp_path / "plant.o"], text=True)
    assert set(needed.split()) <= {"memcpy", "memset", "memmove"}  # the compiler's own


def test_names_stay_text_and_limits_round_inwards(tmp_path):
    spec = reactor.controller("deep_rollout").spec
    names = ('a"; */ boom', "b\n#error", "°C ??/")
    limits = replace(spec.limits, u_high=spec.limits.u_high + 0.2)  # float32 rounds this up
    exported(
        Controller(replace(spec, inputs=names, limits=limits)), tmp_path, out=tmp_path / "2-x.c"
    )
    row = " ".join(map(str, [*U_REFS[0], *Y_REFS[2], *Y_REFS[2], *Y_REFS[1]]))
    output = subprocess.check_output([built(tmp_path, "-O3")], input=row, text=True)
    command = np.array(output.split()[:3], dtype=float)
    assert (command <= limits.u_high).all() and command[0] > limits.u_high[0] - 1
    (tmp_path / "2-x_example.c").write_text(
        '#include <stdio.h>\n#include "2-x.h"\nint main(void) {'
        'const char *n[] = CONTROLLER_2_X_INPUT_NAMES; printf("%s|%s|%s", n[0], n[1], n[2]); }\n'
    )
    assert subprocess.check_output([built(tmp_path)]).decode() == "|".join(names)


@pytest.mark.parametrize("method", reactor.NETWORKS)
def test_onnx_gives_the_unconstrained_plan(method, tmp_path, capsys):
    controller, log = reactor.controller(method).copy(constrained=False), reactor.log(200, 1)
    assert exported(controller, tmp_path, "onnx", tmp_path / "m.onnx") == 0
    assert "leaves out" in capsys.readouterr().out
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    given = {
        "u_past": log.u[:10],
        "y_past": log.y[:10],
        "y": log.y[10],
        "y_ref": log.y[30],
        "u_ref": log.u[30],
    }
    feed = {port.name: np.float32([given[port.name]] * 2) for port in session.get_inputs()}
    u_plan, y_plan = session.run(["u_plan", "y_plan"], feed)
    controller.reset(log.u[:10], log.y[:10])
    controller.step(log.y[10], log.y[30], log.u[30])
    assert (np.abs(u_plan[1] - controller.plan.u) / SPAN).max() < 1e-3
    np.testing.assert_allclose(y_plan[1], controller.plan.y, atol=1e-2)


def test_what_cannot_be_exported_is_refused(tmp_path, capsys):
    assert exported(reactor.controller("deepc"), tmp_path) == 2
    assert exported(reactor.controller("deep_i"), tmp_path, "onnx", tmp_path / "plant.ddeepc") == 2
    assert exported(reactor.controller("deep_i"), tmp_path, out=tmp_path / 'a"b.c') == 2
    messages = capsys.readouterr().err
    assert all(cause in messages for cause in ("no network", "controller itself", "cannot name"))
    assert [file.name for file in tmp_path.iterdir()] == ["plant.ddeepc"]


def test_a_missing_extra_names_its_install_command(tmp_path):
    reactor.controller("deep_i").save(tmp_path / "c")
    script = "import sys; sys.modules['onnx'] = None; from ddeepc.cli import main; sys.exit(main())"
    words = [sys.executable, "-c", script, "export", "c", "--format", "onnx", "--out", "m.onnx"]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2 and "pip install" in done.stderr and "[onnx]" in done.stderr


PLANNER = """
#include <stdio.h>
#include "plant.h"
int main(void) {
    static plant_state state;
    static float us[PLANT_HORIZON * PLANT_INPUTS], ys[PLANT_HORIZON];
    float u[PLANT_INPUTS] = {0}, y = 0.1f, y_ref = 0.4f, d = 0;
    if (plant_reset(&state, u, &y, 1) == PLANT_DISTURBANCES) return 1;
    plant_reset_d(&state, u, &y, &d, 1);
    for (int k = 0; k < 3; k++, d += 0.2f, y += 0.02f)
        plant_step_d(&state, &y, &y_ref, 0, 0, &d, u);
    plant_plan(&state, us, ys);
    for (int j = 0; j < PLANT_HORIZON; j++)
        printf("%g %g ", (double)us[j * PLANT_INPUTS], (double)ys[j]);
    return 0;
}
"""


def small(kind):
    """A controller of one output: of format 1, or with a disturbance and a governed approach."""
    if kind == "format 1":
        return ddeepc.load(CHECKOUT / "tests/formats/1/deep_rollout.ddeepc")
    spec = loads.controller().spec
    governed = Controller(replace(spec, forecast=replace(spec.forecast, approach=0.1)))
    return reactor.with_network(governed) if kind == "network" else governed


@pytest.mark.parametrize("kind", ["format 1", "linear", "network"])
def test_both_exports_give_pythons_plan_with_disturbances_and_from_old_files(kind, tmp_path):
    controller = small(kind)
    m, n, has_d = len(controller.inputs), controller.t_ini, bool(controller.disturbances)
    assert exported(controller, tmp_path) == 0
    built(tmp_path)
    (tmp_path / "plant_example.c").write_text(PLANNER)
    printed = subprocess.check_output([built(tmp_path, "-fsanitize=address,undefined")], text=True)
    controller.reset(np.zeros(m), 0.1, 0 if has_d else None)
    for k in range(3):
        controller.step(0.1 + 0.02 * k, 0.4, d=0.2 * k if has_d else None)
    expected = np.column_stack([rows[:, 0] for rows in controller.plan])
    np.testing.assert_allclose(np.array(printed.split(), float), expected.ravel(), atol=2e-3)

    assert exported(controller, tmp_path, "onnx", tmp_path / "m.onnx") == 0
    session, free = onnxruntime.InferenceSession(tmp_path / "m.onnx"), controller.copy(False)
    given = {"u_past": np.zeros((n, m)), "y_past": np.zeros((n, 1)), "d_past": np.zeros((n, 1))}
    given |= {"y": [0.01], "y_ref": [0.4], "d": [0.3]}
    feed = {port.name: np.float32([given[port.name]]) for port in session.get_inputs()}
    free.reset(np.zeros(m), 0, 0 if has_d else None)
    free.step(0.01, 0.4, d=0.3 if has_d else None)
    for ours, theirs in zip(free.plan, session.run(["u_plan", "y_plan"], feed), strict=True):
        np.testing.assert_allclose(theirs[0], ours, atol=2e-3)
