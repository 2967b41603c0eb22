"""`jaxipw simulate`, with its grids, the functions in the user's files, and the Dask cluster."""

import shlex
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Annotated, Any, Literal

import typer

import jaxipw
from jaxipw._util.errors import InputError, between, one_of
from jaxipw.cli._flags import (
    LevelFlag,
    TransformFlag,
    given,
    given_in,
    number_list,
    option,
    plain_or_none,
    refuse,
)
from jaxipw.cli._model_flags import MethodFlag, PropensityFlags, model
from jaxipw.cli._output import Contents, OutputFlags, Printout
from jaxipw.cli._python_files import function_at, names_a_file
from jaxipw.cli._terminal import say

Studied = tuple[Any, Any]  # a study, and how often its test rejects if that was asked

_study = partial(option, "Study")
_running = partial(option, "Where it runs")
_MODEL_OPTIONS: dict[str, Any] = {
    **dict.fromkeys(["propensity", "estimand"], str),
    **dict.fromkeys(["truncate", "trim", "max_weight", "penalty", "weight_decay"], float),
    **dict.fromkeys(["hidden", "network_seed"], int),
}
_STUDY_OPTIONS: dict[str, Any] = {
    **dict.fromkeys(["method", "covariates", "censoring", "outcome", "procedures"], str),
    "estimator": str,
    "truth": str,
    "target": str,
    "bootstrap": int,
}

_RATIOS = "cause-specific", "subdistribution"
_WORDS = {"true": True, "false": False, "none": None}

_RESUME = "With --checkpoint, finished replicates are kept, and the same command resumes."


