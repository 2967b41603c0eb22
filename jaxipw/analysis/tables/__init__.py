"""Builds the tidy tables of fits, pooled and stacked."""

from jaxipw.analysis.tables._collection import (
    FitCollection,
    Imputations,
    Level,
    Settings,
    averaged,
    baseline_of,
    grids_of,
    in_each_subgroup,
    labels_in,
    reusable,
    summary_of,
)
from jaxipw.analysis.tables._contrasts import (
    contrast_table,
    e_value_table,
    separable_table,
)
from jaxipw.analysis.tables._curves import curve_table, own_table
from jaxipw.analysis.tables._hazard_ratios import hazard_ratio_table
from jaxipw.analysis.tables._models import (
    coefficient_table,
    influence_frame,
    score_frame,
    weight_series,
)
from jaxipw.analysis.tables._number_needed import inverted, number_needed_table
from jaxipw.analysis.tables._quantiles import quantile_table
from jaxipw.analysis.tables._rates import rate_table
from jaxipw.analysis.tables._strategies import clone_frame, treatment_scores
from jaxipw.analysis.tables._tables import Tables, in_imputations, which_imputations
from jaxipw.analysis.tables._tests import TESTED_VARIANCES, Effect, equality_test, interaction_test
