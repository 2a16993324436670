"""Simulators, batched over trials. Controllers never see them: they learn from logs."""

from ddeepc.plants.base import Plant, simulate
from ddeepc.plants.conical_tank import ConicalTank
from ddeepc.plants.environment import Gymnasium
from ddeepc.plants.grn import GeneNetwork
from ddeepc.plants.heater import Heater
from ddeepc.plants.reactor_separator import ReactorSeparator

__all__ = [
    "ConicalTank",
    "GeneNetwork",
    "Gymnasium",
    "Heater",
    "Plant",
    "ReactorSeparator",
    "simulate",
]
