"""The flags that commands share, each declared once as a field of a dataclass.

They say what to read, which estimates and errors to report, and what a paper adds
to the curves. None stands for a flag left out.
"""

import inspect
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from enum import StrEnum
from functools import partial, wraps
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer.core import TyperCommand

import jaxipw
from jaxipw._util.errors import InputError, between, whole_number

if TYPE_CHECKING:
    from pandas import DataFrame


class StrictCommand(TyperCommand):
    """Refuses a second value for a flag that takes one. Typer would drop the first."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        *_, seen = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(seen).items():
            if count > 1 and not option.multiple:
                raise InputError(f"{option.opts[0]} is given {count} times. Give it once.")
        return super().parse_args(ctx, args)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command as typer needs it, with each dataclass parameter spread into its fields."""

    @wraps(command)
    def spread(**values: Any) -> None:
        _call(command, values)

    flat = [each.replace(kind=each.KEYWORD_ONLY) for each in _leaves(command)]
    spread.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    spread.__annotations__ = {each.name: each.annotation for each in flat}
    return spread


def _leaves(target: Any) -> list[inspect.Parameter]:
    return [
        leaf
        for each in inspect.signature(target).parameters.values()
        for leaf in (_leaves(each.annotation) if is_dataclass(each.annotation) else [each])
    ]


def _call(target: Any, values: dict[str, Any]) -> Any:
    return target(
        **{
            name: _call(each.annotation, values) if is_dataclass(each.annotation) else values[name]
            for name, each in inspect.signature(target).parameters.items()
        }
    )


def option(panel: str, metavar: str | None, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar or "", help=help, rich_help_panel=panel)


def given(**values: Any) -> dict[str, Any]:
    """Those that the user set. For the others, the library's own defaults hold."""
    return {name: value for name, value in values.items() if value is not None}


def given_in(group: Any, *but: str) -> dict[str, Any]:
    return given(**{f.name: getattr(group, f.name) for f in fields(group) if f.name not in but})


def refuse(reason: str, **values: Any) -> None:
    """Stop if any of these flags is set, because it would be ignored."""
    for name, value in given(**values).items():
        if value is not False:
            raise InputError(f"--{name.replace('_', '-')} has no effect {reason}.")


def number_list(flag: str, text: str | None, kind: type = float) -> list[Any] | None:
    """The numbers in a list such as `1,2,5`."""
    if text is None:
        return None
    try:
        return [kind(part) for part in text.split(",")]
    except ValueError:
        what = "whole numbers" if kind is int else "numbers"
        raise InputError(
            f"{flag} takes {what} with commas between them, as in 1,2,5, not {text!r}."
        ) from None


column = partial(option, "Columns", "COLUMN")
_reading = partial(option, "Reading the file (each overrides a guess)")


@dataclass(frozen=True)
class SourceFlags:
    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE",
            help="Delimited text, Excel, Parquet, Feather, Stata, SAS or SPSS, or - for standard "
            "input.",
        ),
    ]
    input_format: Annotated[
        Literal["csv", "excel", "parquet", "feather", "stata", "sas", "spss"] | None,
        _reading("NAME", "csv (any delimited text), excel, parquet, feather, stata, sas or spss."),
    ] = None
    encoding: Annotated[str | None, _reading("NAME", "Such as cp1250.")] = None
    delimiter: Annotated[str | None, _reading("MARK", "Between cells: one mark, or tab.")] = None
    decimal: Annotated[str | None, _reading("MARK", "The decimal mark: '.' or ','.")] = None
    thousands: Annotated[str | None, _reading("MARK", "The thousands mark; '' for none.")] = None
    skip_rows: Annotated[int | None, _reading("N", "Lines above the column names.")] = None
    sheet: Annotated[str | None, _reading("NAME", "An Excel sheet, by its name.")] = None
    na_values: Annotated[
        list[str] | None, _reading("VALUE", "A further value that means missing. Repeatable.")
    ] = None
    text_columns: Annotated[
        list[str] | None,
        _reading("COLUMN", "Keep these codes as text, so that 007 and NA are labels. Repeatable."),
    ] = None

    def read(self) -> "DataFrame":
        options = given_in(self, "file", "input_format")
        frame = jaxipw.read_table(self.file, format=self.input_format, **options)
        frame.index = range(1, len(frame) + 1)  # outside Python, people count rows from 1
        return frame

    def read_target(self, file: str) -> "DataFrame":
        """Its format is guessed afresh, but its codes and missing values are those of the data."""
        from jaxipw.inputs import Table

        target = SourceFlags(file, na_values=self.na_values).read()
        if codes := [name for name in self.text_columns or () if Table(target).has(name)]:
            return SourceFlags(file, na_values=self.na_values, text_columns=codes).read()
        return target


