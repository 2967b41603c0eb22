"""`jaxipw fit`, `jaxipw fit-multistate` and `jaxipw fit-strategies`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

import jaxipw
from jaxipw._util.errors import InputError
from jaxipw.cli._flags import (
    CauseFlags,
    ExtraFlags,
    FigureFlags,
    InferenceFlags,
    PageFlags,
    SourceFlags,
    column,
    estimates,
    given,
    given_in,
    number_list,
    refuse,
)
from jaxipw.cli._model_flags import (
    ColumnFlags,
    HazardFlags,
    ModelFlags,
    PropensityFlags,
    WeightingFlags,
    model,
)
from jaxipw.cli._output import OutputFlags, check_file
from jaxipw.cli._reporter import Reporter, ReportRequest, competing_risks_tables, contents_of
from jaxipw.cli._strategy_flags import ProtocolFlags

if TYPE_CHECKING:
    from pandas import DataFrame

CausesCurve = Literal["cif", "survival", "cumulative_hazard", "time_lost", "restricted_mean"]
StatesCurve = Literal["occupation", "cumulative_hazard", "time_in_state"]
CausesFlag = Annotated[
    CausesCurve,
    estimates(
        "NAME", "What to print: cif, survival, cumulative_hazard, time_lost or restricted_mean."
    ),
]
ImputationFlag = Annotated[
    str | None, column("Which imputed data set a row is in. Each is fitted, and they are pooled.")
]


def fit(
    *,
    time: Annotated[str, column("The time to the first event or to censoring.")],
    event: Annotated[str, column("The cause, or that the subject was censored.")],
    entry: Annotated[str | None, column("The time of coming under observation.")] = None,
    weighting: WeightingFlags,
    by: Annotated[
        list[str] | None, column("Fit each subgroup apart, and test the interaction. Repeatable.")
    ] = None,
    imputation: ImputationFlag = None,
    models: PropensityFlags,
    hazards: HazardFlags,
    of: CausesFlag = "cif",
    inference: InferenceFlags,
    extras: ExtraFlags,
    of_causes: CauseFlags,
    figures: FigureFlags,
    output: OutputFlags,
    page: PageFlags,
    source: SourceFlags,
) -> None:
    """Estimate each cause's cumulative incidence had everyone been given each treatment."""
    groups = by[0] if by and len(by) == 1 else by or None
    request = ReportRequest(inference, of, extras, of_causes, figures, page, groups, imputation)
    keywords = given(time=time, event=event, entry=entry)
    keywords |= hazards.keywords() | weighting.keywords(models)
    tables = competing_risks_tables(request, keywords)
    contents = contents_of(request, get_args(CausesCurve), keywords, tables)
    _deliver("fit_subgroups" if by else "fit", keywords, request, contents, output, source)


def fit_multistate(
    *,
    id: Annotated[str, column("The subject.")],
    start: Annotated[str, column("The time at which a stay begins.")],
    stop: Annotated[str, column("The time at which it ends.")],
    state: Annotated[str, column("The state occupied.")],
    event: Annotated[str, column("The state entered next, or that the subject was censored.")],
    clock: Annotated[
        Literal["forward", "reset"] | None,
        model("NAME", "forward (Markov; the default) or reset (semi-Markov)."),
    ] = None,
    weighting: WeightingFlags,
    imputation: ImputationFlag = None,
    models: PropensityFlags,
    of: Annotated[
        StatesCurve,
        estimates("NAME", "What to print: occupation, cumulative_hazard or time_in_state."),
    ] = "occupation",
    inference: InferenceFlags,
    extras: ExtraFlags,
    figures: FigureFlags,
    output: OutputFlags,
    page: PageFlags,
    source: SourceFlags,
) -> None:
    """Estimate the probability of each state under each treatment, from a row for each stay."""
    request = ReportRequest(
        inference, of, extras, figures=figures, page=page, imputation=imputation
    )
    keywords = given(id=id, start=start, stop=stop, state=state, event=event, clock=clock)
    keywords |= weighting.keywords(models)
    contents = contents_of(request, get_args(StatesCurve), keywords, {})
    _deliver("fit_multistate", keywords, request, contents, output, source)


