"""Simulation studies: designs, procedures and their performance."""

from jaxipw.simulation._data import Data
from jaxipw.simulation._paper import DESIGNS
from jaxipw.simulation._simulate import simulate
from jaxipw.simulation._study import Study

__all__ = ["DESIGNS", "Data", "Study", "simulate"]
