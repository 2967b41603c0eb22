"""What a fit says of its own weights: balance, overlap, risk sets and doubts."""

from jaxipw.analysis.diagnostics._balance import NOTABLE_SMD, balance_table
from jaxipw.analysis.diagnostics._baseline import MISSING, baseline_table
from jaxipw.analysis.diagnostics._description import describe, subject_counts
from jaxipw.analysis.diagnostics._doubts import examined
from jaxipw.analysis.diagnostics._lost_mass import final_shortfall, loss_warnings
from jaxipw.analysis.diagnostics._overlap import boundary_warnings, count_truncated, scores_used
from jaxipw.analysis.diagnostics._risk_sets import at_risk_table

__all__ = [
    "MISSING",
    "NOTABLE_SMD",
    "at_risk_table",
    "balance_table",
    "baseline_table",
    "boundary_warnings",
    "count_truncated",
    "describe",
    "examined",
    "final_shortfall",
    "loss_warnings",
    "scores_used",
    "subject_counts",
]
