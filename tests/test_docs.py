"""The manual's examples run, and its links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture
def folder(tmp_path):
    """It has the example log's start, which is too short for the slow nonlinear fits."""
    (tmp_path / "examples").mkdir()
    rows = (ROOT / "examples/heater.csv").read_text().splitlines(keepends=True)
    (tmp_path / "examples/heater.csv").write_text("".join(rows[:390]))
    return tmp_path


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, folder):
    script = "\n".join(blocks(page, "python"))
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_the_engineers_commands_run_from_log_to_firmware(folder):
    commands = [
        *blocks(ROOT / "README.md", "console"),
        *blocks(ROOT / "docs/tutorial.md", "console"),
        *blocks(ROOT / "docs/your-plant.md", "console"),
        *blocks(ROOT / "docs/going-live.md", "console"),
        *blocks(ROOT / "docs/export.md", "sh"),
        "cc -Wall -Werror -Ifirmware -c glue.c",
    ]
    (folder / "glue.c").write_text(blocks(ROOT / "docs/export.md", "c")[0])
    # The same fit stands on two pages; once and briefly is enough to show that it runs.
    script = "".join(dict.fromkeys(commands)).replace("ddeepc fit ", "ddeepc fit --set batches=30 ")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", script],
        cwd=folder,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    made = {"heater.html", "next.csv", "heater.fmu", "heater.onnx"}
    assert made <= {path.name for path in folder.iterdir()}


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_worked_example_quotes_its_file():
    """tests/live/test_plant_wide.py fits and runs it."""
    (quoted,) = blocks(ROOT / "docs/plant-wide.md", "yaml")
    assert quoted in (ROOT / "examples/evaporator.yaml").read_text("utf-8")
