"""What a report is asked for, and its methods. Each sentence is made from the settings used."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxipw._util.text import count
from jaxipw._version import __version__
from jaxipw.analysis.diagnostics import (
    count_capped,
    count_truncated,
    describe_target,
    protocol_of,
    subject_counts,
)
from jaxipw.analysis.fitting import Fitted
from jaxipw.analysis.tables import FitCollection, Settings
from jaxipw.core import (
    HAZARD_RATIOS,
    RATE,
    Cohort,
    Estimand,
    Histories,
    Quantity,
    curve_named,
    ruled_out_by,
)
from jaxipw.inference import FEW_EVENTS, GROUPS, MOST_UNITS
from jaxipw.inputs import DesignMatrix, find_arm
from jaxipw.models import (
    Constant,
    CovariateBalancing,
    EntropyBalancing,
    Logistic,
    Probit,
    WeightModel,
    title_of,
)

_DROPPED_TERM = re.compile(r"Dropped .* from (covariates|censoring|outcome): ", re.DOTALL)
_NUMBERS = {2: "two", 3: "three", 4: "four", 5: "five"}
_MODELS: dict[type, str] = {
    Logistic: "logistic regression",
    Probit: "probit regression",
    CovariateBalancing: "a covariate-balancing logistic model (Imai and Ratkovic 2014)",
}
_TARGETS: dict[Estimand, str] = {
    "ate": "all subjects (the average treatment effect)",
    "att": "the subjects in arm {1} (the average effect in the treated)",
    "atc": "the subjects in arm {0} (the average effect in the controls)",
    "overlap": "the subjects who could have been in any arm (overlap weights; Li, Morgan and "
    "Zaslavsky 2018)",
    "matching": "the subjects who could be matched one to one across the arms (matching weights; "
    "Li and Greene 2013)",
}
_ESTIMATORS = {
    "nelson-aalen": "the adjusted Nelson-Aalen estimator (Deng and Wang 2025)",
    "aalen-johansen": "the weighted Aalen-Johansen estimator (Aalen and Johansen 1978)",
    "doubly-robust": "a doubly robust estimator",
}
_CLOCKS = {
    "forward": "the weighted Aalen-Johansen estimator of a Markov model (Aalen and Johansen 1978)",
    "reset": "weighted hazards in the time since entering each state (a semi-Markov model)",
}
_HAZARD_RATIOS = {
    "cause-specific": "{title}s came from weighted Cox models with {arm} as the only "
    "covariate, and {ties}'s method for ties.",
    "subdistribution": "{title}s came from weighted models of the same form (Fine and Gray 1999), "
    "with censoring estimated in each arm by the weighted Kaplan-Meier method.",
}


class Brief(NamedTuple):
    result: Any
    times: Any
    data: Any
    reference: Any
    ties: str
    settings: Settings
    look: dict[str, Any]  # keywords of the figures over time

    @property
    def samples(self) -> FitCollection:
        return self.result._samples

    @property
    def fitted(self) -> Fitted:
        return self.samples.first

    @property
    def quantity(self) -> Quantity:
        return curve_named(None, self.fitted.data)

    @property
    def errors(self) -> dict[str, Any]:
        """The keywords of the tables."""
        return {name: getattr(self.settings, name) for name in ("variance", "level", "seed")}

    @property
    def percent(self) -> str:
        return f"{100 * self.settings.level:g}%"

    @property
    def hazard_ratios(self) -> dict[str, str | None]:
        """For each kind, the option that rules it out, if one does. One cause has only one."""
        data = self.fitted.data
        kinds = HAZARD_RATIOS if isinstance(data, Cohort) else {}
        shown = list(kinds)[:1] if self.has_one_cause else kinds
        return {kind: ruled_out_by(kinds[kind], data) for kind in shown}

    @property
    def arm_noun(self) -> str:
        return "arm" if self.fitted.subjects.protocol is None else "strategy"

    @property
    def has_one_cause(self) -> bool:
        return len(self.fitted.labels.get("cause", ())) == 1

    def title_of_ratio(self, kind: str) -> str:
        return "Hazard ratio" if self.has_one_cause else HAZARD_RATIOS[kind].title

    @property
    def has_rates(self) -> bool:
        return isinstance(self.fitted.data, Cohort) and not ruled_out_by(RATE, self.fitted.data)

    @property
    def has_interaction(self) -> bool:
        return len(self.samples.groups) > len(self.samples.of_each_variable())

    def column(self, role: str) -> Any:
        return self.fitted.subjects.columns.get(role)


def methods(brief: Brief) -> dict[str, str]:
    """A paragraph under each heading."""
    weights = _weights if brief.fitted.subjects.protocol is None else _strategies
    parts = {
        "Subjects": _subjects(brief),
        "Weighting": weights(brief),
        "Estimation": _estimates(brief),
        "Effects": _effects(brief),
        "Uncertainty": _errors(brief),
        "Missing values": _imputations(brief),
        "Subgroups": _subgroups(brief),
        "Software": [f"The analysis used jaxipw {__version__}."],
    }
    return {heading: text for heading, part in parts.items() if (text := " ".join(part))}


def _subjects(brief: Brief) -> Iterator[str]:
    samples = brief.samples.each_subject_once
    counts = np.sum([list(map(subject_counts, fits)) for fits in samples.groups.values()], axis=0)
    analysed, dropped, weightless = counts.mean(axis=0).round().astype(int)
    fewest, most = counts[:, 0].min(), counts[:, 0].max()
    yield (
        f"The analysis included {count(analysed, 'subject')}"
        + (f" on average ({fewest:,} to {most:,} in an imputation)" if fewest < most else "")
        + (f", of whom {weightless:,} had a weight of 0" if weightless else "")
        + (f", after leaving out {dropped:,} with missing values" if dropped else "")
        + (
            ", after the trimming described below"
            if any(any(x.subjects.trimmed) for x in samples.fits)
            else ""
        )
        + "."
    )
    kind = "arms" if brief.fitted.subjects.protocol is None else "strategies"
    base = samples.arms[find_arm(brief.reference, samples.arms)]
    yield (
        f"Treatment was recorded in the variable {quoted(brief.column('treatment'))}. We compared "
        f"{_NUMBERS.get(len(samples.arms), len(samples.arms))} {kind}, "
        f"{_joined(list(map(quoted, samples.arms)))}, with {quoted(base)} as the reference."
    )
    if (entry := brief.column("entry")) is not None:
        yield f"Subjects joined the risk sets at their times of entry ({entry})."
    if (weights := brief.column("sampling_weights")) is not None:
        yield f"Every model and estimate used the sampling weights in {weights}."


def _weights(brief: Brief) -> Iterator[str]:
    fitted = brief.fitted
    analysis, model = fitted.data.analysis, fitted.data.analysis.model
    if (weights := brief.column("known_weights")) is not None:
        yield f"Subjects were weighted by {weights}, which was supplied and treated as fixed."
    elif isinstance(model, WeightModel):
        terms = _terms(fitted.subjects.design)
        name = title_of(model) + (
            " (Hainmueller 2012)" if isinstance(model, EntropyBalancing) else ""
        )
        yield f"Weights were found by {name} on {terms}, for {_population(brief)}."
    else:
        yield from _scores(brief)
        if (
            type(model) is not Constant
            or analysis.estimand not in _TARGETS
            or fitted.data.is_doubly_robust
        ):
            yield f"Inverse probability weights were formed for {_population(brief)}."
    if fitted.subjects.target is not None and fitted.data.tilt_design is not None:
        yield (
            "Each weight was multiplied by the subject's odds of being in that population, from a "
            f"logistic regression on {_terms(fitted.subjects.design)}."
        )
    if analysis.max_weight is not None:
        lowered = _affected(brief, count_capped)
        yield f"Weights were capped at {analysis.max_weight:g}, which lowered those of {lowered}."


def _strategies(brief: Brief) -> Iterator[str]:
    protocol, analysis = protocol_of(brief.fitted), brief.fitted.data.analysis
    periods, designs = protocol.periods, protocol.periods.designs
    for name, rule in protocol.rules.items():
        yield f"The strategy {quoted(name)} was to {rule}."
    cut, unit = "", periods.time_unit or "units of time"
    if periods.every is not None:
        cut = f", every {periods.every:g} {unit}, with the values then in force"
    yield f"Treatment was assessed at {count(len(periods.decision_times), 'decision time')}{cut}."
    if protocol.has_trials:
        yield f"Each row marked by {brief.column('eligible')} opened a trial. All were pooled."
    yield (
        "To emulate a trial of the strategies (Hernán and Robins 2016), each subject was cloned "
        "into every one. A clone was censored when its treatment first differed from what its "
        "strategy required."
    )
    model = _MODELS.get(type(analysis.model), f"the model {analysis.model!r}")
    yield (
        "Clones were weighted by the inverse probability of the treatments required so far, from "
        f"{model} on {_terms(designs['covariates'])}, with a separate model for each previous "
        "treatment."
    )
    if protocol.before is None:
        yield "Each subject's first decision had a model of its own."
    else:
        yield f"Before their first row, all were taken to have had {quoted(protocol.before)}."
    if "censoring" in designs:
        yield (
            "They were also weighted by the inverse probability of not having been lost, from "
            f"logistic regression on {_terms(designs['censoring'])}, with a separate model for "
            "each current treatment."
        )
    else:
        yield "Loss to follow-up was assumed to be independent of the outcome."
    if analysis.max_weight is not None:
        yield f"Weights were capped at {analysis.max_weight:g}."


def _scores(brief: Brief) -> Iterator[str]:
    subjects, analysis = brief.fitted.subjects, brief.fitted.data.analysis
    model, terms = analysis.model, _terms(subjects.design)
    if (scores := brief.column("known_propensity")) is not None:
        yield f"The propensity scores were supplied, in {scores}, and treated as known."
    elif subjects.learner is not None:
        yield f"Propensity scores came from {subjects.learner}, on {terms}, and were held fixed."
    elif type(model) is Constant:
        adjusted = (
            ", so the weights adjust for no covariate" if analysis.estimand in _TARGETS else ""
        )
        yield f"The propensity score was taken as constant{adjusted}."
    else:
        several = "multinomial " if type(model) is Logistic and len(brief.samples.arms) > 2 else ""
        name = several + _MODELS.get(type(model), f"the model {model!r}")
        yield f"Propensity scores were estimated by {name} on {terms}."
    if analysis.trim is not None:
        arms = [
            f"{_affected(brief, partial(_trimmed, arm))} of arm {quoted(arm)}"
            for arm in brief.samples.arms
        ]
        again = ", and the scores were estimated again" if scores is None else ""
        yield (
            f"Those with a probability below {analysis.trim:g} of any arm were trimmed "
            f"({_joined(arms)}){again}. Standard errors take the remaining population as fixed."
        )
    if limit := analysis.truncate:
        affected = _affected(brief, count_truncated)
        yield f"Scores were truncated at {limit:g} and {1 - limit:g}, which affected {affected}."


def _population(brief: Brief) -> str:
    analysis, target = brief.fitted.data.analysis, brief.fitted.subjects.target
    if target is not None and len(target.index):
        sizes = {
            len(x.subjects.sample.arm) - len(x.subjects.arm)
            for x in brief.samples.each_subject_once.fits
        }
        named = (
            describe_target(target) if len(sizes) == 1 else "each subgroup of a target population"
        )
        return f"{named}, which were treated as an independent sample"
    if target is not None:
        pairs = zip(brief.fitted.subjects.design.names[1:], target.means[1:], strict=True)
        means = _joined([f"{name} {mean:.4g}" for name, mean in pairs])
        return f"a target population with fixed means ({means})"
    if analysis.estimand not in _TARGETS:
        return f"the population under {analysis.estimand!r}"
    named = _TARGETS[analysis.estimand].format(*map(quoted, brief.samples.arms))
    return named + (", after trimming" if analysis.trim is not None else "")


def _trimmed(arm: Any, fitted: Fitted) -> int:
    return dict(zip(fitted.subjects.arms, fitted.subjects.trimmed, strict=True)).get(arm, 0)


def _affected(brief: Brief, number: Callable[[Fitted], int]) -> str:
    copies = brief.samples.n_imputations
    mean = round(sum(map(number, brief.samples.each_subject_once.fits)) / copies)
    return count(mean, "subject") + (" on average" if copies > 1 else "")


def _estimates(brief: Brief) -> Iterator[str]:
    data, labels, designs = brief.fitted.data, brief.fitted.labels, brief.fitted.cox_designs
    if isinstance(data, Histories):
        states = _joined(list(map(quoted, labels["state"])))
        yield f"The probabilities of the states {states} came from {_CLOCKS[data.clock]}."
    else:
        causes = [x if isinstance(x, str) else f"cause {x}" for x in labels["cause"]]
        if brief.has_one_cause:
            outcome = causes[0] if isinstance(labels["cause"][0], str) else "the event"
            subject = f"The cumulative incidence of {outcome}"
        else:
            yield f"The outcomes were {_joined(causes)}, which were treated as competing risks."
            subject = "The cumulative incidence of each"
        yield f"{subject} was estimated by {_ESTIMATORS[data.analysis.method]}."
    if "outcome" in designs:
        yield f"It used a Cox model of each cause in each arm, on {_terms(designs['outcome'])}."
    if "censoring" in designs:
        yield (
            "Subjects were also weighted by the inverse probability of remaining uncensored "
            f"(Robins and Finkelstein 2000), from a Cox model in each arm on "
            f"{_terms(designs['censoring'])}."
        )
    elif brief.fitted.subjects.protocol is None:
        yield "Censoring was assumed to be independent within each arm."
    if any(_DROPPED_TERM.match(note) for fitted in brief.samples.fits for note in fitted.notes):
        yield "Terms that were constant or collinear were dropped, as the warnings say."
    if isinstance(data, Histories):
        yield "The mean time in each state was the area under its probability."
    else:
        yield (
            "The restricted mean time lost was the area under the cumulative incidence (Andersen "
            "2013). The mean event-free time was the area under event-free survival."
        )
    if brief.has_rates:
        yield "Rates were the weighted number of events divided by the weighted time at risk."


def _effects(brief: Brief) -> Iterator[str]:
    yield (
        "Risks were compared by differences and by ratios. The number needed to treat and its "
        "limits were found by inverting the difference and its limits (Altman 1998). "
        "E-values show how strong an unmeasured confounder would have to be to explain a ratio "
        "(VanderWeele and Ding 2017)."
    )
    for kind, ruled_out in brief.hazard_ratios.items():
        if not ruled_out:
            names = {"title": brief.title_of_ratio(kind), "ties": brief.ties.capitalize()}
            arm = "treatment" if brief.fitted.subjects.protocol is None else "the strategy"
            yield _HAZARD_RATIOS[kind].format(arm=arm, **names)


def _errors(brief: Brief) -> Iterator[str]:
    fitted, variance, cluster = brief.fitted, brief.settings.variance, brief.column("cluster")
    models = (
        ["weights" if fitted.scores is None else "propensity scores"]
        if fitted.data.estimates_propensity
        else []
    )
    has_rows = fitted.subjects.target is not None and fitted.data.in_target is not None
    models += ["target population"] * has_rows
    if fitted.subjects.protocol is not None:
        models = ["weights"]
        yield "All clones of a subject were kept together in the standard errors."
    models += [f"{name} models" for name in fitted.cox_designs]
    if variance == "jackknife":
        units = "subject" if cluster is None else f"cluster of {cluster}"
        units += " and each row of the target" if has_rows else ""
        if max(x.subjects.sample.n_units for x in brief.samples.fits) > MOST_UNITS:
            units += f" or, where there were over {MOST_UNITS:,}, each of {GROUPS:,} random groups"
        refitting = " and refitting every model" if models else ""
        yield (
            f"Standard errors came from the jackknife, leaving out each {units} in turn"
            f"{refitting}, and intervals used Student's t."
        )
    else:
        treatment = "treated the weights as known"
        if models:
            verb = "allowed for" if variance == "corrected" else "did not allow for"
            treatment = f"{verb} the estimation of the {_joined(models)}"
        clustered = "" if cluster is None else f" summed within the clusters of {cluster},"
        yield (
            f"Standard errors came from influence functions (Stefanski and Boos 2002),{clustered} "
            f"and {treatment}."
        )
    rates = ", rates" if brief.has_rates else ""
    yield (
        f"The {brief.percent} intervals are pointwise. They were found on the complementary "
        "log-log scale for probabilities, on the original scale for differences, and on the log "
        f"scale for mean times{rates} and ratios. Where an arm had fewer "
        f"than {FEW_EVENTS} events, the limits of risks, of mean times and of their contrasts were "
        "built on exact binomial ones. P-values are two-sided, and not adjusted for multiple "
        "comparisons."
    )


def _imputations(brief: Brief) -> Iterator[str]:
    if (number := brief.samples.n_imputations) > 1:
        yield (
            f"The analysis was repeated in each of {number} imputed data sets, and the estimates "
            "were pooled by Rubin's rules on the scale of their intervals (Rubin 1987)."
        )


def _subgroups(brief: Brief) -> Iterator[str]:
    samples = brief.samples
    if samples.by is None:
        return
    yield "Every model was fitted separately in each subgroup."
    if samples.overall is not None:
        yield "The overall estimate came from the same models, fitted to all subjects together."
    for name, own in samples.of_each_variable().items():
        fitted, failed = (
            _joined([quoted(x if own.overall is None else x.subgroup) for x in labels])
            for labels in (own.groups, own.failures)
        )
        yield f"The subgroups of {quoted(name)} were {fitted}."
        uncounted = ", and its subjects are not counted here" if own.overall is None else ""
        if failed:
            yield f"Subgroup {failed} could not be fitted{uncounted}."
    if samples.notes and samples.overall is None:
        yield f"Subjects with no value of {samples.by} were left out, and are not counted here."
    elif samples.notes:
        yield "Subjects with no value of a variable were in none of its subgroups."
    if brief.has_interaction:
        yield "Interaction was tested by Wald's test of the subgroups' differences in risk."


def quoted(label: Any) -> str:
    return f"\N{LEFT DOUBLE QUOTATION MARK}{label}\N{RIGHT DOUBLE QUOTATION MARK}"


def _terms(design: DesignMatrix) -> str:
    return _joined(design.makings.terms) or "no covariates"


def _joined(items: Sequence[Any]) -> str:
    *first, last = list(map(str, items)) or [""]
    return f"{', '.join(first)} and {last}" if first else last
