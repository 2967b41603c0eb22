"""`jaxipw simulate`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Annotated, Any, Literal, NamedTuple

import typer

import jaxipw
from jaxipw._util.errors import InputError
from jaxipw._util.options import between, one_of
from jaxipw.cli._cluster import executor_at
from jaxipw.cli._grids import function_at, names_a_file, read_analyses, read_scenarios
from jaxipw.cli._groups import given, given_in, numbers, option, refuse
from jaxipw.cli._inference import Level, Transform, plain_or_none
from jaxipw.cli._options import Method, Propensity, model
from jaxipw.cli._output import Contents, Output
from jaxipw.cli._report import Report

_study = partial(option, "Study")
_running = partial(option, "Where it runs")
_MODEL_OPTIONS: dict[str, Any] = {
    **dict.fromkeys(["propensity", "estimand"], str),
    **dict.fromkeys(["truncate", "penalty", "weight_decay"], float),
    **dict.fromkeys(["hidden", "network_seed"], int),
}
_STUDY_OPTIONS: dict[str, Any] = {
    **dict.fromkeys(["method", "covariates", "censoring", "outcome", "procedures"], str),
    "estimator": str,
    "truth": str,
    "bootstrap": int,
}


@dataclass(frozen=True)
class StudyFlags:
    design: Annotated[str | None, _study("NAME", "The same as DESIGN.")] = None
    n: Annotated[
        str | None, _study("LIST", "Subjects in each data set; 500 by default.", "--n")
    ] = None
    replicates: Annotated[int | None, _study("N", "Data sets; 1,000 by default.")] = None
    times: Annotated[str | None, _study("LIST", "As in 1,2,5; 1 to 8 by default.")] = None
    of: Annotated[
        str | None, _study("NAME", "cif (the default), survival, cumulative_hazard or time_lost.")
    ] = None
    scenario: Annotated[
        list[str] | None,
        _study("KEYWORD=LIST", "Values of a keyword of the design. Repeat it to cross several."),
    ] = None
    scenarios: Annotated[
        str | None, _study("FILE", "A table with a row for each scenario, in place of --scenario.")
    ] = None
    analysis: Annotated[
        list[str] | None,
        _study("NAME[:OPTIONS]", "As in 'balanced: propensity=cbps truncate=0.01'. Repeat it."),
    ] = None
    estimator: Annotated[str | None, model("FILE.py:NAME", "Your own estimator.")] = None
    truth: Annotated[
        str | None, _study("FILE.py:NAME", "A function of the times that gives the true values.")
    ] = None
    procedures: Annotated[
        str | None,
        _study("LIST", "Some of oracle,naive,corrected,bootstrap,weighted-aj,jackknife."),
    ] = None
    bootstrap: Annotated[int | None, _study("N", "Resamples of each data set.")] = None
    seed: Annotated[int | None, _study("N", "0 by default.")] = None
    method: Method = None
    covariates: Annotated[
        str | None, model("LIST", "Of the propensity model, counted from 0; all by default.")
    ] = None
    censoring: Annotated[str | None, model("LIST", "Those of a Cox model of censoring.")] = None
    outcome: Annotated[str | None, model("LIST", "Those of doubly-robust's Cox models.")] = None

    def keywords(self) -> dict[str, Any]:
        positions = {
            name: numbers(f"--{name}", getattr(self, name), int)
            for name in ("covariates", "censoring", "outcome")
        }
        procedures = self.procedures and [name.strip() for name in self.procedures.split(",")]
        times = numbers("--times", self.times)
        if self.scenario:
            refuse("beside --scenario", scenarios=self.scenarios)
        own = {name: function_at(getattr(self, name), name) for name in ("estimator", "truth")}
        is_file = self.design is not None and names_a_file(self.design)
        return given_in(self, "scenario", "analysis") | given(
            design=function_at(self.design, "design") if is_file else None,
            n=numbers("--n", self.n, int),
            times=times,
            scenarios=read_scenarios(self.scenario, self.scenarios),
            procedures=procedures,
            **own,
            **positions,
        )


def _check_transform(transform: str, of: str | None) -> None:
    """Before the study runs, since only its tables would object."""
    from jaxipw.core import OF_CAUSES
    from jaxipw.inference import TRANSFORMS_OF

    if of in OF_CAUSES:
        one_of("transform", transform, TRANSFORMS_OF[OF_CAUSES[of].scale])


def _analyses(study: StudyFlags, models: Propensity) -> dict[str, dict[str, Any]] | None:
    """Each has the flags of the command, but for those that it names itself."""
    analyses = {}
    for name, options in read_analyses(study.analysis or []).items():
        of_model, of_study = dict[str, Any](), dict[str, Any]()
        for flag, text in options.items():
            one_of(f"An option of --analysis {name!r}", flag, [*_MODEL_OPTIONS, *_STUDY_OPTIONS])
            kind = _MODEL_OPTIONS.get(flag) or _STUDY_OPTIONS[flag]
            try:
                (of_model if flag in _MODEL_OPTIONS else of_study)[flag] = kind(text)
            except ValueError:
                raise InputError(f"In --analysis {name!r}, {flag} cannot be {text!r}.") from None
        kept = Propensity(estimand=models.estimand, truncate=models.truncate)
        chosen = replace(kept if "propensity" in of_model else models, **of_model)
        analyses[name] = chosen.keywords() | StudyFlags(**of_study).keywords()
    return analyses or None


@dataclass(frozen=True)
class Running:
    scheduler: Annotated[
        str | None, _running("ADDRESS", "Use this running Dask cluster, not this machine's cores.")
    ] = None
    checkpoint: Annotated[
        str | None, _running("DIR", "Keep finished replicates here, and resume from them.")
    ] = None
    chunk_size: Annotated[int | None, _running("N", "Replicates computed at once.")] = None
    memory: Annotated[float | None, _running("BYTES", "Working memory, as in 2e9.")] = None
    devices: Annotated[str | None, _running("NAME", "A JAX platform, such as cpu.")] = None
    progress: Annotated[
        bool | None,
        _running(None, "Draw a bar; by default in a terminal.", "--progress/--no-progress"),
    ] = None


def simulate(
    *,
    name: Annotated[
        str | None,
        typer.Argument(metavar="DESIGN", help="paper (the default), paper-text, or FILE.py:NAME."),
    ] = None,
    study: StudyFlags,
    models: Propensity,
    level: Level = 0.95,
    transform: Transform = None,
    scale: Annotated[
        Literal["difference", "ratio"], _study("NAME", "Of the contrasts: difference or ratio.")
    ] = "difference",
    test: Annotated[
        Literal["hazard", "cif"] | None, _study("NAME", "Also find how often this test rejects.")
    ] = None,
    relative_to: Annotated[
        str | None,
        _study("NAME", "The analysis that precision is relative to; by default the first."),
    ] = None,
    output: Output,
    running: Running,
) -> None:
    """Measure bias, standard errors and coverage on simulated data."""
    if name is not None:
        refuse(f"beside the design {name!r}", design=study.design)
        study = replace(study, design=name)
    between("level", level, 0, 1)
    keywords = study.keywords() | given_in(running, "scheduler")
    keywords |= given(analyses=_analyses(study, models))

    if relative_to is not None:
        one_of("--relative-to", relative_to, keywords.get("analyses", ()))
    if transform is not None:
        _check_transform(transform, study.of)
    output.check()
    if output.is_one_table:
        refuse("on the one table of --format csv or json. Add --out", test=test)

    def compute() -> _Studied:
        with executor_at(running.scheduler) as executor:
            found = jaxipw.simulate(**keywords, **models.keywords(), executor=executor)
            return _Studied(found, test and found.test(test, level=level, executor=executor))

    is_grid = any(name in keywords for name in ("scenarios", "analyses")) or "," in (study.n or "")
    options = given(transform=transform, level=level)
    output.deliver(compute, _contents(options, scale, relative_to, test is not None, is_grid))


class _Studied(NamedTuple):
    study: Any
    tests: Any


def _contents(
    options: dict[str, Any], scale: str, relative_to: str | None, has_tests: bool, is_grid: bool
) -> Contents[_Studied]:
    def method(name: str, *arguments: Any, **keywords: Any) -> Callable[[_Studied], Any]:
        return lambda result: getattr(result.study, name)(*arguments, **keywords)

    level, transform = options["level"], options.get("transform")
    summary = method("summary", relative_to=relative_to, **options)
    contrast = method(
        "contrast", scale, level=level, transform=plain_or_none(transform), relative_to=relative_to
    )

    def report(result: _Studied) -> Report:
        against = "Ratio to" if scale == "ratio" else "Difference from"
        intervals = " ".join(filter(None, [f"{100 * level:g}%", transform, "intervals"]))
        tables = {
            f"Each arm, with {intervals}": summary(result),
            f"{against} the reference arm, with {100 * level:g}% intervals": contrast(result),
            **({"How often the test rejects": result.tests} if has_tests else {}),
        }
        brief = {name: table.filter(regex="(?<!_mcse)$") for name, table in tables.items()}
        return Report([result.study], brief, ["Monte Carlo errors are in --format csv and --out."])

    tables = {"summary": summary, "contrast": contrast, "estimates": method("estimates", **options)}
    if has_tests:
        tables["tests"] = attrgetter("tests")
    figures = {
        "coverage": method("plot_coverage", **options),
        "standard_errors": method("plot_standard_errors"),
        "replicates": method("plot_replicates", **options),
    }
    if is_grid:
        tables["failures"] = attrgetter("study.failures")
        figures = {
            name: method("plot_grid", name, **options) for name in ("coverage", "bias", "rmse")
        }
        figures["zip"] = method("plot_zip", **options)
    return Contents(report=report, main_table=summary, tables=tables, figures=figures)
