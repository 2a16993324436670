"""`ddeepc init`, and the package as it is built from its source archive and installed."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
from importlib import metadata
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pytest
from packaging.requirements import Requirement

import ddeepc
from ddeepc.cli import main
from ddeepc.study.workspace.template import template_files
from ddeepc.study.workspace.upgrade import new_workspace
from ddeepc.tracking.store import open_store
from tests.live import harness
from tests.workspace import CHECKOUT, STAGES, Workspace, contents


def run(*command, cwd, **env):
    env = os.environ | {"PYTHONPATH": ""} | env  # it may name the checkout
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(autouse=True)
def no_git_identity(monkeypatch, tmp_path):
    (tmp_path / "gitconfig").write_text("[user]\nuseConfigOnly = true\n")
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", str(tmp_path / "gitconfig"))
    monkeypatch.setenv("GIT_CONFIG_NOSYSTEM", "1")
    monkeypatch.setenv("DVC_SITE_CACHE_DIR", str(tmp_path / "dvc-site"))
    for name in [name for name in os.environ if name.startswith(("GIT_AUTHOR", "GIT_COMMITTER"))]:
        monkeypatch.delenv(name)


@pytest.fixture(scope="module")
def newer_headers():
    """The C headers of the newest Python from 3.12 on that is on the path or in pyenv, if any."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    prefixes = [*(Path(path).parent for path in os.get_exec_path()), *pyenv.glob("versions/*")]
    found = (path for prefix in prefixes for path in prefix.glob("include/python3.1[2-9]/Python.h"))
    return max((path.parent for path in found), key=lambda path: path.name, default=None)


@pytest.fixture(scope="module")
def wheel(tmp_path_factory, newer_headers):
    source = tmp_path_factory.mktemp("source")
    for name in run("git", "ls-files", "-co", "--exclude-standard", cwd=CHECKOUT).splitlines():
        if (CHECKOUT / name).is_file():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, source / name)
    # The wheel from the sdist, and with another compiler than the checkout's if there is one.
    compiler = {"CC": "clang", "LDSHARED": "clang -shared"} if shutil.which("clang") else {}
    if newer_headers:  # which are all that the building Python gives to the wheel's C
        compiler["CPPFLAGS"] = f"-g -I{newer_headers}"
    run(sys.executable, "-m", "build", "--no-isolation", cwd=source, **compiler)
    (wheel,) = source.glob("dist/*.whl")
    return wheel


@pytest.fixture(scope="module")
def installed(wheel, tmp_path_factory):
    """The bin folder of an environment that has the wheel, and borrows all else from this one."""
    root = tmp_path_factory.mktemp("venv")
    venv.create(root, symlinks=True)
    python = root / "bin/python"
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        python,
        "install",
        "--no-deps",
        "--no-compile",
        wheel,
        cwd=root,
    )
    (site,) = root.glob("lib/*/site-packages")
    # The .pth files of a borrowed folder are not read, so the editable install stays out of it.
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    found = run(python, "-c", "import ddeepc.control._kernel as k; print(k.__file__)", cwd=root)
    assert Path(found.strip()).is_relative_to(site)
    return root / "bin"


def test_the_wheel_holds_one_package_with_all_its_files(wheel):
    names = set(ZipFile(wheel).namelist())
    assert {name.split("/")[0] for name in names if ".dist-info/" not in name} == {"ddeepc"}
    assert set(run("git", "ls-files", "ddeepc", cwd=CHECKOUT).splitlines()) <= names


def closure(names):
    """Return the installed distributions of these names, with all that they require."""
    found, waiting = {}, list(names)
    while waiting:
        if (one := metadata.distribution(waiting.pop())).name not in found:
            found[one.name] = one
            needs = map(Requirement, one.requires or [])
            waiting += [n.name for n in needs if not n.marker or n.marker.evaluate({"extra": ""})]
    return found.values()


@pytest.fixture(scope="module")
def light(wheel, tmp_path_factory):
    """The Python of the manual's run-time install, with links to the packages installed here."""
    root = tmp_path_factory.mktemp("light")
    venv.create(root, symlinks=True)
    (site,) = root.glob("lib/*/site-packages")
    ZipFile(wheel).extractall(site)
    manual = (CHECKOUT / "docs/install.md").read_text()
    names = re.search(r"^pip install --no-compile (.*)", manual, re.MULTILINE)[1].split()
    for one in closure(names):
        for top in {file.parts[0] for file in one.files} - {"..", "__pycache__"}:
            (site / top).symlink_to(one.locate_file(top))
    files = [file.locate() for one in closure(names) for file in one.files]
    size = sum(
        file.stat().st_size for file in [*files, *site.glob("ddeepc/**/*")] if file.suffix != ".pyc"
    )
    assert 30e6 < size < 110e6  # bytecode and pip itself come on top
    return root / "bin/python"


