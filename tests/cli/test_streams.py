"""A command finishes its work whatever becomes of what it prints."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import ddeepc
from tests import EXAMPLE

DDEEPC = [sys.executable, "-m", "ddeepc"]


def test_fit_outlives_its_reader_and_a_narrow_encoding(tmp_path):
    log, out = tmp_path / "log.csv", tmp_path / "c.ddeepc"
    log.write_text(EXAMPLE.read_text().replace("T1", "ΔT"), "utf-8")
    words = ["fit", log, "--inputs", "Q1", "--outputs", "ΔT", "--method", "deepc_regularized"]
    with subprocess.Popen(
        [*DDEEPC, *words, "--out", out],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as fit:
        assert any(rb"output \u0394T" in line for line in fit.stdout)
        fit.stdout.close()
        assert b"Error" not in fit.stderr.read()
    assert fit.returncode == 0 and ddeepc.load(out).outputs == ("ΔT",)
    assert "ΔT" in out.with_suffix(".html").read_text("utf-8")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
def test_output_lost_to_a_full_disk_is_reported(tmp_path):
    words = ["check", EXAMPLE, "--inputs", "Q1", "--outputs", "T1", "--json"]
    with Path("/dev/full").open("w") as full:
        done = subprocess.run([*DDEEPC, *words], stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1 and "No space left" in done.stderr and "Error" not in done.stderr
