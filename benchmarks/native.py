"""The exported C step beside the floor, a plain dense forward pass; and its cost on a Cortex-M4."""

import ctypes
import subprocess
from itertools import count

import numpy as np

from ddeepc import Status
from ddeepc.control.program import compile_program
from ddeepc.export.c import export_c
from tests.export.cortex_m4 import TARGET, available, emulate

HARNESS = """
#define _POSIX_C_SOURCE 199309L
#include <time.h>
#include "bench.c"
#define WARMUP %d

static double now(void)
{
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return 1e6 * (double)(t.tv_sec %% 10000) + 1e-3 * (double)t.tv_nsec;
}

#define DENSE(I, IN, OUT) {                                                    \\
    float sum[OUT];                                                            \\
    for (int j = 0; j < OUT; j++) sum[j] = dd_bias##I##_table[j];              \\
    for (int i = 0; i < IN; i++)                                               \\
        for (int j = 0; j < OUT; j++) sum[j] += values[i] * dd_weight##I##_table[i * OUT + j]; \\
    for (int j = 0; j < OUT; j++) values[j] = sum[j] > 0 ? sum[j] : 0; }

float values[1024] DD_ALIGNED;
__attribute__((noinline)) static void forward(void) { %s }

void replay(const float *u, const float *y, const float *y_ref, const float *u_ref, int steps,
            double *out)
{
    enum { M = BENCH_INPUTS, P = BENCH_OUTPUTS, N = WARMUP, W = 3 + M };
    static bench_state state;
    float command[M];
    bench_reset(&state, u, y, N);
    for (int k = 0; k < steps; k++) {
        const double start = now();
        out[W * k] = bench_step(&state, y + (N + k) * P, y_ref + k * P, u_ref + k * M,
                                u + (N + k - 1) * M, command);
        out[W * k + 1] = now() - start;
        for (int i = 0; i < M; i++) out[W * k + 3 + i] = command[i];
    }
    for (int k = 0; k < steps; k++) {
        for (int i = 0; i < 1024; i++) values[i] = 0.5f;
        const double start = now();
        forward();
        out[W * k + 2] = now() - start;
    }
}
"""
_BUILDS = count()  # a library is loaded once for each name
FLAGS = ["-O3", "-march=native", "-fno-trapping-math", "-ffp-contract=fast"]


def replayer_in_c(spec, recording, folder):
    """Return a function that gives [status, the step's µs, the floor's µs, the command] by step."""
    export_c(spec, folder, "bench")
    shapes = [weight.shape for weight, _ in compile_program(spec, adjustable=True).layers]
    layers = " ".join(f"DENSE({i}, {a}, {b})" for i, (a, b) in enumerate(shapes))
    (folder / "harness.c").write_text(HARNESS % (recording.warmup, layers))
    library = folder / f"{next(_BUILDS)}.so"
    subprocess.run(
        ["cc", *FLAGS, "-shared", "-fPIC", "harness.c", "-o", library], cwd=folder, check=True
    )
    rows = recording.u[0], recording.y[0], recording.y_ref, recording.u_ref
    arrays = [np.ascontiguousarray(part, np.float32) for part in rows]

    def replay():
        out = np.zeros((len(recording.y_ref), 3 + spec.m))
        ctypes.CDLL(library).replay(*(a.ctypes for a in arrays), len(out), out.ctypes)
        return out

    return replay


def time_c(spec, recording, folder):
    """Return median microseconds of a step without a projection, and of the floor."""
    replay = replayer_in_c(spec, recording, folder)
    out = np.array([replay() for _ in range(40)])
    plain = out[..., 0].astype(int) & Status.PROJECTED.value == 0
    return np.median(out[..., 1][plain]), np.median(out[..., 2])


def cortex_m4(spec, recording, folder):
    """Return bytes of flash, state and stack, and a step's median and most instructions.

    The stack is summed over all functions.
    """
    if not available():
        return ["no emulator"] * 5
    r, n = recording, recording.warmup
    steps = emulate(spec, np.c_[r.y[0, n:], r.y_ref, r.u_ref, r.u[0, n - 1 : -1]], folder)[1]
    export_c(spec, folder, "bench")
    (folder / "whole.c").write_text('#include "bench.c"\nbench_state state;\n')
    compiler = ["arm-none-eabi-gcc", "-std=c99", *TARGET, "-O2", "-fstack-usage", "-c", "whole.c"]
    subprocess.run(compiler, cwd=folder, check=True)
    sizes = subprocess.check_output(["arm-none-eabi-size", folder / "whole.o"], text=True)
    text, data, zeroed = map(int, sizes.splitlines()[1].split()[:3])
    stack = sum(int(line.split("\t")[1]) for line in (folder / "whole.su").read_text().splitlines())
    return text + data, data + zeroed, stack, np.median(steps), steps.max()
