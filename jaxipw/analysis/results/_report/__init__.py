"""A result as one HTML file."""

from jaxipw.analysis.results._report._brief import Brief
from jaxipw.analysis.results._report._write import write_report

__all__ = ["Brief", "write_report"]
