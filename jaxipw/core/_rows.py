"""The data, as arrays: subjects, and the rows in which they are at risk.

A row is a period (entry, exit]. Under competing risks each subject is one row, and with states each
stay is. A row's weight is its subject's case weight times the `factor` that the models give.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from graphlib import TopologicalSorter
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree, Shaped

from jaxipw._backend import namespace, require_float64, usual_rules
from jaxipw._util.errors import InputError
from jaxipw._util.manual import documented
from jaxipw._util.revisions import LATEST, Revision
from jaxipw.core._analysis import Analysis
from jaxipw.core._arrays import Columns
from jaxipw.core._timeline import Timeline, build_timeline
from jaxipw.models import (
    IN_TARGET,
    TARGET,
    Equations,
    Hazard,
    Logistic,
    RunningWeights,
    Treatment,
    TreatmentModel,
    Weights,
)

_MANY, _LARGE_SHARE = 5, 0.01

Transitions = tuple[tuple[int, int], ...]


def static(**options: Any) -> Any:
    return field(metadata={"static": True}, **options)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, eq=False)
class TreatmentData:
    """Subjects with their covariates, arms and case weights. Arm 0 is the reference."""

    design: Float[Array, "feature subject"]  # the intercept first
    arm: Int[Array, " subject"]
    case_weight: Float[Array, " subject"]
    known_propensity: Float[Array, " subject *arm"] | None  # of arm 1, or of every arm
    known_weight: Float[Array, " subject"] | None
    cluster: Int[Array, " subject"] | None
    analysis: Analysis
    n_arms: int = static()
    # `standardise @ design` has mean 0 and variance 1. None if the design is to be used as it is.
    standardise: Float[Array, "feature feature"] | None = None
    # A target population, as rows that follow the subjects and are never at risk, or as means.
    in_target: Bool[Array, " subject"] | None = None
    target_means: Float[Array, " feature"] | None = None
    # For a target's odds, the standardised design. For a user's tilt, that in the user's units.
    tilt_design: Float[Array, "feature subject"] | None = None
    # For treatment strategies, as `RunningWeights` takes them. The subjects are then the rows of
    # clones, and the people follow them as a target's rows would.
    decisions: dict[str, tuple["TreatmentData", Int[Array, " row"]]] | None = None
    source: Int[Array, "model subject"] | None = None
    continues: Bool[Array, " subject"] | None = None
    # What `weighted` puts in place of the design and of any known scores or weights.
    factor: Float[Array, " subject"] | None = None
    population: Float[Array, " subject"] | None = None  # for the doubly robust estimator

    @documented
    def with_case_weight(self, case_weight: Float[Array, " subject"]) -> Self:
        """The same subjects with other case weights. Nothing is sorted again or copied.

        A weight of 0 removes a subject, and whole numbers resample.

        Examples:
            $cohort
            >>> without_first = cohort.with_case_weight(jnp.ones(8).at[0].set(0))
            >>> print(core.cif(theta, without_first, [4.5])[1, :, 0].round(3))
            [0.    0.239]
        """
        return replace(self, case_weight=case_weight)

    @property
    def estimates_propensity(self) -> bool:
        return self.known_propensity is None and self.known_weight is None

    @property
    def has_theta(self) -> bool:
        """Whether the balancing weights have any fitted parameters."""
        return self.estimates_propensity or self.in_target is not None

    @property
    def is_doubly_robust(self) -> bool:
        return self.analysis.method == "doubly-robust"

    @property
    def sampled(self) -> Float[Array, " subject"]:
        """The case weights, but 0 for a target's rows and for those with a known weight of 0."""
        if self.known_weight is not None:
            return self.case_weight * (self.known_weight > 0).astype(float)
        if self.in_target is not None:
            return self.case_weight * (~self.in_target).astype(float)
        return self.case_weight

    @property
    def is_drawn(self) -> Bool[Array, " subject"]:
        """Who counts in some model, and so is resampled."""
        return (self.sampled if self.in_target is None else self.case_weight) > 0

    @property
    def has_weight(self) -> Bool[Array, " subject"]:
        return (self.sampled if self.factor is None else self.weight) > 0

    @property
    def weight(self) -> Float[Array, " subject"]:
        assert self.factor is not None, "the estimators take the result of `weighted`"
        return self.case_weight * self.factor


