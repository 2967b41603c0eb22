"""The ways to fit: from a table, through checked columns and weights, to a result."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

from jaxipw._util.errors import InputError, gathering, one_of, warn
from jaxipw._util.manual import documented
from jaxipw._util.text import show
from jaxipw.analysis._fits import Fit, MultistateFit, StrategyFit
from jaxipw.analysis._subgroups import Subgroups
from jaxipw.analysis.diagnostics import examined
from jaxipw.analysis.fitting import (
    Fitted,
    Reader,
    Recipe,
    fit_causes,
    fit_states,
    strategy_analysis,
)
from jaxipw.analysis.tables import FitCollection, Level, in_each_subgroup
from jaxipw.inputs import read_clones, read_periods, read_stays, read_subgroups, read_subjects
from jaxipw.models import CrossFit, PropensityModel, WeightModel

Covariates = str | Sequence[Hashable] | None
AnyModel = str | PropensityModel | WeightModel | CrossFit


@documented
def fit(
    data: Any,
    *,
    time: Hashable,
    event: Hashable,
    treatment: Hashable,
    covariates: Covariates = None,
    censored: Any = 0,
    reference: Any = None,
    propensity: AnyModel = "logistic",
    estimand: str | Callable[..., Any] = "ate",
    target: Any = None,
    method: str = "nelson-aalen",
    known_propensity: Hashable | None = None,
    known_weights: Hashable | None = None,
    truncate: float | None = None,
    trim: float | None = None,
    max_weight: float | None = None,
    sampling_weights: Hashable | None = None,
    cluster: Hashable | None = None,
    entry: Hashable | None = None,
    censoring: Covariates = None,
    outcome: Covariates = None,
    missing: str = "raise",
) -> Fit:
    """Estimate each cause's cumulative incidence had everyone been given each treatment.

    Args:
        data: A pandas or Polars frame, an Arrow table or a dict of arrays, a row for each subject.
        time: The column of times to the first event or to censoring.
        event: The column that says which cause it was, or that the subject was censored.
        treatment: The column of arms.
        covariates: The confounders: a list of columns, or a formula such as
            `"age + C(grade) + bs(nodes, df=3)"`. A formula is code, so take it only from someone
            you trust. With known scores or weights, or a constant model, they serve `balance()`.
        censored: The value or values of `event` that mean censored, or None if nobody is. If
            it is blank for those without an event, give `""` or NaN.
        reference: The control arm. By default the first category, else the first in sorted order.
        propensity: "logistic", "probit", "constant", "cbps", "entropy", a `PropensityModel`, a
            `WeightModel`, or a classifier wrapped in `jaxipw.propensity.CrossFit`.
        estimand: The target population: "ate" (everyone), "att" (the treated), "atc" (the
            controls), "overlap" or "matching". Or a JAX function of one subject's scores and row
            of the design, which says how much such a subject counts in it.
        target: Another population, in place of an estimand: a table of its covariates or, with
            `propensity="entropy"`, a dict of their means.
        method: "nelson-aalen", "aalen-johansen" or "doubly-robust".
        known_propensity: A column of true probabilities of the arm that is not the reference.
        known_weights: A column of balancing weights made elsewhere, which are treated as fixed.
        truncate: Clip propensity scores to lie between this and 1 minus this.
        trim: Leave out everyone whose probability of some arm is below this, and fit again.
        max_weight: Lower every balancing weight that is above this to it.
        sampling_weights: A column of survey weights, used in every model.
        cluster: A column of groups within which subjects may be correlated.
        entry: A column of times at which subjects came under observation.
        censoring: Covariates of a Cox model of censoring, by which to weight.
        outcome: Covariates of the Cox models of the causes, for `method="doubly-robust"`.
        missing: "raise", or "drop" to leave out incomplete rows and say which.

    Returns:
        A `Fit`. Print it to see how well the weights balance the arms, then ask it for tables.

    Raises:
        InputError: The data or the options cannot be used.
        EstimationError: A model has no solution on these data.

    Examples:
        $fit
        >>> fit.contrast([5]).round(3)
           arm  reference       cause  time  estimate     se  lower  upper  p_value
        0    1          0       death   5.0    -0.017  0.013 -0.042  0.015    0.293
        1    1          0  recurrence   5.0    -0.101  0.031 -0.162 -0.039    0.001
    """
    read = partial(
        read_subjects,
        data,
        time=time,
        event=event,
        treatment=treatment,
        covariates=covariates,
        censored=censored,
        reference=reference,
        target=target,
        known_propensity=known_propensity,
        known_weights=known_weights,
        sampling_weights=sampling_weights,
        cluster=cluster,
        entry=entry,
        censoring=censoring,
        outcome=outcome,
        missing=missing,
    )
    recipe = Recipe(covariates, propensity, estimand, method, truncate, max_weight, trim)
    return Fit(examined(fit_causes(*recipe.applied(read))))


@documented
def fit_subgroups(
    data: Any,
    by: Hashable | list[Hashable],
    *,
    time: Hashable,
    event: Hashable,
    treatment: Hashable,
    covariates: Covariates = None,
    censored: Any = 0,
    reference: Any = None,
    propensity: AnyModel = "logistic",
    estimand: str | Callable[..., Any] = "ate",
    target: Any = None,
    method: str = "nelson-aalen",
    known_propensity: Hashable | None = None,
    known_weights: Hashable | None = None,
    truncate: float | None = None,
    trim: float | None = None,
    max_weight: float | None = None,
    sampling_weights: Hashable | None = None,
    cluster: Hashable | None = None,
    entry: Hashable | None = None,
    censoring: Covariates = None,
    outcome: Covariates = None,
    missing: str = "raise",
) -> Subgroups:
    """Fit each subgroup apart, with its own propensity model, in order to compare their effects.

    A subgroup that cannot be fitted is named in a warning and left out. All have the reference arm
    and the causes of the whole. A `target` that has the column `by` is divided by it too, and any
    other serves every subgroup whole. The options not listed here are those of `fit`.

    Args:
        data: A table with a row for each subject.
        by: The column whose values define the subgroups. It must have been known before treatment.
            With a list, each column divides the subjects in turn, the tables gain `variable`, and
            all the subjects are fitted together too, for the forest plot.

    Returns:
        An object with the tables and figures of a `Fit`, a test of `interaction` and `plot_forest`.

    Examples:
        $subgroups
        >>> groups.contrast([8]).query("cause == 'recurrence'").iloc[:, [0, 5, 7, 8]].round(3)
           subgroup  estimate  lower  upper
        1         2    -0.137 -0.312  0.093
        3         3    -0.063 -0.135  0.009
    """
    columns = {
        "time": time,
        "event": event,
        "treatment": treatment,
        "covariates": covariates,
        "censored": censored,
        "reference": reference,
        "target": target,
        "known_propensity": known_propensity,
        "known_weights": known_weights,
        "sampling_weights": sampling_weights,
        "cluster": cluster,
        "entry": entry,
        "censoring": censoring,
        "outcome": outcome,
        "missing": missing,
    }
    recipe = Recipe(covariates, propensity, estimand, method, truncate, max_weight, trim)
    if not isinstance(by, list):
        return Subgroups(_divided(data, by, columns, recipe))
    if not by or any(by.count(name) > 1 for name in by):
        raise InputError(f"by must be a column, or a list of different ones, not {show(by)}.")
    with gathering() as messages:
        whole = examined(fit_causes(*recipe.applied(partial(read_subjects, data, **columns))))
    for message in messages:
        warn(f"Overall: {message}")
    each = [_divided(data, name, columns, recipe, Level) for name in by]
    if len({one.by for one in each}) < len(each):
        raise InputError(f"by names one column twice, in different spellings: {show(by)}.")
    return Subgroups(
        FitCollection(
            groups={label: fits for one in each for label, fits in one.groups.items()},
            arms=whole.subjects.arms,
            by=[one.by for one in each],
            notes=tuple(note for one in each for note in one.notes),
            failures={label: why for one in each for label, why in one.failures.items()},
            overall=FitCollection.whole(whole),
        )
    )


def _divided(
    data: Any, by: Hashable, columns: dict[str, Any], recipe: Recipe, named: Any = None
) -> FitCollection:
    whole, name, parts, notes = read_subgroups(data, by, **columns)
    recipe.analysis(whole)  # whose faults are those of no one subgroup

    def fit_one(read: Reader) -> tuple[Fitted]:
        return (examined(fit_causes(*recipe.applied(read, whole))),)

    for note in notes:
        warn(note)
    parts = parts if named is None else {named(name, label): x for label, x in parts.items()}
    groups, failures = in_each_subgroup(fit_one, parts)
    return FitCollection(dict(groups), whole.arms, name, tuple(notes), failures)


@documented
def fit_multistate(
    data: Any,
    *,
    id: Hashable,
    start: Hashable,
    stop: Hashable,
    state: Hashable,
    event: Hashable,
    treatment: Hashable,
    covariates: Covariates = None,
    censored: Any = 0,
    clock: str = "forward",
    reference: Any = None,
    propensity: AnyModel = "logistic",
    estimand: str | Callable[..., Any] = "ate",
    target: Any = None,
    known_propensity: Hashable | None = None,
    known_weights: Hashable | None = None,
    truncate: float | None = None,
    trim: float | None = None,
    max_weight: float | None = None,
    sampling_weights: Hashable | None = None,
    cluster: Hashable | None = None,
    missing: str = "raise",
) -> MultistateFit:
    """Estimate the probability of being in each state had everyone been given each treatment.

    The options not listed here are those of `fit`. They describe subjects, so their columns must
    not change between the stays of one subject.

    Args:
        data: A table with a row for each stay of a subject in a state.
        id: The column that identifies the subject.
        start: The column of times at which stays begin.
        stop: The column of times at which they end.
        state: The column of states occupied.
        event: The column of states entered at `stop`, or of the `censored` value.
        clock: "forward" if hazards depend on the time since the start (Markov), or "reset" if they
            depend on the time since entering the state (semi-Markov, for graphs without cycles).

    Returns:
        A `MultistateFit`.

    Examples:
        $stays
        >>> fit.states
        ('well', 'recurrence', 'death')
    """
    one_of("clock", clock, ("forward", "reset"))
    read = partial(
        read_stays,
        data,
        id=id,
        start=start,
        stop=stop,
        state=state,
        event=event,
        treatment=treatment,
        covariates=covariates,
        censored=censored,
        reference=reference,
        target=target,
        known_propensity=known_propensity,
        known_weights=known_weights,
        sampling_weights=sampling_weights,
        cluster=cluster,
        missing=missing,
    )
    recipe = Recipe(covariates, propensity, estimand, "aalen-johansen", truncate, max_weight, trim)
    return MultistateFit(examined(fit_states(*recipe.applied(read), clock)))


@documented
def fit_strategies(
    data: Any,
    *,
    id: Hashable,
    start: Hashable,
    stop: Hashable | None = None,
    event: Hashable,
    treatment: Hashable,
    strategies: Mapping[Any, Any],
    covariates: Covariates = None,
    every: Any = None,
    before: Any = None,
    censoring: Covariates = None,
    eligible: Hashable | None = None,
    max_weight: float | None = None,
    method: str = "aalen-johansen",
    censored: Any = 0,
    reference: Any = None,
    propensity: str | PropensityModel = "logistic",
    sampling_weights: Hashable | None = None,
    cluster: Hashable | None = None,
    missing: str = "raise",
) -> StrategyFit:
    """Estimate each cause's cumulative incidence had everyone followed each treatment strategy.

    Each subject is cloned into every strategy, censored when they leave it, and weighted by the
    inverse of their chance of having followed it so far. The options not listed are those of `fit`.

    Args:
        data: A table with contiguous rows for each subject, in any order. In each, the covariates
            and then the treatment are those at its start, and any event is at its stop.
        id: The column that identifies the subject.
        start: The column of numbers or dates at which the rows start. A subject's clock starts at
            their first row.
        stop: That at which they end. Without it, each row lasts one period.
        event: The column of causes, with a `censored` value in every row that ends without one.
        treatment: The column of the treatment in each row.
        strategies: The arms, of which the first is the reference. Each is a treatment to take
            always, the result of `start_within`, or a function that takes the rows as a pandas
            frame and returns the treatment required in each, or a missing value for a free choice.
        covariates: The confounders of each decision. They may include `start`.
        every: The time between decisions, at which to cut rows that are irregular.
        before: The treatment that everyone had before their first row, if there is one.
        censoring: Covariates of a logistic model of loss to follow-up, by which to weight.
        eligible: A column that marks the rows which open a trial. By default, first rows do.
        max_weight: Lower every weight that is above this to it.
        method: "aalen-johansen" or "nelson-aalen".

    Returns:
        A `StrategyFit`, which has the tables and figures of a `Fit`, and `adherence`.

    Examples:
        $strategies
        >>> fit.contrast([24]).iloc[:, :6].round(3)
             arm reference        cause  time  estimate     se
        0  early     never        death  24.0    -0.006  0.022
        1  early     never  progression  24.0    -0.108  0.026
    """
    periods = read_periods(
        data,
        {"id": id, "start": start, "event": event, "treatment": treatment},
        {
            "stop": stop,
            "eligible": eligible,
            "sampling_weights": sampling_weights,
            "cluster": cluster,
        },
        {"covariates": covariates, "censoring": censoring},
        censored=censored,
        every=every,
        missing=missing,
    )
    subjects, follow_up = read_clones(data, periods, strategies, before, reference)
    analysis = strategy_analysis(subjects, propensity, method, max_weight)
    return StrategyFit(examined(fit_causes(subjects, follow_up, analysis)))
