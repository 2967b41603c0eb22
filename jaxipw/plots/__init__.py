"""Figures of tidy tables, drawn with matplotlib.

Every function returns a one-dimensional array of axes, one for each panel, and takes as `ax` one
`Axes` or a sequence with one for each panel. Without `ax` it opens a pyplot figure, found at
`axes[0].figure`. Labels are drawn as literal text, never as mathematics.
"""

from jaxipw.plots._curves import contrast, curves, intervals
from jaxipw.plots._diagnostics import balance, overlap
from jaxipw.plots._studies import coverage, replicates, standard_errors

# isort: split
# For the other layers of the package. These are not public, and may change.
from jaxipw.plots._diagnostics import adherence as adherence, histograms as histograms
from jaxipw.plots._forest import forest as forest
from jaxipw.plots._look import Look as Look, colours_of as colours_of, style as style
from jaxipw.plots._panels import has_own_limits as has_own_limits
from jaxipw.plots._studies import small_multiples as small_multiples, zipper as zipper
from jaxipw.plots._tables import label as label

__all__ = [
    "balance",
    "contrast",
    "coverage",
    "curves",
    "intervals",
    "overlap",
    "replicates",
    "standard_errors",
]