def fit_strategies(
    *,
    id: Annotated[str, column("The subject.")],
    start: Annotated[str, column("The time or date at which a row begins.")],
    stop: Annotated[
        str | None, column("That at which it ends; by default after one period.")
    ] = None,
    event: Annotated[str, column("The cause at its end, or a censored value.")],
    columns: ColumnFlags,
    imputation: ImputationFlag = None,
    protocol: ProtocolFlags,
    models: ModelFlags,
    of: CausesFlag = "cif",
    inference: InferenceFlags,
    extras: ExtraFlags,
    of_causes: CauseFlags,
    figures: FigureFlags,
    output: OutputFlags,
    page: PageFlags,
    source: SourceFlags,
) -> None:
    """Estimate each cause's cumulative incidence under strategies of treatment over time."""
    request = ReportRequest(inference, of, extras, of_causes, figures, page, None, imputation)
    keywords = given(id=id, start=start, stop=stop, event=event) | columns.columns()
    keywords |= protocol.keywords() | models.keywords()
    tables = competing_risks_tables(request, keywords)
    contents = contents_of(request, get_args(CausesCurve), keywords, tables)
    _deliver("fit_strategies", keywords, request, contents, output, source)


def _deliver(
    function: str,
    keywords: dict[str, Any],
    request: ReportRequest,
    contents: Any,
    output: OutputFlags,
    source: SourceFlags,
) -> None:
    _check(request, output)
    target = keywords["target"] if isinstance(keywords.get("target"), str) else None
    if target == "-":
        raise InputError("--target takes a file, and not standard input.")
    sources = [source.file, *filter(None, [target])]
    if request.page.report is not None:
        check_file(Path(request.page.report), output.overwrite, sources, output.out)

    def analyse() -> Reporter:
        frame = source.read()  # before JAX is imported, so that a bad file is refused sooner
        options = keywords | given(by=request.by)
        if target is not None:
            options["target"] = source.read_target(target)
        frames = _imputations(frame, request, options)
        fits = [_fit_one(function, each, options, label) for label, each in frames.items()]
        described = [_described(each, request, keywords) for each in frames.values()]
        if request.imputation is None:
            return Reporter(fits[0], request, times, described[0])
        return Reporter(jaxipw.pool(fits), request, times, described, tuple(frames))

    times = number_list("--times", request.inference.times)
    output.deliver(analyse, contents, sources)


def _check(request: ReportRequest, output: OutputFlags) -> None:
    """Refuse the flags that the others would leave without effect."""
    inference, extras = request.inference, request.extras
    has_report, of_causes = request.page.report is not None, request.of_causes
    if output.out is None and "cif" not in (of_causes.test or ()):
        refuse("without --test cif", horizon=of_causes.horizon)
    if output.out is None and not has_report and not of_causes.hazard_ratio:
        refuse("without --hazard-ratio", ties=of_causes.ties)
    if output.out is None and not of_causes.hazard_ratio:
        refuse("without --hazard-ratio", periods=of_causes.periods)
    if output.out is None and not of_causes.rates:
        refuse("without --rates", per=of_causes.per)
    output.check(has_report)
    request.figures.check(output.out is not None, has_report)
    if output.is_one_table:
        printed = given_in(request.of_causes, "horizon")
        printed |= given_in(extras, "baseline_column", "against")
        against = None if has_report else extras.against
        reason = f"with --format {output.format}, which prints one table. Add --out"
        refuse(reason, scale=inference.scale, against=against, **printed)
    if not (extras.baseline or has_report or output.out):
        refuse("without --baseline, --report or --out", baseline_column=extras.baseline_column)
    for flag, column_name in ("--by", request.by), ("--imputation", request.imputation):
        if column_name is not None and inference.bootstrap:
            raise InputError(f"--bootstrap is not supported with {flag}. Use --variance jackknife.")
    if request.imputation is not None and inference.band:
        raise InputError("--band is not supported with --imputation. Leave one of them out.")


def _imputations(
    frame: "DataFrame", request: ReportRequest, keywords: dict[str, Any]
) -> dict[Any, "DataFrame"]:
    from jaxipw.inputs import Table, split_imputations

    if request.imputation is None:
        return {None: frame}
    table = Table(frame)
    described = [table.find(x, "--baseline-column") for x in request.extras.baseline_column or ()]
    name = table.find(request.imputation, "--imputation")
    return split_imputations(frame, name, keywords, described)


def _fit_one(function: str, frame: "DataFrame", keywords: dict[str, Any], imputation: Any) -> Any:
    try:
        return getattr(jaxipw, function)(frame, **keywords)
    except (InputError, jaxipw.EstimationError) as error:
        if imputation is None:
            raise
        raise type(error)(f"In imputation {imputation!r}: {error}") from error


def _described(frame: "DataFrame", request: ReportRequest, keywords: dict[str, Any]) -> Any:
    """The further columns of the baseline table, with the ids of any stays."""
    from jaxipw.inputs import Table

    if not (names := request.extras.baseline_column):
        return None
    names = [*names, *([keywords["id"]] if "state" in keywords else [])]
    return frame[list(dict.fromkeys(Table(frame).find(x, "--baseline-column") for x in names))]