@dataclass(frozen=True)
class StudyFlags:
    design: Annotated[str | None, _study("NAME", "The same as DESIGN.")] = None
    n: Annotated[
        str | None, _study("LIST", "Subjects in each data set; 500 by default.", "--n")
    ] = None
    replicates: Annotated[int | None, _study("N", "Data sets; 1,000 by default.")] = None
    times: Annotated[str | None, _study("LIST", "As in 1,2,5; 1 to 8 by default.")] = None
    of: Annotated[
        str | None,
        _study(
            "NAME",
            "cif (the default), survival, cumulative_hazard, time_lost or restricted_mean; or the "
            "hazard ratio cause-specific or subdistribution.",
        ),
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
    target: Annotated[
        str | None,
        model("LIST", "The covariates' means in a target, or its design as FILE.py:NAME."),
    ] = None
    truth: Annotated[
        str | None, _study("FILE.py:NAME", "A function of the times that gives the true values.")
    ] = None
    procedures: Annotated[
        str | None,
        _study("LIST", "Some of oracle,naive,corrected,bootstrap,weighted-aj,jackknife."),
    ] = None
    bootstrap: Annotated[int | None, _study("N", "Resamples of each data set.")] = None
    seed: Annotated[int | None, _study("N", "0 by default.")] = None
    method: MethodFlag = None
    covariates: Annotated[
        str | None, model("LIST", "Of the propensity model, counted from 0; all by default.")
    ] = None
    censoring: Annotated[str | None, model("LIST", "Those of a Cox model of censoring.")] = None
    outcome: Annotated[str | None, model("LIST", "Those of doubly-robust's Cox models.")] = None

    def keywords(self) -> dict[str, Any]:
        positions = {
            name: number_list(f"--{name}", getattr(self, name), int)
            for name in ("covariates", "censoring", "outcome")
        }
        procedures = self.procedures and [name.strip() for name in self.procedures.split(",")]
        times = number_list("--times", self.times)
        if self.scenario:
            refuse("beside --scenario", scenarios=self.scenarios)
        own = {name: function_at(getattr(self, name), name) for name in ("estimator", "truth")}
        is_drawn = self.target is not None and names_a_file(self.target)
        target = (
            function_at(self.target, "target") if is_drawn else number_list("--target", self.target)
        )
        is_file = self.design is not None and names_a_file(self.design)
        return given_in(self, "scenario", "analysis") | given(
            design=function_at(self.design, "design") if is_file else None,
            n=number_list("--n", self.n, int),
            times=times,
            scenarios=_read_scenarios(self.scenario, self.scenarios),
            procedures=procedures,
            target=target,
            **own,
            **positions,
        )


def _check_transform(transform: str, of: str | None) -> None:
    """Before the study runs, since only its tables would object."""
    from jaxipw.core import OF_CAUSES
    from jaxipw.inference import TRANSFORMS_OF

    if of in _RATIOS:
        one_of("transform", transform, ["log", "plain"])
    elif of in OF_CAUSES:
        one_of("transform", transform, TRANSFORMS_OF[OF_CAUSES[of].scale])


def _analyses(study: StudyFlags, models: PropensityFlags) -> dict[str, dict[str, Any]] | None:
    """Each has the flags of the command, but for those that it names itself."""
    analyses = {}
    for name, options in _read_analyses(study.analysis or []).items():
        of_model, of_study = dict[str, Any](), dict[str, Any]()
        for flag, text in options.items():
            one_of(f"An option of --analysis {name!r}", flag, [*_MODEL_OPTIONS, *_STUDY_OPTIONS])
            kind = _MODEL_OPTIONS.get(flag) or _STUDY_OPTIONS[flag]
            try:
                (of_model if flag in _MODEL_OPTIONS else of_study)[flag] = kind(text)
            except ValueError:
                raise InputError(f"In --analysis {name!r}, {flag} cannot be {text!r}.") from None
        of_any_model = "estimand", "truncate", "trim", "max_weight"
        kept = PropensityFlags(**{name: getattr(models, name) for name in of_any_model})
        chosen = replace(kept if "propensity" in of_model else models, **of_model)
        analyses[name] = chosen.keywords() | StudyFlags(**of_study).keywords()
    return analyses or None


@dataclass(frozen=True)
class RunningFlags:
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
    models: PropensityFlags,
    level: LevelFlag = 0.95,
    transform: TransformFlag = None,
    scale: Annotated[
        Literal["difference", "ratio"] | None,
        _study("NAME", "Of the contrasts: difference (the default) or ratio."),
    ] = None,
    test: Annotated[
        Literal["hazard", "cif"] | None, _study("NAME", "Also find how often this test rejects.")
    ] = None,
    relative_to: Annotated[
        str | None,
        _study("NAME", "The analysis that precision is relative to; by default the first."),
    ] = None,
    output: OutputFlags,
    running: RunningFlags,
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
    if study.of in _RATIOS and scale == "difference":
        refuse(f"with --of {study.of}, which is a ratio", scale=scale)
    output.check()
    if output.is_one_table:
        refuse("on the one table of --format csv or json. Add --out", test=test)

    def compute() -> Studied:
        with _executor_at(running.scheduler) as executor:
            found = jaxipw.simulate(**keywords, **models.keywords(), executor=executor)
            return found, test and found.test(test, level=level, executor=executor)

    is_grid = any(name in keywords for name in ("scenarios", "analyses")) or "," in (study.n or "")
    usual = "ratio" if study.of in _RATIOS else "difference"
    options = given(transform=transform, level=level)
    output.deliver(
        compute, _contents(options, scale or usual, relative_to, test is not None, is_grid)
    )


def _contents(
    options: dict[str, Any], scale: str, relative_to: str | None, has_tests: bool, is_grid: bool
) -> Contents[Studied]:
    def method(name: str, *arguments: Any, **keywords: Any) -> Callable[[Studied], Any]:
        return lambda result: getattr(result[0], name)(*arguments, **keywords)

    level, transform = options["level"], options.get("transform")
    summary = method("summary", relative_to=relative_to, **options)
    contrast = method(
        "contrast", scale, level=level, transform=plain_or_none(transform), relative_to=relative_to
    )

    def printout(result: Studied) -> Printout:
        study, tests = result
        against = "Ratio to" if scale == "ratio" else "Difference from"
        intervals = " ".join(filter(None, [f"{100 * level:g}%", transform, "intervals"]))
        tables = {f"Estimates, with {intervals}": (own := summary(result))}
        if "time" in own:  # and so there are curves to compare
            contrasts = f"{against} the reference arm, with {100 * level:g}% intervals"
            tables = {f"Each arm, with {intervals}": own, contrasts: contrast(result)}
        tables |= {"How often the test rejects": tests} if has_tests else {}
        brief = {name: table.filter(regex="(?<!_mcse)$") for name, table in tables.items()}
        return Printout([study], brief, ["Monte Carlo errors are in --format csv and --out."])

    tables = {"summary": summary, "contrast": contrast, "estimates": method("estimates", **options)}
    if has_tests:
        tables["tests"] = itemgetter(1)
    figures = {
        "coverage": method("plot_coverage", **options),
        "standard_errors": method("plot_standard_errors"),
        "replicates": method("plot_replicates", **options),
    }
    if is_grid:
        tables["failures"] = lambda result: result[0].failures
        figures = {
            name: method("plot_grid", name, **options) for name in ("coverage", "bias", "rmse")
        }
        figures["zip"] = method("plot_zip", **options)
    return Contents(printout=printout, main_table=summary, tables=tables, figures=figures)


def _read_scenarios(flags: list[str] | None, file: str | None) -> Any:
    if file is not None:
        from jaxipw.files import read_table

        return read_table(file)
    scenarios: dict[str, list[Any]] = {}
    for flag in flags or []:
        name, _, values = (part.strip() for part in flag.partition("="))
        texts = [each.strip() for each in values.split(",")]
        if not (name and all(texts)) or name in scenarios:
            raise InputError(
                f"--scenario takes a new keyword and its values, as in effect=0,1, not {flag!r}."
            )
        scenarios[name] = list(map(_value, texts))
    return scenarios or None


def _read_analyses(flags: list[str]) -> dict[str, dict[str, str]]:
    analyses: dict[str, dict[str, str]] = {}
    for flag in flags:
        name, _, rest = (part.strip() for part in flag.partition(":"))
        try:
            pairs = [word.split("=", 1) for word in shlex.split(rest)]
            options = {option.replace("-", "_"): value for option, value in pairs}
        except ValueError:
            options, pairs = {}, [[]]
        if not name or "=" in name or name in analyses or len(options) < len(pairs):
            raise InputError(
                "--analysis takes a new name and then its options, each once, as in "
                f"'balanced: propensity=cbps truncate=0.01', not {flag!r}."
            )
        analyses[name] = options
    return analyses


def _value(text: str) -> Any:
    for kind in int, float:
        with suppress(ValueError):
            return kind(text)
    return _WORDS.get(text.lower(), text)


@contextmanager
def _executor_at(address: str | None) -> Iterator[Any]:
    """Yield a client, or None without an address. A failure of the cluster is a BrokenExecutor."""
    if address is None:
        yield None
        return
    with _connect(address) as client:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        try:
            if not client.nthreads():
                say(f"The scheduler at {address!r} has no workers yet. Waiting for one.")
            yield client
        except KilledWorker:
            raise BrokenExecutor(
                "The same replicates killed several workers, as happens when memory runs out. "
                f"Lower --memory or --chunk-size, or see the workers' logs. {_RESUME}"
            ) from None
        except (BrokenExecutor, CancelledError, CommClosedError):
            raise BrokenExecutor(
                f"The cluster at {address!r} went away or cancelled the run. {_RESUME}"
            ) from None


def _connect(address: str) -> Any:
    if not address.strip():
        raise InputError("--scheduler is empty. Give an address, such as tcp://127.0.0.1:8786.")
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'jaxipw[dask]'.") from None
    say(f"Connecting to the scheduler at {address!r}.")
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address!r} ({error}). Check that it is running, "
            "and that the address is like tcp://127.0.0.1:8786."
        ) from None
