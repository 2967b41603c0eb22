"""`jaxipw fit` and `jaxipw fit-multistate`."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated, Any, Literal, get_args

import jaxipw
from jaxipw._errors import InputError
from jaxipw.cli._analysis import Analysis, Request
from jaxipw.cli._contents import competing_risks_tables, of_any_fit
from jaxipw.cli._groups import given, given_in, numbers, refuse
from jaxipw.cli._inference import Inference, estimates
from jaxipw.cli._options import Method, Propensity, Source, Weighting, column, model, terms
from jaxipw.cli._output import Output

OfCauses = Literal["cif", "survival", "cumulative_hazard", "time_lost"]
OfStates = Literal["occupation", "cumulative_hazard", "time_in_state"]


class Test(StrEnum):  # typer takes no list of literals
    HAZARD = "hazard"
    CIF = "cif"


@dataclass(frozen=True)
class FollowUp:
    time: Annotated[str, column("The time to the first event or to censoring.")]
    event: Annotated[str, column("The cause, or that the subject was censored.")]
    entry: Annotated[str | None, column("The time of coming under observation.")] = None


@dataclass(frozen=True)
class Hazards:
    method: Method = None
    censoring: Annotated[
        str | None, model("FORMULA", "Weight by a Cox model of censoring on these covariates.")
    ] = None
    censoring_column: Annotated[
        list[str] | None, model("COLUMN", "The same by exact name. Repeatable.")
    ] = None
    outcome: Annotated[
        str | None, model("FORMULA", "Covariates of the causes' Cox models, for doubly-robust.")
    ] = None
    outcome_column: Annotated[
        list[str] | None, model("COLUMN", "The same by exact name. Repeatable.")
    ] = None

    def keywords(self) -> dict[str, Any]:
        return given(
            method=self.method,
            censoring=terms("censoring", self.censoring, self.censoring_column),
            outcome=terms("outcome", self.outcome, self.outcome_column),
        )


@dataclass(frozen=True)
class Stays:
    id: Annotated[str, column("The subject.")]
    start: Annotated[str, column("The time at which a stay begins.")]
    stop: Annotated[str, column("The time at which it ends.")]
    state: Annotated[str, column("The state occupied.")]
    event: Annotated[str, column("The state entered next, or that the subject was censored.")]
    clock: Annotated[
        Literal["forward", "reset"] | None,
        model("NAME", "forward (Markov; the default) or reset (semi-Markov)."),
    ] = None


def fit(
    *,
    follow_up: FollowUp,
    weighting: Weighting,
    models: Propensity,
    hazards: Hazards,
    of: Annotated[
        OfCauses, estimates("NAME", "What to print: cif, survival, cumulative_hazard or time_lost.")
    ] = "cif",
    inference: Inference,
    separable_effects: Annotated[
        bool, estimates(None, "Also print direct and indirect effects.", "--separable-effects")
    ] = False,
    test: Annotated[
        list[Test] | None,
        estimates("NAME", "Also print a test: hazard (log-rank) or cif (areas). Repeatable."),
    ] = None,
    horizon: Annotated[
        float | None, estimates("TIME", "Where the areas of --test cif end.")
    ] = None,
    output: Output,
    source: Source,
) -> None:
    """Estimate each cause's cumulative incidence had everyone been given each treatment."""
    if output.out is None and "cif" not in (test or ()):
        refuse("without --test cif", horizon=horizon)
    if horizon is not None and not 0 < horizon < math.inf:
        raise InputError(f"--horizon must be a positive time, not {horizon:g}.")
    _check_printed(output, scale=inference.scale, separable_effects=separable_effects, test=test)
    request = Request(inference, of, separable_effects, tuple(map(str, test or ())), horizon)
    keywords = given_in(follow_up) | hazards.keywords() | weighting.keywords(models)
    tables = competing_risks_tables(request, keywords)
    contents = of_any_fit(request, get_args(OfCauses), keywords, tables)
    output.deliver(lambda: _analyse("fit", source, keywords, request), contents, source.file)


def fit_multistate(
    *,
    stays: Stays,
    weighting: Weighting,
    models: Propensity,
    of: Annotated[
        OfStates,
        estimates("NAME", "What to print: occupation, cumulative_hazard or time_in_state."),
    ] = "occupation",
    inference: Inference,
    output: Output,
    source: Source,
) -> None:
    """Estimate the probability of each state under each treatment, from a row for each stay."""
    _check_printed(output, scale=inference.scale)
    request, keywords = Request(inference, of), given_in(stays) | weighting.keywords(models)
    contents = of_any_fit(request, get_args(OfStates), keywords, {})
    output.deliver(
        lambda: _analyse("fit_multistate", source, keywords, request), contents, source.file
    )


def _check_printed(output: Output, **flags: Any) -> None:
    if output.is_one_table:
        refuse(f"with --format {output.format}, which prints one table. Add --out", **flags)


def _analyse(function: str, source: Source, keywords: dict[str, Any], request: Request) -> Analysis:
    frame = source.read()  # before JAX is imported, so that a bad file is refused sooner
    fitted = getattr(jaxipw, function)(frame, **keywords)
    return Analysis(fitted, request, numbers("--times", request.inference.times))
