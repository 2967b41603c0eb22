"""A fit in words and counts, with everything that it warns of or advises."""

from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np

from jaxipw._util.display import Summary
from jaxipw._util.errors import warn
from jaxipw._util.text import count
from jaxipw.analysis.diagnostics._balance import describe_balance
from jaxipw.analysis.diagnostics._follow_up import (
    dead_end_warnings,
    entry_warnings,
    split_warnings,
    tie_warnings,
    ties_may_matter,
)
from jaxipw.analysis.diagnostics._strategies import balance_at, strategy_rows, strategy_warnings
from jaxipw.analysis.diagnostics._weights import (
    boundary_warnings,
    count_capped,
    count_truncated,
    overlap_warnings,
    unit_warnings,
    weight_warnings,
)
from jaxipw.analysis.fitting import Fitted
from jaxipw.core import Histories
from jaxipw.inputs import DesignMatrix, Protocol, Target
from jaxipw.models import (
    Constant,
    CovariateBalancing,
    Logistic,
    Probit,
    WeightModel,
    is_built_in,
    title_of,
)

USE_JACKKNIFE = 'Use variance="jackknife".'

_METHODS = {
    "nelson-aalen": "adjusted Nelson-Aalen",
    "aalen-johansen": "weighted Aalen-Johansen",
    "doubly-robust": "doubly robust",
}
_CLOCKS = {"forward": "Markov (clock forward)", "reset": "semi-Markov (clock reset)"}
_ESTIMANDS = {
    "ate": "ATE: the whole population",
    "att": "ATT: those in arm {1}",
    "atc": "ATC: those in arm {0}",
    "overlap": "overlap: those who could have been in any arm",
    "matching": "matching: those who could be matched one to one across the arms",
}
_MODELS: dict[type, str] = {
    Logistic: "logistic",
    Probit: "probit",
    CovariateBalancing: "covariate-balancing (cbps)",
}
_MOST_TERMS = 20

_CLUSTERS = 100
_EFFECTIVE_SIZE = 150  # of an arm
_SUBJECTS_FOR_A_PARAMETER = 50


def describe(fitted: Fitted) -> Summary:
    if fitted.subjects.protocol is not None:
        return _of_strategies(fitted, fitted.subjects.protocol)
    data, subjects = fitted.data, fitted.subjects
    analysis, method = data.analysis, _METHODS[data.analysis.method]
    title = "Cumulative incidence"
    if isinstance(data, Histories):
        title, method = "State occupation", f"{method}, {_CLOCKS[data.clock]}"
    facts = {
        "Estimator": method,
        "Estimand": _estimand(fitted),
        "Treatment": f"{subjects.columns['treatment']}, with reference arm {subjects.arms[0]}",
        "Propensity": _propensity(fitted),
    }
    if analysis.truncate:
        clipped = count(count_truncated(fitted), "subject")
        facts["Truncation"] = f"at {analysis.truncate:g}: scores clipped for {clipped}"
    if analysis.trim is not None:
        arms = ", ".join(
            f"{n:,} of arm {x}" for n, x in zip(subjects.trimmed, subjects.arms, strict=True)
        )
        facts["Trimming"] = f"at {analysis.trim:g}: left out {arms}"
    if analysis.max_weight is not None:
        lowered = count(count_capped(fitted), "subject")
        facts["Cap"] = f"at {analysis.max_weight:g}: weights lowered for {lowered}"
    for option, design in fitted.cox_designs.items():
        facts[option.capitalize()] = f"Cox model in each arm, on {_terms(design)}"
    balance, warnings = describe_balance(fitted)
    facts |= {"Balance": balance} if balance else {}
    facts |= {"Subjects": _subjects(fitted), "Variance": _variance(fitted)}
    return Summary(
        f"{title} by inverse probability weighting",
        facts,
        _arm_table(fitted),
        (*fitted.notes, *warnings, *small_study_advice(fitted)),
    )