estimates = partial(option, "Estimates")
errors = partial(option, "Errors and intervals")

LevelFlag = Annotated[float, errors("X", "The confidence level.")]
TransformFlag = Annotated[
    Literal["cloglog", "logit", "log", "plain"] | None,
    errors("NAME", "The scale of the curves' intervals: cloglog, logit, log or plain."),
]


@dataclass(frozen=True)
class InferenceFlags:
    times: Annotated[
        str | None,
        estimates(
            "LIST", "As in 1,2,5. By default every event time or, as text, a few round ones."
        ),
    ] = None
    scale: Annotated[
        Literal["difference", "ratio"] | None,
        estimates("NAME", "Compare the arms by their difference (the default) or ratio."),
    ] = None
    variance: Annotated[
        Literal["corrected", "naive", "jackknife", "martingale"] | None,
        errors("NAME", "corrected (the default), naive, jackknife or, for the hazard, martingale."),
    ] = None
    level: LevelFlag = 0.95
    transform: TransformFlag = None
    band: Annotated[
        bool, errors(None, "Add a band that holds at all of a table's times at once.", "--band")
    ] = False
    bootstrap: Annotated[
        int | None, errors("N", "Take the tables' errors from N bootstrap replicates.")
    ] = None
    bootstrap_weights: Annotated[
        Literal["multinomial", "bayesian"] | None,
        errors("NAME", "multinomial (the default) or bayesian."),
    ] = None
    interval: Annotated[
        Literal["normal", "percentile"] | None,
        errors("NAME", "The bootstrap's intervals: normal (the default) or percentile."),
    ] = None
    seed: Annotated[int | None, errors("N", "Of --band and --bootstrap; 0 by default.")] = None

    def __post_init__(self) -> None:
        between("level", self.level, 0, 1)
        number_list("--times", self.times)
        if self.seed is not None:
            whole_number("seed", self.seed, least=0)
        if self.bootstrap is None:
            flags = {"bootstrap_weights": self.bootstrap_weights, "interval": self.interval}
            refuse("without --bootstrap", **flags)
        elif self.bootstrap < 2:
            raise InputError("--bootstrap needs at least 2 replicates for a standard error.")
        else:
            refuse("with --bootstrap, whose replicates give the errors", variance=self.variance)
        if self.bootstrap is None and not self.band and self.variance != "jackknife":
            refuse("without --band or --bootstrap", seed=self.seed)
        if self.interval == "percentile" and not self.band:
            refuse("on percentile intervals", transform=self.transform)

    def analytic(self, has_band: bool = True) -> dict[str, Any]:
        """The keywords of a fit's own tables and figures, some of which can have no band."""
        band = self.band if has_band else None
        return given(variance=self.variance, level=self.level, band=band, seed=self.seed)

    def resampled(self, has_band: bool = True) -> dict[str, Any]:
        """The keywords of a bootstrap's tables."""
        return given(interval=self.interval, level=self.level, band=self.band if has_band else None)

    def caption(self, has_band: bool = True) -> str:
        source = "bootstrap" if self.bootstrap else self.variance or "corrected"
        intervals = "percentile intervals" if self.interval == "percentile" else "intervals"
        bands = " and bands" if self.band and has_band else ""
        return f"{source} errors and {100 * self.level:g}% {intervals}{bands}"


def plain_or_none(transform: str | None) -> str | None:
    """Of the scales of the curves, only the plain one says anything about a difference."""
    return transform if transform == "plain" else None


_figure = partial(option, "Figures")


class HazardKind(StrEnum):  # typer takes no list of literals
    CAUSE_SPECIFIC = "cause-specific"
    SUBDISTRIBUTION = "subdistribution"


class TestKind(StrEnum):
    HAZARD = "hazard"
    CIF = "cif"


@dataclass(frozen=True)
class ExtraFlags:
    """For either kind of fit."""

    against: Annotated[
        str | None, estimates("VALUE", "Compare the arms with this one, in place of --reference.")
    ] = None
    e_value: Annotated[
        bool, estimates(None, "Also print the risk ratios with their E-values.", "--e-value")
    ] = False
    number_needed: Annotated[
        bool, estimates(None, "Also print the numbers needed to treat.", "--number-needed")
    ] = False
    baseline: Annotated[
        bool, estimates(None, "Also print the table of baseline characteristics.", "--baseline")
    ] = False
    baseline_column: Annotated[
        list[str] | None, estimates("COLUMN", "A further column for that table. Repeatable.")
    ] = None


