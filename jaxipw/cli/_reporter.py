"""The tables and figures that the flags ask of a fit: those printed, and those of `--out`."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from operator import methodcaller
from typing import TYPE_CHECKING, Any

from jaxipw.cli._flags import (
    CauseFlags,
    ExtraFlags,
    FigureFlags,
    HazardKind,
    InferenceFlags,
    PageFlags,
    given,
    number_list,
    plain_or_none,
)
from jaxipw.cli._output import Contents, Printout
from jaxipw.cli._terminal import printable, say

if TYPE_CHECKING:
    from pandas import DataFrame


_TITLES = {
    "cif": "Cumulative incidence",
    "survival": "Event-free survival",
    "cumulative_hazard": "Cumulative hazard",
    "time_lost": "Mean time lost",
    "restricted_mean": "Restricted mean event-free time",
    "occupation": "Probability of each state",
    "time_in_state": "Mean time in each state",
}
_PROBABILITIES = ("cif", "survival", "occupation")
_OF_ANY_EVENT = ("survival", "restricted_mean")
_TESTS = {"hazard": "Weighted log-rank test", "cif": "Test of the areas under the incidence curves"}
_QUANTILES = {"cif": "each cause", "survival": "any event"}
_ROUND_TIMES = "These times are round ones, picked for display. Choose your own with --times."
_FEW_EVENTS = (
    "* An arm has had under 20 events, so the limits and any p-value are built on exact ones, and\n"
    "  not on se alone. For curves and differences, --transform plain gives Wald's."
)
_THROUGH_INFINITY = (
    "A positive number needed is for one more subject {}, and a negative one for\n"
    "one fewer. Where lower is above upper there may be no effect, and the interval runs from\n"
    "lower through infinity to upper."
)
_OUTCOMES = {
    "cif": "to have the event",
    "survival": "to stay event-free",
    "occupation": "to be in the state",
}
_MOST_ROUND_TIMES = 5
_LEAST_SHARE_AT_RISK = 0.1

_SCALES = ("difference", "ratio")


@dataclass(frozen=True)
class ReportRequest:
    """What to report. `of` is the quantity that is printed and drawn."""

    inference: InferenceFlags
    of: str
    extras: ExtraFlags = field(default_factory=ExtraFlags)
    of_causes: CauseFlags = field(default_factory=CauseFlags)
    figures: FigureFlags = field(default_factory=FigureFlags)
    page: PageFlags = field(default_factory=PageFlags)
    by: str | list[str] | None = None
    imputation: str | None = None

    @property
    def is_probability(self) -> bool:
        return self.of in _PROBABILITIES

    @property
    def scale(self) -> str:
        return self.inference.scale or "difference"

    def transform_of(self, of: str) -> str | None:
        """A scale that only probabilities can have leaves the other curves of --out at theirs."""
        transform = self.inference.transform
        applies = of in (self.of, *_PROBABILITIES) or transform in ("log", "plain")
        return transform if applies else None

    def contrast_transform(self, scale: str) -> str | None:
        return plain_or_none(self.inference.transform) if scale == "difference" else None


@dataclass(frozen=True)
class Reporter:
    """Makes the tables that a request asks of a fit, whichever kind of fit it is."""

    fit: Any
    request: ReportRequest
    times: list[float] | None
    described: Any = None  # further columns for the baseline table
    imputations: tuple[Any, ...] = ()

    def curves(self, of: str) -> "DataFrame":
        return self._table(of, transform=self.request.transform_of(of))

    def contrast(self, of: str, scale: str) -> "DataFrame":
        transform = self.request.contrast_transform(scale)
        return self._table("contrast", of=of, scale=scale, transform=transform, **self._against)

    def e_value(self) -> "DataFrame":
        of = self.request.of if self.request.is_probability else None
        return self._table("e_value", has_band=False, of=of, **self._against)

    def hazard_ratio(self, kind: str) -> "DataFrame":
        source = self._bootstrap if self.request.inference.bootstrap else self.fit
        options = given(periods=number_list("--periods", self.request.of_causes.periods))
        options |= self._against | self._ties | self._errors(has_band=False)
        return source.hazard_ratio(kind, **options)

    def rates(self) -> "DataFrame":
        source = self._bootstrap if self.request.inference.bootstrap else self.fit
        return source.rates(**given(per=self.request.of_causes.per), **self._errors(has_band=False))

    def number_needed(self) -> "DataFrame":
        """Without the warning of intervals through infinity, since a remark explains them."""
        from jaxipw.analysis.tables import inverted

        of = self.request.of if self.request.is_probability else None
        options = self._against | {"transform": self.request.contrast_transform("difference")}
        return inverted(self._table("contrast", has_band=False, of=of, **options))

    def quantile(self, of: str) -> "DataFrame":
        inference, probabilities = self.request.inference, self.request.of_causes.probabilities
        options = inference.analytic(has_band=False) | {"transform": inference.transform}
        return self.fit.quantile(probabilities, of, **options)

    def baseline(self) -> "DataFrame":
        return self.fit.baseline(self.described)

    def interaction(self) -> "DataFrame":
        request = self.request
        variance = given(variance=request.inference.variance)
        return self.fit.interaction(
            self.times, request.of, request.scale, **self._against, **variance
        )

    def plot_forest(self, kind: str | None = None) -> Any:
        """Of a hazard ratio or else, at the last of the times, of the contrast that is printed."""
        request, figures = self.request, self.request.figures
        options = given(variance=request.inference.variance, level=request.inference.level)
        options |= self._against | figures.of_arms()
        if kind is not None:
            return self.fit.plot_forest(of=kind, panels=figures.panels, **self._ties, **options)
        options |= {"panels": figures.panels if request.of not in _OF_ANY_EVENT else None}
        percent = figures.percent and request.is_probability and request.scale != "ratio"
        time = max(self.brief.times or ())
        return self.fit.plot_forest(time, request.of, request.scale, percent=percent, **options)

    def write_report(self) -> None:
        request = self.request
        if (path := request.page.report) is None:
            return
        options = request.inference.analytic(has_band=False) | request.figures.of_time_axis()
        options |= {"data": self.described, "title": request.page.title, **self._against}
        self.fit.report(path, self.brief.times, **self._ties, **options)
        say(f"Wrote the report {path!r}.")

    def separable_effects(self) -> "DataFrame":
        import pandas as pd

        reference, *others = self.fit.arms
        effects = partial(self._table, "separable_effects")
        transform = self.request.contrast_transform("difference")
        labelled = (
            effects(arm=arm, transform=transform).assign(arm=arm, reference=reference)
            for arm in others
        )
        table = pd.concat(labelled, ignore_index=True)
        first = table.columns.intersection(["variable", "subgroup"]).append(table.columns[-2:])
        return table[first.append(table.columns.difference(first, sort=False))]

    def test(self, of: str) -> "DataFrame":
        horizon = self.request.of_causes.horizon if of == "cif" else None
        return self.fit.test(of, **given(horizon=horizon, variance=self.request.inference.variance))

    def by_subject(self, has_scores: bool) -> "DataFrame":
        import pandas as pd

        def of_fit(fit: Any) -> "DataFrame":
            if hasattr(fit, "adherence"):  # whose weights are a table already
                return fit.weights.set_index("arm")
            table = fit.weights.to_frame()
            if has_scores:
                table = table.join(fit.propensity_scores.add_prefix("propensity_"))
            return table.rename_axis("id" if hasattr(fit, "states") else "row")

        names = [] if self.request.by is None else ["subgroup"]
        if isinstance(self.request.by, list):
            names.insert(0, "variable")
        if self.imputations:
            names.append("imputation")
        if not names:
            return of_fit(self.fit).reset_index()
        tables = {labels: of_fit(fit) for labels, fit in self._parts.items()}
        return pd.concat(tables, names=names).reset_index()

    @cached_property
    def brief(self) -> "Reporter":
        """The same at a few times: the user's, or else round ones that suit every subgroup."""
        if self.times:
            return self
        each = [
            round_times(fit.at_risk(), is_delayed=not fit.at_risk([0])["at_risk"].any())
            for fit in self._parts.values()
        ]
        return replace(self, times=min(each, key=max))

    @cached_property
    def printout(self) -> Printout:
        request, summaries = self.request, [self.fit]
        remarks = [_ROUND_TIMES] if self.times is None else []
        if request.inference.bootstrap:
            summaries.append(self._bootstrap)
            others = ["Tests", "coefficients"]
            if request.of_causes.quantile:
                others.append("quantiles")
            if request.page.report:
                others.append("the report")
            remarks.append(f"{', '.join(others)} and figures do not use the bootstrap.")
        from jaxipw._util.display import FEW, marking

        with marking():
            tables = dict(self.brief._printed())
        if any(table[FEW].any() for table in tables.values() if FEW in table):
            remarks.insert(0, _FEW_EVENTS)
        if request.extras.number_needed:
            usual = "occupation" if hasattr(self.fit, "states") else "cif"
            remarks.append(_THROUGH_INFINITY.format(_OUTCOMES.get(request.of, _OUTCOMES[usual])))
        return Printout(summaries, tables, remarks)

    def _printed(self) -> Iterator[tuple[str, "DataFrame"]]:
        request, inference, more = self.request, self.request.inference, self.request.of_causes
        errors, pointwise = inference.caption(), inference.caption(has_band=False)
        variance = f"the {inference.variance or 'corrected'} variance"
        if request.extras.baseline:
            yield "Baseline characteristics, before and after weighting", self.baseline()
        if more.rates:
            yield f"Events and rates per {more.per or 1000:,.10g}, with {pointwise}", self.rates()
        yield f"{_TITLES[request.of]}, with {errors}", self.curves(request.of)
        contrast = self.contrast(request.of, request.scale)
        comparison = "Ratio to" if request.scale == "ratio" else "Difference from"
        reference = printable(str(contrast["reference"].iloc[0]))
        yield f"{comparison} arm {reference}, with {errors}", contrast
        if request.by is not None and len(self.fit.fits) > 1:
            yield f"Test of interaction, with {variance}", self.interaction()
        if request.extras.e_value:
            yield f"Risk ratios and their E-values, with {pointwise}", self.e_value()
        if request.extras.number_needed:
            yield f"Numbers needed to treat, with {pointwise}", self.number_needed()
        if more.separable_effects:
            yield f"Separable effects, with {errors}", self.separable_effects()
        for kind in map(str, more.hazard_ratio or ()):
            yield f"{kind.capitalize()} hazard ratios, with {pointwise}", self.hazard_ratio(kind)
        for of, what in _QUANTILES.items() if more.quantile else ():
            yield f"Time by which a share has had {what}, with {variance}", self.quantile(of)
        for of in map(str, more.test or ()):
            limit = f" up to time {more.horizon:g}" if of == "cif" and more.horizon else ""
            yield f"{_TESTS[of]}{limit}, with {variance}", self.test(of)

    @property
    def _parts(self) -> dict[tuple[Any, ...], Any]:
        """Each single fit, by its subgroup and its imputation, as far as it has them."""
        groups: dict[tuple[Any, ...], Any] = {(): self.fit}
        if self.request.by is not None:
            has_pairs = isinstance(self.request.by, list)
            groups = {tuple(x) if has_pairs else (x,): fit for x, fit in self.fit.fits.items()}
        if not self.imputations:
            return groups
        return {
            (*labels, imputation): fit
            for labels, pooled in groups.items()
            for imputation, fit in zip(self.imputations, pooled.fits, strict=True)
        }

    @property
    def _ties(self) -> dict[str, Any]:
        return given(ties=self.request.of_causes.ties)

    @property
    def _against(self) -> dict[str, Any]:
        return given(reference=self.request.extras.against)

    def _errors(self, has_band: bool) -> dict[str, Any]:
        inference = self.request.inference
        return (inference.resampled if inference.bootstrap else inference.analytic)(has_band)

    def _table(self, method: str, has_band: bool = True, **options: Any) -> "DataFrame":
        options |= self._errors(has_band)
        if self.request.inference.bootstrap:
            return getattr(self._bootstrap, method)(**options)
        return getattr(self.fit, method)(self.times, **options)

    @cached_property
    def _bootstrap(self) -> Any:
        inference = self.request.inference
        options = given(seed=inference.seed, weights=inference.bootstrap_weights)
        return self.fit.bootstrap(self.times, inference.bootstrap, **options)


