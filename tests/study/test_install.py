"""`ddeepc init`, and the package as it is built from its source archive and installed."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path
from zipfile import ZipFile

import pytest

from ddeepc.cli import main
from ddeepc.study.template import template_files
from tests.workspace import CHECKOUT, Workspace


def run(*command, cwd, **env):
    done = subprocess.run(command, cwd=cwd, env=os.environ | env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def no_git_identity(monkeypatch, tmp_path):
    (tmp_path / "gitconfig").write_text("[user]\nuseConfigOnly = true\n")
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", str(tmp_path / "gitconfig"))
    monkeypatch.setenv("GIT_CONFIG_NOSYSTEM", "1")
    monkeypatch.setenv("DVC_SITE_CACHE_DIR", str(tmp_path / "dvc-site"))
    for name in [name for name in os.environ if name.startswith(("GIT_AUTHOR", "GIT_COMMITTER"))]:
        monkeypatch.delenv(name)


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    source = tmp_path_factory.mktemp("source")
    for name in run("git", "ls-files", "-co", "--exclude-standard", cwd=CHECKOUT).splitlines():
        if (CHECKOUT / name).is_file():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, source / name)
    run(sys.executable, "-m", "build", "--no-isolation", cwd=source)  # the wheel from the sdist
    (wheel,) = source.glob("dist/*.whl")
    return wheel


@pytest.fixture(scope="module")
def installed(wheel, tmp_path_factory):
    """The bin folder of an environment that has the wheel, and borrows all else from this one."""
    root = tmp_path_factory.mktemp("venv")
    venv.create(root, symlinks=True)
    python = root / "bin/python"
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", wheel, cwd=root)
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


def test_the_installed_package_makes_a_workspace_that_runs(installed, tmp_path):
    assert "Nothing was committed" in run(installed / "ddeepc", "init", "study", cwd=tmp_path)
    study = Workspace(tmp_path / "study")
    for name in template_files():
        assert (study.root / name).read_bytes() == (CHECKOUT / name).read_bytes()
    study.env["PATH"] = f"{installed}{os.pathsep}{os.environ['PATH']}"
    study.add_tank()
    study.keep_plants("tank")
    study.run("python", "-m", "dvc", "repro", "generate@tank")
    assert (study.root / "data/tank/experiment/logs.npz").is_file()
    assert "analytics = false" in (study.root / ".dvc/config").read_text()
    study.wait_until_idle()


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
    dry = sys.executable, "-m", "dvc", "repro", "--dry", "generate@grn"
    assert "flows.generate" in run(*dry, cwd=study)


def test_init_commits_its_own_files_if_git_knows_the_user(tmp_path):
    (tmp_path / "gitconfig").write_text("[user]\nname = test\nemail = test@example.invalid\n")
    assert main(["init", str(tmp_path)]) == 0
    assert run("git", "status", "--porcelain", cwd=tmp_path) == "?? gitconfig\n"