def _of_strategies(fitted: Fitted, protocol: Protocol) -> Summary:
    periods, analysis, columns = protocol.periods, fitted.data.analysis, fitted.subjects.columns
    times, designs = periods.decision_times, periods.designs
    rules = "; ".join(f"{name}: {rule}" for name, rule in protocol.rules.items())
    model = _MODELS.get(type(analysis.model), repr(analysis.model))
    cut = "" if periods.every is None else f", with the rows cut every {periods.every:g}"
    first = "the first rows" if protocol.before is None else f"{protocol.before} before the first"
    facts = {
        "Estimator": _METHODS[analysis.method],
        "Strategies": f"for {columns['treatment']}. {rules}. The first is the reference",
        "Decisions": f"{len(times):,}, from time 0 to {times[-1]:g}{cut}",
        "Propensity": f"{model} for each previous treatment, with {first}"
        + (" apart" if protocol.before is None else "")
        + f", on {_terms(designs['covariates'])}",
    }
    if "censoring" in designs:
        facts["Loss"] = f"logistic for each treatment, on {_terms(designs['censoring'])}"
    if protocol.has_trials:
        facts["Trials"] = f"{len(protocol.first_period):,} entries, marked by {columns['eligible']}"
    if analysis.max_weight is not None:
        facts["Cap"] = (
            f"at {analysis.max_weight:g}: lowered in {count(count_capped(fitted), 'row')}"
        )
    if designs["covariates"].balance_columns()[0]:
        worst = balance_at(fitted)["smd_after"].abs().max()
        facts["Balance"] = (
            f"the largest standardised difference after weighting is {worst:.2f} at time 0. For "
            "later decisions, see balance(time)"
        )
    models = "treatment and loss" if "censoring" in designs else "treatment"
    units = f"clusters of {columns['cluster']}" if "cluster" in columns else "subjects"
    facts["Subjects"] = f"{_subjects(fitted)}, with {count(len(periods.step), 'row')}"
    facts["Variance"] = f"by default corrected for the models of {models}, over {units}"
    title = "Cumulative incidence under treatment strategies, by cloning, censoring and weighting"
    return Summary(title, facts, strategy_rows(fitted), fitted.notes)


def _estimand(fitted: Fitted) -> str:
    subjects, analysis, model = fitted.subjects, fitted.data.analysis, fitted.data.analysis.model
    if subjects.known_weight is not None:
        return "that of the known weights"
    if subjects.target is not None:
        odds = fitted.data.tilt_design is not None
        return describe_target(subjects.target) + (
            ", by the logistic odds of being in it" if odds else ""
        )
    if not isinstance(analysis.estimand, str):
        row = f", with x = ({', '.join(subjects.design.names[: _MOST_TERMS + 1])})"
        return f"the population under {analysis.estimand!r}" + row * analysis.estimand.reads_row
    estimand = _ESTIMANDS[analysis.estimand].format(*subjects.arms)
    if isinstance(model, WeightModel) and not is_built_in(model):
        return f"that of the model's weights, taken to be the {estimand}"
    return estimand + (", after trimming" if analysis.trim is not None else "")


def describe_target(target: Target) -> str:
    if not len(target.index):
        return "a target population with the means given"
    weighted = " with their sampling weights" if target.is_weighted else ""
    return f"a target population of {count(len(target.index), 'row')}{weighted}"


def _terms(design: DesignMatrix) -> str:
    names = design.names[1:]
    more = f" and {len(names) - _MOST_TERMS} more" if len(names) > _MOST_TERMS else ""
    return ", ".join(names[:_MOST_TERMS]) + more or "no covariates"


def _propensity(fitted: Fitted) -> str:
    columns, model = fitted.subjects.columns, fitted.data.analysis.model
    for option in ("known_weights", "known_propensity"):
        if option in columns:
            return f"{option.replace('_', ' ')}, from column {columns[option]}"
    if (learner := fitted.subjects.learner) is not None:
        return f"{learner}, on {_terms(fitted.subjects.design)}"
    if type(model) is Constant:
        return "constant, so nothing is adjusted for"
    if isinstance(model, WeightModel):
        return f"{title_of(model)}, on {_terms(fitted.subjects.design)}"
    multinomial = "multinomial " if type(model) is Logistic and fitted.data.n_arms > 2 else ""
    return (
        f"{multinomial}{_MODELS.get(type(model), repr(model))}, on {_terms(fitted.subjects.design)}"
    )


def subject_counts(fitted: Fitted) -> tuple[int, int, int]:
    """How many were analysed, how many more were dropped, and how many of the first weigh 0.

    Those who were trimmed are in none of these.
    """
    protocol, trimmed = fitted.subjects.protocol, sum(fitted.subjects.trimmed)
    subjects = fitted.subjects if protocol is None else protocol.periods.people
    set_aside = 0 if subjects.set_aside is None else int(subjects.set_aside.sum()) - trimmed
    analysed = len(subjects.arm) + set_aside
    weightless = set_aside + int(np.count_nonzero(fitted.weighting.weight == 0))
    return analysed, len(subjects.input_index) - analysed - trimmed, weightless


def _subjects(fitted: Fitted) -> str:
    subjects, (analysed, dropped, weightless) = fitted.subjects, subject_counts(fitted)
    parts = [f"{analysed:,}"]
    if dropped:
        parts.append(f"after dropping {dropped:,} with missing values")
    if trimmed := sum(subjects.trimmed):
        parts.append(f"after trimming {trimmed:,}")
    if weightless:
        parts.append(f"of whom {weightless:,} have weight 0")
    if fitted.n_stays:
        parts.append(f"with {fitted.n_stays:,} stays")
    for option, words in ("sampling_weights", "sampling weights"), ("entry", "delayed entry"):
        if option in subjects.columns:
            parts.append(f"{words} from {subjects.columns[option]}")
    if fitted.time_unit:
        parts.append(f"times in {fitted.time_unit}")
    return ", ".join(parts)


