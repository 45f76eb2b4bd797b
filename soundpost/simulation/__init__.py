"""Scenario files to recordings with known truth. `simulate` writes a folder; a `Scene` renders in memory."""

from soundpost.simulation.scenario import Scenario, load_scenario
from soundpost.simulation.scene import Scene
from soundpost.simulation.writing import Simulation, simulate

__all__ = ["Scenario", "Scene", "Simulation", "load_scenario", "simulate"]