@dataclass(frozen=True, kw_only=True, eq=False)
class Rows(TreatmentData):
    timeline: Timeline
    subject: Int[Array, " row"] | None = None  # None: each subject is one row
    cox: dict[str, Hazard] = field(default_factory=dict)  # what `weighted` finds of any Cox models
    revision: Revision = static(default=LATEST)

    @property
    def n_strata(self) -> int:
        return self.n_arms

    @property
    def has_cox(self) -> bool:
        return False

    @property
    def row_weight(self) -> Float[Array, " row"]:
        return self.by_row(self.weight)

    def by_row(self, values: Shaped[Array, " subject"]) -> Shaped[Array, " row"]:
        return values if self.subject is None else values[self.subject]


AnyData = TypeVar("AnyData", bound=TreatmentData)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, eq=False)
class Histories(Rows):
    """Multi-state data. The rows of the timeline are stays, and its statuses are transitions.

    On the forward clock the strata are the arms. On the reset clock time is the time in a state,
    and the strata are the states within the arms.
    """

    state: Int[Array, " stay"]
    initial_state: Int[Array, " subject"]  # -1 for a subject who enters too late to tell
    lattice_step: Float[Any, ""]  # for the reset clock's long paths
    lattice_points: int = static()
    n_states: int = static()
    transitions: Transitions = static()  # from, to
    clock: str = static()

    @property
    def n_strata(self) -> int:
        return self.n_arms * (self.n_states if self.clock == "reset" else 1)

    @property
    def n_ends(self) -> int:
        """The ways in which a row can end in an event."""
        return len(self.transitions)

    @property
    def sources(self) -> Int[np.ndarray, " transition"]:
        return np.array(self.transitions)[:, 0]

    @property
    def moves(self) -> Float[np.ndarray, "transition state"]:
        """What a unit of flow through each transition does to each state."""
        source, target = np.eye(self.n_states)[np.array(self.transitions).T]
        return target - source


def downstream_order(transitions: Transitions) -> list[int]:
    """The states, each after all that lead to it. Raises `graphlib.CycleError` if there is none."""
    sorter: TopologicalSorter[int] = TopologicalSorter()
    for source, target in transitions:
        sorter.add(target, source)
    return list(sorter.static_order())


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, eq=False)
class Cohort(Rows):
    """Competing-risks data as a pytree of arrays. Build one with `Cohort.from_arrays`."""

    time: Float[Array, " subject"]
    entry: Float[Array, " subject"] | None
    # The covariates of the Cox models, standardised and with no intercept.
    censoring: Float[Array, "feature subject"] | None
    outcome: Float[Array, "feature subject"] | None
    n_causes: int = static()
    # Who is censored at a large jump. Like the timeline, it stays as the case weights change.
    at_large_jump: Bool[Array, " subject"] | None = None

    @property
    def n_ends(self) -> int:
        return self.n_causes

    @property
    def has_cox(self) -> bool:
        return self.censoring is not None or self.outcome is not None

    @classmethod
    @documented
    @usual_rules()
    def from_arrays(
        cls,
        time: ArrayLike,
        status: ArrayLike,
        arm: ArrayLike,
        covariates: ArrayLike | None = None,
        *,
        n_causes: int | None = None,
        n_arms: int | None = None,
        case_weight: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
        known_propensity: ArrayLike | None = None,
        known_weights: ArrayLike | None = None,
        censoring: ArrayLike | None = None,
        outcome: ArrayLike | None = None,
        model: str | TreatmentModel = "logistic",
        estimand: str | Callable[..., Any] = "ate",
        method: str = "nelson-aalen",
        truncate: float | None = None,
        max_weight: float | None = None,
    ) -> "Cohort":
        """Build a cohort, inside or outside `jit`. Subjects keep their order.

        `status` is 0 for censored and 1, 2, ... for the causes. `arm` counts from 0, the
        reference, and `cluster` from 0 to less than the number of subjects. `covariates`,
        `censoring` and `outcome` are subjects by features, without an intercept. The last five
        keywords become the defaults of the functions in `jaxipw.core`.

        Inside `jit`, give `n_causes`, and `n_arms` unless it is 2. Invalid values raise an
        `InputError` outside `jit`; inside it they turn the results into NaN.

        Examples:
            $cohort
            >>> cohort.n_arms, cohort.n_causes
            (2, 2)
        """
        require_float64()
        columns = Columns(time)
        time = columns.numbers("time", time, "finite and not negative", lambda t: t >= 0)
        status, n_codes = columns.codes("status", status, n_causes and n_causes + 1, "n_causes")
        arm, n_arms = columns.codes("arm", arm, n_arms, "n_arms", traced_default=2)
        entry = columns.numbers(
            "entry", entry, "from 0 to less than time", lambda e: (e >= 0) & (e < time)
        )
        design, choices = columns.design(covariates), (estimand, method, truncate, max_weight)
        analysis = Analysis.checked(model, *choices, n_arms=n_arms, n_features=len(design))
        weight = np.ones(len(time)) if case_weight is None else case_weight
        weight = columns.numbers("case_weight", weight, "finite and not negative", lambda w: w >= 0)
        fields: dict[str, Any] = {
            "design": design,
            "known_propensity": columns.numbers(
                "known_propensity", known_propensity, "between 0 and 1", lambda p: (p > 0) & (p < 1)
            ),
            "known_weight": columns.numbers(
                "known_weights", known_weights, "finite and not negative", lambda w: w >= 0
            ),
            "cluster": None if cluster is None else columns.codes("cluster", cluster, len(time))[0],
            "censoring": columns.features("censoring", censoring),
            "outcome": columns.features("outcome", outcome),
        }
        counts = (
            weight > 0 if known_weights is None else (weight > 0) & (fields["known_weight"] > 0)
        )
        for name in ("censoring", "outcome"):
            if (features := fields[name]) is not None:
                centre, scale = _centre_and_scale(features, counts)
                fields[name] = (features - centre[:, None]) / scale[:, None]
        has_cox = censoring is not None or outcome is not None
        cohort = cls(
            time=time,
            entry=entry,
            arm=arm,
            case_weight=columns.spoil_if_invalid(weight),
            standardise=_standardising(fields["design"], counts),
            timeline=build_timeline(time, status, arm, n_arms, entry, every_time=has_cox),
            n_arms=n_arms,
            n_causes=n_codes - 1,
            analysis=analysis,
            **fields,
        )
        return jax.tree.map(jnp.asarray, stackable(under_revision(cohort.checked(), LATEST)))

    def checked(self) -> "Cohort":
        """The cohort itself, if its analysis can use all of it and needs nothing more."""
        check_weighting(self)
        doubly_robust = self.is_doubly_robust
        if doubly_robust and self.outcome is None:
            raise InputError(
                'method="doubly-robust" needs outcome=, the covariates of the hazard models.'
            )
        if self.outcome is not None and not doubly_robust:
            raise InputError(
                'outcome= is used only by method="doubly-robust". Add that, or drop it.'
            )
        if doubly_robust and self.target_means is not None:
            raise InputError(
                'method="doubly-robust" averages its hazard models over the target, so it needs '
                "the target's rows and not only its means."
            )
        if self.entry is not None and (doubly_robust or self.censoring is not None):
            option = 'method="doubly-robust"' if doubly_robust else "censoring="
            raise InputError(f"entry= is not supported with {option}. Leave one of them out.")
        return self

    # Names that were released, and so keep working. The package itself has no use for them.
    estimator = property(lambda self: self.analysis)
    is_mean_of_terms = property(lambda self: self.is_doubly_robust)
    allows_common_end = property(lambda self: self.revision.allows_common_end)
    cox_rule = property(lambda self: "hold" if self.cox else "refit")

    def equations(self, theta: PyTree, spare: Bool[Array, " feature"] | None = None) -> Equations:
        return treatment_model(self, spare).parts["propensity"].around(theta)


