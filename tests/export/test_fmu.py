"""The FMU in FMPy."""

import shutil
import subprocess
import zipfile
from dataclasses import replace
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

import ddeepc
from ddeepc.cli import main
from ddeepc.export.fmu import export_fmu
from ddeepc.plants import Heater
from tests import fractionator, heater, reactor, thermostat
from tests.export.test_export import STRICT

NAME = 'T<2> & "温度"\t'
versions = pytest.mark.parametrize("version", [2, 3])


def simulate(path, rows, period, steps=1, **options):
    """Step through the named `rows` of inputs, and return the outputs after each sample."""
    kinds = [(name, bool if name.endswith(("manual", "service")) else float) for name in rows]
    times = np.arange(len(next(iter(rows.values())))) * period
    table = np.array([*zip(times, *rows.values(), strict=True)], [("time", float), *kinds])
    stop = times[-1] + period
    found = fmpy.simulate_fmu(
        str(path), stop_time=stop, output_interval=period / steps, input=table, **options
    )
    return found[np.searchsorted(found["time"], times + period / steps / 2)]


@versions
def test_it_is_valid_and_gives_pythons_commands_through_limits_and_manual(version, tmp_path):
    controller = ddeepc.Controller(replace(heater.controller().spec, outputs=("T1", NAME)))
    controller.save(tmp_path / "c")
    words = [
        "export",
        tmp_path / "c",
        "--format=fmu",
        f"--fmi={version}",
        "--out",
        tmp_path / "My 1.fmu",
    ]
    assert main([*map(str, words)]) == 0 and validate_fmu(str(tmp_path / "My 1.fmu")) == []
    assert fmpy.read_model_description(tmp_path / "My 1.fmu").fmiVersion == f"{version}.0"

    plant, x, rows = Heater(), np.array([Heater.cold]), []
    controller.set_limits({"Q1": (0, 60)}, {"T1": (None, 44)}, {"Q2": 5})
    controller.reset([0, 0], plant.measure(x)[0])
    u = np.zeros(2)
    for k in range(150):
        y, manual = plant.measure(x)[0] + 0.05 * np.sin(k * k + np.arange(2)), k >= 100
        controller.manual = ["Q2"] * manual
        u = controller.step(y, [46, 38], applied=[u[0], 12 if manual else u[1]])
        rows.append([*y, 46, 38, manual, 12, *u, controller.status.value])
        x = plant.step(x, u[None])
    *given, q1, q2, status = np.transpose(rows)
    other = NAME.replace("\t", " ")
    names = "T1", other, "T1.setpoint", f"{other}.setpoint", "Q2.manual", "Q2.readback"
    starts = {"Q1.start": 0, "Q2.start": 0, "Q1.high": 60, "T1.high": 44, "Q2.rate": 5}
    for steps in 1, 4:
        found = simulate(
            tmp_path / "My 1.fmu",
            dict(zip(names, given, strict=True)),
            10,
            steps,
            start_values=starts,
        )
        np.testing.assert_allclose([found["Q1"], found["Q2"]], [q1, q2], atol=0.3)
        assert np.mean(found["status"] == status) > 0.9 and found["Q1"].max() == 60
    with pytest.raises(FMICallException):
        simulate(tmp_path / "My 1.fmu", {"T1": [21, 21]}, 10, start_values={"Q1.low": 200})
    assert not shutil.which("x86_64-w64-mingw32-gcc") or "win64" in fmpy.supported_platforms(
        tmp_path / "My 1.fmu"
    )


@pytest.mark.parametrize(
    ("made", "version"),
    [
        (thermostat.controller, 2),
        (fractionator.analysing, 3),
        (lambda: reactor.controller("deep_i"), 3),
    ],
    ids=["relay", "analysers", "deep_i"],
)
def test_its_sources_compile_against_the_standards_own_headers(
    made, version, tmp_path, monkeypatch
):
    monkeypatch.setattr(shutil, "which", lambda _: None)
    assert export_fmu(made().spec, tmp_path / "a.fmu", version) == []
    assert validate_fmu(str(tmp_path / "a.fmu")) == []
    zipfile.ZipFile(tmp_path / "a.fmu").extractall(tmp_path)
    words = ["cc", *STRICT, "-c", f"-I{Path(fmpy.__file__).parent / 'c-code'}", "sources/a_fmu.c"]
    subprocess.run(words, cwd=tmp_path, check=True)
    assert f"fmi{version}DoStep" in subprocess.check_output(["nm", tmp_path / "a_fmu.o"], text=True)


def test_it_switches_a_relay(tmp_path):
    export_fmu(thermostat.controller().spec, tmp_path / "a.fmu")
    description = fmpy.read_model_description(
        folder := fmpy.extract(tmp_path / "a.fmu", tmp_path / "a")
    )
    at = {each.name: each.valueReference for each in description.modelVariables}
    fmu, y, u = fmpy.instantiate_fmu(folder, description), [20.0], []
    fmu.setupExperiment(startTime=0)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    for k in range(1200):
        fmu.setReal([at["heat"], at["heat.setpoint"]], [y[-1], 33])
        fmu.doStep(k, 1)
        u += fmu.getReal([at["relay"]])
        y.append(thermostat.advance(y[-1], u[-1]))
    fmu.freeInstance()
    assert np.mean(y[400:]) == pytest.approx(33, abs=0.15)
    assert np.all(np.greater_equal(thermostat.shortest_times(u), [thermostat.OFF, thermostat.ON]))
