"""How alike the arms are before and after weighting, by the model's terms and by the variables."""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxipw._util.display import tidy
from jaxipw._util.errors import InputError
from jaxipw._util.text import count, show
from jaxipw.analysis.diagnostics._weights import count_capped
from jaxipw.analysis.fitting import Fitted
from jaxipw.inputs import Characteristic, Labels, Subjects, read_characteristics
from jaxipw.models import TARGET, Constant, WeightModel, balances_for

ByArm = Float[np.ndarray, "covariate arm"]

NOTABLE_SMD = 0.1
_STRAY_RANGES = 5

MISSING = "(missing)"


class Stage(NamedTuple):
    mean: ByArm
    variance: ByArm
    smd: ByArm  # against the reference or a target


def compare_arms(
    fitted: Fitted,
    columns: Float[np.ndarray, "covariate subject"],
    rows: Any = slice(None),
    target: tuple[ByArm, ByArm] | None = None,
) -> dict[str, Stage]:
    """Before and after weighting. The columns are those of some `rows` of the subjects."""
    arm, n_arms = fitted.subjects.arm, fitted.data.n_arms
    sampled = np.asarray(fitted.data.case_weight)[: len(arm)]
    before, after = (
        weighted_moments(columns, arm[rows], n_arms, weight[rows])
        for weight in (sampled * ~_strays(fitted), fitted.weighting.weight)
    )
    # One yardstick serves both stages, so that only a change in the means can change the SMD.
    base = (
        before[1][:, :1] if target is None else np.where(np.isnan(target[1]), before[1], target[1])
    )
    spread = np.sqrt((before[1] + base) / 2)

    def stage(mean: ByArm, variance: ByArm) -> Stage:
        gap = mean - (mean[:, :1] if target is None else target[0])
        with np.errstate(divide="ignore", invalid="ignore"):
            return Stage(mean, variance, np.where(gap == 0, 0, gap / spread))

    return {"before": stage(*before), "after": stage(*after)}


def balance_table(fitted: Fitted) -> pd.DataFrame:
    subjects = fitted.subjects
    names, columns = subjects.design.balance_columns()
    if not names:
        raise InputError("There are no covariates to balance. Give covariates= to fit.")
    target = None if subjects.target is None else _in_target(subjects, names, columns)
    stages, rows = compare_arms(fitted, columns, target=target), np.s_[:, int(target is None) :]
    values = {f"smd_{when}": stage.smd[rows] for when, stage in stages.items()}
    with np.errstate(divide="ignore", invalid="ignore"):
        for when, (_, variance, _) in stages.items():
            base = variance[:, :1] if target is None else target[1]
            values[f"variance_ratio_{when}"] = variance[rows] / base
    reference = subjects.arms[:1] if target is None else [TARGET]
    return tidy({"covariate": names, "arm": subjects.arms[rows[1]], "reference": reference}, values)


def _in_target(
    subjects: Subjects, names: tuple[str, ...], columns: Float[np.ndarray, "covariate subject"]
) -> tuple[ByArm, ByArm]:
    """Its means and variances, as of one more arm. Without its rows the variances are NaN."""
    design, target = subjects.design, subjects.target
    assert target is not None
    if design.stacked is None:
        means = design.implied_means(columns, design.columns, target.means)[:, None]
        return means, np.full_like(means, np.nan)
    stacked = dict(zip(*design.stacked.balance_columns(), strict=True))
    rows = np.stack([stacked[name][len(subjects.arm) :] for name in names])
    return weighted_moments(rows, np.zeros(len(target.index), int), 1, target.case_weight)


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
    has_target = fitted.subjects.target is not None
    where = f" in arm {show(worst['arm'])}" if fitted.data.n_arms > 2 or has_target else ""
    after = "from the target after weighting" if has_target else "after weighting"
    fact = (
        f"the largest standardised difference {after} is "
        f"{size.max():.2f}, for {show(worst['covariate'])}{where}; "
        f"{n_large} of {len(table)} are above {NOTABLE_SMD}"
    )
    if strays := int(_strays(fitted).sum()):
        fact += f"; it leaves out {count(strays, 'row')} of weight 0, far outside all the others"
    if not n_large:
        return fact, []
    return fact, [
        f"The arms still differ {after}: {n_large} of "
        f"{len(table)} standardised differences are above {NOTABLE_SMD}, so the curves may be "
        f"confounded. {_remedies(fitted)}"
    ]


