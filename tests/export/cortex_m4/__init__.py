"""An exported controller on an emulated Cortex-M4."""

import shutil
import subprocess
from pathlib import Path

import numpy as np

from ddeepc.export.c import export_c

HERE, CALIBRATION = Path(__file__).parent, 200_000  # the instructions of main.c's known loop
TARGET = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]


def available():
    return all(map(shutil.which, ("arm-none-eabi-gcc", "qemu-system-arm")))


def emulate(spec, rows, folder):
    """Return each step's command and instructions. A row has y, y_ref, u_ref and the applied u."""
    export_c(spec, folder, "made")
    lines = [", ".join(f"{value:.9e}f" for value in row) for row in (rows[0, -spec.m :], *rows)]
    (folder / "rows.h").write_text(
        f"static const float first_u[] = {{{lines[0]}}};\n"
        f"static const float rows[][{rows.shape[1]}] = {{{{{'}, {'.join(lines[1:])}}}}};\n"
    )
    build = ["arm-none-eabi-gcc", "-std=c99", "-O2", *TARGET, "-ffreestanding", "-nostdlib", "-I."]
    build += ["-T", HERE / "board.ld", HERE / "main.c", "made.c", "-lgcc", "-o", "made.elf"]
    subprocess.run(build, cwd=folder, check=True)
    # With icount, the clock advances by a fixed time for each instruction.
    run = [
        "qemu-system-arm",
        "-M",
        "mps2-an386",
        "-display",
        "none",
        "-semihosting",
        "-icount",
        "4",
    ]
    run += ["-nic", "none", "-kernel", "made.elf"]
    done = subprocess.run(run, cwd=folder, check=True, capture_output=True, text=True, timeout=300)
    known, *words = (int(line, 16) for line in done.stderr.splitlines() if len(line) == 8)
    table = np.array(words, np.uint32).reshape(len(rows), -1)
    return table[:, :-1].view(np.float32), table[:, -1] * (CALIBRATION / known)
