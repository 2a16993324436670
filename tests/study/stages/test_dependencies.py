"""dvc.yaml against the code: each stage has its module, and depends on all that it imports."""

import ast

import pytest

import ddeepc
import ddeepc.study
from ddeepc.study.fits.jobs import TRAINING_CODE
from ddeepc.study.workspace.hashes import stages_in
from tests.workspace import CHECKOUT

STAGES = {
    name: stage.get("do", stage)
    for name, stage in stages_in((CHECKOUT / "dvc.yaml").read_bytes()).items()
}
# These only say where their public names are. A name that is used leads on to its home.
FRONT_DOORS = {"ddeepc": ddeepc._HOMES, "ddeepc.study": ddeepc.study._HOMES}


def file_of(module):
    path = CHECKOUT.joinpath(*module.split("."))
    return next((p for p in (path.with_suffix(".py"), path / "__init__.py") if p.is_file()), None)


def named_in(module):
    """Yield the dotted names that a module imports anywhere, also inside its functions."""
    for node in ast.walk(ast.parse(file_of(module).read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) in FRONT_DOORS:
            yield ast.unparse(node)


def files_reached(*modules):
    reached, queue = set(), list(modules)
    while queue:
        name = queue.pop()
        parent, _, last = name.rpartition(".")
        queue += filter(None, [parent, FRONT_DOORS.get(parent, {}).get(last)])
        if name not in reached and name not in FRONT_DOORS and file_of(name):
            reached.add(name)
            queue += named_in(name)
    # A package of nothing but a docstring does nothing.
    return {file for file in map(file_of, reached) if len(ast.parse(file.read_text()).body) > 1}


def watched_by(stage):
    return [CHECKOUT / dep.replace("${library}", "ddeepc") for dep in STAGES[stage]["deps"]]


@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_depends_on_all_the_code_that_it_imports(stage):
    flow = STAGES[stage]["cmd"].split()[2]
    reached = files_reached(flow, f"ddeepc.study.stages.{stage}")
    assert CHECKOUT / f"ddeepc/study/stages/{stage}.py" in reached
    # These two only start a stage: one finds the interpreter, the other the stage's module.
    reached -= {CHECKOUT / "flows/__init__.py", CHECKOUT / "ddeepc/study/stages/__init__.py"}
    watched = watched_by(stage)
    missing = [file for file in reached if not any(map(file.is_relative_to, watched))]
    assert sorted(str(file.relative_to(CHECKOUT)) for file in missing) == []
    assert all(path.exists() for path in watched if path.is_relative_to(CHECKOUT / "ddeepc"))


def test_a_controller_is_kept_only_while_all_the_code_that_fits_it_is_the_same():
    hashed = [CHECKOUT / "ddeepc" / part for part in TRAINING_CODE]
    # These carry messages and files, and read older ones. None computes anything for a fit.
    idle = "errors.py", "files.py", "phrases.py", "progress.py", "tracking", "_legacy"
    hashed += [CHECKOUT / "ddeepc" / part for part in idle]
    reached = files_reached("ddeepc.study.fits.jobs") - {CHECKOUT / "ddeepc/study/__init__.py"}
    assert [file for file in reached if not any(map(file.is_relative_to, hashed))] == []


def test_lazy_imports_are_followed():
    assert CHECKOUT / "ddeepc/training/harness.py" in files_reached("ddeepc.fit")


@pytest.mark.parametrize(
    "file",
    [
        "evaluation/oracle.py",
        "evaluation/reports/study.py",
        "study/stages/evaluate.py",
        "study/serve/services.py",
        "cli/fit.py",
        "export/c.py",
    ],
)
def test_code_that_only_scores_reports_or_deploys_retrains_nothing(file):
    watched = [path for stage in ("generate", "hankel", "train") for path in watched_by(stage)]
    assert not any(map((CHECKOUT / "ddeepc" / file).is_relative_to, watched))


def test_flows_use_the_stated_interface_alone():
    used = {name for flow in CHECKOUT.glob("flows/*.py") for name in named_in(f"flows.{flow.stem}")}
    stated = {f"ddeepc.study.{name}" for name in ddeepc.study.__all__}
    assert {name for name in used if name.startswith("ddeepc")} <= stated
    assert ddeepc.study._HOMES.keys() == set(ddeepc.study.__all__)