def _remedies(fitted: Fitted) -> str:
    analysis = fitted.data.analysis
    if fitted.subjects.learner is not None:
        return "Tune the classifier, or compare it with a parametric model."
    if not fitted.data.estimates_propensity:
        return "Revise the known scores or weights, or estimate the scores from the covariates."
    if isinstance(analysis.model, Constant):
        return 'Adjust for the covariates, as propensity="logistic" does.'
    remedies = ["splines or interactions in the covariates"]
    if not balances_for(analysis.model):
        remedies.append(f'propensity="{"entropy" if analysis.estimand == TARGET else "cbps"}"')
    if count_capped(fitted):
        remedies.append("a higher max_weight=")
    if analysis.truncate:
        remedies.append("less truncation")
    # The larger arm can more easily stand in for the smaller.
    smaller = "att" if fitted.subjects.arm.mean() <= 0.5 else "atc"
    others = [smaller] * (analysis.estimand == "ate" and fitted.data.n_arms == 2)
    has_scores = not isinstance(analysis.model, WeightModel)
    others += ["overlap"] * (has_scores and analysis.estimand not in ("overlap", TARGET))
    if others:
        choices = " or ".join(f'estimand="{name}"' for name in others)
        remedies.append(f"a population in which the arms overlap more ({choices})")
    *first, last = remedies
    return f"Consider {', '.join(first)}, or {last}." if first else f"Consider {last}."


def weighted_moments(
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


def baseline_table(fitted: Fitted, data: Any, counted: bool = False) -> pd.DataFrame:
    """If `counted`, with the `count` of subjects at each level, or with a 1 among 0s and 1s."""
    designs = fitted.subjects.design, *fitted.cox_designs.values()
    variables: dict[Hashable, Characteristic] = {}
    for design in designs:
        for name, values in design.makings.variables.items():
            variables.setdefault(name, Characteristic(values))
    replaced: dict[Hashable, Characteristic] = {}
    if data is not None:
        seen = _numbers_seen(fitted) | {name: each.values for name, each in variables.items()}
        variables |= (replaced := read_characteristics(data, fitted.subjects, seen))
    if not variables:
        raise InputError("There is nothing to describe. Give covariates= to fit, or more columns.")
    parts = [
        (name, level, _row(fitted, values, known))
        for name, variable in variables.items()
        for level, values, known in _levels(variable)
    ]
    names, levels, rows = zip(*parts, strict=True)
    columns = {name: np.stack([row[name] for row in rows]) for name in rows[0]}
    table = tidy({"variable": names, "arm": fitted.subjects.arms}, columns)
    each_row = pd.Series(levels, dtype=object).repeat(fitted.data.n_arms)
    table.insert(1, "level", each_row.set_axis(table.index))
    if fitted.subjects.target is not None:
        means = [
            mean
            for name, variable in variables.items()
            for mean in _target_means(fitted, None if name in replaced else name, variable)
        ]
        table["mean_target"] = np.repeat(means, fitted.data.n_arms)
    return table if counted else table.drop(columns="count")


def _target_means(fitted: Fitted, name: Hashable | None, variable: Characteristic) -> list[float]:
    """At each level of a variable: from the target's rows, or else if its means imply them."""
    design, target = fitted.subjects.design, fitted.subjects.target
    assert target is not None
    if design.stacked is not None and name in design.stacked.makings.variables:
        levels = _levels(Characteristic(design.stacked.makings.variables[name]))
        return [
            np.average(x[-len(target.index) :], weights=target.case_weight) for _, x, _ in levels
        ]
    return [
        design.implied_means(x[None], design.columns, target.means)[0]
        if variable.missing is None
        else np.nan
        for _, x, _ in _levels(variable)
    ]


def _numbers_seen(fitted: Fitted) -> dict[Hashable, Any]:
    """The columns of numbers that the fit holds beside its covariates."""
    subjects, spells = fitted.subjects, fitted.spells
    time = np.zeros(len(subjects.arm))
    time[spells.subject] = spells.exit
    roles = {
        "time": time,
        "sampling_weights": subjects.case_weight,
        "known_weights": subjects.known_weight,
        "known_propensity": subjects.known_propensity,
    }
    return {name: roles[role] for role, name in subjects.columns.items() if role in roles}


def _levels(variable: Characteristic) -> Iterator[tuple[Any, Float[np.ndarray, " row"], Any]]:
    """Each level with its indicator, or None with the numbers, and the subjects that have those."""
    values, missing = variable
    everyone = slice(None)
    if not isinstance(values, Labels):
        yield None, values.astype(float), everyone if missing is None else ~missing
    else:
        codes = values.codes
        if missing is not None:
            codes = np.full(len(missing), -1)
            codes[~missing] = values.codes
        yield from ((level, 1.0 * (codes == k), everyone) for k, level in enumerate(values.values))
    if missing is not None:
        yield MISSING, 1.0 * missing, everyone


def _row(
    fitted: Fitted, values: Float[np.ndarray, " row"], known: Any
) -> dict[str, Float[np.ndarray, " arm"]]:
    row: dict[str, Any] = {}
    for when, (mean, variance, smd) in compare_arms(fitted, values[None], known).items():
        smd[:, 0] = np.nan  # the reference is compared with nothing
        row |= {f"mean_{when}": mean[0], f"sd_{when}": np.sqrt(variance[0]), f"smd_{when}": smd[0]}
    arm = fitted.subjects.arm
    sampled = (np.asarray(fitted.data.case_weight)[: len(arm)] > 0)[known]
    ones = np.bincount(arm[known], values * sampled, fitted.data.n_arms)
    return row | {"count": ones + (0 if np.all((values == 0) | (values == 1)) else np.nan)}
