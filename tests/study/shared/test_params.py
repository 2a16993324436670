import re

import pytest

from ddeepc.errors import DeePCError
from ddeepc.study.shared.params import Params, load_params
from ddeepc.study.shared.simulators import code_hash
from ddeepc.training.settings import SETTINGS, settings_for
from tests.workspace import CHECKOUT, TANK, Workspace

GONE = object()


@pytest.fixture
def workspace(tmp_path):
    workspace = Workspace(tmp_path / "study")
    workspace.add_tank()
    with workspace.entered():
        yield workspace


def test_the_shipped_settings_are_the_defaults_of_fit():
    params = load_params(CHECKOUT / "params.yaml")
    for method in SETTINGS:
        assert settings_for(method, params.methods[method]) == settings_for(method, {})


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("sead", 1, "unknown key"),
        ("seed", -1, "greater than or equal to 0"),
        ("evaluation.trials", 0, "greater than 0"),
        ("evaluation.spread", float("nan"), "finite"),
        ("validation.hold", GONE, "missing"),
        ("tuning.r", [], "at least 1"),
        ("methods.deep_i", {"epoch": 3}, "epoch"),
        ("methods.lqr", {}, "no method"),
        ("methods.mine", {"method": "lqr"}, "no method"),
        ("methods.mine", {"method": "deep_i", "calm": 2}, "calm"),
        ("methods.My own", {"method": "deep_i"}, "small letters"),
        ("methods.oracle", {"method": "deep_i"}, "taken"),
        ("methods.deep_ii", {"method": "deep_i"}, "taken"),
        ("methods.spc", {"tune": {"r": 1}}, "list of values"),
        ("methods.spc", {"tune": {"r": [1, -1]}}, "greater than 0"),
        ("methods.deep_i", {"tune": {"hidden": [[8]]}}, "Only numbers"),
        ("methods.pid", {"method": "controllers.pid:PID", "sped": 1}, "sped"),
        ("methods.pid", {"method": "controllers.pi:PID"}, "No module"),
        ("methods.pid", {"method": "tank:Tank"}, "needs a method fit"),
        ("plants.grn.control.settings.spc", {"method": "deepc"}, "under methods alone"),
        ("plants.grn.data", {"simulator": "tank:Tank", "excitation": {}, "hold": 1}, "give x0"),
        ("plants.grn.data.sample", 10, "unknown key"),
        ("plants.grn.data.hankel_samples", 50, "at least 79"),
        ("plants.grn.data.excitation", {"low": 0}, "both low and high"),
        ("plants.grn.control.methods", ["deep_iii"], "no method"),
        ("plants.grn.control.methods", ["deepc", "deepc"], "once"),
        ("plants.grn.control.u_limits", {"low": 2, "high": 1}, "below"),
        ("plants.grn.control.u_limits.low", "cold", "number"),
        (
            "plants.grn.control.y_limits",
            {"low": [0, 0]},
            "one for each of column 1, column 2, column 3",
        ),
        ("plants.grn.control.rate_limits", 0, "above zero"),
        ("plants.grn.control.output_weights", [0, 0, 0], "above zero"),
        ("plants.grn.control.output_weights", [1, 1, 0], "only deep_rollout"),
        ("plants.grn.control.input_targets", [0, None, None], "Only deep_rollout"),
        ("plants.conical_tank.control.input_targets", [0, 1], "for each of inflow"),
        ("plants.grn.control.u_scale", {"low": 0}, "both low and high"),
        ("plants.grn.control.settings", {"deep_rollout": {"calm": 0}}, "calm"),
        ("plants.grn.scenario.x0", [1.0], "6 values, not 1"),
        ("plants.grn.scenario.u_refs", [[0.5, 0.5, 0.5]], "one row for each row"),
        ("plants.grn.scenario.beyond_limits", [[50, 50, 50]], "inside"),
    ],
)
def test_a_wrong_key_or_value_is_named(workspace, key, value, words):
    *parents, last = key.split(".")
    with workspace.params() as params:
        for parent in parents:
            params = params.setdefault(parent, {})
        if value is GONE:
            del params[last]
        else:
            params[last] = value
    with pytest.raises(DeePCError, match=f"{re.escape(key)}.*{words}"):
        load_params()


@pytest.mark.parametrize("name", ["results", "two words", "a;b", "../up"])
def test_a_plant_name_must_suit_a_folder_and_a_command(workspace, name):
    with workspace.params() as params:
        params["plants"] = {name: params["plants"]["grn"]}
    with pytest.raises(DeePCError, match="name"):
        load_params()


@pytest.mark.parametrize("text", ["", "seed: [", "seed: 1\nseed: 2", "- 1"])
def test_a_broken_file_gets_a_message(workspace, text):
    (workspace.root / "params.yaml").write_text(text)
    with pytest.raises(DeePCError, match=r"params\.yaml"):
        load_params()


def test_a_plant_overrides_a_setting_for_itself_alone(workspace):
    with workspace.params() as params:
        params["plants"]["tank"]["control"]["settings"] = {"deepc": {"r": 0.25}}
    params = load_params()
    assert params.settings("tank", "deepc") == {"q": 5.0, "r": 0.25}
    assert params.settings("grn", "deepc")["r"] == 1.0


def test_a_variant_starts_from_its_method_and_what_it_states_is_not_tuned(workspace):
    with workspace.params() as params:
        params["methods"]["gamma_ddpc"]["q"] = 7
        params["methods"]["gentle"] = {"method": "gamma_ddpc", "r": 9, "beta_2": 1}
        params["plants"]["tank"]["control"]["settings"] = {"gentle": {"beta_2": 2}}
    method, settings, grid = load_params().entry("tank", "gentle")
    assert (method, [*grid]) == ("gamma_ddpc", ["beta_3"])
    assert (settings["q"], settings["r"], settings["beta_2"]) == (7, 9, 2)
    assert [*load_params().entry("tank", "gamma_ddpc").grid] == ["r", "beta_2", "beta_3"]


@pytest.mark.parametrize(
    ("code", "words"),
    [
        (TANK.replace("class Tank", "class Pond"), "AttributeError"),
        (TANK.replace("return x\n", "return x[0]\n"), "one row for each trial"),
        (TANK + "\n1 / 0", "ZeroDivisionError"),
    ],
)
def test_a_faulty_simulator_is_named(workspace, code, words):
    (workspace.root / "tank.py").write_text(code)
    with pytest.raises(DeePCError, match=f"plants.tank.data.*{words}"):
        load_params()


def test_a_simulator_must_lie_in_the_source_that_dvc_watches(workspace):
    with workspace.params() as params:
        params["plants"]["tank"]["source"] = "library.yaml"
    with pytest.raises(DeePCError, match=r"is in tank\.py"):
        load_params()


def test_a_simulators_hash_follows_its_own_code_only(workspace):
    def hashes():
        return code_hash("tank:Tank", "tank.py"), code_hash("ddeepc.plants:GeneNetwork", "x")

    before = hashes()
    (workspace.root / "tank.py").write_text(TANK.replace("0.4", "0.5"))
    after = hashes()
    assert (after[0] != before[0], after[1] != before[1]) == (True, False)


def test_the_manual_names_every_key():
    manual = (CHECKOUT / "docs" / "pipeline.md").read_text()
    words = {word for code in re.findall(r"`([^`\n]+)`", manual) for word in re.split(r"\W", code)}
    schema = Params.model_json_schema()
    keys = {key for model in (schema, *schema["$defs"].values()) for key in model["properties"]}
    assert keys - words == set()