@dataclass(frozen=True)
class CauseFlags:
    """For competing risks alone."""

    separable_effects: Annotated[
        bool, estimates(None, "Also print direct and indirect effects.", "--separable-effects")
    ] = False
    hazard_ratio: Annotated[
        list[HazardKind] | None,
        estimates(
            "KIND", "Also print hazard ratios: cause-specific or subdistribution. Repeatable."
        ),
    ] = None
    ties: Annotated[
        Literal["breslow", "efron"] | None,
        estimates("NAME", "How hazard ratios treat tied events: breslow (the default) or efron."),
    ] = None
    periods: Annotated[
        str | None,
        estimates("LIST", "Cut follow-up at these times for the hazard ratios, as in 1,5."),
    ] = None
    rates: Annotated[
        bool, estimates(None, "Also print events, person-time and rates.", "--rates")
    ] = False
    per: Annotated[
        float | None, estimates("TIME", "The person-time that rates are for; 1000 by default.")
    ] = None
    quantile: Annotated[
        str | None,
        estimates("LIST", "Also print when these shares have had events, as in 0.25,0.5."),
    ] = None
    test: Annotated[
        list[TestKind] | None,
        estimates("NAME", "Also print a test: hazard (log-rank) or cif (areas). Repeatable."),
    ] = None
    horizon: Annotated[float | None, estimates("TIME", "Where the areas of --test cif end.")] = None

    def __post_init__(self) -> None:
        if self.horizon is not None and not 0 < self.horizon < float("inf"):
            raise InputError(f"--horizon must be a positive time, not {self.horizon:g}.")
        if self.per is not None:
            between("--per", self.per, 0, float("inf"))
        number_list("--periods", self.periods)
        for share in self.probabilities or ():
            between("--quantile", share, 0, 1)

    @property
    def probabilities(self) -> list[float] | None:
        return number_list("--quantile", self.quantile)


@dataclass(frozen=True)
class FigureFlags:
    colors: Annotated[str | None, _figure("LIST", "One for each arm, as in black,#D55E00.")] = None
    xlabel: Annotated[str | None, _figure("TEXT", "By default, the time column's name.")] = None
    xlim: Annotated[str | None, _figure("LIST", "The ends of the time axis, as in 0,10.")] = None
    xticks: Annotated[str | None, _figure("LIST", "The times of ticks and numbers at risk.")] = None
    percent: Annotated[bool, _figure(None, "Draw probabilities as percentages.", "--percent")] = (
        False
    )
    ylabel: Annotated[str | None, _figure("TEXT", "Of the curves of --of.")] = None
    ylim: Annotated[str | None, _figure("LIST", "The ends of their y axis, as in 0,60.")] = None
    panels: Annotated[
        list[str] | None, _figure("LABEL", "A cause or state to draw; by default all. Repeatable.")
    ] = None
    figsize: Annotated[str | None, _figure("LIST", "Width and height in inches, as in 7,4.")] = None

    def check(self, has_folder: bool, has_report: bool) -> None:
        self.of_main_curves()  # which reads every list
        if not has_folder:
            unused = "percent", "ylabel", "ylim", "panels", "figsize"
            refuse("without --out", **{name: getattr(self, name) for name in unused})
        if not (has_folder or has_report):
            refuse("without --out or --report", **self.of_time_axis())

    def of_arms(self) -> dict[str, Any]:
        return given(colors=self.colors and [each.strip() for each in self.colors.split(",")])

    def of_time_axis(self) -> dict[str, Any]:
        """The keywords that a report takes too."""
        return self.of_arms() | given(xlabel=self.xlabel) | self._lists("xlim", "xticks")

    def over_time(self) -> dict[str, Any]:
        return self.of_time_axis() | self._lists("figsize")

    def of_main_curves(self) -> dict[str, Any]:
        return self.over_time() | given(ylabel=self.ylabel) | self._lists("ylim")

    def _lists(self, *names: str) -> dict[str, Any]:
        return given(**{name: number_list(f"--{name}", getattr(self, name)) for name in names})


@dataclass(frozen=True)
class PageFlags:
    report: Annotated[
        str | None, option("Output", "FILE", "Also write the analysis as one HTML file.")
    ] = None
    title: Annotated[str | None, option("Output", "TEXT", "The heading of --report.")] = None

    def __post_init__(self) -> None:
        if self.report is None:
            refuse("without --report", title=self.title)
