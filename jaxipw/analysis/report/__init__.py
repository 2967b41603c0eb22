"""The figures of a result, and the result as one HTML file. This loads matplotlib."""

from jaxipw.analysis.report._figures import Axes, Figure, overlap, with_subgroups_named
from jaxipw.analysis.report._forest import forest
from jaxipw.analysis.report._methods import Brief
from jaxipw.analysis.report._write import write_report
