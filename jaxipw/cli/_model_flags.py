"""The flags that say how to weight: the models, the population, and the columns that they use."""

import inspect
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal

import jaxipw
from jaxipw._util.errors import InputError, one_of, whole_number
from jaxipw.cli._flags import column, given, given_in, number_list, option, refuse
from jaxipw.cli._python_files import function_at, names_a_file, object_at

model = partial(option, "Models")

MethodFlag = Annotated[
    Literal["nelson-aalen", "aalen-johansen", "doubly-robust"] | None,
    model("NAME", "nelson-aalen (the default), aalen-johansen or doubly-robust."),
]


_MODELS = "logistic", "probit", "cbps", "entropy", "constant", "ridge", "neural-network"
_ESTIMANDS = "ate", "att", "atc", "overlap", "matching"


def _is_model(found: Any) -> bool:
    """An instance, or a class that needs no arguments."""
    if isinstance(found, type):
        parameters = inspect.signature(found).parameters.values()
        return all(each.default is not each.empty for each in parameters)
    return found is not None


@dataclass(frozen=True)
class ModelFlags:
    propensity: Annotated[
        str | None,
        model(
            "NAME",
            "logistic (the default), probit, cbps, entropy, constant, ridge or neural-network. Or "
            "FILE.py:NAME, for your own model or a CrossFit.",
        ),
    ] = None
    penalty: Annotated[float | None, model("X", "Of ridge; 0.01 by default.")] = None
    hidden: Annotated[int | None, model("N", "Units of neural-network; 4 by default.")] = None
    weight_decay: Annotated[float | None, model("X", "Of neural-network; 0.01 by default.")] = None
    network_seed: Annotated[int | None, model("N", "Of its starting weights; 0 by default.")] = None
    max_weight: Annotated[float | None, model("X", "Cap the balancing weights at X.")] = None

    def __post_init__(self) -> None:
        if self.propensity is not None and not names_a_file(self.propensity):
            one_of("--propensity", self.propensity, _MODELS)
        if self.propensity != "ridge":
            refuse("without --propensity ridge", penalty=self.penalty)
        if self.propensity != "neural-network":
            settings = {"weight_decay": self.weight_decay, "network_seed": self.network_seed}
            refuse("without --propensity neural-network", hidden=self.hidden, **settings)
        if self.network_seed is not None:  # the library would blame --seed
            whole_number("--network-seed", self.network_seed, least=0)

    def keywords(self) -> dict[str, Any]:
        return given(propensity=self._model(), max_weight=self.max_weight)

    def _model(self) -> Any:
        if self.propensity is not None and names_a_file(self.propensity):
            found = object_at(self.propensity, "propensity", "model", _is_model)
            return found() if isinstance(found, type) else found
        if self.propensity == "ridge":
            return jaxipw.propensity.Ridge(**given(penalty=self.penalty))
        if self.propensity == "neural-network":
            return jaxipw.propensity.NeuralNetwork(
                **given(hidden=self.hidden, weight_decay=self.weight_decay, seed=self.network_seed)
            )
        return self.propensity


@dataclass(frozen=True)
class PropensityFlags(ModelFlags):
    """With those that are for a treatment at baseline."""

    estimand: Annotated[
        str | None,
        model("NAME", "ate (everyone; the default), att, atc, overlap, matching or FILE.py:NAME."),
    ] = None
    truncate: Annotated[
        float | None, model("X", "Clip propensity scores to lie between X and 1 - X.")
    ] = None
    trim: Annotated[
        float | None, model("X", "Leave out those with a score below X for any arm, and refit.")
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.estimand is not None and not names_a_file(self.estimand):
            one_of("--estimand", self.estimand, _ESTIMANDS)

    def keywords(self) -> dict[str, Any]:
        is_own = self.estimand is not None and names_a_file(self.estimand)
        estimand = function_at(self.estimand, "estimand") if is_own else self.estimand
        return super().keywords() | given(estimand=estimand, truncate=self.truncate, trim=self.trim)


@dataclass(frozen=True)
class ColumnFlags:
    """The keywords that every kind of fit has."""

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

    def columns(self) -> dict[str, Any]:
        return {
            "covariates": covariates_of("covariates", self.covariates, self.covariate_column),
            **given_in(self, "nobody_censored", "covariates", "covariate_column", "target_mean"),
            **({"censored": None} if self.nobody_censored else {}),
        }


@dataclass(frozen=True)
class WeightingFlags(ColumnFlags):
    """With those that `fit` and `fit_multistate` have in common."""

    known_propensity: Annotated[
        str | None, column("True probabilities of the arm that is not the reference.")
    ] = None
    known_weights: Annotated[str | None, column("Balancing weights, treated as fixed.")] = None
    target: Annotated[
        str | None,
        model("FILE", "Standardise to the population whose covariates are in this file."),
    ] = None
    target_mean: Annotated[
        list[str] | None,
        model("COLUMN=X", "Or to its published means, with --propensity entropy. Repeatable."),
    ] = None

    def __post_init__(self) -> None:
        if self.target is not None:
            refuse("beside --target", target_mean=self.target_mean)
        super().__post_init__()

    def keywords(self, models: PropensityFlags) -> dict[str, Any]:
        # The library cannot tell these flags from its own defaults, so it would not object.
        if self.known_propensity is not None or self.known_weights is not None:
            refuse("with known scores or weights", propensity=models.propensity)
        if self.known_weights is not None:
            refuse("with --known-weights", estimand=models.estimand)
        if self.target is not None or self.target_mean:
            refuse("with a target, which is the population", estimand=models.estimand)
        return self.columns() | given(target=_means(self.target_mean)) | models.keywords()


def _means(flags: list[str] | None) -> dict[str, float] | None:
    means: dict[str, float] = {}
    for flag in flags or ():
        name, _, value = (part.strip() for part in flag.rpartition("="))
        numbers = number_list("--target-mean", value) if name and name not in means else None
        if numbers is None or len(numbers) != 1:
            raise InputError(
                f"--target-mean takes a new column and its mean, as in age=62, not {flag!r}."
            )
        means[name] = numbers[0]
    return means or None


@dataclass(frozen=True)
class HazardFlags:
    method: MethodFlag = None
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
            censoring=covariates_of("censoring", self.censoring, self.censoring_column),
            outcome=covariates_of("outcome", self.outcome, self.outcome_column),
        )


def covariates_of(
    name: str, formula: str | None, columns: list[str] | None
) -> str | list[str] | None:
    """The covariates of one model, from whichever of its two flags was given."""
    if formula is not None and columns:
        raise InputError(
            f"Give --{name} or --{name.removesuffix('s')}-column, not both. In a formula, put "
            "backticks around a name that has spaces or brackets."
        )
    return columns or formula
