"""What an upgrade does to a workspace's files. test_install.py runs the upgraded workspaces."""

import shutil

import pytest

from ddeepc.cli import main
from ddeepc.errors import DeePCError
from ddeepc.study.shared import files
from ddeepc.study.shared.layout import LAYOUT, layout_of
from ddeepc.study.shared.params import load_params
from ddeepc.study.workspace import hashes
from ddeepc.study.workspace import upgrade as upgrading
from ddeepc.study.workspace.hashes import stages_in
from ddeepc.study.workspace.template import template_files
from ddeepc.study.workspace.upgrade import new_workspace, upgrade
from tests.workspace import CHECKOUT, Workspace, contents

OWN_STAGE = "\n  # Mine.\n  backup:\n    cmd: cp params.yaml copy.yaml\n"
NEW_STAGE = """\
  inspect:
    foreach: ${plants}
    do:
      cmd: python -m flows.inspect ${key}
      deps:
        - data/${key}/experiment
        - ${library}/export
      outs:
        - data/${key}/inspection

"""


@pytest.fixture
def old(tmp_path):
    return Workspace.of_layout_1(tmp_path)


def append(workspace, name, text):
    with (workspace.root / name).open("a") as file:
        file.write(text)


def test_the_checkout_has_the_present_layout():
    assert layout_of(CHECKOUT) == LAYOUT


@pytest.mark.parametrize("init_first", [False, True])
def test_unedited_files_become_those_of_a_new_workspace_and_all_else_stays(old, init_first):
    before = contents(old.root)
    if init_first:  # as the first manual advised
        shutil.rmtree(old.root / "flows")
        (old.root / "dvc.yaml").unlink()
        assert main(["init", str(old.root)]) == 0
    upgrade(old.root)
    after, new = contents(old.root), new_workspace()
    ours = "flows/", ".library/", "dvc.yaml", "library.yaml", "data/.gitignore"
    assert {name: after[name] for name in after if name.startswith(ours)} == {
        name: new[name] for name in new if name.startswith(ours)
    }
    assert all(after[name] == before[name] for name in before if not name.startswith(ours))
    upgrade(old.root)
    assert contents(old.root) == after


def test_edits_and_deletions_stay(old):
    append(old, "flows/train.py", "# Mine.\n")
    append(old, "library.yaml", "remote: shelf  # Mine.\n")
    (old.root / "flows/sweep.py").unlink()
    edited = (old.root / "flows/train.py").read_text()
    for _ in range(2):
        assert "Kept your edited flows/train.py" in " ".join(upgrade(old.root))
    assert (old.root / "flows/train.py").read_text() == edited
    assert not (old.root / "flows/sweep.py").exists()
    assert "remote: shelf  # Mine." in (old.root / "library.yaml").read_text()
    assert layout_of(old.root) == LAYOUT


def test_an_old_pipeline_goes_stale_with_the_code_that_replaced_its_files(
    old, tmp_path, monkeypatch
):
    package = tmp_path / "ddeepc"
    shutil.copytree(files.PACKAGE, package, ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for module in (files, hashes):
        monkeypatch.setattr(module, "PACKAGE", package)
    append(old, "dvc.yaml", OWN_STAGE + "    deps: ['${library}/study/layout.py']\n")

    def watched():
        upgrade(old.root)
        stages = stages_in((old.root / "dvc.yaml").read_bytes())
        paths = {
            (name, old.root / dep.replace("${library}", ".library"))
            for name, stage in stages.items()
            for dep in stage.get("do", stage)["deps"]
            if "${library}" in dep
        }
        return {(name, p, str(contents(p) if p.is_dir() else p.read_text())) for name, p in paths}

    before = watched()
    for file, stale, fresh in [
        ("study/stages/train.py", {"train", "backup"}, {"generate", "hankel", "evaluate"}),
        ("study/stages/evaluate.py", {"evaluate"}, {"generate", "hankel", "train"}),
        ("study/shared/fitting.py", {"train", "time"}, set()),
        ("identification/__init__.py", {"generate", "hankel", "train"}, set()),
        ("diagnosis/__init__.py", {"generate"}, {"report"}),
    ]:
        (package / file).write_text("# Changed.\n")
        after = watched()
        changed = {name for name, *_ in after - before}
        assert stale <= changed and not fresh & changed, file
        before = after


@pytest.fixture
def next_release(monkeypatch):
    """Return a call that makes the installed template one with a further stage."""
    template = template_files()
    text = template["dvc.yaml"].decode().replace("  hankel:\n", NEW_STAGE + "  hankel:\n")
    flow = "        - flows/train.py\n"
    template["dvc.yaml"] = text.replace(flow, flow + "        - data/${key}/inspection\n").encode()
    template["flows/inspect.py"] = b"# The new stage.\n"
    template["flows/hankel.py"] += b"# Changed.\n"

    def install():
        for module in (upgrading, hashes):
            monkeypatch.setattr(module, "template_files", lambda: template)

    return install


@pytest.mark.parametrize("first_layout", [True, False])
def test_a_new_stage_joins_an_edited_pipeline(tmp_path, next_release, first_layout):
    study = Workspace.of_layout_1(tmp_path) if first_layout else Workspace(tmp_path / "study")
    append(study, "dvc.yaml", OWN_STAGE)
    lines = (study.root / "dvc.yaml").read_text().splitlines()
    next_release()
    assert "inspect" in " ".join(upgrade(study.root))
    merged = (study.root / "dvc.yaml").read_text()
    remaining = iter(merged.splitlines())
    assert all(line in remaining for line in lines)
    stages = stages_in(merged.encode())
    assert list(stages).index("inspect") + 1 == list(stages).index("hankel")
    assert "data/${key}/inspection" in stages["train"]["do"]["deps"]
    assert (study.root / "flows/hankel.py").read_text().endswith("# Changed.\n")
    assert (study.root / "flows/inspect.py").is_file() and (study.root / ".library/export").is_dir()
    assert any(stage.startswith("inspect@") for stage in study.stale())

    study.edit("dvc.yaml", "  inspect:", "  renamed:")
    upgrade(study.root)
    assert "  inspect:" not in (study.root / "dvc.yaml").read_text()


def test_a_broken_pipeline_stops_the_upgrade_before_it_writes(old, next_release):
    append(old, "dvc.yaml", "  broken: [\n")
    before = contents(old.root)
    next_release()
    with pytest.raises(DeePCError, match="nothing was changed"):
        upgrade(old.root)
    assert contents(old.root) == before


@pytest.mark.parametrize(
    ("layout", "words"), [(LAYOUT + 1, "Upgrade ddeepc"), ("two", "Restore"), ("[", "Restore")]
)
def test_a_newer_or_unreadable_layout_is_refused(tmp_path, capsys, layout, words):
    study = Workspace(tmp_path / "study")
    study.edit("library.yaml", f"layout: {LAYOUT}", f"layout: {layout}")
    append(study, "params.yaml", "key_of_a_later_release: 1\n")
    before = contents(study.root)
    for attempt in (lambda: upgrade(study.root), lambda: load_params(study.root / "params.yaml")):
        with pytest.raises(DeePCError, match=words):
            attempt()
    assert main(["init", str(study.root)]) == 2 and words in capsys.readouterr().err
    assert contents(study.root) == before


def test_an_upgrade_outside_a_workspace_writes_nothing(tmp_path):
    with pytest.raises(DeePCError, match="ddeepc init"):
        upgrade(tmp_path)
    assert contents(tmp_path) == {}