def round_times(at_risk: "DataFrame", is_delayed: bool = False) -> list[float]:
    """A few multiples of a round step, over the times at which no arm is thin."""
    counts = at_risk.groupby(["time", "arm"])["at_risk"].sum().unstack()
    followed = (counts >= _LEAST_SHARE_AT_RISK * counts.max()).all(axis=1)
    last = float(counts.index[followed].max() if followed.any() else counts.index.min())
    if last == 0:
        return [0.0]
    # With delayed entry, as on the scale of age, the arms are thin at first too.
    first = float(counts.index[followed].min()) if is_delayed and followed.sum() > 1 else 0.0
    power = 10.0 ** math.floor(math.log10((last - first) / _MOST_ROUND_TIMES))
    # Rounded, because 3 * 0.1 is a little more than 0.3, which may be the end of follow-up.
    steps = (step * power for step in (1, 2, 5, 10))
    grids = ([float(f"{(first // step + k) * step:.12g}") for k in range(1, 11)] for step in steps)
    within = ([time for time in grid if time <= last] for grid in grids)
    return next(times for times in within if len(times) <= _MOST_ROUND_TIMES)


Makers = dict[str, Callable[[Reporter], Any] | None]


def contents_of(
    request: ReportRequest,
    quantities: tuple[str, ...],
    keywords: dict[str, Any],
    more_tables: Makers,
) -> Contents[Reporter]:
    """Everything that a fit with these keywords may give."""
    model = keywords.get("propensity")
    has_scores = not (
        "known_weights" in keywords or model == "entropy" or hasattr(model, "log_weight")
    )
    has_model = not (
        keywords.keys() & {"known_weights", "known_propensity"} or hasattr(model, "folds")
    )
    has_covariates = keywords["covariates"] is not None
    is_described = has_covariates or bool(request.extras.baseline_column)
    tables: Makers = {
        "at_risk": lambda reporter: reporter.fit.at_risk(reporter.times),
        "balance": _call_fit("balance", wanted=has_covariates),
        "baseline": methodcaller("baseline") if is_described else None,
        "e_value": lambda reporter: reporter.brief.e_value(),
        "number_needed": lambda reporter: reporter.brief.number_needed(),
        "weights": methodcaller("by_subject", has_scores),
        "coefficients": _call_fit("coefficients", wanted=has_model, level=request.inference.level),
    }
    figures: Makers = {
        "balance": _call_fit("plot_balance", wanted=has_covariates),
        "baseline": (lambda x: x.fit.plot_balance(x.baseline())) if is_described else None,
        "overlap": _call_fit(
            "plot_overlap", wanted=has_scores, weighted=True, **request.figures.of_arms()
        ),
    }
    if "strategies" in keywords:
        tables["adherence"], figures["overlap"] = _call_fit("adherence"), None
        figures["adherence"] = _call_fit("plot_adherence", **request.figures.of_arms())
    if request.by is not None:
        tables["interaction"] = lambda reporter: reporter.brief.interaction()
        figures["forest"] = methodcaller("plot_forest")
        for kind in map(str, request.of_causes.hazard_ratio or ()):
            figures[f"forest_{kind.replace('-', '_')}"] = methodcaller("plot_forest", kind)
    return Contents(
        printout=lambda reporter: reporter.printout,
        main_table=methodcaller("curves", request.of),
        tables=_curve_tables(quantities) | tables | more_tables,
        figures=_curve_figures(request, quantities) | figures,
        last_step=methodcaller("write_report"),
    )


