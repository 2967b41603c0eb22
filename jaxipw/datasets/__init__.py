"""Example data."""

from jaxipw.datasets._cohorts import leukemia, rotterdam
from jaxipw.datasets._visits import visits

__all__ = ["leukemia", "rotterdam", "visits"]
