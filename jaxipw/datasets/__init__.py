"""Example data."""

from jaxipw.datasets._leukemia import leukemia
from jaxipw.datasets._rotterdam import rotterdam

__all__ = ["leukemia", "rotterdam"]