def competing_risks_tables(request: ReportRequest, keywords: dict[str, Any]) -> Makers:
    level = request.inference.level
    return {
        # Each time costs a pass over the subjects, so every event time could take hours.
        "separable_effects": lambda reporter: reporter.brief.separable_effects(),
        **{
            f"hazard_ratio_{kind.replace('-', '_')}": methodcaller("hazard_ratio", str(kind))
            for kind in HazardKind
        },
        **{
            f"{of}_quantile": methodcaller("quantile", of) if request.of_causes.quantile else None
            for of in ("cif", "survival")
        },
        "rates": methodcaller("rates"),
        "test_hazard": methodcaller("test", "hazard"),
        "test_cif": methodcaller("test", "cif"),
        **{
            f"{model}_coefficients": _call_fit(
                "coefficients", wanted=model in keywords, model=model, level=level
            )
            for model in ("censoring", "outcome")
        },
    }


def _curve_tables(quantities: tuple[str, ...]) -> Makers:
    tables: Makers = {}
    for of in quantities:
        tables[of] = methodcaller("curves", of)
        for scale in _SCALES:
            tables[f"{of}_{scale}"] = methodcaller("contrast", of, scale)
    return tables


def _curve_figures(request: ReportRequest, quantities: tuple[str, ...]) -> Makers:
    """Curves are drawn over all of follow-up, whatever the times of the tables."""
    figures: Makers = {}
    for of in quantities:
        options = _look(request, of, quantities) | request.inference.analytic()
        own = request.figures.of_main_curves() if of == request.of else {}
        figures[of] = _call_fit("plot", transform=request.transform_of(of), **options | own)
        for scale in _SCALES:
            figures[f"{of}_{scale}"] = _call_fit(
                "plot_contrast",
                wanted=(of, scale) == (request.of, request.scale),
                scale=scale,
                reference=request.extras.against,
                transform=request.contrast_transform(scale),
                **options | ({"percent": False} if scale == "ratio" else {}),
            )
    level = request.inference.level
    figures["intervals"] = _call_fit(
        "plot_intervals", level=level, **_look(request, request.of, quantities)
    )
    return figures


def _look(request: ReportRequest, of: str, quantities: tuple[str, ...]) -> dict[str, Any]:
    """The flags of the figures, as far as they apply to one quantity."""
    figures = request.figures
    # Survival has one panel, and the hazards of a multi-state model have those of transitions.
    odd = _OF_ANY_EVENT if "survival" in quantities else ("cumulative_hazard",)
    panels = figures.panels if (of in odd) == (request.of in odd) else None
    percent = figures.percent and of in _PROBABILITIES
    return figures.over_time() | given(of=of, percent=percent, panels=panels)


def _call_fit(
    method: str, *, wanted: bool = True, **options: Any
) -> Callable[[Reporter], Any] | None:
    """What calls a method of a reporter's fit, or None if that is not wanted."""
    return (lambda reporter: getattr(reporter.fit, method)(**options)) if wanted else None
