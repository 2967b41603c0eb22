"""How alike the arms' covariates are, before and after weighting."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxipw._util.errors import InputError
from jaxipw._util.tidy import tidy
from jaxipw.analysis.fitting import Fitted
from jaxipw.inputs import count, show
from jaxipw.models import Constant, balances_for

ByArm = Float[np.ndarray, "covariate arm"]

NOTABLE_SMD = 0.1
_STRAY_RANGES = 5


class Stage(NamedTuple):
    mean: ByArm
    variance: ByArm
    smd: ByArm  # against the reference


def compare_arms(
    fitted: Fitted, columns: Float[np.ndarray, "covariate subject"], rows: Any = slice(None)
) -> dict[str, Stage]:
    """Before and after weighting. The columns are those of some `rows` of the subjects."""
    arm, n_arms = fitted.subjects.arm, fitted.data.n_arms
    sampled = np.asarray(fitted.data.case_weight)[: len(arm)]
    before, after = (
        _moments(columns, arm[rows], n_arms, weight[rows])
        for weight in (sampled * ~_strays(fitted), fitted.weighting.weight)
    )
    # One yardstick serves both stages, so that only a change in the means can change the SMD.
    spread = np.sqrt((before[1] + before[1][:, :1]) / 2)

    def stage(mean: ByArm, variance: ByArm) -> Stage:
        gap = mean - mean[:, :1]
        with np.errstate(divide="ignore", invalid="ignore"):
            return Stage(mean, variance, np.where(gap == 0, 0, gap / spread))

    return {"before": stage(*before), "after": stage(*after)}


def balance_table(fitted: Fitted) -> pd.DataFrame:
    subjects = fitted.subjects
    names, columns = subjects.design.balance_columns()
    if not names:
        raise InputError("There are no covariates to balance. Give covariates= to fit.")
    stages = compare_arms(fitted, columns)
    values = {f"smd_{when}": stage.smd[:, 1:] for when, stage in stages.items()}
    with np.errstate(divide="ignore", invalid="ignore"):
        for when, (_, variance, _) in stages.items():
            values[f"variance_ratio_{when}"] = variance[:, 1:] / variance[:, :1]
    return tidy(
        {"covariate": names, "arm": subjects.arms[1:], "reference": subjects.arms[:1]}, values
    )


def _strays(fitted: Fitted) -> Bool[np.ndarray, " subject"]:
    """Rows of known weight 0 are unmatched subjects, unless they lie far outside all the others."""
    subjects = fitted.subjects
    if subjects.known_weight is None or subjects.known_weight.all():
        return np.zeros(len(subjects.arm), bool)
    columns = subjects.design.balance_columns()[1]
    matched = columns[:, fitted.weighting.weight > 0]
    low, high = matched.min(axis=1, keepdims=True), matched.max(axis=1, keepdims=True)
    beyond = np.maximum(low - columns, columns - high)
    return np.any((beyond > _STRAY_RANGES * (high - low)) & (high > low), axis=0)


def describe_balance(fitted: Fitted) -> tuple[str, list[str]]:
    """The worst imbalance that weighting leaves, and what to do if it is too much."""
    if not fitted.subjects.design.balance_columns()[0]:
        return "", []
    table = balance_table(fitted)
    size = table["smd_after"].abs()
    worst, n_large = table.loc[size.idxmax()], int((size > NOTABLE_SMD).sum())
    where = show(worst["covariate"]) + f" in arm {show(worst['arm'])}" * (fitted.data.n_arms > 2)
    fact = (
        f"the largest standardised difference after weighting is {size.max():.2f}, for {where}; "
        f"{n_large} of {len(table)} are above {NOTABLE_SMD}"
    )
    if strays := int(_strays(fitted).sum()):
        fact += f"; it leaves out {count(strays, 'row')} of weight 0, far outside all the others"
    if not n_large:
        return fact, []
    return fact, [
        f"The arms still differ after weighting: {n_large} of {len(table)} standardised "
        f"differences are above {NOTABLE_SMD}, so the curves may be confounded. {_remedies(fitted)}"
    ]


def _remedies(fitted: Fitted) -> str:
    analysis = fitted.data.analysis
    if not fitted.data.estimates_propensity:
        return "Revise the known scores or weights, or estimate the scores from the covariates."
    if isinstance(analysis.model, Constant):
        return 'Adjust for the covariates, as propensity="logistic" does.'
    remedies = ["splines or interactions in the covariates"]
    if not balances_for(analysis.model):
        remedies.append('propensity="cbps"')
    if analysis.truncate:
        remedies.append("less truncation")
    # The larger arm can more easily stand in for the smaller.
    smaller = "att" if fitted.subjects.arm.mean() <= 0.5 else "atc"
    others = [smaller] * (analysis.estimand == "ate" and fitted.data.n_arms == 2)
    others += ["overlap"] * (analysis.estimand != "overlap")
    if others:
        choices = " or ".join(f'estimand="{name}"' for name in others)
        remedies.append(f"a population in which the arms overlap more ({choices})")
    *first, last = remedies
    return f"Consider {', '.join(first)}{', or ' * bool(first)}{last}."


def _moments(
    columns: Float[np.ndarray, "covariate subject"],
    arm: np.ndarray,
    n_arms: int,
    weight: np.ndarray,
) -> tuple[ByArm, ByArm]:
    """Weighted means, and variances that are the usual unbiased ones when the weights are equal."""
    means, variances = np.full((2, len(columns), n_arms), np.nan)
    for code in np.unique(arm[weight > 0]):
        chosen = (arm == code) & (weight > 0)
        share, values = weight[chosen] / weight[chosen].sum(), columns[:, chosen]
        offset = values - values[:, :1]  # exactly 0 for a constant
        mean = offset @ share
        means[:, code] = values[:, 0] + mean
        variances[:, code] = (offset - mean[:, None]) ** 2 @ share / max(1 - share @ share, 1e-300)
    return means, variances
