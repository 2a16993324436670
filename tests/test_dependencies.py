"""The declared ranges promise only what the tests have run."""

import tomllib

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests import CHECKOUT


def test_every_range_has_a_floor_and_holds_the_version_that_is_tested():
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    extras = [group for name, group in project["optional-dependencies"].items() if name != "dev"]
    lines = (CHECKOUT / "constraints.txt").read_text().splitlines()
    pins = [line.split("==") for line in lines if "==" in line and not line.startswith("#")]
    tested = {canonicalize_name(name): version for name, version in pins}
    for text in (text for group in (project["dependencies"], *extras) for text in group):
        wanted = Requirement(text)
        floors = [each.version for each in wanted.specifier if each.operator == ">="]
        assert len(floors) == 1 and tested[canonicalize_name(wanted.name)] in wanted.specifier, text
