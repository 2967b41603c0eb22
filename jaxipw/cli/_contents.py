"""The tables and figures that `--out` writes for a fit."""

from collections.abc import Callable
from operator import methodcaller
from typing import Any

from jaxipw.cli._analysis import PROBABILITIES, FittedRequest, Request
from jaxipw.cli._extras import Kind
from jaxipw.cli._groups import given
from jaxipw.cli._output import Contents

Makers = dict[str, Callable[[FittedRequest], Any] | None]

_SCALES = ("difference", "ratio")


def contents_of(
    request: Request, quantities: tuple[str, ...], keywords: dict[str, Any], more_tables: Makers
) -> Contents[FittedRequest]:
    """Everything that a fit with these keywords may give."""
    has_scores = "known_weights" not in keywords and keywords.get("propensity") != "entropy"
    has_model = not keywords.keys() & {"known_weights", "known_propensity"}
    has_covariates = keywords["covariates"] is not None
    is_described = has_covariates or bool(request.extras.baseline_column)
    tables: Makers = {
        "at_risk": lambda analysis: analysis.fit.at_risk(analysis.times),
        "balance": _call_fit("balance", wanted=has_covariates),
        "baseline": methodcaller("baseline") if is_described else None,
        "e_value": lambda analysis: analysis.brief.e_value(),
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
    if request.by is not None:
        tables["interaction"] = lambda analysis: analysis.brief.interaction()
        figures["forest"] = methodcaller("plot_forest")
        for kind in map(str, request.of_causes.hazard_ratio or ()):
            figures[f"forest_{kind.replace('-', '_')}"] = methodcaller("plot_forest", kind)
    return Contents(
        report=lambda analysis: analysis.report,
        main_table=methodcaller("curves", request.of),
        tables=_curve_tables(quantities) | tables | more_tables,
        figures=_curve_figures(request, quantities) | figures,
        last_step=methodcaller("write_report"),
    )


def competing_risks_tables(request: Request, keywords: dict[str, Any]) -> Makers:
    level = request.inference.level
    return {
        # Each time costs a pass over the subjects, so every event time could take hours.
        "separable_effects": lambda analysis: analysis.brief.separable_effects(),
        **{
            f"hazard_ratio_{kind.replace('-', '_')}": methodcaller("hazard_ratio", str(kind))
            for kind in Kind
        },
        **{
            f"{of}_quantile": methodcaller("quantile", of) if request.of_causes.quantile else None
            for of in ("cif", "survival")
        },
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


def _curve_figures(request: Request, quantities: tuple[str, ...]) -> Makers:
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


def _look(request: Request, of: str, quantities: tuple[str, ...]) -> dict[str, Any]:
    """The flags of the figures, as far as they apply to one quantity."""
    figures = request.figures
    # Survival has one panel, and the hazards of a multi-state model have those of transitions.
    odd_one = "survival" if "survival" in quantities else "cumulative_hazard"
    panels = figures.panels if (of == odd_one) == (request.of == odd_one) else None
    percent = figures.percent and of in PROBABILITIES
    return figures.over_time() | given(of=of, percent=percent, panels=panels)


def _call_fit(
    method: str, *, wanted: bool = True, **options: Any
) -> Callable[[FittedRequest], Any] | None:
    """What calls a method of an analysis's fit, or None if that is not wanted."""
    return (lambda analysis: getattr(analysis.fit, method)(**options)) if wanted else None