def test_one_wheel_serves_every_python(wheel):
    assert "-cp311-abi3-" in wheel.name


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="only 3.11 counts references to None")
@pytest.mark.long
def test_a_wheel_from_a_newer_python_keeps_the_references_that_3_11_counts(
    newer_headers, wheel, installed, tmp_path
):
    if not newer_headers:
        pytest.skip("it needs the headers of Python 3.12 or later, on the path or in pyenv")
    with ZipFile(wheel) as archive:
        modules = [archive.read(name) for name in archive.namelist() if name.endswith(".so")]
    assert [bytes(newer_headers) in module for module in modules] == [True, True]
    script = Path(__file__).with_name("references.py")
    lost = json.loads(run(installed / "python", script, cwd=tmp_path))
    assert "step" in lost and lost == dict.fromkeys(lost, 0)


def test_the_run_time_install_steps_and_runs_the_loop(light, tmp_path):
    stored = CHECKOUT / "tests/formats/2"
    script = (
        f"import ddeepc, json; c = ddeepc.load(r'{stored}/deep_rollout.ddeepc')\n"
        f"record = json.load(open(r'{stored}/steps.json')); c.reset(*record['reset'])\n"
        "print([c.step(y, y_ref, d=d).tolist() for y, y_ref, d in record['steps']])"
    )
    expected = json.loads((stored / "steps.json").read_text())["deep_rollout"]
    np.testing.assert_allclose(
        json.loads(run(light, "-c", script, cwd=tmp_path)), expected, atol=1e-4
    )
    words = light, "-m", "ddeepc", "simulate", "--port", "0", "--speed", "100"
    with subprocess.Popen(words, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = next(line for line in server.stdout if line.startswith("Try:")).split()[-1]
            words = "run", harness.stored(), "--opcua", url, "--write", "--steps", "10"
            assert "written" in run(light, "-m", "ddeepc", *words, cwd=tmp_path)
        finally:
            server.kill()


@pytest.mark.parametrize(
    "words",
    [
        "-m ddeepc fit log.csv --inputs a --outputs b --out c",
        "-m ddeepc check log.csv",
        "-m ddeepc export heater.ddeepc --format c --out c",
        "-m ddeepc run models:/a@champion --opcua opc.tcp://127.0.0.1",
        "-m ddeepc run heater.ddeepc --opcua opc.tcp://127.0.0.1 --page",
        "-m ddeepc init study",
        "-m ddeepc serve",
        "-m ddeepc rollback a",
        "-m ddeepc promote",
        "-c __import__('ddeepc').fit",
        "-c __import__('ddeepc').load('models:/a/1')",
    ],
)
def test_what_needs_more_names_what_to_install(light, tmp_path, words):
    shutil.copy(harness.stored(), tmp_path)
    env = os.environ | {"PYTHONPATH": ""}
    done = subprocess.run(
        [light, *words.split()], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.returncode and "Install it with: pip install" in done.stderr.splitlines()[-1]
    assert words.startswith("-c") or "Traceback" not in done.stderr


@pytest.mark.skipif(not shutil.which("x86_64-w64-mingw32-gcc"), reason="it needs MinGW")
def test_the_kernel_compiles_for_windows(tmp_path):
    source = CHECKOUT / "ddeepc/control/c/avx2.c"
    run("x86_64-w64-mingw32-gcc", "-Wall", "-Werror", "-O1", "-shared", source, cwd=tmp_path)
    assert list(tmp_path.glob("a.*"))


def on_the_wheel(study, installed, prefect_api):
    path = f"{installed}{os.pathsep}{os.environ['PATH']}"
    study.env |= {"PATH": path, "PYTHONPATH": "", "PREFECT_API_URL": prefect_api}
    study.env["DDEEPC_TABLE"] = "off"
    return study


def registry(study):
    """Return each version with its run's figures and its controller, and each alias."""
    found = {}
    with study.entered(), open_store() as client:
        for version in client.search_model_versions():
            origin = ddeepc.load(f"models:/{version.name}/{version.version}").origin
            metrics = client.get_run(version.run_id).data.metrics
            found[version.name, version.version] = version.run_id, origin, metrics.keys()
        models = client.search_registered_models()
    return found, {model.name: int(model.aliases["champion"]) for model in models}


def test_the_installed_package_makes_the_checkouts_workspace(installed, tmp_path):
    assert "Nothing was committed" in run(installed / "ddeepc", "init", "study", cwd=tmp_path)
    made = contents(tmp_path / "study")
    assert {
        name: made[name] for name in made if not name.startswith(".git/")
    }.keys() == new_workspace().keys()
    assert all(made[name] == (CHECKOUT / name).read_bytes() for name in template_files())
    assert b"analytics = false" in made[".dvc/config"]


@pytest.mark.long
@pytest.mark.parametrize("edited", [False, True])
def test_a_workspace_of_the_first_release_runs_after_its_upgrade(
    installed, prefect_api, tmp_path, edited
):
    study = on_the_wheel(Workspace.of_layout_1(tmp_path), installed, prefect_api)
    mine = ["params.yaml", "tank.py", "data/logs/heater.csv"]
    if edited:
        mine += [path.relative_to(study.root) for path in study.root.glob("flows/*.py")]
        for name in mine[3:]:
            (study.root / name).write_text((study.root / name).read_text() + "# Mine.\n")
        study.edit(
            "flows/train.py", "    checkpoints.clear()", "    say('mine'); checkpoints.clear()"
        )
        study.edit("dvc.yaml", "flows.report\n", "flows.report && echo my own stage\n")
    files = {name: (study.root / name).read_bytes() for name in mine}
    versions, champions = registry(study)
    assert champions["tank-deepc"] == 1 and ("tank-deepc", 2) in versions  # it was rolled back
    scored = json.loads((study.root / "data/results/tank/metrics.json").read_text())

    study.run("python", "-m", "ddeepc.study.library")
    assert {name: (study.root / name).read_bytes() for name in mine} == files
    assert registry(study) == (versions, champions)
    assert {"generate@tank", "train@tank", "train@heater", "report"} <= study.stale()
    with study.params() as params:  # importing PyTorch would take most of this test's time
        params["plants"]["tank"]["control"]["methods"].remove("deep_ii")
    if edited:
        printed = study.run("python", "-m", "dvc", "repro", "time@tank")
        # The heater's results are still the old release's.
        printed += study.run("python", "-m", "dvc", "repro", "--single-item", "report")
        assert "  mine\n" in printed and "my own stage\n" in printed
        sweep = "import flows.deployments, runpy; runpy.run_module('flows.sweep', None, '__main__')"
        study.run("python", "-c", sweep, "--plants=tank", "--methods=deepc", "--seeds=1")
        assert (study.root / "data/sweep/sweep.md").read_text().count("| tank | deepc |") == 2
    else:
        # Its flows are now those that test_pipeline.py runs, so one of them will do.
        printed = study.run("python", "-m", "dvc", "repro", "generate@tank")
        study.run_here("tank", STAGES[1:])
    assert not re.search("Warning|Traceback|older ddeepc", printed), printed
    assert not any(stage.endswith("@tank") for stage in study.stale())

    now = json.loads((study.root / "data/results/tank/metrics.json").read_text())
    assert now["deepc"]["nominal"]["rmse"] == pytest.approx(
        scored["deepc"]["nominal"]["rmse"], 0.05
    )
    later, champions_now = registry(study)
    assert all(
        later[key][:2] == kept[:2] and later[key][2] >= kept[2] for key, kept in versions.items()
    )
    assert champions_now["tank-deepc"] == 1  # the rollback stands


def test_init_overwrites_nothing_and_says_what_it_kept(tmp_path, capsys):
    study = tmp_path / "study"
    study.mkdir()
    for name in ("params.yaml", ".gitignore", "library.yaml"):
        (study / name).write_text("# mine\n")
    (study / ".dvcignore").symlink_to("nowhere")
    mine = contents(study)
    assert main(["init", str(study)]) == 0
    assert "Kept your own params.yaml" in capsys.readouterr().out
    whole = contents(study)
    assert mine.items() < whole.items() and (study / ".dvcignore").is_symlink()
    (study / "flows/train.py").unlink()
    assert main(["init", str(study)]) == 0
    assert contents(study) == whole


@pytest.mark.parametrize(("name", "words"), [("dvc.yaml", "another"), ("flows", "not a folder")])
def test_init_refuses_a_folder_that_cannot_become_a_workspace(tmp_path, capsys, name, words):
    (tmp_path / name).write_text("stages: {}\n")
    before = contents(tmp_path)
    assert main(["init", str(tmp_path)]) == 2
    assert words in capsys.readouterr().err and contents(tmp_path) == before


@pytest.mark.parametrize("ignored", [False, True])
def test_init_inside_a_repository_leaves_it_alone(tmp_path, ignored):
    run("git", "init", "-q", cwd=tmp_path)
    (tmp_path / ".gitignore").write_text("/deep/\n" * ignored)
    study = tmp_path / "deep/study"
    assert main(["init", str(study)]) == 0
    assert (study / ".git").exists() == ignored
    assert not run("git", "ls-files", cwd=tmp_path)
    assert "generate@grn" in Workspace(study).stale()


def test_init_commits_its_own_files_if_git_knows_the_user(tmp_path):
    (tmp_path / "gitconfig").write_text("[user]\nname = test\nemail = test@example.invalid\n")
    assert main(["init", str(tmp_path)]) == 0
    assert run("git", "status", "--porcelain", cwd=tmp_path) == "?? gitconfig\n"