def stackable(cohort: Cohort) -> Cohort:
    """The cohort with the shapes that it would have under `jit`, as have all of its size."""
    timeline, size = cohort.timeline, len(cohort.time)
    if isinstance(timeline.time, np.ndarray):
        timeline = timeline.resized(cohort.n_arms, size, size + cohort.n_arms)
    is_unmarked = (
        cohort.has_cox and cohort.revision.groups_censoring and cohort.at_large_jump is None
    )
    marked: Any = np.zeros(size, bool) if is_unmarked else cohort.at_large_jump
    return replace(cohort, timeline=timeline, at_large_jump=marked)


def under_revision(cohort: Cohort, revision: Revision, weight_unit: float = 1.0) -> Cohort:
    """The cohort, ready for the Cox models as that revision fits them.

    `weight_unit` is what a case weight of 1 was to the user.
    """
    marked = None
    if cohort.has_cox and revision.groups_censoring:
        marked = _censored_together(cohort.timeline, weight_unit * cohort.sampled)
    return replace(cohort, revision=revision, at_large_jump=marked)


def check_weighting(data: TreatmentData) -> None:
    """Refuse options that known scores or weights would leave without effect or meaning."""
    if data.target_means is not None and not data.analysis.balances_to_target:
        raise InputError(
            'A target that is given by its means needs propensity="entropy". Other weights need '
            "a row for each member of the target."
        )
    if data.estimates_propensity:
        return
    if data.is_doubly_robust and data.known_weight is not None:
        raise InputError(
            'method="doubly-robust" is not supported with known_weights, whose scale and '
            "target population it cannot know. Give known_propensity or covariates."
        )
    analysis, default = data.analysis, Analysis.checked(n_arms=data.n_arms)
    limit = analysis.truncate
    known = "known_propensity" if data.known_weight is None else "known_weights"
    unused = {"propensity": type(analysis.model) is not type(default.model)}
    if data.known_weight is not None:
        unused |= {
            "known_propensity": data.known_propensity is not None,
            "target": analysis.estimand == TARGET,
            "estimand": analysis.estimand != default.estimand,
            "trim": analysis.trim is not None,
            "truncate": not isinstance(limit, jax.core.Tracer) and bool(limit > 0),
        }
    elif data.n_arms != 2 and getattr(data.known_propensity, "ndim", 0) == 1:
        raise InputError(f"known_propensity takes two arms, not {data.n_arms}. Use known_weights.")
    for option, given in unused.items():
        if given:
            raise InputError(
                f"{option} would have no effect beside {known}. Leave one of them out."
            )


