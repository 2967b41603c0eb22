"""Simulation studies: designs, procedures and their performance."""

from jaxipw.simulation._designs import DESIGNS, Data
from jaxipw.simulation._frames import simulate_frames
from jaxipw.simulation._simulate import simulate
from jaxipw.simulation._study import Study

__all__ = ["DESIGNS", "Data", "Study", "simulate", "simulate_frames"]
