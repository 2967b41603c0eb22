"""The flags for what a paper adds to the curves: more tables, the figures' look, and a report."""

from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from typing import Annotated, Any, Literal

from jaxipw._util.errors import InputError
from jaxipw._util.options import between
from jaxipw.cli._groups import given, numbers, option, refuse
from jaxipw.cli._inference import estimates

_figure = partial(option, "Figures")


class Kind(StrEnum):  # typer takes no list of literals
    CAUSE_SPECIFIC = "cause-specific"
    SUBDISTRIBUTION = "subdistribution"


class Test(StrEnum):
    HAZARD = "hazard"
    CIF = "cif"


@dataclass(frozen=True)
class Extras:
    """For either kind of fit."""

    against: Annotated[
        str | None, estimates("VALUE", "Compare the arms with this one, in place of --reference.")
    ] = None
    e_value: Annotated[
        bool, estimates(None, "Also print the risk ratios with their E-values.", "--e-value")
    ] = False
    baseline: Annotated[
        bool, estimates(None, "Also print the table of baseline characteristics.", "--baseline")
    ] = False
    baseline_column: Annotated[
        list[str] | None, estimates("COLUMN", "A further column for that table. Repeatable.")
    ] = None


@dataclass(frozen=True)
class OfCauses:
    """For competing risks alone."""

    separable_effects: Annotated[
        bool, estimates(None, "Also print direct and indirect effects.", "--separable-effects")
    ] = False
    hazard_ratio: Annotated[
        list[Kind] | None,
        estimates(
            "KIND", "Also print hazard ratios: cause-specific or subdistribution. Repeatable."
        ),
    ] = None
    ties: Annotated[
        Literal["breslow", "efron"] | None,
        estimates("NAME", "How hazard ratios treat tied events: breslow (the default) or efron."),
    ] = None
    quantile: Annotated[
        str | None,
        estimates("LIST", "Also print when these shares have had events, as in 0.25,0.5."),
    ] = None
    test: Annotated[
        list[Test] | None,
        estimates("NAME", "Also print a test: hazard (log-rank) or cif (areas). Repeatable."),
    ] = None
    horizon: Annotated[float | None, estimates("TIME", "Where the areas of --test cif end.")] = None

    def __post_init__(self) -> None:
        if self.horizon is not None and not 0 < self.horizon < float("inf"):
            raise InputError(f"--horizon must be a positive time, not {self.horizon:g}.")
        for share in self.probabilities or ():
            between("--quantile", share, 0, 1)

    @property
    def probabilities(self) -> list[float] | None:
        return numbers("--quantile", self.quantile)


@dataclass(frozen=True)
class Figures:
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
        return given(**{name: numbers(f"--{name}", getattr(self, name)) for name in names})


@dataclass(frozen=True)
class Page:
    report: Annotated[
        str | None, option("Output", "FILE", "Also write the analysis as one HTML file.")
    ] = None
    title: Annotated[str | None, option("Output", "TEXT", "The heading of --report.")] = None

    def __post_init__(self) -> None:
        if self.report is None:
            refuse("without --report", title=self.title)
