"""The flags that say which estimates to report and how to find their errors."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal

from jaxipw._util.errors import InputError
from jaxipw._util.options import between, whole_number
from jaxipw.cli._groups import given, numbers, option, refuse

estimates = partial(option, "Estimates")
errors = partial(option, "Errors and intervals")

Level = Annotated[float, errors("X", "The confidence level.")]
Transform = Annotated[
    Literal["cloglog", "logit", "log", "plain"] | None,
    errors("NAME", "The scale of the curves' intervals: cloglog, logit, log or plain."),
]


@dataclass(frozen=True)
class Inference:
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
    level: Level = 0.95
    transform: Transform = None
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
        numbers("--times", self.times)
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
        kind, bands = "percentile " * (self.interval == "percentile"), self.band and has_band
        return f"{source} errors and {100 * self.level:g}% {kind}intervals{' and bands' * bands}"


def plain_or_none(transform: str | None) -> str | None:
    """Of the scales of the curves, only the plain one says anything about a difference."""
    return transform if transform == "plain" else None
