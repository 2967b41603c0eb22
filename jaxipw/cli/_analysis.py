"""A fit's tables as the flags ask for them, whichever kind of fit it is."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from jaxipw.cli._extras import Extras, Figures, OfCauses, Page
from jaxipw.cli._groups import given
from jaxipw.cli._inference import Inference, plain_or_none
from jaxipw.cli._report import Report
from jaxipw.cli._terminal import printable, say

if TYPE_CHECKING:
    from pandas import DataFrame

_TITLES = {
    "cif": "Cumulative incidence",
    "survival": "Event-free survival",
    "cumulative_hazard": "Cumulative hazard",
    "time_lost": "Mean time lost",
    "occupation": "Probability of each state",
    "time_in_state": "Mean time in each state",
}
PROBABILITIES = ("cif", "survival", "occupation")
_TESTS = {"hazard": "Weighted log-rank test", "cif": "Test of the areas under the incidence curves"}
_QUANTILES = {"cif": "each cause", "survival": "any event"}
_ROUND_TIMES = "These times are round ones, picked for display. Choose your own with --times."
_MOST_ROUND_TIMES = 5
_LEAST_SHARE_AT_RISK = 0.1


@dataclass(frozen=True)
class Request:
    """What to report. `of` is the quantity that is printed and drawn."""

    inference: Inference
    of: str
    extras: Extras = field(default_factory=Extras)
    of_causes: OfCauses = field(default_factory=OfCauses)
    figures: Figures = field(default_factory=Figures)
    page: Page = field(default_factory=Page)
    by: str | None = None
    imputation: str | None = None

    @property
    def is_probability(self) -> bool:
        return self.of in PROBABILITIES

    @property
    def scale(self) -> str:
        return self.inference.scale or "difference"

    def transform_of(self, of: str) -> str | None:
        """A scale that only probabilities can have leaves the other curves of --out at theirs."""
        transform = self.inference.transform
        applies = of in (self.of, *PROBABILITIES) or transform in ("log", "plain")
        return transform if applies else None

    def contrast_transform(self, scale: str) -> str | None:
        return plain_or_none(self.inference.transform) if scale == "difference" else None


@dataclass(frozen=True)
class FittedRequest:
    fit: Any
    request: Request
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
        return source.hazard_ratio(
            kind, **self._against, **self._ties, **self._errors(has_band=False)
        )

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
        options |= {"panels": figures.panels if request.of != "survival" else None}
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
        first = table.columns.intersection(["subgroup"]).append(table.columns[-2:])
        return table[first.append(table.columns.difference(first, sort=False))]

    def test(self, of: str) -> "DataFrame":
        horizon = self.request.of_causes.horizon if of == "cif" else None
        return self.fit.test(of, **given(horizon=horizon, variance=self.request.inference.variance))

    def by_subject(self, has_scores: bool) -> "DataFrame":
        import pandas as pd

        def of_fit(fit: Any) -> "DataFrame":
            table = fit.weights.to_frame()
            if has_scores:
                table = table.join(fit.propensity_scores.add_prefix("propensity_"))
            return table.rename_axis("id" if hasattr(fit, "states") else "row")

        names = ["subgroup"] * (self.request.by is not None) + ["imputation"] * bool(
            self.imputations
        )
        if not names:
            return of_fit(self.fit).reset_index()
        tables = {labels: of_fit(fit) for labels, fit in self._parts.items()}
        return pd.concat(tables, names=names).reset_index()

    @cached_property
    def brief(self) -> "FittedRequest":
        """The same at a few times: the user's, or else round ones that suit every subgroup."""
        if self.times:
            return self
        each = [
            round_times(fit.at_risk(), is_delayed=not fit.at_risk([0])["at_risk"].any())
            for fit in self._parts.values()
        ]
        return replace(self, times=min(each, key=max))

    @cached_property
    def report(self) -> Report:
        request, remarks = self.request, [_ROUND_TIMES] * (self.times is None)
        if request.inference.bootstrap:
            others = ["Tests", "coefficients", *["quantiles"] * bool(request.of_causes.quantile)]
            others += ["the report"] * bool(request.page.report) + ["figures"]
            remarks.append(f"{', '.join(others[:-1])} and {others[-1]} do not use the bootstrap.")
        summaries = [self.fit, self._bootstrap] if request.inference.bootstrap else [self.fit]
        return Report(summaries, dict(self.brief._printed()), remarks)

    def _printed(self) -> Iterator[tuple[str, "DataFrame"]]:
        request, inference, more = self.request, self.request.inference, self.request.of_causes
        errors, pointwise = inference.caption(), inference.caption(has_band=False)
        variance = f"the {inference.variance or 'corrected'} variance"
        if request.extras.baseline:
            yield "Baseline characteristics, before and after weighting", self.baseline()
        yield f"{_TITLES[request.of]}, with {errors}", self.curves(request.of)
        contrast = self.contrast(request.of, request.scale)
        comparison = "Ratio to" if request.scale == "ratio" else "Difference from"
        reference = printable(str(contrast["reference"].iloc[0]))
        yield f"{comparison} arm {reference}, with {errors}", contrast
        if request.by is not None and len(self.fit.fits) > 1:
            yield f"Test of interaction, with {variance}", self.interaction()
        if request.extras.e_value:
            yield f"Risk ratios and their E-values, with {pointwise}", self.e_value()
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
            groups = {(label,): fit for label, fit in self.fit.fits.items()}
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