AnyCohort = Cohort | Histories


def _centre_and_scale(
    features: Float[Any, "feature subject"], counts: Bool[Any, " subject"]
) -> tuple[Float[Any, " feature"], Float[Any, " feature"]]:
    """Unweighted, over the rows that count. The scale of a constant is 1."""
    xp = namespace(features, counts)
    share = counts.astype(float) / xp.maximum(xp.sum(counts), 1)
    centre = features @ share
    variance = xp.where(counts[None], features - centre[:, None], 0) ** 2 @ share
    return centre, xp.sqrt(xp.where(variance > (1e-12 * centre) ** 2, variance, 1))


def _standardising(
    design: Float[Any, "feature subject"], counts: Bool[Any, " subject"]
) -> Float[Any, "feature feature"]:
    xp, (centre, scale) = namespace(design, counts), _centre_and_scale(design, counts)
    intercept = np.eye(len(design))[0]
    return xp.diag(1 / scale) - xp.outer((1 - intercept) * centre / scale, intercept)


def _censored_together(
    timeline: Timeline, weight: Float[Any, " subject"]
) -> Bool[Any, " subject"] | None:
    """Who is censored at a time when five or more are, who hold 1% of the weight at risk.

    Whole weights may be a table of counts, so tied rows then count as so many of the lightest. On
    the host the result is None if there is nobody, which spares the programs all that follows.
    """
    xp, is_censored = namespace(timeline.exit, weight), timeline.status == 0
    by_row = xp.stack([xp.sign(weight), weight]) * is_censored[None].astype(float)
    rows, leaving = timeline.sum_at_exit(by_row)
    at_risk = timeline.sum_present(weight, timeline.survived)
    counted = leaving / xp.min(xp.where(weight > 0, weight, np.inf))
    is_many = (rows > 1) & (xp.where(xp.all(weight % 1 == 0), counted, rows) >= _MANY)
    is_large = is_many & (leaving >= _LARGE_SHARE * at_risk * (1 - 1e-9))
    marked = is_large[timeline.exit] & is_censored
    return marked if xp is not np or marked.any() else None


def treatment_model(data: TreatmentData, spare: Bool[Array, " feature"] | None = None) -> Weights:
    analysis, in_target = data.analysis, data.in_target
    if data.decisions is not None:
        return _of_clones(data)
    treatment = Treatment(
        model=analysis.running_model,
        estimand="ate" if analysis.estimand == TARGET else analysis.estimand,
        truncate=analysis.truncate,
        n_arms=data.n_arms,
        design=data.design,
        arm=data.arm,
        case_weight=data.case_weight,
        known_scores=data.known_propensity,
        known_weight=data.known_weight,
        tilt_design=data.tilt_design,
        means=data.target_means,
        spare=spare,
    )
    parts = {"propensity": treatment}
    if in_target is not None and analysis.balances_to_target:
        parts["propensity"] = replace(treatment, arm=jnp.where(in_target, IN_TARGET, data.arm))
    elif in_target is not None:
        assert data.tilt_design is not None
        rows = data.tilt_design, in_target.astype(int), data.case_weight
        parts["propensity"] = replace(treatment, case_weight=data.sampled)
        parts["target"] = Treatment(Logistic(), "att", 0.0, 2, *rows)
    return Weights(parts, in_target, analysis.max_weight)


def _of_clones(data: Any) -> RunningWeights:
    parts, owners = {}, {}
    for name, (own, person) in data.decisions.items():
        owners[name] = person
        weight = own.case_weight * data.case_weight[person]
        parts[name] = treatment_model(own.with_case_weight(weight)).parts["propensity"]
    clones = owners, data.source, data.continues
    return RunningWeights(parts, data.in_target, data.analysis.max_weight, *clones)
