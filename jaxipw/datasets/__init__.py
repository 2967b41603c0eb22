"""Example data."""

from jaxipw.datasets._cohorts import leukemia, rotterdam

__all__ = ["leukemia", "rotterdam"]