def _variance(fitted: Fitted) -> str:
    estimated = (
        ["weights" if fitted.scores is None else "propensity score"]
        if fitted.data.estimates_propensity
        else []
    )
    estimated += ["target"] * (fitted.data.in_target is not None)
    estimated += ["censoring model"] * ("censoring" in fitted.cox_designs)
    estimated += ["hazard models"] * ("outcome" in fitted.cox_designs)
    if estimated:
        variance = f"by default corrected for the estimated {' and '.join(estimated)}"
    else:
        variance = "with the weights fixed, so corrected and naive are the same"
    if fitted.subjects.cluster is not None:
        variance += f", over {fitted.n_units:,} clusters of {fitted.subjects.columns['cluster']}"
    return variance


def _arm_table(fitted: Fitted) -> list[list[str]]:
    subjects, spells = fitted.subjects, fitted.spells
    ends = fitted.labels.get("cause") or fitted.labels["state"]
    seen = np.flatnonzero(np.bincount(spells.status)[1:])
    verb = "Events:" if "cause" in fitted.labels else "Entries to"
    names = [
        "Arm",
        "Subjects",
        *(f"{verb} {ends[end]}" for end in seen.tolist()),
        "Censored",
        "Follow-up ends",
    ]
    names += ["Smallest weight", "Mean weight", "Largest weight", "Effective sample size"]
    columns = [names]
    for arm, label in enumerate(subjects.arms):
        own = spells.where(spells.arm == arm)
        weight = fitted.weighting.weight[(subjects.arm == arm) & (fitted.weighting.weight > 0)]
        tally = np.bincount(own.status, minlength=len(ends) + 1)
        counts = [f"{number:,}" for number in (len(weight), *tally[seen + 1], tally[0])]
        sizes = (
            f"{fitted.weighting.weight_unit * x:.3g}"
            for x in (weight.min(), weight.mean(), weight.max())
        )
        effective = f"{weight.sum() ** 2 / np.sum(weight**2):,.1f}"
        columns.append([str(label), *counts, f"{own.exit.max():g}", *sizes, effective])
    return [*(list(row) for row in zip(*columns, strict=True)), *_censoring_rows(fitted)]


def _censoring_rows(fitted: Fitted) -> list[list[str]]:
    """Of each subject's weight at the end of their follow-up, which is their largest."""
    if fitted.censoring_weight is None:
        return []
    weight, arm = fitted.censoring_weight[fitted.spells.subject], fitted.spells.arm
    by_arm = [weight[arm == code] for code in range(fitted.data.n_arms)]
    return [
        ["Mean censoring weight", *(f"{own.mean():.3g}" for own in by_arm)],
        ["Largest censoring weight", *(f"{own.max():.3g}" for own in by_arm)],
    ]


def examined(fitted: Fitted) -> Fitted:
    """Give its warnings, and keep them after the notes that reading the data left."""
    warnings = list(_warnings(fitted))
    for warning in warnings:
        warn(warning)
    return replace(fitted, notes=(*fitted.subjects.notes, *warnings))


def _warnings(fitted: Fitted) -> Iterator[str]:
    subjects, weighting, data, spells = (
        fitted.subjects,
        fitted.weighting,
        fitted.data,
        fitted.spells,
    )
    if subjects.protocol is None:
        yield from boundary_warnings(fitted)
        yield from overlap_warnings(weighting.propensity, subjects, data.analysis)
        yield from weight_warnings(fitted)
    else:
        yield from strategy_warnings(fitted)
    yield from unit_warnings(fitted)
    yield from fitted.notes
    if data.analysis.method == "nelson-aalen" and ties_may_matter(data.timeline, weighting.weight):
        yield from tie_warnings(spells, subjects.arms)
    if spells.entry is not None and subjects.protocol is None:
        yield from entry_warnings(spells, subjects.arms)
        yield from split_warnings(spells, subjects)
    if isinstance(data, Histories):
        yield from dead_end_warnings(
            spells, data.transitions, fitted.labels["state"], subjects.arms
        )


def small_study_advice(fitted: Fitted) -> Iterator[str]:
    subjects, weight = fitted.subjects, fitted.weighting.weight
    reasons = []
    if subjects.cluster is not None and fitted.n_units < _CLUSTERS:
        reasons.append(count(fitted.n_units, "cluster"))
    sizes = np.bincount(subjects.arm, weight) ** 2 / np.bincount(subjects.arm, weight**2)
    if sizes.min() < _EFFECTIVE_SIZE:
        reasons.append(f"an effective size of {sizes.min():.0f} in an arm")
    parameters = sum(map(np.size, jax.tree.leaves(fitted.weighting.solution.theta)))
    if (n := np.count_nonzero(subjects.sample.has_weight)) < _SUBJECTS_FOR_A_PARAMETER * parameters:
        reasons.append(f"{n / parameters:.0f} subjects for each parameter of the propensity model")
    if reasons:
        remedy = "Use the bootstrap." if fitted.data.analysis.may_jump else USE_JACKKNIFE
        yield f"With {' and '.join(reasons)}, the default intervals tend to be too short. {remedy}"
