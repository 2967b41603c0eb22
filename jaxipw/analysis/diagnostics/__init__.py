"""What a fit says of its own weights: balance, overlap, risk sets and warnings."""

from jaxipw.analysis.diagnostics._balance import MISSING, NOTABLE_SMD, balance_table, baseline_table
from jaxipw.analysis.diagnostics._description import (
    USE_JACKKNIFE,
    describe,
    describe_target,
    examined,
    subject_counts,
)
from jaxipw.analysis.diagnostics._follow_up import at_risk_table, final_shortfall, loss_warnings
from jaxipw.analysis.diagnostics._strategies import (
    adherence_table,
    at_first_decision,
    balance_at,
    protocol_of,
)
from jaxipw.analysis.diagnostics._weights import (
    boundary_warnings,
    count_capped,
    count_truncated,
    scores_used,
)
