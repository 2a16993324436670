"""What `make test-windows` runs. It stands alone, in a folder with heater.csv and a workspace."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import pytest

CONTROLLER = "my 加热器.ddeepc"
COLUMNS = ["--inputs", "Q1,Q2", "--outputs", "T1,T2", "--time", "time"]
PLANT = {
    "source": "examples/heater.csv",
    "data": {"inputs": ["Q1", "Q2"], "outputs": ["T1", "T2"], "time": "time"},
    "hankel": {},
    "control": {"methods": ["deep_rollout", "deepc"], "u_limits": {"low": 0, "high": 100}},
    "scenario": {"hold": 20},
}


def environment(light):
    packages = Path(os.environ["DDEEPC_PACKAGES"])
    return os.environ | {"DDEEPC_PACKAGES": str(packages.with_name("light") if light else packages)}


@contextmanager
def started(*words, light=False, **options):
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    options |= {"env": environment(light), "text": True, "errors": "replace"}
    with subprocess.Popen([sys.executable, "-m", *words], **streams, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def run(*words, code=0, **options):
    with started(*words, **options) as process:
        said = process.communicate(timeout=1500)[0]
    assert process.returncode == code, said
    return said


def line_with(words, process):
    lines = []
    for line in process.stdout:
        if words in line:
            return line
        lines.append(line)
    pytest.fail("".join(lines))


@pytest.fixture(scope="module")
def fitted():
    limits = "--limit", "Q1=0:100", "--limit", "Q2=0:100", "--set", "batches=20"
    return run("ddeepc", "fit", "heater.csv", *COLUMNS, *limits, "--out", CONTROLLER)


def test_fit_compare_and_export(fitted):
    assert "Verdict: good" in fitted and 'ddeepc simulate "my ' in fitted
    assert "Verdict: good" in Path(CONTROLLER).with_suffix(".html").read_text("utf-8")
    at = "--at", "T1=45", "--at", "T2=40", "--plot", "compared.png"
    assert "mean error of T1" in run("ddeepc", "compare", CONTROLLER, "heater.csv", *at)
    for form in "c", "fmu":
        assert "Wrote" in run(
            "ddeepc", "export", CONTROLLER, "--format", form, "--out", f"a.{form}"
        )


@pytest.mark.parametrize("modbus", [False, True])
def test_the_run_time_install_runs_the_loop(fitted, modbus):
    serve = "ddeepc", "simulate", "--port=0", "--speed=50", *["--modbus"] * modbus
    with started(*serve, light=True) as simulator:
        words = line_with("Try:", simulator).split()[4:]
        said = run("ddeepc", "run", CONTROLLER, *words, "--write", "--steps=40", light=True)
    assert said.count("written") > 20 and "Recorded 40 rows" in said
    assert "Install it with" in run("ddeepc", "check", "heater.csv", light=True, code=2)


def test_the_page_is_served_and_a_second_writer_or_page_is_refused(fitted):
    with started("ddeepc", "simulate", CONTROLLER, "--port=0", "--speed=50") as simulator:
        loop = "ddeepc", "run", CONTROLLER, "--opcua", line_with("Try:", simulator).split()[-1]
        with started(*loop, "--write", "--page-port=0") as first:
            address = line_with("page is at", first).split()[-1]
            line_with("written", first)
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            assert b"In control" in direct.open(f"{address}/state").read()
            assert "another writer" in run(*loop, "--write", code=2)
            assert "--page-port" in run(*loop, "--page-port", address.split(":")[-1], code=2)


def test_ctrl_break_stops_the_loop_in_order():
    import asyncio

    from ddeepc.live.timing import stop_on_signals

    async def wait():
        with stop_on_signals() as stop:
            signal.raise_signal(signal.SIGBREAK)
            return await asyncio.wait_for(stop.wait(), 30)

    assert asyncio.run(wait())


@pytest.fixture(scope="module")
def study():
    from ruamel.yaml import YAML

    params = (yaml := YAML()).load(path := Path("study/params.yaml"))
    params["plants"], params["evaluation"]["trials"] = {"heater": PLANT}, 2
    params["methods"]["deep_rollout"]["batches"], params["timing"]["cvxpy_steps"] = 20, 1
    yaml.dump(params, path)
    return path.parent.resolve()


def test_a_small_study_runs_and_registers_its_controller(study):
    assert "deep_rollout" in run("dvc", "repro", cwd=study)
    assert (study / "data/report/index.html").exists() and "up to date" in run(
        "dvc", "status", cwd=study
    )
    words = "export", "models:/heater-deep_rollout@champion", "--format=c", "--out=made"
    assert "Wrote" in run("ddeepc", *words, cwd=study)


def test_line_ends_are_no_edit(study):
    shutil.copytree(study, copy := study.with_name("crlf"), ignore=shutil.ignore_patterns("data"))
    for path in (*copy.glob("flows/*.py"), copy / "dvc.yaml"):
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    assert "edited" not in run("ddeepc.study.library", cwd=copy)


def test_stopping_the_services_undoes_a_run(study, monkeypatch):
    from filelock import FileLock

    from ddeepc import DeePCError
    from ddeepc.study.serve.reproduction import LOCK, reproduce
    from ddeepc.study.serve.services import Services
    from ddeepc.study.serve.updates import new_params, transaction
    from ddeepc.study.shared.params import load_params

    monkeypatch.chdir(study)
    before, services = Path("params.yaml").read_bytes(), Services(study)
    stopping = threading.Thread(target=lambda: (time.sleep(3), services.stop()))
    with pytest.raises(DeePCError, match="was stopped"), FileLock(LOCK):  # noqa: SIM117
        with transaction(new_params({"seed": 5}), load_params()):
            stopping.start()
            reproduce(["train@heater"])
    stopping.join()
    assert Path("params.yaml").read_bytes() == before
