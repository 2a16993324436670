"""Every name that the first release's `ddeepc.study` offered, as its own wheel listed them."""

import inspect
import json
import subprocess
import sys
from dataclasses import asdict, replace
from pkgutil import resolve_name

import numpy as np
import pytest

from tests.workspace import CHECKOUT, LAYOUT_1

NAMES = json.loads((LAYOUT_1 / "names.json").read_text())


@pytest.fixture(autouse=True)
def quiet_prefect(monkeypatch, tmp_path):
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path))
    monkeypatch.setenv("DO_NOT_TRACK", "1")


def takes(function, old):
    """Say whether every call by the `old` parameters, by position or by name, is still valid."""
    present = list(inspect.signature(function).parameters.values())
    added = present[len(old) :]
    return [each.name for each in present[: len(old)]] == old and all(
        each.default is not each.empty for each in added
    )


@pytest.mark.parametrize("module", sorted({name.partition(":")[0] for name in NAMES}))
def test_an_old_module_has_its_names_with_their_parameters_and_attributes(module):
    for name, old in NAMES.items():
        if not name.startswith(f"{module}:"):
            continue
        value = resolve_name(name)
        if old.get("from") in NAMES:
            assert value is resolve_name(old["from"]), name
        if hasattr(value, "model_fields") and "fields" in old:
            required = {key for key, field in value.model_fields.items() if field.is_required()}
            assert required <= set(old["fields"]) <= value.model_fields.keys(), name
        elif "parameters" in old:
            assert takes(value, old["parameters"]), name
        for method, parameters in old.get("methods", {}).items():
            assert takes(getattr(value, method), parameters), (name, method)
        assert all(hasattr(value, each) for each in old.get("properties", [])), name


def test_what_has_changed_still_behaves_as_it_did(tmp_path):
    from ddeepc.study.params import load_params, per_column

    from ddeepc.study import sweep_table
    from ddeepc.study.sweep import candidates_for

    assert per_column([1, None], 2, np.inf).tolist() == [1, np.inf]
    (first,) = candidates_for(load_params(CHECKOUT / "params.yaml"), ["grn"], ["deepc"], [3], [])
    other = replace(first, changes={"r": 2})
    assert other.label == "grn deepc r=2 seed 3"
    record = sweep_table.keep(tmp_path, other, "digest", {})
    assert asdict(other).items() <= record.items()
    assert sweep_table.candidate_of(record) == other


def test_old_names_are_imported_only_when_asked_for():
    script = """
import sys
from ddeepc.study.environment import *
from ddeepc.signals.diagnosis import diagnose, propose_period
from ddeepc.deploy.c_export import export_c
assert callable(export_c) and callable(prepare) and "prefect" not in sys.modules

from ddeepc.study.stages import LOGGER, train
assert train.__name__ == "ddeepc.study.stages.train" and "mlflow" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
