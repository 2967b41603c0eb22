"""From checked columns to weights and a padded cohort."""

from jaxipw.analysis.fitting._competing_risks import fit_causes
from jaxipw.analysis.fitting._fitted import Fitted, Grid
from jaxipw.analysis.fitting._multistate import fit_states
from jaxipw.analysis.fitting._recipe import Reader, Recipe
from jaxipw.analysis.fitting._strategies import limit_warnings, strategy_analysis, title_of_decision
