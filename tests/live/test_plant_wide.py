"""The live loop on the manual's evaporator: a lab value, a level, prices and a shared limit."""

import math

import numpy as np
import pytest

import ddeepc
from ddeepc.cli import main
from ddeepc.live.candidate import Candidate
from ddeepc.live.checks import Tolerances
from ddeepc.live.mapping import map_nodes
from ddeepc.live.supervisor import Supervisor
from ddeepc.live.transports import NumberType, Reading
from examples.evaporator import LAB_EVERY, LAB_LATE, PERIOD, USUAL_INPUTS, Evaporator
from tests import CHECKOUT


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    out, config = tmp_path_factory.mktemp("fit") / "c.ddeepc", CHECKOUT / "examples/evaporator.yaml"
    flags = "--sum-limit", "feed,2*steam=:30", "--price", "steam=20", "--rank", "level=3"
    assert main(["fit", "--config", str(config), "--out", str(out), *flags]) == 0
    return out


class Plant:
    """Its lab node holds each result until the next."""

    def __init__(self, path, kind=np.float32):
        self.controller = controller = ddeepc.load(path)
        nodes = [f"solids.age={PERIOD * LAB_LATE}", "feed.price=ns=2;s=price", "solids.setpoint=30"]
        sides = controller.inputs, controller.outputs, False
        self.mapping = map_nodes(*sides, tracked=["solids"], rare=[*controller.rare], nodes=nodes)
        self.events, running = [], Candidate(controller, self.mapping, Tolerances())
        self.supervisor = Supervisor(running, self.mapping, True, self.events.append)
        self.supervisor.connected(dict.fromkeys(controller.inputs, NumberType("own", kind)))
        self.plant, self.u, self.readings, self.lab = Evaporator(), USUAL_INPUTS, [], math.nan

    def run(self, samples, price=-40, lab=lambda result: result):
        rows = []
        for tick in range(len(self.readings), len(self.readings) + samples):
            self.readings.append(self.plant.measure())
            if tick % LAB_EVERY == LAB_LATE:
                self.lab = lab(self.readings[tick - LAB_LATE][2])
            names = *self.mapping.inputs, *self.mapping.outputs, "feed.price"
            values = dict(
                zip(names, [*self.u, *self.readings[-1][:2], self.lab, price], strict=True)
            )
            faults = {"solids": "solids is bad"} if math.isnan(self.lab) else {}
            decision = self.supervisor.decide(tick, Reading(values | self.mapping.fixed, faults))
            assert not decision.held, decision.remarks
            self.supervisor.confirm(decision.command)
            self.u = np.array([*decision.command.values()], float)
            self.plant.step(self.u)
            rows.append([*self.u, *self.plant.y])
        return dict(zip(names, np.transpose(rows), strict=False))


def test_the_file_the_flags_and_the_report_agree(fitted):
    controller = ddeepc.load(fitted)
    assert controller.verdict == "good" and controller.prices == {"feed": -40, "steam": 20}
    assert controller.ranks == {"temperature": 1, "level": 3}
    assert controller.sum_limits == [({"feed": 1, "steam": 2}, None, 30)]
    assert "high limit" in fitted.with_suffix(".html").read_text()


def test_the_feed_rises_to_the_temperature_limit_and_falls_with_its_price(fitted):
    plant = Plant(fitted)
    run = plant.run(900)
    assert run["temperature"].max() < 88.3 and run["temperature"][-100:].mean() > 87.5
    assert plant.controller.gave_way["temperature"] in ("high limit", "limit")
    plant.plant.richness = -3
    run = plant.run(900, price=0)
    assert run["feed"][-1] < 7 and np.abs(run["solids"][-300:] - 30).max() < 0.4
    assert run["level"].min() > 25 and run["level"].max() < 75 and not plant.events


def test_a_bad_a_false_and_a_stuck_lab_value_raise_alarms_and_hold_nothing(fitted):
    plant = Plant(fitted)
    plant.run(100)
    plant.run(10, lab=lambda result: result + 8)
    assert "solids gave an implausible result" in plant.events.pop()
    for fault in (lambda _: math.nan), (lambda _: plant.lab):
        plant.run(50)
        assert not plant.supervisor.alarms
        assert np.abs(plant.run(200, lab=fault)["solids"] - 30).max() < 0.5
        assert [*plant.supervisor.alarms] == ["solids overdue"]


def test_rounding_to_a_nodes_type_breaks_no_sum(fitted):
    plant = Plant(fitted, np.int16)
    plant.controller.set_limits(sum_limits=[({"feed": 1, "steam": 2}, None, 19.8)])
    plant.plant.richness = -15
    run = plant.run(500)
    assert (run["feed"] + 2 * run["steam"]).max() == 19
