"""The files of a new workspace. They are the checkout's own, which a build packs into the wheel.

setup.py runs this file by its path, so it imports the standard library alone.
"""

from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile, ZipInfo

# Packed, because DVC would take a loose dvc.yaml in a virtual environment for a pipeline.
ARCHIVE = "ddeepc/study/workspace/template.zip"
# MANIFEST.in names the same, for a wheel that is built from the source archive.
_PATTERNS = (
    "params.yaml",
    "dvc.yaml",
    "flows/*.py",
    "controllers/*.py",
    "examples/heater.csv",
    "data/.gitignore",
    ".gitattributes",
    ".gitignore",
    ".dvcignore",
    ".dvc/.gitignore",
    ".dvc/config",
)
_ROOT = Path(__file__).resolve().parents[3]


def template_files() -> dict[str, bytes]:
    """Return each file's content by its path in the workspace."""
    if (_ROOT / ARCHIVE).is_file():
        with ZipFile(_ROOT / ARCHIVE) as archive:
            return {name: archive.read(name) for name in archive.namelist()}
    files = {}
    for pattern in _PATTERNS:
        # A pattern that matches nothing is read as it stands, and so fails by its name.
        for path in sorted(_ROOT.glob(pattern)) or [_ROOT / pattern]:
            files[path.relative_to(_ROOT).as_posix()] = path.read_bytes().replace(b"\r\n", b"\n")
    return files


def pack_template(build: Path) -> None:
    """Write the archive below the folder in which the package is being built."""
    files = template_files()
    with ZipFile(build / ARCHIVE, "w") as archive:
        for name, content in files.items():
            archive.writestr(ZipInfo(name), content, ZIP_DEFLATED)  # undated, so builds repeat
