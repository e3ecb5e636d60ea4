"""Observations with a known truth, on disk or in memory. See docs/simulate.md."""

from .files import SimulatedFiles, simulate
from .simulation import Simulation, simulate_arrays

__all__ = ["SimulatedFiles", "Simulation", "simulate", "simulate_arrays"]
