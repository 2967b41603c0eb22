"""The flags that say what to read and how to weight it. None stands for a flag left out."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

import jaxipw
from jaxipw._util.errors import InputError
from jaxipw._util.options import whole_number
from jaxipw.cli._groups import given, given_in, option, refuse

if TYPE_CHECKING:
    from pandas import DataFrame

column = partial(option, "Columns", "COLUMN")
model = partial(option, "Models")
_reading = partial(option, "Reading the file (each overrides a guess)")

Method = Annotated[
    Literal["nelson-aalen", "aalen-johansen", "doubly-robust"] | None,
    model("NAME", "nelson-aalen (the default), aalen-johansen or doubly-robust."),
]


@dataclass(frozen=True)
class Source:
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


@dataclass(frozen=True)
class Propensity:
    propensity: Annotated[
        Literal["logistic", "probit", "cbps", "entropy", "constant", "ridge", "neural-network"]
        | None,
        model(
            "NAME",
            "logistic (the default), probit, cbps, entropy, constant, ridge or neural-network.",
        ),
    ] = None
    penalty: Annotated[float | None, model("X", "Of ridge; 0.01 by default.")] = None
    hidden: Annotated[int | None, model("N", "Units of neural-network; 4 by default.")] = None
    weight_decay: Annotated[float | None, model("X", "Of neural-network; 0.01 by default.")] = None
    network_seed: Annotated[int | None, model("N", "Of its starting weights; 0 by default.")] = None
    estimand: Annotated[
        Literal["ate", "att", "atc", "overlap"] | None,
        model("NAME", "ate (everyone; the default), att, atc or overlap."),
    ] = None
    truncate: Annotated[
        float | None, model("X", "Clip propensity scores to lie between X and 1 - X.")
    ] = None

    def __post_init__(self) -> None:
        if self.propensity != "ridge":
            refuse("without --propensity ridge", penalty=self.penalty)
        if self.propensity != "neural-network":
            settings = {"weight_decay": self.weight_decay, "network_seed": self.network_seed}
            refuse("without --propensity neural-network", hidden=self.hidden, **settings)
        if self.network_seed is not None:  # the library would blame --seed
            whole_number("--network-seed", self.network_seed, least=0)

    def keywords(self) -> dict[str, Any]:
        return given(propensity=self._model(), estimand=self.estimand, truncate=self.truncate)

    def _model(self) -> Any:
        if self.propensity == "ridge":
            return jaxipw.propensity.Ridge(**given(penalty=self.penalty))
        if self.propensity == "neural-network":
            return jaxipw.propensity.NeuralNetwork(
                **given(hidden=self.hidden, weight_decay=self.weight_decay, seed=self.network_seed)
            )
        return self.propensity


@dataclass(frozen=True)
class Weighting:
    """The keywords that `fit` and `fit_multistate` have in common."""

    treatment: Annotated[str, column("The arms.")]
    censored: Annotated[
        list[str] | None,
        option("Columns", "VALUE", "A value of --event that means censored (0). Repeatable."),
    ] = None
    nobody_censored: Annotated[
        bool, option("Columns", None, "Every value of --event is an event.", "--nobody-censored")
    ] = False
    reference: Annotated[
        str | None, option("Columns", "VALUE", "The control arm; by default the first in order.")
    ] = None
    known_propensity: Annotated[
        str | None, column("True probabilities of the arm that is not the reference.")
    ] = None
    known_weights: Annotated[str | None, column("Balancing weights, treated as fixed.")] = None
    sampling_weights: Annotated[str | None, column("Survey weights, used in every model.")] = None
    cluster: Annotated[str | None, column("Groups of subjects who may be correlated.")] = None
    missing: Annotated[
        Literal["raise", "drop"] | None,
        option("Columns", "RULE", "raise (the default), or drop incomplete rows and say which."),
    ] = None
    covariates: Annotated[
        str | None,
        model("FORMULA", 'The confounders, as in "age + C(grade)". A formula is run as code.'),
    ] = None
    covariate_column: Annotated[
        list[str] | None,
        model("COLUMN", "A confounder by its exact name, never evaluated. Repeatable."),
    ] = None

    def __post_init__(self) -> None:
        if self.nobody_censored:
            refuse("with --nobody-censored", censored=self.censored)

    def keywords(self, models: Propensity) -> dict[str, Any]:
        # The library cannot tell these flags from its own defaults, so it would not object.
        if self.known_propensity is not None or self.known_weights is not None:
            refuse("with known scores or weights", propensity=models.propensity)
        if self.known_weights is not None:
            refuse("with --known-weights", estimand=models.estimand)
        return {
            "covariates": terms("covariates", self.covariates, self.covariate_column),
            **given_in(self, "nobody_censored", "covariates", "covariate_column"),
            **({"censored": None} if self.nobody_censored else {}),
            **models.keywords(),
        }


def terms(name: str, formula: str | None, columns: list[str] | None) -> str | list[str] | None:
    """The covariates of one model, from whichever of its two flags was given."""
    if formula is not None and columns:
        raise InputError(
            f"Give --{name} or --{name.removesuffix('s')}-column, not both. In a formula, put "
            "backticks around a name that has spaces or brackets."
        )
    return columns or formula
